"""Periods of time: those of the calendar, and those of a given length."""

import datetime
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.files.cells.text import fold
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError

# A step may be this much longer or shorter than the period: a day in a week, or February.
LEEWAY = 0.15
CALENDAR_DAYS = {
    "day": 1.0,
    "week": 7.0,
    "month": 365.25 / 12,
    "quarter": 365.25 / 4,
    "year": 365.25,
}
_ADVERBS = {
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
}
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()

Period = str | float  # A period is the calendar's by name, or a length in the log's own units.


def checked_period(period: Any) -> Period:
    word = _ADVERBS.get(fold(str(period)), fold(str(period)).removesuffix("s"))
    if word in CALENDAR_DAYS:
        return word
    try:
        if 0 < float(period) < np.inf:
            return float(period)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"period must be one of {', '.join(CALENDAR_DAYS)}, or a positive number; not {period!r:.40}."
    )


def calendar_number(days: HostOrDevice, name: str) -> Float[np.ndarray, "..."]:
    """Number the calendar periods in which some days fall. A week begins on Monday."""
    days = np.floor(days)
    if name in ("day", "week"):
        return np.asarray((days - 1) // CALENDAR_DAYS[name])
    dated = (np.nan_to_num(days) - _UNIX_EPOCH).astype(int).astype("datetime64[D]")
    months = dated.astype("datetime64[M]").astype(int)
    return np.where(np.isnan(days), np.nan, months // {"month": 1, "quarter": 3, "year": 12}[name])


def periods_between(
    earlier: HostOrDevice, later: HostOrDevice, period: Period, rounded: bool = True
) -> Float[np.ndarray, "..."]:
    if isinstance(period, str):
        return calendar_number(later, period) - calendar_number(earlier, period)
    count = (later - earlier) / period
    return np.rint(count) if rounded else count
