"""A column of dates or periods, as people spell them, as numbers on one line."""

import contextlib
import datetime
import functools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from dateutil import parser
from jaxtyping import Float

from jaxrb.files.text import fold
from jaxrb.model.errors import InputError

_NUMBER = re.compile(r"([^\W\d]*)[\s_#.]*(-?\d+(?:[.,]\d+)?)")
_CLOCK = re.compile(
    r"(?:[ ,]+|t)(?:at )?(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?([ap])?\.?m?\.? "
    r"?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$"
)
_THREE_NUMBERS = re.compile(r"(?:[^\W\d]+[.,]? )?(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_PART_OF_YEAR = (
    re.compile(r"(?:fy)?(?P<year>\d{4})[-/. ]*(?P<unit>w|wk|week|kw|q|m|) ?(?P<part>\d{1,2})"),
    re.compile(r"(?P<unit>w|wk|week|kw|q|m|) ?(?P<part>\d{1,2})[-/., ]+(?P<year>\d{4})"),
)
_EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
_OTHER_MONTHS = (
    "januar janvier janv enero ene janeiro gennaio gen",
    "februar février févr febrero fevereiro fev febbraio",
    "märz mär mrz mars marzo março",
    "avril avr abril abr aprile",
    "mai mayo maio maggio mag",
    "juni juin junio junho giugno giu",
    "juli juillet juil julio julho luglio lug",
    "août agosto ago",
    "septembre septiembre setembro set settembre",
    "oktober okt octobre octubre outubro out ottobre ott",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dic dezembro dicembre",
)


class _Words(parser.parserinfo):
    MONTHS: Any = tuple(
        (*own, *others.split())
        for own, others in zip(parser.parserinfo.MONTHS, _OTHER_MONTHS, strict=True)
    )
    JUMP: Any = (*parser.parserinfo.JUMP, "de", "week", "starting", "ending")


_WORDS = _Words()


class Reading(NamedTuple):
    """NaN for a cell that is no time. `in_days` unless they are plain periods."""

    times: Float[np.ndarray, " cells"]
    in_days: bool
    day_first: bool | None = None


def _part_of_year(year: int, unit: str, part: int) -> datetime.date:
    if unit in ("", "m", "q"):
        return datetime.date(year, 3 * part - 2 if unit == "q" else part, 1)
    # Some calendars have a week 53, or a week 0, in a year in which ISO's has not.
    return datetime.date.fromisocalendar(year, 1, 1) + datetime.timedelta(weeks=part - 1)


@functools.lru_cache(maxsize=2**16)
def _day(text: str, day_first: bool) -> float:
    with contextlib.suppress(ValueError, OverflowError):
        if re.fullmatch(r"[2-7]\d{4}(\.\d+)?", text):
            return _EXCEL_EPOCH + float(text)
        if found := _THREE_NUMBERS.fullmatch(text):
            first, second, last = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                return datetime.date(first, second, last).toordinal()
            year = last if len(found[4]) == 4 else _WORDS.convertyear(last)
            return datetime.date(
                year, *((second, first) if day_first else (first, second))
            ).toordinal()
        if re.fullmatch(r"\d{8}|\d{4}-?w\d\d-?\d", text):
            return datetime.date.fromisoformat(text.upper()).toordinal()
        for pattern in _PART_OF_YEAR:
            if found := pattern.fullmatch(text):
                return _part_of_year(
                    int(found["year"]), found["unit"], int(found["part"])
                ).toordinal()
        if found := re.fullmatch(r"([^\W\d]+)\.?[- ]'?(\d\d)", text):  # as Excel shows a month
            return datetime.date(
                _WORDS.convertyear(int(found[2])), _WORDS.month(found[1]) or 0, 1
            ).toordinal()
        if any(_WORDS.month(word) for word in re.findall(r"[^\W\d]+", text)):
            # Without a year, the order of the rows could not be known.
            one, other = (
                parser.parse(
                    text, _WORDS, default=datetime.datetime(y, 1, 1), dayfirst=True, ignoretz=True
                )
                for y in (2000, 2004)
            )
            return one.toordinal() if one == other else np.nan
    return np.nan


def _split_clock(text: str) -> tuple[str, float]:
    if ":" not in text or not (clock := _CLOCK.search(text)):
        return text, 0.0
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    return text[: clock.start()], (
        3600 * hour + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
    ) / 86400


def _periods(texts: Sequence[str]) -> Float[np.ndarray, " cells"] | None:
    """Plain numbers, or "week 3"; None if these are dates."""
    if 2 * sum(bool(_NUMBER.fullmatch(text)) for text in texts[:1000]) <= len(texts[:1000]) - (
        "" in texts[:1000]
    ):
        return None
    found = [_NUMBER.fullmatch(text) for text in texts]
    words, digits = ({match[k] for match in found if match} for k in (1, 2))
    if any(map(_WORDS.month, words)) or all(
        re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", x) for x in digits
    ):
        return None
    if all(re.fullmatch(r"(19|20)\d\d\.(0[1-9]|1[0-2])", x) for x in digits):
        return None
    return np.array([float(match[2].replace(",", ".")) if match else np.nan for match in found])


def readings(cells: Sequence[str], day_first: bool | None) -> list[Reading]:
    """One; or two, if nothing in the cells says whether the day or the month comes first."""
    texts = list(map(fold, cells))
    if (periods := _periods(texts)) is not None:
        return [Reading(periods, False)]
    dates, clock = zip(*map(_split_clock, texts), strict=True)
    days = {date: (_day(date, True), _day(date, False)) for date in set(dates)}
    by_day, by_month = (np.array([days[date] for date in dates]) + np.array(clock)[:, None]).T
    if np.array_equal(by_day, by_month, equal_nan=True):
        return [Reading(by_day, True)]
    both = [Reading(by_day, True, True), Reading(by_month, True, False)]
    if day_first is not None:
        return [both[not day_first]]
    only_day, only_month = (
        np.flatnonzero(np.isnan(y) & ~np.isnan(x))
        for x, y in ((by_day, by_month), (by_month, by_day))
    )
    if len(only_day) and len(only_month):
        raise InputError(
            f"the dates {cells[only_day[0]]!r} and {cells[only_month[0]]!r} put the day in "
            "different places. Mend them, "
            "or give --day-first or --month-first to drop the others."
        )
    return both[:1] if len(only_day) else both[1:] if len(only_month) else both
