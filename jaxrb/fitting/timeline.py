"""Work out which rows of a history follow one another by one period."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.cells.periods import CALENDAR_DAYS, LEEWAY, Period, calendar_number
from jaxrb.files.logs.time_column import Reading
from jaxrb.model.errors import InputError, warn

MAX_GAP = 200  # A move across more periods than this says next to nothing, and is not counted.
# Rows that are usually at least this many days apart are dated by their day alone.
_DAILY = 0.7

Times = Float[np.ndarray, " rows"]


class Entries(NamedTuple):
    """What the timeline needs to know of each row of a history.

    Attributes:
        arm: The number of the row's arm, or -1 if the row cannot be used.
        date: The number of the row's date among the distinct dates.
        content: Numbers that are equal for rows that say the same.
        is_final: Whether the row is in a final state, which may be recorded on any day.
    """

    arm: Int[np.ndarray, " rows"]
    date: Int[np.ndarray, " rows"]
    content: Float[np.ndarray, "rows columns"]
    is_final: Bool[np.ndarray, " rows"]


class Spacing(NamedTuple):
    """What the user has said of the time between rows: the period, and whether longer moves count."""

    period: Period | None = None
    bridges_gaps: bool = False


class Timeline(NamedTuple):
    """A history's usable rows, in order of arm and time.

    Attributes:
        rows: The rows' numbers, without duplicates.
        consecutive: Whether each row but the last begins a move to the row after it.
        lengths: The number of periods that each such move takes.
        gaps: Whether the arm's next row comes too late for a move.
        early: Whether the arm's next row comes too early for one.
        repeated: The rows that were left out because they repeat another.
        conflicting: The rows that were left out because another for that time disagrees.
        later_visits: The rows that were left out as later ones in a calendar period, and the first of each.
        times: The time of every row of the history.
        period: The usual time from one row of an arm to the next.
        arms: The most arms that were under way at one time.
    """

    rows: Int[np.ndarray, " R"]
    consecutive: Bool[np.ndarray, " R-1"]
    lengths: Int[np.ndarray, " R-1"]
    gaps: Bool[np.ndarray, " R-1"]
    early: Bool[np.ndarray, " R-1"]
    repeated: Int[np.ndarray, " _"]
    conflicting: Int[np.ndarray, " _"]
    later_visits: Int[np.ndarray, "2 _"]
    times: Times
    period: float
    arms: int

    @property
    def moves(self) -> int:
        return int(self.consecutive.sum())

    @property
    def last_rows(self) -> Int[np.ndarray, " ids"]:
        """The last row of each arm."""
        return self.rows[np.r_[~(self.consecutive | self.gaps | self.early), True]]

    def pairs(self, marked: Bool[np.ndarray, " _"]) -> tuple[np.ndarray, np.ndarray]:
        """Return the marked rows, and the row that follows each."""
        return self.rows[:-1][marked], self.rows[1:][marked]


def in_order(entries: Entries, times: Times) -> Int[np.ndarray, " R"]:
    """Sort the usable rows by arm and time, with a final state after any other on its day."""
    rows = np.flatnonzero(~np.isnan(times) & (entries.arm >= 0))
    return rows[np.lexsort((entries.is_final[rows], times[rows], entries.arm[rows]))]


def _usual_step(steps: Float[np.ndarray, " _"]) -> float:
    """Return the step that has the most others within the leeway."""
    ordered = np.sort(steps)
    tried = np.unique(ordered[:: max(len(ordered) // 1000, 1)])
    low = np.searchsorted(ordered, tried * (1 - LEEWAY))
    high = np.searchsorted(ordered, tried * (1 + LEEWAY), "right")
    best = (high - low).argmax()
    return float(ordered[(low[best] + high[best] - 1) // 2])


def _step_to_bridge_by(steps: Float[np.ndarray, " _"]) -> float:
    """Return the usual step or, if a whole fraction of it is at least half as common, the shortest such.

    Longer steps can be bridged, but shorter ones would be lost.
    """

    def how_many(step: float) -> int:
        return int((abs(steps - step) <= LEEWAY * step).sum())

    usual = _usual_step(steps)
    for parts in (4, 3, 2):
        if 2 * how_many(usual / parts) >= how_many(usual):
            return _usual_step(steps[abs(steps - usual / parts) <= LEEWAY * usual / parts])
    return usual


def _timeline(entries: Entries, times: Times, in_days: bool, spacing: Spacing) -> Timeline | None:
    """Return None if no arm has rows for two different times."""
    arm = entries.arm
    content = entries.content
    is_final = entries.is_final
    rows = in_order(entries, times)
    is_calendar = isinstance(spacing.period, str)
    if isinstance(spacing.period, str) and in_days:
        times = calendar_number(times, spacing.period)
    is_again = np.zeros(len(rows), bool)
    is_again[1:] = np.all([x[rows[1:]] == x[rows[:-1]] for x in (arm, times, is_final)], 0)
    moment = np.cumsum(~is_again) - 1
    firsts = rows[~is_again][moment]
    differs = (content[rows] != content[firsts]).any(1)
    is_later = is_again & is_calendar & (entries.date[rows] != entries.date[firsts])
    conflicts = np.isin(moment, moment[differs & ~is_later])
    repeated = rows[is_again & ~conflicts & ~is_later]
    conflicting = rows[conflicts]
    later_visits = np.stack([rows, firsts])[:, is_later & ~conflicts]
    rows = rows[~is_again & ~conflicts]

    steps = np.diff(times[rows])
    same_arm = np.diff(arm[rows]) == 0
    ends = is_final[rows[1:]]
    regular = same_arm & ~ends if (same_arm & ~ends).any() else same_arm & (steps > 0)
    if not regular.any():
        return None
    if spacing.period is None:
        period = (_step_to_bridge_by if spacing.bridges_gaps else _usual_step)(steps[regular])
        period = CALENDAR_DAYS["month"] if in_days and 29 <= period <= 31 else period
    else:
        period = 1.0 if isinstance(spacing.period, str) else spacing.period
    # A move into a final state counts in the period in which it falls, even if it comes early.
    lengths = np.where(
        ends, np.maximum(np.ceil(steps / period - LEEWAY), 1), np.rint(steps / period)
    )
    shortest, longest = (0.5 + 1e-9, MAX_GAP) if spacing.bridges_gaps else (1 - LEEWAY, 1 + LEEWAY)
    late = same_arm & (steps > period * longest)
    early = same_arm & (steps < period * shortest) & ~ends

    firsts = np.sort(times[rows][np.r_[True, ~same_arm]])
    lasts = np.sort(times[rows][np.r_[~same_arm, True]])
    arms = int((np.arange(1, len(firsts) + 1) - np.searchsorted(lasts, firsts)).max())
    consecutive = same_arm & ~late & ~early
    lengths = np.where(consecutive, lengths, 0).astype(int)
    return Timeline(
        rows,
        consecutive,
        lengths,
        late,
        early,
        repeated,
        conflicting,
        later_visits,
        times,
        period,
        arms,
    )


def _quietest_hour(times: Times) -> float:
    """Return the middle of the longest part of the day in which nothing was recorded."""
    hours = np.unique(times[~np.isnan(times)] % 1)
    pauses = np.diff(hours, append=hours[0] + 1)
    return float(hours[pauses.argmax()] + pauses.max() / 2)


def _clocks(reading: Reading, entries: Entries) -> Iterator[Times]:
    """Yield the rows' times on each clock that the log may have been kept by."""
    local = reading.times[entries.date]
    if not reading.in_days or not (local % 1 > 0).any():
        yield local
        return
    clocks = [local]
    if reading.utc_offsets is not None:
        # Rounding to the millisecond makes two spellings of one moment equal.
        clocks.append(np.round(local - reading.utc_offsets[entries.date], 8))
    rows = in_order(entries, local)
    steps = np.diff(local[rows])[np.diff(entries.arm[rows]) == 0]
    if not steps.any() or np.median(steps[steps > 0]) <= _DAILY:
        yield from clocks
        return
    # The hour of a daily entry says nothing, but a night shift's day does not end at midnight.
    for times in clocks:
        yield np.floor(times)
        yield np.floor(times - _quietest_hour(times))


def timeline_of(reading: Reading, entries: Entries, spacing: Spacing) -> Timeline | None:
    """Return the timeline on the clock that spaces the rows most evenly, if there is any."""
    # A calendar's day ends at midnight.
    clocks = (
        [reading.times[entries.date]]
        if isinstance(spacing.period, str)
        else _clocks(reading, entries)
    )
    found = (_timeline(entries, times, reading.in_days, spacing) for times in clocks)
    return max(filter(None, found), key=lambda timeline: timeline.moves, default=None)


def _is_clearly_better(one: Timeline, other: Timeline) -> bool:
    uneven = [len(x.conflicting) + int(x.gaps.sum() + x.early.sum()) for x in (one, other)]
    far_fewer_breaks = one.moves > other.moves and uneven[1] >= 2 * uneven[0] + 2
    return far_fewer_breaks or other.moves <= 0.95 * one.moves


def _link_the_same_rows(one: Timeline, other: Timeline) -> bool:
    return np.array_equal(one.rows, other.rows) and np.array_equal(
        one.consecutive, other.consecutive
    )


def _in_words(reading: Reading) -> str:
    if not reading.in_days:
        return "as plain numbers"
    return f"with the {reading.order} first" + ("" if reading.has_year else " and no year")


def best_timeline(
    readings: list[Reading], entries: Entries, spacing: Spacing
) -> tuple[Timeline, Reading]:
    """Choose the reading of the dates that spaces the rows most evenly, or refuse to guess."""
    strict = spacing._replace(bridges_gaps=False)  # Across gaps, any reading would link the rows.
    found = [(line, x) for x in readings if (line := timeline_of(x, entries, strict))]
    if not found:
        raise InputError(
            "no arm has rows for two different times, so no move can be seen. Are the id and the "
            "date the right columns?"
        )
    usual = [line for line, reading in found if not reading.is_unusual]
    found = [
        (line, reading)
        for line, reading in found
        if not reading.is_unusual or all(_is_clearly_better(line, rival) for rival in usual)
    ]
    # Of two readings that are as even, days or weeks are likelier than years.
    found.sort(key=lambda pair: (-pair[0].moves, pair[1].in_days and pair[0].period > 360))
    (best, chosen), *rivals = found
    for other, reading in rivals:
        if not (_link_the_same_rows(best, other) or _is_clearly_better(best, other)):
            raise InputError(
                f"the dates could be read {_in_words(chosen)} or {_in_words(reading)}. Write them "
                "in full, or say which with --day-first, --month-first or --year-first."
            )
    if chosen.in_days and (rivals or not chosen.has_year):
        warn(f"The dates were read {_in_words(chosen)}, which spaces them evenly.")
    return (timeline_of(chosen, entries, spacing) or best) if spacing.bridges_gaps else best, chosen


def period_in_words(period: Period, in_days: bool) -> str:
    if isinstance(period, str):
        return f"1 {period}"
    if not in_days:
        return f"{period:g} period{'s' if period != 1 else ''}"
    for low, high, name in ((28, 31, "1 month"), (89, 92, "1 quarter"), (365, 366, "1 year")):
        if low <= period <= high:
            return name
    if period >= 1:
        count = period
        unit = "day"
    elif period > 0.04:
        count = 24 * period
        unit = "hour"
    else:
        count = 1440 * period
        unit = "minute"
    return f"{count:.3g} {unit}{'s' if round(count, 2) != 1 else ''}"
