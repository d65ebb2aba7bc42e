"""List the ways in which a column of dates or periods could be read as times on one line.

A single cell such as 26-01-05 or 01.02 can mean several things. This module offers every reading
that fits nearly all the cells, and `fitting.timeline` keeps the one that spaces the rows evenly.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.files.cells import dates
from jaxrb.files.cells.dates import Order
from jaxrb.files.cells.text import fold
from jaxrb.model.errors import InputError

_NUMBERED = re.compile(r"([^\W\d]*)([\s_#.+-]*)(\d+(?:[.,]\d+)?)")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_YEAR_AND_MONTH = re.compile(r"(19|20)\d\d\.?(0[1-9]|1[0-2])")
_YEAR_AND_WEEK = re.compile(r"(19|20)\d\d([0-4]\d|5[0-3])")
_COMPACT_DATE = re.compile(r"\d{5,8}|\d\d?\.\d\d?")
_DAY_SECONDS = 86400
_UNIX_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SAMPLED_CELLS = 1000
# A reading is offered if it understands this share of what the best reading does.
_NEARLY_ALL = 0.9
_LEAP_DAY = datetime.date(dates.LEAP_YEAR, 2, 29).toordinal()

Times = Float[np.ndarray, " cells"]


class Reading(NamedTuple):
    """One way to read a column.

    Attributes:
        times: Each cell's local time, or NaN if the cell is not a time.
        in_days: Whether the times are in days; otherwise they are plain periods.
        order: The part of the dates that comes first, if the cells leave that open.
        has_year: False if the dates have no year, and were taken to lie within twelve months.
        utc_offsets: How far each cell's clock is ahead of UTC, in days.
        is_unusual: Whether people rarely mean this reading, so that it must be clearly the best.
    """

    times: Times
    in_days: bool
    order: Order | None = None
    has_year: bool = True
    utc_offsets: Times | None = None
    is_unusual: bool = False

    @property
    def understood(self) -> int:
        return int(np.isfinite(self.times).sum())


def counting_back(found: Sequence[Reading]) -> list[Reading]:
    """Read numbered periods as times before the present, so that the highest is the earliest."""
    if not (numbered := [reading for reading in found if not reading.in_days]):
        raise InputError(
            "--counts-back is for numbered periods, and these are dates, which have an order."
        )
    return [reading._replace(times=-reading.times) for reading in numbered]


def _plain_periods(texts: Sequence[str]) -> Times | None:
    """Read numbers such as 3, "week 3" or "week-3". Return None if most cells are something else."""
    sample = [_NUMBERED.fullmatch(text) for text in texts[:_SAMPLED_CELLS] if text]
    if 2 * sum(1 for match in sample if match and not dates.is_month(match[1])) <= len(sample):
        return None
    found = [_NUMBERED.fullmatch(text) for text in texts]
    sizes = np.array([float(match[3].replace(",", ".")) if match else np.nan for match in found])
    dashed = np.array([bool(match and match[2].endswith("-")) for match in found])
    hyphened = np.array([bool(match and match[1] and match[2] == "-") for match in found])
    # In "week-1" the dash is a hyphen. Beside "t0" or "t1", the dash of "t-1" is a minus sign.
    counts_down = (sizes[~dashed] == 0).any() or np.isin(sizes[~dashed], sizes[hyphened]).any()
    return np.where(dashed & (counts_down | ~hyphened), -sizes, sizes)


def _of_numbers(texts: Sequence[str], numbers: Times, order: Order | None) -> list[Reading]:
    """Read a column of bare numbers, which may be periods, time stamps or compact dates."""
    written = [text for text, number in zip(texts, numbers, strict=True) if number == number]
    sample = written[:_SAMPLED_CELLS]
    if all(map(_SERIAL.fullmatch, sample)) and (numbers % 1 > 0).any():
        return [Reading(dates.EXCEL_EPOCH + numbers, True)]
    if all(map(dates.STAMP.fullmatch, sample)):
        return _of_dates(texts, None)
    for per_second in (1, 1000):
        if np.nanmin(numbers) > 5e8 * per_second and np.nanmax(numbers) < 2e9 * per_second:
            return [Reading(_UNIX_EPOCH + numbers / per_second / _DAY_SECONDS, True)]
    for pattern, mark in ((_YEAR_AND_MONTH, "m"), (_YEAR_AND_WEEK, "w")):
        if all(map(pattern.fullmatch, written)):
            return _of_dates([f"{text[:4]}{mark}{text[-2:]}" for text in texts], None)
    periods = Reading(numbers, False)
    if not all(map(_COMPACT_DATE.fullmatch, sample)):
        return [periods]
    as_dates = _of_dates(texts, order)
    as_dates = [x for x in as_dates if x.understood >= _NEARLY_ALL * periods.understood]
    if as_dates and any(re.match(r"0\d|\d{8}", text) for text in sample):
        return [*as_dates, periods._replace(is_unusual=True)]
    return [periods, *(reading._replace(is_unusual=True) for reading in as_dates)]


def _within_one_year(days: Times) -> Times:
    """Put dates without a year in order, starting after the longest stretch that has none.

    Return NaN if no stretch stands out, since the log may then begin in any month.
    """
    length = 366 if (days == _LEAP_DAY).any() else 365
    days = days - (days > _LEAP_DAY) * (366 - length)
    distinct = np.unique(days[np.isfinite(days)])
    if len(distinct) < 2:
        return days * np.nan
    stretches = np.diff(distinct, append=distinct[0] + length)
    if stretches.max() < 1.5 * np.sort(stretches)[-2]:
        return days * np.nan
    return days + length * (days <= distinct[stretches.argmax()])


def _read_as(clocks: Sequence[dates.Clock], order: Order, has_year: bool) -> Reading:
    texts, seconds, offsets = zip(*clocks, strict=True)
    numbers = {text: dates.day_number(text, order, has_year) for text in set(texts)}
    days = np.array([numbers[text] for text in texts], float)
    days = days if has_year else _within_one_year(days)
    # Dates such as 26/01/05 nearly always end in their year; 26-01-05 may well begin with it.
    is_unusual = order == "year" and any(re.search("[/.]", text) for text in numbers)
    utc_offsets = np.array(offsets) / _DAY_SECONDS if len(set(offsets)) > 1 else None
    times = days + np.array(seconds) / _DAY_SECONDS
    return Reading(times, True, order, has_year, utc_offsets, is_unusual)


def _ruled_out(cells: Sequence[str], day: Reading, month: Reading, year: Reading) -> list[Order]:
    """Return the orders that some date contradicts, as 13/01/2026 does "month"."""
    only_day = np.flatnonzero(np.isfinite(day.times) & np.isnan(month.times))
    only_month = np.flatnonzero(np.isfinite(month.times) & np.isnan(day.times))
    if len(only_day) and len(only_month):
        is_compact = cells[only_day[0]].isdigit()
        if (
            is_compact
            or year.understood >= (np.isfinite(day.times) | np.isfinite(month.times)).sum()
        ):
            return []
        raise InputError(
            f"the dates {cells[only_day[0]]!r} and {cells[only_month[0]]!r} put the day in different "
            "places. Mend them, or give --day-first or --month-first to drop the others."
        )
    if len(only_day):
        return ["month"]
    return ["day"] if len(only_month) else []


def _of_dates(texts: Sequence[str], order: Order | None) -> list[Reading]:
    clocks = list(map(dates.split_clock, texts))
    orders: list[Order] = ["day", "month", "year"]
    found = [_read_as(clocks, each, True) for each in orders]
    if order is None:
        contradicted = _ruled_out(texts, *found)
        found = [reading for reading in found if reading.order not in contradicted]
    yearless = [_read_as(clocks, each, False) for each in orders[:2]]
    # Excel writes a month as Jan-26. Other pairs are more often a day and a month.
    is_excel_month = any(re.fullmatch(r"[^\W\d]+-\d\d", clock.date) for clock in clocks[:10])
    found = [*found, *yearless] if is_excel_month else [*yearless, *found]

    most = max(reading.understood for reading in found)
    asked = [x for x in found if x.order == order and 2 * x.understood > most]
    distinct: list[Reading] = []
    for reading in asked or [x for x in found if x.understood >= _NEARLY_ALL * most]:
        if not any(np.array_equal(reading.times, x.times, equal_nan=True) for x in distinct):
            distinct.append(reading)
    return distinct


def readings(cells: Sequence[str], order: Order | None) -> list[Reading]:
    """Return the plausible readings of a column's distinct cells, the likeliest first."""
    texts = list(map(fold, cells))
    numbers = _plain_periods(texts)
    return _of_dates(texts, order) if numbers is None else _of_numbers(texts, numbers, order)


def alike(one: Sequence[str], other: Sequence[str]) -> list[str]:
    """Write one table's dates out if they are Excel's serial numbers and the other table's are not."""
    are_serial = [all(map(_SERIAL.fullmatch, filter(None, texts))) for texts in (one, other)]
    if are_serial != [True, False] or not readings(list(other), None)[0].in_days:
        return list(one)
    days = (text and dates.EXCEL_EPOCH + int(text[:5]) for text in one)
    return [datetime.date.fromordinal(int(day)).isoformat() if day else "" for day in days]
