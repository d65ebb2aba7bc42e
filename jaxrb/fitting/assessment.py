"""How sure a fitted model is: plan on the estimate, and run on each draw from the posterior."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.interface.registry import resolve
from jaxrb.model.base import Model, flattened
from jaxrb.model.errors import OK, warn
from jaxrb.model.form import by_place
from jaxrb.model.population import with_whole_arms
from jaxrb.relaxation.indices import ranks
from jaxrb.relaxation.lp import relax
from jaxrb.relaxation.solution import Solution
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Belief, Progress, evaluate, share_of_progress

# The work on each draw: arm-steps, and steps at the least and the most.
_ARM_STEPS, _STEPS = 200_000, (400, 2500)


@dataclasses.dataclass(frozen=True, eq=False)
class Assessment:
    """Over D draws. The rule is `lp-index`. In a fleet, C counts the states of every type in turn.

    Attributes:
        arms: the N at which the rule ran.
        upper_bound: each draw's.
        reward: what the rule that was planned on the estimate earns on each draw.
        regret: how much more the draw's own rule earns there.
        rank: each state's place in the estimate's order of priority, from 0.
        ranks: the same in each draw.
        worth_of_data: for each row of the model, about what knowing it exactly would add to the reward.
        share_of_doubt: each row's share of the variance of the bound.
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
    """By what the best action but 0 gains on it, at the first step."""
    losses = solution.reduced_costs[:, 0]
    return ranks(losses[..., 0] - losses[..., 1:].min(-1))


def _worth_of_rows(
    model: Model, solution: Solution, moves: np.ndarray, reward_error: np.ndarray
) -> list[np.ndarray]:
    """To first order, a row moves its action's value by the error in its reward and its expected bias."""
    size = model.num_states
    bias = np.nan_to_num(solution.values[0, model.objective.steps // 2].reshape(-1, size), neginf=0)
    values = np.repeat(bias, size, 0)[:, None]
    rows, moves, reward_error = (
        by_place(model, x) for x in (model.transitions, moves, reward_error)
    )
    spread = (rows * (values - (rows * values).sum(-1, keepdims=True)) ** 2).sum(-1)
    error = np.sqrt(spread / (moves + 1) + reward_error**2) + 1e-300

    worth = model.objective.step_weights
    losses, occupancy = solution.reduced_costs[0], worth[:, None, None] * solution.mass[0]
    # An action that is not taken must make up its loss; one that is must lose its lead.
    margin = np.where(losses > 0, losses, np.sort(losses)[..., 1:2]) / error
    margin = np.minimum(margin, 40)
    overturned = error * (
        np.exp(-(margin**2) / 2) / np.sqrt(2 * np.pi) - margin * special.ndtr(-margin)
    )
    # Where the LP mixes two actions, only the arms on the smaller side could gain by changing places.
    mass = np.where(
        (occupancy > 0).sum(-1, keepdims=True) > 1,
        np.sort(occupancy)[..., -2:-1],
        occupancy.sum(-1, keepdims=True),
    )
    variance = (occupancy.sum(0) * error) ** 2
    return [
        x.reshape(model.rewards.shape)
        for x in ((mass * overturned).sum(0), variance / (variance.sum() or 1))
    ]


def _outcomes(
    estimate: Belief, draws: Model, settings: Settings, progress: Progress | None
) -> _Outcomes:
    """Run the estimate's rule and its own on each draw whose LP can be certified."""
    draws = with_whole_arms(draws, settings.arms[0])
    lp = relax(draws)
    if not (solved := lp.status == OK).all():
        warn(f"{(~solved).sum()} of the draws are left out: {lp.status[~solved][0]}.")
        draws, lp = draws[solved], lp[solved]
    if not solved.any():
        none = np.zeros(0)
        return _Outcomes(none, none, none, np.zeros((0, estimate.model.rewards[..., 0].size), int))

    def reward(belief: Belief | None, done: int) -> Float[np.ndarray, " D"]:
        rule = {"": resolve("lp-index")}
        return evaluate(draws, lp, rule, settings, share_of_progress(progress, done, 2), belief)[
            0
        ].reward[:, 0]

    planned = reward(estimate._replace(rows=np.zeros(len(lp.value), int)), 0)
    return _Outcomes(lp.value, planned, reward(None, 1) - planned, _priorities(lp.solution))


def assess(
    model: Model,
    draws: Sequence[Callable[[], Model]],
    spread: tuple[np.ndarray, np.ndarray],
    arms: int,
    seed: Any,
    progress: Progress | None,
) -> Assessment:
    """Assess a fitted model on batches of draws, which are made one at a time to bound the memory.

    `spread` holds each row's Dirichlet strength, and the standard error of its reward.
    """
    steps = int(np.clip(_ARM_STEPS // max(arms, 1), *_STEPS))
    if model.length:
        settings = Settings(arms, None, max(steps // model.length, 8), 0, seed)
    else:
        settings = Settings(arms, steps, 1, steps // 10, seed, reduce_variance=True)
    settings = settings.suited_to(model)
    model = with_whole_arms(model, settings.arms[0])
    lp = relax(flattened(model))
    if lp.status[0] != OK:
        raise ArithmeticError(f"The fitted model cannot be assessed: {lp.status[0]}.")
    estimate = Belief(flattened(model), lp, np.zeros(1, int))
    parts = [
        _outcomes(estimate, draw(), settings, share_of_progress(progress, done, len(draws)))
        for done, draw in enumerate(draws)
    ]
    bounds, rewards, regrets, orders = map(np.concatenate, zip(*parts, strict=True))
    if len(bounds) < 2:
        raise ArithmeticError("The fitted model cannot be assessed: too few draws could be solved.")
    solution = lp.solution
    worth, doubt = _worth_of_rows(model, solution, *spread)
    order = _priorities(solution)[0]
    return Assessment(settings.arms[0], bounds, rewards, regrets, order, orders, worth, doubt)
