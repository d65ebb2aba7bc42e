"""Which rows of a history follow one another by one period."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.dates import Reading
from jaxrb.model.errors import InputError

# A step may be this much longer or shorter than the period: a day in a week, or February.
_LEEWAY = 0.15
_MONTH = 365.25 / 12


class Timeline(NamedTuple):
    """`rows` are in order of arm and time, without duplicates. The masks are for each one but the last."""

    rows: Int[np.ndarray, " R"]
    consecutive: Bool[np.ndarray, " R-1"]
    gaps: Bool[np.ndarray, " R-1"]
    early: Bool[np.ndarray, " R-1"]
    repeated: Int[np.ndarray, " _"]
    conflicting: Int[np.ndarray, " _"]
    period: float
    arms: int  # the most that were under way at one time


def _usual(steps: Float[np.ndarray, " _"]) -> float:
    ordered = np.sort(steps)
    tried = np.unique(ordered[:: max(len(ordered) // 1000, 1)])
    low = np.searchsorted(ordered, tried * (1 - _LEEWAY))
    high = np.searchsorted(ordered, tried * (1 + _LEEWAY), "right")
    best = (high - low).argmax()
    return float(ordered[(low[best] + high[best] - 1) // 2])


def _timeline(
    reading: Reading, times: np.ndarray, arm: np.ndarray, content: np.ndarray
) -> Timeline:
    rows = np.flatnonzero(~np.isnan(times) & (arm >= 0))
    rows = rows[np.lexsort((times[rows], arm[rows]))]
    steps = np.diff(times[rows])[np.diff(arm[rows]) == 0]
    if reading.in_days and steps.any() and np.median(steps[steps > 0]) > 0.7:
        times = np.floor(times)  # the hour of a daily entry says nothing

    again = np.r_[False, (np.diff(arm[rows]) == 0) & (np.diff(times[rows]) == 0)][: len(rows)]
    moment = np.cumsum(~again) - 1
    differs = (content[rows] != content[rows[~again]][moment]).any(1)
    conflicts = np.isin(moment, moment[differs])
    repeated = rows[again & ~conflicts]
    conflicting = rows[conflicts]
    rows = rows[~again & ~conflicts]

    steps, same_arm = np.diff(times[rows]), np.diff(arm[rows]) == 0
    if not same_arm.any():
        raise InputError(
            "no arm has rows for two different times, so no move can be seen. Are the id and the "
            "date the right columns?"
        )
    period = _usual(steps[same_arm])
    period = _MONTH if reading.in_days and 29 <= period <= 31 else period
    late, early = (
        same_arm & beyond
        for beyond in (steps > period * (1 + _LEEWAY), steps < period * (1 - _LEEWAY))
    )
    firsts, lasts = (
        np.sort(times[rows][ends]) for ends in (np.r_[True, ~same_arm], np.r_[~same_arm, True])
    )
    arms = int((np.arange(1, len(firsts) + 1) - np.searchsorted(lasts, firsts)).max())
    return Timeline(
        rows, same_arm & ~late & ~early, late, early, repeated, conflicting, period, arms
    )


def best_timeline(
    readings: list[Reading],
    when: Int[np.ndarray, " rows"],
    arm: Int[np.ndarray, " rows"],
    content: np.ndarray,
) -> tuple[Timeline, Reading]:
    """Of two readings of the dates, the one whose spacing is more regular. `when` numbers each row's date."""
    found = [
        (_timeline(reading, reading.times[when], arm, content), reading) for reading in readings
    ]
    found.sort(key=lambda pair: -pair[0].consecutive.sum())
    (best, _), (other, _) = found[0], found[-1]
    alike = np.array_equal(best.rows, other.rows) and np.array_equal(
        best.consecutive, other.consecutive
    )
    if not alike and other.consecutive.sum() > 0.95 * best.consecutive.sum():
        raise InputError(
            "the dates could have the day or the month first. Say which: --day-first or --month-first."
        )
    return found[0]


def period_in_words(period: float, in_days: bool) -> str:
    if not in_days:
        return f"{period:g} period{'s' * (period != 1)}"
    named = {(28, 31): "1 month", (89, 92): "1 quarter", (365, 366): "1 year"}
    count, unit = (
        (period, "day")
        if period >= 1
        else (24 * period, "hour")
        if period > 0.04
        else (1440 * period, "minute")
    )
    usual = f"{count:.3g} {unit}{'s' * (round(count, 2) != 1)}"
    return next((name for (low, high), name in named.items() if low <= period <= high), usual)
