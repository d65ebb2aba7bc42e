"""Stop a discounted run once the steps that remain could not show in its confidence interval."""

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.base import Model
from jaxrb.results.settings import Settings
from jaxrb.solvers.answers.solution import Solution

_SHARE_OF_THE_INTERVAL = 0.01
_LENGTHS = 16  # There are only so many different lengths, so that instances can share a tile.


def remainder(
    model: Model, solution: Solution, steps: Int[np.ndarray, " B"]
) -> Float[np.ndarray, " B"]:
    """Bound the error of a total whose steps from `steps` on are taken to earn the mean of the others."""
    objective = model.objective
    weight = objective.discount_factor**steps * objective.total_weight * (steps < objective.steps)
    return weight * np.ptp(solution.rewards, axis=(1, 2))


@np.errstate(all="ignore")
def _expected_half_width(
    model: Model, solution: Solution, arm_runs: int
) -> Float[np.ndarray, " B"]:
    """Predict the interval from the variance that one move adds to the value of an arm under the LP."""
    count, size, objective = len(model.rewards), model.num_states, model.objective
    moves = model.transitions.reshape(count, -1, size * model.num_actions, size)
    values = objective.next_values(solution.values[:, :2])[:, 0].reshape(count, -1, 1, size)
    variances = (moves * (values - (moves * values).sum(-1, keepdims=True)) ** 2).sum(-1)
    squared_weights = objective.step_weights[: solution.rows] ** 2
    visits = np.einsum("h,bhca,bc->bca", squared_weights, solution.occupancy, solution.shares)
    return 2 * np.sqrt((visits * variances.reshape(visits.shape)).sum((1, 2)) / arm_runs)


def run_lengths(
    model: Model, solution: Solution, settings: Settings, arms: int
) -> Int[np.ndarray, " B"]:
    """Return the steps to run on each instance. A trace, or a run to a precision, keeps them all."""
    lengths = np.full(len(model.rewards), settings.steps)
    if not model.objective.truncated_weight or settings.trace or settings.precision:
        return lengths
    allowed = _SHARE_OF_THE_INTERVAL * _expected_half_width(
        model, solution, arms * settings.replications
    )
    for part in range(_LENGTHS - 1, 0, -1):
        shorter = np.full_like(lengths, -(-settings.steps * part // _LENGTHS))
        lengths = np.where(remainder(model, solution, shorter) < allowed, shorter, lengths)
    return lengths
