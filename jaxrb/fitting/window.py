"""The times that the user leaves out of a fit, with `since` and `skip_dates`."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.files.cells.periods import Period, calendar_number
from jaxrb.files.cells.text import fold
from jaxrb.files.logs.time_column import Reading, readings
from jaxrb.fitting.records import Conventions
from jaxrb.model.errors import InputError

_RANGE = re.compile(r"\s*\.\.+\s*|\s+to\s+")
# A row's period is taken to be this much of the usual one, so that February does not reach into March.
_SHORTEST = 0.9
_INSTANT = 1e-6

Times = Float[np.ndarray, " _"]


class Window(NamedTuple):
    """The first time that counts, the ranges of time that do not, and the period, on a timeline's clock."""

    since: float
    skipped: list[tuple[float, float]]
    period: float

    def counts(self, begin: Times, end: Times) -> Bool[np.ndarray, " _"]:
        """Say whether every period counts, from that of a row at `begin` to that of a row at `end`."""
        counts = begin >= self.since
        for first, last in self.skipped:
            counts &= (begin > last) | (end + _SHORTEST * self.period <= first)
        return counts


def _time_of(
    text: str, flag: str, cells: Sequence[str], reading: Reading, counts_back: bool
) -> float:
    """Read a date or a period's number in the way that the log's own `cells` were read."""
    for cell, time in zip(cells, reading.times, strict=True):
        if fold(cell) == fold(text) and not np.isnan(time):
            return float(time)
    for own in readings([text], reading.order):
        if own.understood and (own.in_days, own.has_year) == (reading.in_days, reading.has_year):
            return float(-own.times[0] if counts_back else own.times[0])
    example = cells[int(np.isfinite(reading.times).argmax())]
    raise InputError(
        f"{flag} {text!r:.40} is not a time like those of the log, such as {example!r:.40}."
    )


def _on_the_clock(time: float, reading: Reading, period: Period | None) -> float:
    return (
        float(calendar_number(time, period))
        if isinstance(period, str) and reading.in_days
        else time
    )


def window_of(
    conventions: Conventions, cells: Sequence[str], reading: Reading, period: float
) -> Window:
    def time_of(text: str, flag: str) -> float:
        return _time_of(text, flag, cells, reading, conventions.counts_back)

    calendar = conventions.spacing.period
    since = -np.inf
    if conventions.since is not None:
        time = time_of(conventions.since, "--since")
        since = _on_the_clock(
            np.floor(time) if reading.in_days and period >= 1 else time, reading, calendar
        )
    skipped = []
    for text in conventions.skipped:
        ends = [time_of(end, "--skip-dates") for end in _RANGE.split(text)]
        first = min(ends)
        last = max(ends)
        if reading.in_days and last % 1 == 0:  # A date without a time stands for its whole day.
            last += 1 - _INSTANT
        skipped.append(
            (_on_the_clock(first, reading, calendar), _on_the_clock(last, reading, calendar))
        )
    return Window(since, skipped, period)
