"""Fill in a log that has a row only for each change, so that it has a row for each period."""

import datetime

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files.cells.periods import CALENDAR_DAYS, LEEWAY, Period, calendar_number
from jaxrb.files.logs.events import events_in
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import Column
from jaxrb.files.logs.time_column import Reading
from jaxrb.fitting.timeline import period_in_words
from jaxrb.model.errors import InputError, warn

MAX_CARRIED_ROWS = 20_000_000

Times = Float[np.ndarray, " _"]


def _finest_period(times: Times, in_days: bool) -> Period:
    """Return the shortest time between two of the log's dates, or the calendar period that is as long."""
    steps = np.diff(np.unique(np.floor(times) if in_days else times))
    shortest = float(steps.min()) if len(steps) else 1.0
    if in_days:
        for name, days in CALENDAR_DAYS.items():
            if abs(shortest / days - 1) < LEEWAY / 1.5:
                return name
    return shortest


def _grid(times: Times, period: Period, in_days: bool) -> tuple[Int[np.ndarray, " _"], Times]:
    """Return the number of the period in which each time falls, and the time at which each period begins."""
    if isinstance(period, str) and in_days:
        days = np.arange(np.floor(times.min()), times.max() + 1)
        numbers, firsts = np.unique(calendar_number(days, period), return_index=True)
        return np.searchsorted(numbers, calendar_number(times, period)), days[firsts]
    length = 1.0 if isinstance(period, str) else period
    numbers = np.floor((times - times.min()) / length + 1e-6).astype(int)
    _check_size(int(numbers.max()))
    return numbers, times.min() + length * np.arange(numbers.max() + 1)


def _check_size(rows: int) -> None:
    if rows > MAX_CARRIED_ROWS:
        raise InputError(
            f"--carry-forward would make {rows:,} rows, and the limit is {MAX_CARRIED_ROWS:,}. Give a "
            "longer --period."
        )


def carried_forward(
    history: History, reading: Reading, period: Period | None
) -> tuple[History, Reading, Period]:
    """Repeat each row in every period until its arm's next row, an event, or the end of the log.

    The periods' times are added to those of the `reading`. Rows without a date stay as they are.
    """
    ids = history.columns["id"]
    dates = history.columns["date"]
    times = reading.times[dates.codes]
    rows = np.flatnonzero(~np.isnan(times))
    rows = rows[np.lexsort((times[rows], ids.codes[rows]))]
    if period is None:
        period = _finest_period(times[rows], reading.in_days)
        length = period_in_words(period, reading.in_days)
        warn(f"The rows were carried forward in steps of {length}; --period sets another.")
    first, beginnings = _grid(times[rows], period, reading.in_days)

    is_last = np.diff(ids.codes[rows], append=-1) != 0
    until = np.where(is_last, len(beginnings), np.roll(first, -1))
    for is_marked in events_in(history).values():
        until = np.where(is_last & is_marked[rows], first + 1, until)
    repeats = until - first
    _check_size(int(repeats.sum()))
    if overtaken := int((repeats == 0).sum()):
        warn(
            f"{overtaken:,} of the rows are followed by another in the same period, and only the last of a "
            "period counts. A shorter --period keeps more."
        )
    number = np.arange(repeats.sum()) - np.repeat(np.cumsum(repeats) - repeats - first, repeats)
    undated = np.flatnonzero(np.isnan(times))
    source = np.r_[np.repeat(rows, repeats), undated]

    columns = {
        role: Column(column.texts, column.codes[source]) for role, column in history.columns.items()
    }
    if history.columns.get("group") is ids:
        columns["group"] = columns["id"]
    texts = [*dates.texts, *(_as_text(time, reading) for time in beginnings)]
    columns["date"] = Column(texts, np.r_[len(dates.texts) + number, dates.codes[undated]])
    filled = history._replace(lines=history.lines[source], columns=columns, unread=[])
    return (
        filled,
        reading._replace(times=np.r_[reading.times, beginnings], utc_offsets=None),
        period,
    )


def _as_text(time: float, reading: Reading) -> str:
    if reading.in_days and reading.has_year:
        return datetime.date.fromordinal(int(time)).isoformat()
    return f"{time:g}"
