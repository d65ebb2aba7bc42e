"""Measure how sure a fitted model is, by running its policy on draws from the posterior."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.interface.registry import resolve
from jaxrb.model.arguments import Seed
from jaxrb.model.base import Model, flattened, spec_of
from jaxrb.model.errors import OK, warn
from jaxrb.model.population import with_whole_arms
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, evaluate, share_of_progress
from jaxrb.running.threads import ThreadPool
from jaxrb.running.variants import Belief
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.successors import by_phase, row_weights, usual_rows
from jaxrb.solvers.arms.indices import ranks
from jaxrb.solvers.blas import one_blas_thread
from jaxrb.solvers.lp import relax

# Each draw is simulated for about so many arm-steps, within these limits on the steps.
_ARM_STEPS = 200_000
_STEPS = (400, 2500)
BATCHES_AT_ONCE = 2


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """How the answers vary over D models that were drawn from a fit's posterior.

    The policy is `lp-index`. In a fleet, the axis C lists the states of every type in turn.

    Attributes:
        arms: The number of arms that was simulated.
        upper_bound: The LP's bound in each draw.
        reward: What the policy that was planned on the estimate earns in each draw.
        regret: How much more the policy that was planned on the draw itself earns there.
        rank: Each state's position in the estimate's order of priority, from 0.
        ranks: Each state's position in each draw's order.
        worth_of_data: For each row of the model, about how much reward knowing it exactly would add.
        share_of_doubt: Each row's share of the variance of the bound.

    Examples:
        >>> rng, rows = np.random.default_rng(0), np.arange(400)
        >>> state, action = rng.integers(2, size=(2, 400))
        >>> log = {"id": rows // 10, "week": rows % 10, "state": state, "action": action, "reward": state}
        >>> jaxrb.fit(log, alpha=0.2).assess(draws=8).ranks.shape
        (8, 2)
    """

    arms: int
    upper_bound: Float[np.ndarray, " D"]
    reward: Float[np.ndarray, " D"]
    regret: Float[np.ndarray, " D"]
    rank: Int[np.ndarray, " C"]
    ranks: Int[np.ndarray, "D C"]
    worth_of_data: Float[np.ndarray, "*T S A"]
    share_of_doubt: Float[np.ndarray, "*T S A"]

    @property
    def same_order(self) -> float:
        """The share of the draws that put the states in the estimate's order."""
        return float((self.ranks == self.rank).all(1).mean())


class _Outcomes(NamedTuple):
    upper_bound: Float[np.ndarray, " D"]
    reward: Float[np.ndarray, " D"]
    regret: Float[np.ndarray, " D"]
    ranks: Int[np.ndarray, "D C"]


def _priorities(solution: Solution) -> Int[np.ndarray, "B C"]:
    """Rank the places by the advantage of their best action over resting, at the first step."""
    losses = solution.reduced_costs[:, 0]
    return ranks(losses[..., 0] - losses[..., 1:].min(-1))


def _expected_regret(margin: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return E[max(X - margin, 0)] for a normal X with mean 0 and this standard error."""
    z = np.minimum(margin / error, 40)
    return error * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z))


def _worth_of_rows(
    model: Model, solution: Solution, moves: np.ndarray, reward_error: np.ndarray
) -> list[np.ndarray]:
    """Return each row's expected value of information, and its share of the bound's variance.

    To first order, an error in a row changes its action's Q-value by the error in its reward plus
    the error in the expected value of the next state.
    """
    spec = spec_of(model)
    if spec.schedule is None:
        values = solution.at_steps([model.objective.steps // 2]).values[0]
    else:
        values = usual_rows(spec.flat, solution).values[0]
    size = model.num_states
    values = (
        np.nan_to_num(values, neginf=0)
        .reshape(*spec.phase_axis, -1, size)
        .repeat(size, -2)[..., None, :]
    )
    rows = spec.kernel.dense
    moves = moves.reshape(rows.shape[:-1])
    reward_error = reward_error.reshape(rows.shape[:-1])
    variance_of_a_move = (rows * (values - (rows * values).sum(-1, keepdims=True)) ** 2).sum(-1)
    error = np.sqrt(variance_of_a_move / (moves + 1) + reward_error**2) + 1e-300
    by_row = error if spec.schedule is None else error[spec.schedule.phases_of_rows(solution.rows)]

    reduced_costs = solution.reduced_costs[0]
    mass = row_weights(spec.flat, solution)[0, :, None, None] * solution.mass[0]
    # An action that is not taken must make up its reduced cost; one that is must lose its lead.
    margin = np.where(reduced_costs > 0, reduced_costs, np.sort(reduced_costs)[..., 1:2])
    # Where the LP mixes two actions, only the arms on the smaller side could gain by swapping.
    is_split = (mass > 0).sum(-1, keepdims=True) > 1
    affected = np.where(is_split, np.sort(mass)[..., -2:-1], mass.sum(-1, keepdims=True))
    information = by_phase(spec, (affected * _expected_regret(margin, by_row))[None])
    variance = (by_phase(spec, mass[None]) * error) ** 2
    return [x.reshape(model.rewards.shape) for x in (information, variance / (variance.sum() or 1))]


def _outcomes(
    estimate: Belief, draws: Model, progress: Progress | None, *, settings: Settings
) -> _Outcomes:
    """Run the estimate's rule and its own on each draw whose LP can be certified."""
    draws = with_whole_arms(draws, settings.arms[0])
    lp = relax(spec_of(draws))
    if not (solved := lp.status == OK).all():
        warn(f"{(~solved).sum()} of the draws are left out: {lp.status[~solved][0]}.")
        draws = draws[solved]
        lp = lp[solved]
    if not solved.any():
        none = np.zeros(0)
        return _Outcomes(none, none, none, np.zeros((0, spec_of(estimate.model).num_places), int))

    def reward(belief: Belief | None, done: int) -> Float[np.ndarray, " D"]:
        rule = {"": resolve("lp-index")}
        return evaluate(draws, lp, rule, settings, share_of_progress(progress, done, 2), belief)[
            0
        ].reward[:, 0]

    planned = reward(estimate._replace(rows=np.zeros(len(lp.value), int)), 0)
    return _Outcomes(lp.value, planned, reward(None, 1) - planned, _priorities(lp.solution))


def _side_by_side(
    outcomes_of: Callable[[Model, Progress | None], _Outcomes],
    draws: Sequence[Callable[[], Model]],
    progress: Progress | None,
) -> list[_Outcomes]:
    """Assess some batches at once, since an LP uses only one core. They are drawn in order."""
    done = np.zeros(len(draws))

    def report(number: int, fraction: float) -> None:
        if pool.stopped.is_set():
            raise CancelledError
        done[number] = fraction
        if progress is not None:
            progress(done.mean())

    parts: list[_Outcomes] = []
    with one_blas_thread(), ThreadPool(BATCHES_AT_ONCE) as pool:
        for numbers in np.array_split(range(len(draws)), -(-len(draws) // BATCHES_AT_ONCE)):
            begun = [
                pool.submit(outcomes_of, draws[k](), functools.partial(report, k))
                for k in numbers.tolist()
            ]
            parts += map(pool.result, begun)
    return parts


def assess(
    model: Model,
    draws: Sequence[Callable[[], Model]],
    spread: tuple[np.ndarray, np.ndarray],
    arms: int,
    seed: Seed,
    progress: Progress | None,
) -> Assessment:
    """Assess a fitted model on batches of draws, which are made a few at a time to bound the memory.

    `spread` holds each row's Dirichlet strength, and the standard error of its reward.
    """
    steps = int(np.clip(_ARM_STEPS // max(arms, 1), *_STEPS))
    steps = max(steps, 2 * model.objective.period)
    if model.length:
        settings = Settings(arms, None, max(steps // model.length, 8), 0, seed)
    else:
        settings = Settings(arms, steps, 1, steps // 10, seed, reduce_variance=True)
    settings = dataclasses.replace(settings.suited_to(spec_of(model)), judges_runs=False)
    model = with_whole_arms(model, settings.arms[0])
    lp = relax(spec_of(model).flat)
    if lp.status[0] != OK:
        raise ArithmeticError(f"The fitted model cannot be assessed: {lp.status[0]}.")
    estimate = Belief(flattened(model), lp, np.zeros(1, int))
    parts = _side_by_side(
        functools.partial(_outcomes, estimate, settings=settings), draws, progress
    )
    bounds, rewards, regrets, orders = map(np.concatenate, zip(*parts, strict=True))
    if len(bounds) < 2:
        raise ArithmeticError("The fitted model cannot be assessed: too few draws could be solved.")
    solution = lp.solution
    information, doubt = _worth_of_rows(model, solution, *spread)
    order = _priorities(solution)[0]
    return Assessment(settings.arms[0], bounds, rewards, regrets, order, orders, information, doubt)
