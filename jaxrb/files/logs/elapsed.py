"""Count the periods between the dates in today's file and today."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files.cells.periods import periods_between
from jaxrb.files.logs.history import History, numbered_in_order
from jaxrb.files.logs.time_column import Reading, counting_back, readings
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError, warn


def reading_of(table: History, model: Model, role: str = "date") -> Reading:
    """Read the dates. Of several readings, take the one in which they span the least time."""
    found = [x for x in readings(table.columns[role].texts, None) if x.understood]
    if not found:
        raise InputError(
            f"line {table.lines[0]}: {table.columns[role].cells[0]!r:.40} is not a date or a period."
        )
    if model._notes.counts_back and not found[0].in_days:
        found = counting_back(found)
    return min(found, key=lambda x: (x.is_unusual, np.nanmax(x.times) - np.nanmin(x.times)))


def ages_of(table: History, model: Model, today: str | None) -> Int[np.ndarray, " N"]:
    """Count the periods since each arm was seen. One without a date gets the oldest age."""
    if "date" not in table.columns:
        raise InputError(
            "the states are seen only on a pull, so the file needs a column 'date' of when each "
            "was last seen."
        )
    return np.nan_to_num(periods_since(table, model, today, "date"), nan=10**6).astype(int)


def period_of(model: Model, reading: Reading) -> Any:
    """Return the length of the model's step, if it has one. A named one, such as "month", needs dates."""
    period = model._notes.period
    return None if isinstance(period, str) and not reading.in_days else period


def periods_since(
    table: History, model: Model, today: str | None, role: str
) -> Float[np.ndarray, " N"]:
    """Count the periods from a column's dates to today. A blank gives NaN."""
    reading = reading_of(table, model, role)
    if today is not None:
        of_today = max(readings([today], reading.order), key=lambda x: x.understood)
        now = of_today.times[0]
        if np.isnan(now):
            raise InputError(f"--today {today!r:.40} is not a date or a period.")
        if of_today.in_days != reading.in_days:
            raise InputError(
                f"line {table.lines[0]}: {table.columns[role].cells[0]!r:.40} and --today {today!r:.40} must "
                "both be dates, or both be numbered periods."
            )
    else:
        now = datetime.date.today().toordinal() if reading.in_days else np.nanmax(reading.times) + 1
        named = datetime.date.today().isoformat() if reading.in_days else f"period {now:g}"
        warn(f"Today was taken to be {named}. --today gives another.")
    if reading.in_days and model._notes.period is None:
        raise InputError(
            "the model does not say how long a step is. Give --period, as in --period week."
        )
    times = reading.times[table.columns[role].codes]
    if len(late := np.flatnonzero(times >= now + reading.in_days)):
        raise InputError(
            f"line {table.lines[late[0]]}: its date is after today. Give today's with --today."
        )
    return periods_between(times, now, period_of(model, reading) or 1.0)


def periods_ago(history: History, model: Model, today: str | None) -> Float[np.ndarray, " rows"]:
    """Count the periods from each row to today or, if that is not given, to the latest row."""
    if "date" not in history.columns:
        ids = history.columns["id"]
        place = numbered_in_order(ids).codes
        rows_after = np.bincount(ids.codes)[ids.codes] - 1 - place
        return 1.0 * (place if model._notes.counts_back else rows_after)
    if today is not None:
        return periods_since(history, model, today, "date")
    reading = reading_of(history, model)
    times = reading.times[history.columns["date"].codes]
    distinct = np.unique(times[~np.isnan(times)])
    period = period_of(model, reading) or float(np.diff(distinct).min(initial=np.inf))
    return periods_between(times, np.nanmax(times), period)
