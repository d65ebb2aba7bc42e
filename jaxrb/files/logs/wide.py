"""Read a log that has a row for each arm and columns for each period, and give it a row for each period."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from jaxrb.files.cells import dates
from jaxrb.files.cells.tables import NAME_IT
from jaxrb.files.cells.text import fold, keyword
from jaxrb.files.logs.source import Column, Lines, stacked
from jaxrb.files.logs.time_column import readings
from jaxrb.model.errors import InputError

_SEPARATORS = " _-.:#/,()[]"
_COUNTED = re.compile(r"([^\W\d]*)[\s_#.-]*\d+")
_TIME_WORD = re.compile(
    "(t|time|period|step|d|day|w|wk|week|m|mo|month|q|quarter|y|yr|fy|year|wave|round|visit|lag|ago)s?"
)

# Each role, such as "state", maps each period's label to the position of its column.
ByPeriod = dict[str, dict[str, int]]


def _is_period(text: str) -> bool:
    return dates.is_month(text) or bool(
        re.search(r"\d", text) and readings([text], None)[0].understood
    )


def _period_beside(title: str, stems: Sequence[str]) -> str | None:
    """Return what is left of a title such as "state_week3" without its stem, if that could be a period."""
    for stem in stems:
        pattern = r"[\s_]*".join(map(re.escape, fold(stem).split()))
        if found := re.search(rf"(?<![^\W\d_]){pattern}(?![^\W\d_])", title):
            rest = f"{title[: found.start()]} {title[found.end() :]}".strip(_SEPARATORS)
            if not rest or dates.is_month(rest) or re.search(r"\d", rest):
                return rest
    return None


def _kind_of(period: str) -> tuple[str, ...]:
    """Return the words beside a period's number that do not speak of time, such as "fee" in "fee1"."""
    words = re.findall(r"[^\W\d_]+", period)
    return tuple(word for word in words if not (_TIME_WORD.fullmatch(word) or dates.is_month(word)))


def _without_longer_stems(places: dict[str, int]) -> dict[str, int]:
    """Leave out a series such as late_fee1, late_fee2 if the stem has one of its own, late_1, late_2."""
    sizes = Counter(map(_kind_of, places))
    if sizes[()] < 2:
        return places
    own_numbers = {_digits(period) for period in places if not _kind_of(period)}

    def belongs(period: str) -> bool:
        kind = _kind_of(period)
        return not kind or (sizes[kind] == 1 and _digits(period) not in own_numbers)

    return {period: place for period, place in places.items() if belongs(period)}


def _digits(period: str) -> str:
    return re.sub(r"\D", "", period)


def by_period(
    titles: Sequence[str], stems: Mapping[str, Sequence[str]], taken: Sequence[int]
) -> ByPeriod:
    """Find the columns that repeat for each period. There are none unless the state does.

    A title is a role's stem beside a period, or a stem that is simply repeated. If no title names the
    state, those that are only a period hold it.
    """
    found: ByPeriod = defaultdict(dict)
    repeats: Counter[str] = Counter()
    bare = {}
    for place, title in enumerate(map(fold, titles)):
        if place in taken or not title:
            continue
        beside = {role: _period_beside(title, own) for role, own in stems.items()}
        periods = {role: period for role, period in beside.items() if period is not None}
        if periods:
            role = min(periods, key=lambda role: len(_kind_of(periods[role])))
            period = periods[role] or str(repeats[role])
            repeats[role] += not periods[role]
            if found[role].setdefault(period, place) != place:
                raise InputError(
                    f"the header has more than one column for the {role} in {period!r}."
                )
        elif _is_period(title):
            bare[title] = place
    found.update({role: _without_longer_stems(own) for role, own in found.items()})
    if not found["state"] and len(bare) > 1:
        counted = [match[1] for match in map(_COUNTED.fullmatch, bare) if match]
        if len(prefixes := sorted({word for word in counted if not dates.is_month(word)})) > 1:
            raise InputError(
                f"the header has numbered columns of several kinds: {prefixes!s:.100}.{NAME_IT}"
            )
        found["state"] = bare
    return (
        {role: own for role, own in found.items() if len(own) > 1}
        if len(found["state"]) > 1
        else {}
    )


def melted(
    layout: ByPeriod, lines: Lines, read: Mapping[str, Column]
) -> tuple[np.ndarray, dict[str, Column]]:
    """Stack the periods. In `read`, a repeated column is named by its position, and any other by its role."""
    periods = list(layout["state"])
    blank = Column([""], np.zeros(len(lines), int))
    columns = {
        role: stacked([column] * len(periods))
        for role, column in read.items()
        if not role.isdigit()
    }
    is_written = np.zeros(len(periods) * len(lines), bool)
    for role, places in layout.items():
        own = {keyword(period): read[str(place)] for period, place in places.items()}
        if strays := own.keys() - set(map(keyword, periods)):
            raise InputError(
                f"the {role} has a column for the period {min(strays)!r}, and the state has none."
            )
        columns[role] = stacked([own.get(keyword(period), blank) for period in periods])
        is_written |= columns[role].cells != ""
    if max(reading.understood for reading in readings(periods, None)) < len(periods):
        # They are taken in the order written.
        periods = [str(number) for number in range(len(periods))]
    columns["date"] = Column(periods, np.arange(len(periods)).repeat(len(lines)))
    return np.tile(lines, len(periods))[is_written], {
        role: x.at(is_written) for role, x in columns.items()
    }
