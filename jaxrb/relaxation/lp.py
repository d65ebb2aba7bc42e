"""The LP relaxation: the budget need only hold on average.

A `Bandit` with a long-run average takes one path: cvxpy names a vertex, `hull` recomputes and
improves it, and `certificate` judges the result. What fails goes through the last two again in more
digits. Fleets go to `decomposition`, and horizons and discounts to `timed`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.arrays import Host, Status
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, finite_rewards, flattened, is_scheduled, on_host, with_arrays
from jaxrb.model.continuous import tick_rate
from jaxrb.model.errors import OK, InputError, warn_of_failures
from jaxrb.model.fleet import Fleet
from jaxrb.relaxation import chains, decomposition, face, hull, timed
from jaxrb.relaxation.certificate import Certificate, certify
from jaxrb.relaxation.precise import solve_in_more_digits
from jaxrb.relaxation.priced import FloatPricedArms, PricedArms, SolverError
from jaxrb.relaxation.program import guess_policies
from jaxrb.relaxation.records import Record, joined, overwrite, unflatten
from jaxrb.relaxation.solutions import INFEASIBLE, UNCERTIFIED, FleetRelaxation, of_one_type

_ENTRIES_AT_ONCE = 2**18
# A very small budget, as a share of the largest cost.
_FIRST_UNIT = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Relaxation(Record):
    """The LP's solution for each instance of a batch.

    Attributes:
        value: the optimal value, which bounds every policy's long-run reward per arm and step.
        occupancy: the optimal state-action frequencies, y*.
        stationary: their state distribution, mu*.
        policy: the probability that the optimal single-armed policy pulls. Where mu* is 0 it is the
            paper's 1/2, a convention: `index` says which action is better there.
        price: the slope of the value in alpha; at a kink, the midpoint of its two slopes.
        index: the LP index, Q(s, 1) - Q(s, 0) for an arm charged `price` a pull. Infinite where an
            action is forbidden, or decides which of two classes with different gains the arm ends in.
        bias: that arm's relative values, with mean 0 under mu*; -inf where the best gain is lost.
        unique: whether y* is the only optimal solution.
        classes, period: of the chain under `policy`. Assumption 1 is that both are 1.
        certificate: the proof that the solution is optimal.
        status: "ok", or why the instance has NaN for numbers.
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "*B S 2"]
    stationary: Float[np.ndarray, "*B S"]
    policy: Float[np.ndarray, "*B S"]
    price: Float[Host, "*B"]
    index: Float[np.ndarray, "*B S"]
    bias: Float[np.ndarray, "*B S"]
    unique: Bool[Host, "*B"]
    classes: Int[Host, "*B"]
    period: Int[Host, "*B"]
    certificate: Certificate
    status: Status


def _judged(bandit: Bandit, guesses: tuple[np.ndarray, np.ndarray], arms: PricedArms) -> Relaxation:
    """The solution in one arithmetic, with a status from its certificate."""
    exact = bandit.budget == "exact"
    optimum = hull.solve(arms, bandit.alpha, exact, guesses)
    occupancy, price, bias, index, _, accurate, feasible = optimum

    mixes = (occupancy > 0).all(-1)
    unique = ((index == 0) == mixes).all(-1) & (mixes.sum(-1) <= (exact | (price > 0)))
    unique &= not arms.handles_several_classes
    if len(unique) == 1 and not unique[0] and accurate[0] and feasible[0]:
        occupancy, unique[0], components = face.examine(
            arms, optimum, arms.numbers(bandit.alpha), exact
        )
        accurate &= components == 1 or arms.handles_several_classes

    certificate = certify(bandit, arms, occupancy, price, bias)
    failures = np.where(accurate, certificate.failures(), "its price or index is lost in rounding")
    status = np.where(failures == "", OK, UNCERTIFIED + failures)
    for i in np.flatnonzero(accurate & ~feasible):
        nearest = float(hull.rate(occupancy)[i])
        status[i] = (
            f"{INFEASIBLE}: with its forbidden actions, an arm is pulled at "
            f"{'most' if nearest < bandit.alpha[i] else 'least'} {100 * nearest:.6g}% of the time in "
            f"the long run, and alpha is {100 * bandit.alpha[i]:.6g}%"
        )

    earned, mass = occupancy * arms.numbers(finite_rewards(bandit)), occupancy.sum(-1)
    # Gains and costs that cancel must give 0, or a ratio would divide by rounding noise.
    value = earned.sum((1, 2))
    value = np.where(abs(value) < 100 * arms.rounding * abs(earned).sum((1, 2)), 0, value)
    bias = bias - (mass * bias).sum(-1, keepdims=True)
    bias = np.where(bias > -arms.infinite, bias, -np.inf)
    policy = face.pull_probability(occupancy, arms.allowed)
    numbers: Any = (x.astype(float) for x in (value, occupancy, mass, policy, price, index, bias))
    structure = chains.structure(chains.under_policy(bandit.transitions, policy))
    return Relaxation(*numbers, unique, *structure, certificate, status)  # type: ignore[call-arg]


def _blank(lp: Relaxation, row: int) -> None:
    for field in (lp.value, lp.occupancy, lp.stationary, lp.policy, lp.price, lp.index, lp.bias):
        field[row] = np.nan
    lp.unique[row], lp.classes[row], lp.period[row] = False, 0, 0


def _certified(
    bandit: Bandit, guesses: tuple[np.ndarray, np.ndarray], arms: PricedArms
) -> Relaxation:
    lp = _judged(bandit, guesses, arms)
    if lp.status[0] != OK and not lp.status[0].startswith(INFEASIBLE):
        raise SolverError(lp.status[0])
    return lp


def in_parts(bandit: Bandit) -> Iterator[Bandit]:
    """A flat batch in pieces that fit a cache; large instances one by one."""
    size = bandit.num_states
    count = max(_ENTRIES_AT_ONCE // size**2, 1) if size <= 100 else 1
    return (bandit[first : first + count] for first in range(0, len(bandit.alpha), count))


def _relax_part(bandit: Bandit) -> Relaxation:
    guesses = guess_policies(bandit)
    with np.errstate(all="ignore"):  # what float64 cannot do fills with NaN, and fails
        lp = _judged(bandit, guesses, FloatPricedArms(bandit))
    several = len(lp.value) > 1
    for i in np.flatnonzero((lp.status != OK) | (several & ~lp.unique)):
        # Alone, so that ties fall the same way in any batch.
        one = bandit[i : i + 1]
        solve = functools.partial(_certified, one, guess_policies(one) if several else guesses)
        try:
            if not lp.status[i].startswith(INFEASIBLE):
                overwrite(lp, [i], solve_in_more_digits(one, solve, floats=several))
        except SolverError as error:
            lp.status[i] = str(error)
        if lp.status[i] != OK:
            _blank(lp, int(i))
    if bandit.rates is not None:
        lp.bias[:] /= tick_rate(bandit.rates)[:, None]
    return lp


def _with_marginal_prices(solve: Callable[[Any], FleetRelaxation], model: Model) -> FleetRelaxation:
    """Solve one instance, and price each budget that is always 0 at what a first unit would earn.

    The dual of such a budget is not unique. The least one is the price of a very small budget.
    """
    lp = solve(model)
    if not isinstance(model, Fleet) or is_scheduled(model) or lp.status[0] != OK:
        return lp
    for kind in np.flatnonzero((model.budgets == 0) & model.costs.any((0, 1, 2))):
        costs, budgets = model.costs[..., kind], model.budgets.copy()
        budgets[kind] = _FIRST_UNIT * costs.max()
        if (richer := solve(with_arrays(model, budgets=budgets))).status[0] == OK:
            rise = richer.prices[..., kind] - lp.prices[..., kind]
            lp.prices[..., kind] += rise
            lp.reduced_costs[:] = np.maximum(lp.reduced_costs + np.multiply.outer(rise, costs), 0)
    return lp


def relax(model: Model) -> Any:
    """Solve a checked model with one batch axis. Failures are marked, not raised."""
    if isinstance(model, Bandit) and not model.length:
        return joined([_relax_part(part) for part in in_parts(model)])
    solve: Any = timed.solve if model.length else decomposition.solve
    if model.length:
        timed.check_size(model)
    lp = joined([_with_marginal_prices(solve, model[i]) for i in range(len(model.rewards))])
    return of_one_type(lp) if isinstance(model, Bandit) else lp


def relax_or_refuse(model: Model) -> Any:
    """`relax` for any batch, flattened. One instance whose budget cannot be met is an error."""
    lp = relax(flattened(model))
    if not model.batch_shape and (reason := lp.status[0]).startswith(INFEASIBLE):
        raise InputError(f"{reason[0].upper()}{reason[1:]}.")
    return lp


def solve_lp(bandit: Model) -> Any:
    """Maximise the reward when the budget need only hold on average over the arms' chances.

    The answer is a `Relaxation`; for a `Fleet`, a `FleetRelaxation`; and for a `Bandit` with a
    horizon or a discount, a `TimedRelaxation`.

    A single instance whose solution cannot be certified raises `ArithmeticError`, and one whose
    budget cannot be met `InputError`. In a batch they are marked in `status`, with a warning.
    """
    bandit = on_host(bandit, "solve_lp")
    lp = relax_or_refuse(bandit)
    if not bandit.batch_shape and lp.status[0] != OK:
        raise SolverError(lp.status[0])
    warn_of_failures("The LP", lp.status)
    return unflatten(lp, bandit.batch_shape)


def completed_policy(lp: Relaxation) -> Float[np.ndarray, "*B S"]:
    """The LP's policy, with the better action on the states without mass."""
    return np.where(lp.stationary > 0, lp.policy, lp.index > 0)


def assumption_holds(lp: Relaxation) -> Bool[Host, "*B"]:
    """The paper's Assumption 1. False where the LP was not solved."""
    return (lp.classes == 1) & (lp.period == 1)
