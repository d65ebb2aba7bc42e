"""The LP relaxation: the budget need only hold on average."""

import dataclasses
import warnings
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.model.bandit import Bandit, flattened, on_host
from jaxrb.model.errors import JaxrbWarning
from jaxrb.relaxation import chains
from jaxrb.relaxation.degenerate import polish_degenerate, pull_probability
from jaxrb.relaxation.priced import SolverError
from jaxrb.relaxation.program import solve_vertices
from jaxrb.relaxation.regular import polish_regular

OK = "ok"
_MAX_RESIDUAL = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Relaxation:
    """The LP's solution for each instance of a batch.

    Attributes:
        value: the optimal value, which bounds every policy's reward per arm and step.
        occupancy: the optimal state-action frequencies, y*.
        stationary: their state distribution, mu*.
        policy: the probability that the optimal single-armed policy pulls; 1/2 where mu* is 0.
        price: the slope of the value in alpha; at a kink, the midpoint of its two slopes.
        index: the LP index, Q(s, 1) - Q(s, 0) for an arm charged `price` a pull. Infinite where
            the action decides which of two classes with different gains the arm ends in.
        unique: whether y* is the only optimal solution.
        classes, period: of the chain under `policy`. Assumption 1 is that both are 1.
        status: "ok", or why the instance has NaN for numbers.
    """

    value: Float[np.ndarray, "*B"]
    occupancy: Float[np.ndarray, "*B S 2"]
    stationary: Float[np.ndarray, "*B S"]
    policy: Float[np.ndarray, "*B S"]
    price: Float[np.ndarray, "*B"]
    index: Float[np.ndarray, "*B S"]
    unique: Bool[np.ndarray, "*B"]
    classes: Int[np.ndarray, "*B"]
    period: Int[np.ndarray, "*B"]
    status: Shaped[np.ndarray, "*B"]

    def __getitem__(self, index: Any) -> Self:
        """Index the batch axes."""
        return type(self)(**{name: array[index] for name, array in vars(self).items()})


def unflatten(record: Any, batch_shape: tuple[int, ...]) -> Any:
    """Give every field of a dataclass the batch's shape; one instance gets scalars."""
    fields = {k: v.reshape((*batch_shape, *v.shape[1:]))[()] for k, v in vars(record).items()}
    return type(record)(**fields)


def unit_rewards(
    rewards: Float[np.ndarray, "B S 2"],
) -> tuple[Float[np.ndarray, "B S 2"], Float[np.ndarray, " B"]]:
    """Rewards moved into [0, 1], so that tolerances do not depend on their units; and their range."""
    spread = np.ptp(rewards, axis=(1, 2))
    spread = np.where(spread > 0, spread, 1)
    return (rewards - rewards.min((1, 2), keepdims=True)) / spread[:, None, None], spread


def _residual(bandit: Bandit, occupancy: Float[np.ndarray, "B S 2"]) -> Float[np.ndarray, " B"]:
    balance = np.einsum("bsa,bsat->bt", occupancy, bandit.transitions) - occupancy.sum(-1)
    overspent = occupancy[..., 1].sum(-1) - bandit.alpha
    budget = np.abs(overspent) if bandit.budget == "exact" else overspent
    return np.max([np.abs(balance).max(-1), budget, np.abs(occupancy.sum((1, 2)) - 1)], axis=0)


def relax(bandit: Bandit) -> Relaxation:
    """Solve a checked bandit with one batch axis. Failures are marked, not raised."""
    transitions, alpha, exact = bandit.transitions, bandit.alpha, bandit.budget == "exact"
    rewards, spread = unit_rewards(bandit.rewards)
    guess = solve_vertices(transitions, rewards, alpha, exact)
    polished = polish_regular(transitions, rewards, alpha, exact, guess.occupancy)
    status = np.full(len(alpha), OK, object)
    for i in np.flatnonzero(~polished.unique):
        try:
            single = polish_degenerate(transitions[i], rewards[i], alpha[i], exact)
        except (SolverError, np.linalg.LinAlgError) as error:
            status[i] = f"the LP is too ill-conditioned to solve: {error}"
            continue
        for field, value in zip(polished, single, strict=True):
            field[i] = value

    occupancy, price, index, unique = polished
    for array in (occupancy, price, index):
        array[status != OK] = np.nan
    residual = _residual(bandit, occupancy)
    for i in np.flatnonzero((status == OK) & ~(residual < _MAX_RESIDUAL)):
        status[i] = f"the LP's solution misses its constraints by {residual[i]:.1e}"
        occupancy[i] = price[i] = index[i] = np.nan

    policy = pull_probability(occupancy)
    classes, period = chains.structure(chains.under_policy(transitions, policy))
    solved, earned = status == OK, occupancy * bandit.rewards
    # Gains and costs that cancel must give 0, or a ratio would divide by rounding noise.
    value = earned.sum((1, 2))
    value[np.abs(value) < 1e-13 * np.abs(earned).sum((1, 2))] = 0
    return Relaxation(
        value=value,
        occupancy=occupancy,
        stationary=occupancy.sum(-1),
        policy=np.where(solved[:, None], policy, np.nan),
        price=price * spread,
        index=index * spread[:, None],
        unique=unique & solved,
        classes=classes * solved,
        period=period * solved,
        status=status,
    )


def solve_lp(bandit: Bandit) -> Relaxation:
    """Maximise the reward of one arm that pulls a fraction alpha of the time.

    A single instance that cannot be solved raises `ArithmeticError`; in a batch it is marked in
    `status`, with a warning.
    """
    bandit = on_host(bandit, "solve_lp")
    lp = relax(flattened(bandit))
    failures = lp.status[lp.status != OK]
    if len(failures) and not bandit.batch_shape:
        raise SolverError(failures[0])
    if len(failures):
        message = f"{len(failures)} instances have NaN results; see status. First: {failures[0]}."
        warnings.warn(message, JaxrbWarning, stacklevel=2)
    return unflatten(lp, bandit.batch_shape)


def completed_policy(lp: Relaxation) -> Float[np.ndarray, "*B S"]:
    """The LP's policy, with the better action on the states without mass."""
    return np.where(lp.stationary > 0, lp.policy, lp.index > 0)


def assumption_holds(lp: Relaxation) -> Bool[np.ndarray, "*B"]:
    """The paper's Assumption 1. False where the LP was not solved."""
    return (lp.classes == 1) & (lp.period == 1)


def assumption_failure(classes: int | np.ndarray, period: int | np.ndarray) -> str | None:
    """Which part of the paper's Assumption 1 fails, in words."""
    parts = [f"has {classes} recurrent classes (not a unichain)"] * int(classes > 1)
    parts += [f"has period {period} (not aperiodic)"] * int(period > 1)
    return f"the optimal single-armed policy's chain {' and '.join(parts)}" if parts else None
