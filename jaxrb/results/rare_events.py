"""A floor under every confidence interval, for the costly events that a run may not have met.

A run that has missed a rare and costly event has a small sample variance, and a mean that is too
good. The model knows how often such events should come and what they cost. There are two kinds: an
arm makes an unlikely move, or so many arms need the budget at once that some go without.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Solution

# Once a run should have met about this many events of some size, its own variance shows them.
_ENOUGH_EVENTS = 8
QUANTILE = 1.959963984540054  # This is the normal law's, for an interval of 95%.


class Events(NamedTuple):
    """For each instance, kinds of event: how many a run should meet, and what each one costs."""

    expected: Float[np.ndarray, "B kinds"]
    costs: Float[np.ndarray, "B kinds"]


class Exposure(NamedTuple):
    """What was simulated on each instance, at one number of arms.

    Attributes:
        visits: The arm-steps in each place and under each action, discounted if the model is.
        arms: The number of arms.
        runs: The number of independent runs.
        steps: The measured steps of one run.
    """

    visits: Float[np.ndarray, "B ... C A"]
    arms: int
    runs: Float[np.ndarray, " B"]
    steps: Float[np.ndarray, " B"]


def unseen_variance(events: Events) -> Float[np.ndarray, " B"]:
    """Return the Poisson variance of the total cost of the few costliest events.

    Events count less as more of their size or larger are expected, since the run then shows them.
    If far less than one is expected, the run need only cover their mean.
    """
    costliest_first = np.argsort(-events.costs, axis=1)
    expected, costs = (np.take_along_axis(x, costliest_first, 1) for x in events)
    at_least_as_costly = expected.cumsum(1)
    weights = np.minimum(at_least_as_costly, 1) * np.exp(-at_least_as_costly / _ENOUGH_EVENTS)
    return (weights * expected * np.where(weights * expected > 0, costs, 0) ** 2).sum(1)


def _moves(spec: Spec, solution: Solution, exposure: Exposure) -> Events:
    """A move costs the distance of its destination's value from that of the usual destination."""
    # No state can be worth more than the whole range of the rewards, for the rest of the run.
    most = np.ptp(spec.finite_rewards, axis=(1, 2)) * exposure.steps
    most = most + np.ptp(spec.last_rewards, axis=(1, 2))
    values = np.maximum(spec.next_values(solution.values[:, :2])[:, 0], -1e150)
    outcomes = spec.kernel.outcomes(values)
    expected = outcomes.weighted_by(exposure.visits * spec.kernel.ticks[:, None, None])
    return Events(expected, np.minimum(abs(outcomes.surprises), most[:, None]))


def _shortages(
    spec: Spec,
    solution: Solution,
    exposure: Exposure,
    costs: Float[np.ndarray, "B C A"],
    budgets: Float[np.ndarray, "B H"],
) -> Events:
    """Find the steps on which the arms that need a budget outnumber the places that it has.

    The arms are taken to be independent and to follow the LP. With the places in order of what an
    arm loses by going without, the event of kind j is that the first j places do not all fit.
    """
    uses = (costs > 0)[:, None]
    losses = np.where(uses, np.inf, solution.reduced_costs).min(-1)
    losses = np.where(np.isfinite(losses), losses, 0)  # Where there is no way out, the run fails.
    demand = np.where(uses, solution.mass, 0)
    leaving = (1 - spec.kernel.staying)[:, None] * spec.kernel.ticks[:, None, None, None]
    neediest_first = np.argsort(-losses, axis=-1)
    shares, spending, outflow = (
        np.take_along_axis((demand * x).sum(-1), neediest_first, -1).cumsum(-1)
        for x in (1, costs[:, None], leaving)
    )
    shares = np.clip(shares, 1e-300, 1)
    arms = exposure.arms
    room = np.floor(arms * budgets[..., None] * shares / np.maximum(spending, 1e-300) + 1e-9)
    room = np.minimum(room, arms)
    chance = np.where(
        room < arms, scipy.special.betainc(room + 1, np.maximum(arms - room, 1), shares), 0
    )

    # A shortage lasts until the count falls back, and is as deep as the binomial's tail is long.
    margin = np.maximum(room + 1 - arms * shares, 1)
    depth = np.minimum((room + 2) / margin, 1 + np.sqrt(arms * shares))
    duration = depth * shares / np.maximum(outflow * margin, 1e-300)
    shortest = 1 / spec.kernel.ticks[:, None, None]
    duration = np.clip(duration, shortest, exposure.steps[:, None, None])
    steps = exposure.runs * np.maximum(exposure.steps / spec.objective.steps, 1)
    expected = np.maximum(np.diff(chance, prepend=0), 0) * steps[:, None, None] / duration
    weights = spec.objective.step_weights[: solution.rows, None]
    cost = weights * np.take_along_axis(losses, neediest_first, -1) * depth * duration
    # A last row that stands for many steps counts as often as their squared weights add up to.
    expected[:, -1] *= (
        spec.objective.step_weights[: spec.objective.steps - solution.rows + 1] ** 2
    ).sum()
    if spec.objective.length:
        expected[:, 0] = 0  # The first states are not drawn.
    return Events(expected.reshape(len(costs), -1), cost.reshape(len(costs), -1))


@np.errstate(all="ignore")
def interval_floor(spec: Spec, solution: Solution, exposure: Exposure) -> Float[np.ndarray, " B"]:
    """Return the half-width that the unseen events add to the reward's 95% interval."""
    if spec.num_states == 1:  # The counts never change, so there is no event to miss.
        return np.zeros(len(spec))
    kinds = [
        (solution.budgets.costs[..., k], solution.budgets.amounts[..., k])
        for k in np.flatnonzero(solution.budgets.has_ceiling)
    ]
    # Then the rests are a budget too.
    if solution.budgets.is_exact.all() and solution.budgets.costs.max() == 1:
        kinds.append((1 - solution.budgets.costs[..., 0], 1 - solution.budgets.amounts[..., 0]))
    variance = unseen_variance(_moves(spec, solution, exposure))
    for costs, budgets in kinds:
        variance += unseen_variance(_shortages(spec, solution, exposure, costs, budgets))
    divisor = exposure.arms * exposure.runs * (1 if spec.objective.length else exposure.steps)
    return np.nan_to_num(QUANTILE * np.sqrt(variance) / divisor, posinf=np.inf)
