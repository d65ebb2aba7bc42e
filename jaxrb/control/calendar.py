"""Work out which phase today is in, from a controller's memory and from what the user says."""

from typing import NamedTuple

import numpy as np

from jaxrb.model.errors import InputError, warn
from jaxrb.model.phased import phase_number
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Context, context_at


class Calendar(NamedTuple):
    """What a controller remembers of the phases.

    Attributes:
        skipped: Under an order, the steps that have passed without a decision.
        history: Under a signal, its history at the last decision.
    """

    skipped: int = 0
    history: int | None = None


def today(
    spec: Spec, decisions: int, calendar: Calendar, phase: object
) -> tuple[Context, Calendar]:
    """Return the context of the next decision, and the calendar that it leaves."""
    schedule = spec.schedule
    names = spec.phase_names
    step = decisions + calendar.skipped
    if schedule is None or names is None:
        if phase is not None:
            raise InputError("This model has no phases, so it takes no phase.")
        return Context(step), calendar
    if schedule.is_signal:
        if phase is None:
            raise InputError(
                f"The phases follow a signal, so give today's phase (--phase): one of {', '.join(names)}."
            )
        number = phase_number(names, phase)
        history = schedule.history_of(number)
        if calendar.history is not None:
            history = schedule.extended(calendar.history, number)
        return context_at(schedule, step, history), calendar._replace(history=int(history))
    if phase is None:
        return context_at(schedule, step), calendar
    number = phase_number(names, phase)
    coming = schedule.phase_in_order(step + np.arange(len(schedule.order)))
    if not len(waits := np.flatnonzero(coming == number)):
        raise InputError(f"The model's order never reaches the phase {names[number]!r}.")
    wait = int(waits[0])
    if step + wait >= spec.objective.most_steps(step + wait + 1):
        raise InputError(
            f"The phase {names[number]!r} does not come again before the horizon ends."
        )
    if wait and decisions:
        warn(
            f"By the model's order this step is in the phase {names[coming[0]]!r}. It is taken to be "
            f"the next in {names[number]!r}, so {wait:,} of the order's steps are skipped."
        )
    return context_at(schedule, step + wait), calendar._replace(skipped=calendar.skipped + wait)
