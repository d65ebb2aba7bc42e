"""Which rows of a solution follow each row, and how much each row weighs."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.schedule import Layout
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Solution

_LEAST_PLANNED = 1e-3  # This is a share of a state's arms.
_STEPS_AHEAD = 24  # A plan that repeats is followed for at least so many steps.


class Successors(NamedTuple):
    """The rows that may come after each: one for each next phase of a signal, and otherwise just one.

    Attributes:
        rows: Their numbers.
        chances: Their chances, which are 0 after a horizon's last step.
    """

    rows: Int[np.ndarray, "H Q"]
    chances: Float[np.ndarray, "B H Q"]


def successors(spec: Spec, solution: Solution) -> Successors:
    layout = solution.layout or Layout()
    step, history = np.divmod(np.arange(solution.rows), layout.histories)
    chances = np.ones((len(spec), solution.rows, 1))
    if spec.schedule is not None and spec.schedule.is_signal:
        chances = spec.schedule.chain[:, history % spec.schedule.count]
    count = chances.shape[-1]
    rows = layout.row(step[:, None] + 1, history[:, None] * count + np.arange(count), solution.rows)
    goes_on = (step < step[-1]) | spec.objective.has_tail(int(step[-1]) + 1)
    return Successors(np.broadcast_to(rows, chances.shape[1:]), chances * goes_on[:, None])


def next_values(spec: Spec, solution: Solution) -> Float[np.ndarray, "B H C"]:
    """Return the next step's values of the places, as they are seen from each row of a flat batch."""
    rows, chances = successors(spec, solution)
    later = np.where(chances[..., None] > 0, solution.values[:, rows], 0)
    later = (chances[..., None] * later).sum(2)
    if spec.terminal is not None:
        later += ~chances.any(-1, keepdims=True) * spec.terminal[:, None]
    return later * (1 if spec.objective.is_continuous else spec.objective.discount_factor)


def row_weights(spec: Spec, solution: Solution) -> Float[np.ndarray, "B H"]:
    """Return each row's weight in the objective, which under a signal includes its chance."""
    histories = (solution.layout or Layout()).histories
    weights = spec.objective.row_weights(solution.rows // histories).repeat(histories)
    return weights * (np.ones((len(spec), 1)) if solution.chances is None else solution.chances)


def by_phase(spec: Spec, by_row: Float[np.ndarray, "B H *axes"]) -> np.ndarray:
    """Add up the rows of each phase. The result has the model's axis of phases, if it has one."""
    if spec.schedule is None:
        return by_row.sum(1)
    phases = spec.schedule.phases_of_rows(by_row.shape[1])
    return np.stack([by_row[:, phases == phase].sum(1) for phase in range(spec.schedule.count)], 1)


def type_rewards(spec: Spec, solution: Solution) -> Float[np.ndarray, "B T"]:
    """Return what one arm of each type earns in a flat batch's plan, measured as the bound is."""
    weights = row_weights(spec, solution)
    earned = by_phase(spec, weights[..., None, None] * solution.occupancy) * spec.finite_rewards
    if spec.terminal is not None:
        is_last = ~successors(spec.replace(schedule=solution.schedule), solution).chances.any(-1)
        last_visits = by_phase(spec, (weights * is_last)[..., None, None] * solution.occupancy)
        earned += last_visits * spec.last_rewards
    by_type = earned.reshape(len(spec), -1, spec.num_types, spec.num_states * spec.num_actions)
    return by_type.sum((1, 3))


def usual_rows(spec: Spec, solution: Solution) -> Solution:
    """Return one typical row of the plan for each phase, on the axes (instance, phase)."""
    assert spec.schedule is not None and solution.chances is not None
    is_own = (
        spec.schedule.phases_of_rows(solution.rows, solution.layout)
        == np.arange(spec.schedule.count)[:, None]
    )
    running = (is_own * solution.chances[:, None]).cumsum(-1)
    middle = (running >= running[..., -1:] / 2).argmax(-1)
    return solution.by_row[np.arange(len(spec))[:, None], middle]


def _saves_later_spending(spec: Spec, solution: Solution) -> Bool[np.ndarray, "B H C A"]:
    """Mark the actions after which a flat batch's plan spends less than after resting."""
    rows, chances = successors(spec, solution)
    phases = np.zeros(solution.rows, int)
    if spec.schedule is not None:
        phases = spec.schedule.phases_of_rows(solution.rows, solution.layout)
    stages = {phase: spec.stage(phase) for phase in set(phases.tolist())}
    units = spec.budgets.units.reshape(len(spec), -1, spec.num_budgets).max(1)
    to_spend = np.zeros(solution.values.shape)
    saves = np.zeros(solution.policy.shape, bool)
    layout = solution.layout or Layout()
    backward = list(reversed(range(solution.rows)))
    tail = backward[: layout.period * layout.histories] if chances[:, -1].any() else []
    for row in tail * (_STEPS_AHEAD // layout.period) + backward:
        stage = stages[phases[row]]
        later = stage.kernel.expected((chances[:, row, :, None] * to_spend[:, rows[row]]).sum(1))
        saves[:, row] = later < later[..., :1] - 1e-6
        now = stage.budgets.charges(1 / units[:, None])[:, 0]
        to_spend[:, row] = (solution.policy[:, row] * (now + later)).sum(-1)
    return saves


def with_actions_that_are_due(spec: Spec, solution: Solution) -> Solution:
    """Fill in `is_due` for a flat batch."""
    if solution.rows == 1 or solution.prices.all():
        return solution
    is_tied = (solution.policy > _LEAST_PLANNED) & (solution.reduced_costs[..., :1] == 0)
    is_tied[..., 0] = False
    if not is_tied.any() or not (is_idle := is_tied & (solution.gains == 0)).any():
        return solution
    return dataclasses.replace(solution, is_due=is_idle & _saves_later_spending(spec, solution))
