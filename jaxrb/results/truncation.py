"""Stop a discounted run once the steps that remain could not show in its confidence interval."""

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.spec import Spec
from jaxrb.results.settings import Settings
from jaxrb.solvers.answers.solution import Solution

_SHARE_OF_THE_INTERVAL = 0.01
_LENGTHS = 16  # There are only so many different lengths, so that instances can share a tile.


def remainder(
    spec: Spec, solution: Solution, steps: Int[np.ndarray, " B"]
) -> Float[np.ndarray, " B"]:
    """Bound the error of a total whose steps from `steps` on are taken to earn the mean of the others."""
    objective = spec.objective
    weight = objective.discount_factor**steps * objective.total_weight * (steps < objective.steps)
    return weight * np.ptp(solution.rewards.reshape(len(steps), -1), axis=1)


@np.errstate(all="ignore")
def _expected_half_width(spec: Spec, solution: Solution, arm_runs: int) -> Float[np.ndarray, " B"]:
    """Predict the interval from the variance that one move adds to the value of an arm under the LP."""
    outcomes = spec.kernel.outcomes(spec.next_values(solution.values[:, :2])[:, 0])
    squared_weights = spec.objective.step_weights[: solution.rows] ** 2
    visits = np.einsum("h,bhca,bc->bca", squared_weights, solution.occupancy, solution.shares)
    return 2 * np.sqrt((outcomes.weighted_by(visits) * outcomes.surprises**2).sum(1) / arm_runs)


def run_lengths(
    spec: Spec, solution: Solution, settings: Settings, arms: int
) -> Int[np.ndarray, " B"]:
    """Return the steps to run on each instance. A trace, a metric or a precision keeps them all."""
    lengths = np.full(len(spec), settings.steps)
    is_discounted_alike = spec.objective.truncated_weight and spec.schedule is None
    if not is_discounted_alike or settings.sees_every_step or settings.precision:
        return lengths
    allowed = _SHARE_OF_THE_INTERVAL * _expected_half_width(
        spec, solution, arms * settings.replications
    )
    for part in range(_LENGTHS - 1, 0, -1):
        shorter = np.full_like(lengths, -(-settings.steps * part // _LENGTHS))
        lengths = np.where(remainder(spec, solution, shorter) < allowed, shorter, lengths)
    return lengths
