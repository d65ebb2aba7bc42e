"""`explore`: a model from a function that says what one step does, with or without a last state."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrb.model.arguments import Numbers
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import spec_of, with_arrays
from jaxrb.model.errors import OK, InputError, warn, whole_number
from jaxrb.model.exploration import Exploration, finite_model
from jaxrb.model.limits import MAX_MOVES
from jaxrb.model.notes import CutOff
from jaxrb.solvers.lp import relax

_MOST_FINITE_STATES = 500_000
_MOST_COUNTABLE_STATES = 30_000
_FIRST_CUT_OFF = 32
_CROWDED_EDGE = 1e-3


def _cut_off(exploration: Exploration, most: int, tolerance: float, **keywords: Any) -> Bandit:
    """Double the states until the bound has kept still twice, or there are `most` of them."""
    bounds = [np.nan, np.nan]
    count = _FIRST_CUT_OFF
    while True:
        exploration.visit_up_to(min(count, most))
        model = exploration.bandit(**keywords)
        if exploration.is_complete:
            return model
        spec = spec_of(model)
        solution = relax(spec.flat).solution[0]
        weights = spec.objective.row_weights(solution.rows)
        visits = np.tensordot(weights, solution.occupancy, 1)
        at_the_edge = visits[exploration.at_the_edge()].sum() / weights.sum()
        bounds.append(float(solution.value))
        changes = np.diff(bounds[-3:])
        # Under a discount, arms may be at the edge for long when where they are no longer matters.
        has_settled = (
            abs(changes) <= tolerance * (visits * abs(solution.rewards)).sum()
        ).all() and (at_the_edge <= _CROWDED_EDGE or spec.objective.is_total)
        if has_settled or exploration.visited >= most:
            break
        count = 2 * exploration.visited
    if solution.status != OK:
        warn(
            f"There is no bound at the cut-off of {model.num_states:,} states, because {solution.status}."
        )
    elif not has_settled:
        warn(
            f"The bound has not settled at {model.num_states:,} states. It went from {bounds[-2]:.6g} to "
            f"{bounds[-1]:.6g} at the last doubling, and a share of {at_the_edge:.2g} of the arms is at "
            "the edge. If the arms drift away whatever is done, as in an overloaded queue, every result "
            "depends on the cut-off: give a larger budget, a discount or a horizon. Otherwise raise "
            "most_states."
        )
    found = CutOff(model.num_states, float(at_the_edge), float(changes[-1]), bool(has_settled))
    return with_arrays(model, _notes=dataclasses.replace(model._notes, cut_off=found))


def explore(
    step: Callable[[Any, int], Any],
    start: Any,
    alpha: Numbers,
    budget: str = "exact",
    *,
    countable: bool = False,
    tolerance: float = 1e-5,
    most_states: int | None = None,
    rates: bool = False,
    label: Callable[[Any], str] = str,
    terminal: Callable[[Any], float] | None = None,
    **keywords: Any,
) -> Bandit:
    """Build a `Bandit` from a function that says what one step does, by exploring from the start.

    The states are numbered as they are met, the nearest first. With over 1,000 of them the model is sparse.

    Args:
        step: A function of a state and an action, 0 to rest or 1 to pull. It returns a list of next
            states, a list of their chances, and the reward; or None to forbid the action. A state is a
            number, a text or a tuple. A next state may be listed twice.
        start: The state in which the arms begin, or a dict of the share of them in each of several.
        alpha: The fraction of the arms to pull.
        budget: "exact" or "at-most".
        countable: Whether there may be no last state. The states are then cut off, and an arm that would
            pass the cut-off stays where it is. The cut-off is doubled until the LP's bound settles,
            and there is a warning if it does not. The result's `cut_off` says how that went.
        tolerance: The bound has settled once two doublings in a row change it by less than this share.
        most_states: The most states to explore. By default it is 500,000, or 30,000 if `countable`.
        rates: Whether `step` returns rates in continuous time, in place of chances.
        label: A function that gives each state's label.
        terminal: With a horizon, a function that gives each state's reward after the last step.
        **keywords: The `name`, `actions`, `horizon` or `discount`, as for `Bandit`.

    Returns:
        The checked model.

    Raises:
        InputError: If `step` returns something invalid, or there are too many states.

    Examples:
        >>> def queue(length, served):
        ...     leaves = 0.7 * served * (length > 0)
        ...     return [length + 1, length - 1, length], [0.15, leaves, 0.85 - leaves], -length
        >>> queues = jaxrb.explore(queue, 0, alpha=0.3, budget="at-most", countable=True)
        >>> queues.cut_off.states, round(float(jaxrb.solve_lp(queues).value), 4)
        (128, -0.2727)
    """
    if unknown := keywords.keys() - {"name", "actions", "horizon", "discount"}:
        raise InputError(f"explore has no argument {min(unknown)!r}.")
    if not isinstance(tolerance, int | float) or not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r:.40}.")
    usual = _MOST_COUNTABLE_STATES if countable else _MOST_FINITE_STATES
    most = (
        usual
        if most_states is None
        else whole_number("most_states", most_states, 1, MAX_MOVES // 2)
    )
    keywords |= {"alpha": alpha, "budget": budget, "label": label, "terminal": terminal}
    if countable:
        return _cut_off(Exploration(step, start, bool(rates)), most, tolerance, **keywords)
    return finite_model(step, start, most, bool(rates), **keywords)
