"""Solve the LP of a model with a signal, whose prices follow the last few phases.

The arms' distribution depends on the whole past of the signal. Prices that see only its last d phases give
a valid bound, which falls as d grows, and which no policy need approach however many arms there are.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model import limits
from jaxrb.model.errors import OK
from jaxrb.model.signals import as_rows, chances_of_histories, with_signal_in_states
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Outcome, Solution, budgets_by_row
from jaxrb.solvers.totals import timed

# These keep the usual depth to about a second: the histories, and the prices and the variables of the LP.
_MOST_HISTORIES = 32
_MOST_PRICES = 400
_MOST_VARIABLES = 12_000
_MOST_MOVES = 2_000_000
_STEPS_BEFORE_A_TAIL = 48
_RAREST = 1e-9  # The solvers cannot see a history of a smaller chance.


def usual_depth(spec: Spec) -> int:
    """Return the greatest depth that is cheap. It depends only on the model's sizes."""
    assert spec.schedule is not None
    objective = spec.objective
    steps = objective.horizon or min(objective.steps, _STEPS_BEFORE_A_TAIL)

    def is_cheap(depth: int) -> bool:
        histories = spec.phase_axis[0] ** depth
        rows = steps * histories
        return (
            histories <= _MOST_HISTORIES
            and rows * spec.num_budgets <= _MOST_PRICES
            and rows * spec.num_cells <= _MOST_VARIABLES
            and histories**2 * spec.num_cells * spec.num_states <= _MOST_MOVES
        )

    # The first phase is known, so under a horizon one fewer than its steps is the whole past.
    deepest = min(spec.schedule.longest_depth, objective.most_steps(10**9) - 1)
    return max(filter(is_cheap, range(1, deepest + 1)), default=1)


def _stand_ins(chances: Float[np.ndarray, "H J"], phases: int) -> Int[np.ndarray, " rows"]:
    """Give each row that cannot occur the likeliest of its phase, at the nearest step that has one.

    Real arms, or those of another model, may yet meet such a history.
    """
    steps, histories = chances.shape
    rows = np.arange(chances.size).reshape(chances.shape)
    stand_ins = rows.copy()
    for phase in range(phases):
        own = chances[:, phase::phases]
        if len(possible := np.flatnonzero(own.max(1) > _RAREST)):
            nearest = possible[
                np.minimum(np.searchsorted(possible, np.arange(steps)), len(possible) - 1)
            ]
            likeliest = nearest * histories + phase + phases * own[nearest].argmax(1)
            stand_ins[:, phase::phases] = likeliest[:, None]
    return np.where(chances > _RAREST, rows, stand_ins).ravel()


def solve(batch: Spec) -> Solution:
    """Solve a batch of one, whose schedule has its depth."""
    spec = batch[0]
    assert spec.schedule is not None
    histories = spec.schedule.layout.histories
    if (moves := histories**2 * spec.num_cells * spec.num_states) > limits.MAX_ENTRIES // 5:
        reason = (
            f"with {histories:,} histories of the signal it has {moves:,} moves, and the limit is "
            f"{limits.MAX_ENTRIES // 5:,}. Use fewer phases or types, or a smaller depth"
        )
        return Solution.blank(batch, Outcome.TOO_LARGE, reason)
    chances = chances_of_histories(spec.schedule, spec.objective)
    wide = timed.solve(with_signal_in_states(spec, chances).flat)
    if wide.status[0] != OK:
        return dataclasses.replace(Solution.blank(batch), outcome=wide.outcome, status=wide.status)

    occupancy = as_rows(spec, wide.occupancy[0])
    of_types = occupancy.reshape(len(occupancy), spec.num_types, -1).sum(2)
    chances = of_types @ spec.weights
    within_types = np.maximum(of_types, 1e-300).repeat(spec.num_states, 1)[..., None]
    by_row = {
        "occupancy": occupancy / within_types,
        "policy": as_rows(spec, wide.policy[0]),
        "prices": wide.prices.reshape(len(occupancy), -1),
        "spending": wide.spending.reshape(len(occupancy), -1)
        / np.maximum(chances, 1e-300)[:, None],
        "reduced_costs": as_rows(spec, wide.reduced_costs[0]),
        "values": as_rows(spec, wide.values[0]),
    }
    rows = _stand_ins(chances.reshape(-1, histories), spec.schedule.count)
    return dataclasses.replace(
        Solution.blank(batch),
        value=wide.value,
        certificate=wide.certificate,
        budgets=budgets_by_row(batch, len(rows)),
        chances=np.where(chances > _RAREST, chances, 0)[None],
        **{name: array[None, rows] for name, array in by_row.items()},
    )
