"""Read one date, with or without a time of day, in the many ways that people write it."""

import contextlib
import datetime
import functools
import re
from typing import Any, Literal, NamedTuple

import numpy as np
from dateutil import parser

Order = Literal["day", "month", "year"]  # the part of a date that is written first
EXCEL_EPOCH = datetime.date(1899, 12, 30).toordinal()
# A date without a year is placed in this one, which has a 29 February.
LEAP_YEAR = 2000

_CLOCK = re.compile(
    r"(?:[ ,]+|t)(?:(?:at|à|um) )?(?P<hour>\d{1,2})[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m?\.?)? ?(?:z|utc|[a-z]{2,3}t|uhr)? ?"
    r"(?:(?P<sign>[+-])(?P<hours_ahead>\d\d?)(?::?(?P<minutes_ahead>\d\d))?)?"
    r"(?: \([^()]*\))?(?P<year> \d{4})?$"  # Unix's `date` puts the year after the time.
)
STAMP = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[t _-]?([0-2]\d)([0-5]\d)([0-5]\d)?z?")
# The name of a weekday, in any language, may stand before a date or after it.
_WEEKDAY = r"[^\W\d]+(?:-feira)?"
_FIRST_WEEKDAY = re.compile(rf"^{_WEEKDAY}[.,]* (?:(?:den|der|le|el|il|the) )?(?=.*\d)")
_LAST_WEEKDAY = re.compile(rf"(?<=\d)[.,]* (?:\({_WEEKDAY}\.?\)|{_WEEKDAY}\.?)$")
_ORDINAL = re.compile(r"(?<=\d)(?:er|re|ère|ème|e|\.?[º°o])(?= )")
_THREE_NUMBERS = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_TWO_NUMBERS = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})\.?")
_MONTH_AND_NUMBER = re.compile(r"([^\W\d]+)\.?[- ]'?(\d\d)")
_PART_OF_YEAR = (
    re.compile(r"(?:fy)?(?P<year>\d{4})[-/. ]*(?P<unit>w|wk|week|kw|q|m|)[- ]?(?P<part>\d{1,2})"),
    re.compile(r"(?P<unit>w|wk|week|kw|q|m|)[- ]?(?P<part>\d{1,2})[-/., ]+(?P<year>\d{4})"),
)
_FULL_YEAR = re.compile(r"(19|20)\d\d")
_OTHER_MONTHS = (
    "januar janvier janv enero ene janeiro gennaio gen januari",
    "februar fevrier février févr febrero fevereiro fev febbraio februari",
    "märz mär mrz mars marzo março maart mrt",
    "avril avr abril abr aprile",
    "mai mayo maio maggio mag mei",
    "juni juin junio junho giugno giu",
    "juli juillet juil julio julho luglio lug",
    "août aout agosto ago augustus",
    "septembre septiembre setembro set settembre",
    "oktober okt octobre octubre outubro out ottobre ott",
    "novembre noviembre novembro",
    "dezember dez decembre décembre déc diciembre dic dezembro dicembre",
)


class _Words(parser.parserinfo):
    MONTHS: Any = tuple(
        (*own, *others.split())
        for own, others in zip(parser.parserinfo.MONTHS, _OTHER_MONTHS, strict=True)
    )
    JUMP: Any = (*parser.parserinfo.JUMP, "de", "week", "starting", "ending")


_WORDS = _Words()


class Clock(NamedTuple):
    """A cell cut into its date, its local time of day and its lead on UTC, both in seconds."""

    date: str
    seconds: float = 0.0
    utc_offset: float = 0.0


def split_clock(text: str) -> Clock:
    if stamp := STAMP.fullmatch(text):
        year, month, day, hours, minutes, seconds = stamp.groups("00")
        text = f"{year}-{month}-{day} {hours}:{minutes}:{seconds}"
    if not (found := _CLOCK.search(text)):
        return Clock(text)
    hour = int(found["hour"])
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    second = float((found["second"] or "0").replace(",", "."))
    offset = 3600 * int(found["hours_ahead"] or 0) + 60 * int(found["minutes_ahead"] or 0)
    return Clock(
        text[: found.start()] + (found["year"] or ""),
        3600 * hour + 60 * int(found["minute"]) + second,
        -offset if found["sign"] == "-" else offset,
    )


def is_month(word: str) -> bool:
    return bool(_WORDS.month(word))


def _without_weekday(text: str) -> str:
    """Drop a word at either end of a date if the rest is a whole date, and the endings of ordinals."""
    text = _ORDINAL.sub("", text)
    for pattern in (_FIRST_WEEKDAY, _LAST_WEEKDAY):
        rest = pattern.sub("", text)
        if _THREE_NUMBERS.fullmatch(rest) or _names_a_month(rest):
            text = rest
    return text


def _names_a_month(text: str) -> bool:
    return any(map(is_month, re.findall(r"[^\W\d]+", text)))


def _year(digits: str) -> int:
    return int(digits) if len(digits) == 4 else _WORDS.convertyear(int(digits))


def _from_three_numbers(first: str, second: str, third: str, order: Order) -> datetime.date:
    if len(first) == 4 or (order == "year" and len(first) == len(third) == 2):
        return datetime.date(_year(first), int(second), int(third))
    month, day = (first, second) if order == "month" else (second, first)
    return datetime.date(_year(third), int(month), int(day))


def _from_digits(digits: str, order: Order) -> datetime.date:
    """Read a date without separators, whose leading zero a spreadsheet may have dropped."""
    digits = digits.zfill(8 if len(digits) > 6 else 6)
    cuts = (4, 6) if order == "year" and len(digits) == 8 else (2, 4)
    parts = digits[: cuts[0]], digits[cuts[0] : cuts[1]], digits[cuts[1] :]
    if any(len(part) == 4 and not _FULL_YEAR.fullmatch(part) for part in parts):
        raise ValueError(digits)
    if order == "month" and len(digits) == 6 and _FULL_YEAR.fullmatch(digits[2:]):
        return datetime.date(int(digits[2:]), int(digits[:2]), 1)
    return _from_three_numbers(*parts, order)


def _from_part_of_year(year: int, unit: str, part: int) -> datetime.date:
    if unit in ("", "m", "q"):
        return datetime.date(year, 3 * part - 2 if unit == "q" else part, 1)
    # Some calendars have a week 53, or a week 0, in a year in which ISO's has not.
    return datetime.date.fromisocalendar(year, 1, 1) + datetime.timedelta(weeks=part - 1)


def _from_words(text: str) -> tuple[datetime.date, bool]:
    """Read a date whose month is spelt out, and say whether the text gives its year."""
    if not _names_a_month(text):
        raise ValueError(text)
    one, other = (
        parser.parse(
            text, _WORDS, default=datetime.datetime(year, 1, 1), dayfirst=True, ignoretz=True
        )
        for year in (LEAP_YEAR, LEAP_YEAR + 4)
    )
    return one.date(), one == other


def _with_year(text: str, order: Order) -> datetime.date:
    if found := _THREE_NUMBERS.fullmatch(text):
        return _from_three_numbers(found[1], found[3], found[4], order)
    if re.fullmatch(r"\d{5,8}", text):
        return _from_digits(text, order)
    if re.fullmatch(r"\d{4}-?w\d\d-?\d", text):
        return datetime.date.fromisoformat(text.upper())
    for pattern in _PART_OF_YEAR:
        if found := pattern.fullmatch(text):
            return _from_part_of_year(int(found["year"]), found["unit"], int(found["part"]))
    if found := _TWO_NUMBERS.fullmatch(text):
        year, month = (found[1], found[2]) if order == "year" else (found[2], found[1])
        if len(year) == 2:
            return datetime.date(_year(year), int(month), 1)
    if found := _MONTH_AND_NUMBER.fullmatch(text):  # Excel shows a month as Jan-26.
        return datetime.date(_year(found[2]), _WORDS.month(found[1]) or 0, 1)
    date, has_year = _from_words(text)
    if not has_year:
        raise ValueError(text)
    return date


def _without_year(text: str, order: Order) -> datetime.date:
    if found := _TWO_NUMBERS.fullmatch(text):
        month, day = (found[2], found[1]) if order == "day" else (found[1], found[2])
        return datetime.date(LEAP_YEAR, int(month), int(day))
    date, has_year = _from_words(text)
    if has_year:
        raise ValueError(text)
    return date


@functools.lru_cache(maxsize=2**16)
def day_number(text: str, order: Order, has_year: bool) -> float:
    """Return the ordinal of a lower-case date, or NaN if it is not one when read in this way."""
    with contextlib.suppress(ValueError, OverflowError):
        return (_with_year if has_year else _without_year)(
            _without_weekday(text), order
        ).toordinal()
    return np.nan
