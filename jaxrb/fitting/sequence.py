"""Find the phase of each period of a log, and whether the phases follow an order or a signal."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files.cells.text import fold
from jaxrb.files.logs.history import FEATURE, History
from jaxrb.files.models.phases import order_of_names
from jaxrb.fitting.columns import labels_of
from jaxrb.fitting.records import Tally
from jaxrb.model.errors import InputError, warn

_MOST_PHASES = 100
_TOLERATED_DISSENT = (
    0.1  # This is the share of the rows that may name another phase than their period has.
)
# The stretches of one phase in an order may differ by a period, or by this share of their length.
_UNEVENNESS = 0.15
_FEW_SWITCHES = 20


class Periods(NamedTuple):
    """The phases of a log's periods.

    Attributes:
        names: The phases, in the order in which they first come.
        phase: The phase of each period, from the first to the last. It is -1 where no row says.
        first_time: The time of the first period.
        today: The period of the next decision. That is the last if no row there has an action.
    """

    names: list[str]
    phase: Int[np.ndarray, " periods"]
    first_time: float
    today: int

    def number(self, times: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
        return np.rint(times - self.first_time).astype(int)

    @property
    def filled(self) -> Int[np.ndarray, " periods"]:
        """The same as `phase`, where a period that no row describes is in the phase of the one before."""
        known = np.flatnonzero(self.phase >= 0)
        latest = np.maximum(np.searchsorted(known, np.arange(len(self.phase)), "right") - 1, 0)
        return self.phase[known[latest]]


def periods_of(history: History, title: str, counted: Tally) -> Periods:
    """Give each period the phase that most of its rows name, since all the arms must share it."""
    visits = counted.visits
    names, codes = labels_of(history.columns[f"{FEATURE}{title}"])
    period = np.rint(visits.time - visits.time.min()).astype(int)
    says = codes[visits.row] >= 0
    # A row that was carried forward still names the phase in which it was written.
    origin = np.c_[visits.arm, np.asarray(history.lines)[visits.row]]
    says[1:] &= (origin[1:] != origin[:-1]).any(1)
    if not 2 <= len(np.unique(codes[visits.row][says])) <= _MOST_PHASES:
        raise InputError(
            f"the column {title!r} must name from 2 to {_MOST_PHASES} phases, but names {len(names):,}."
        )
    votes = np.zeros((period.max() + 1, len(names)), int)
    np.add.at(votes, (period[says], codes[visits.row][says]), 1)
    dissent = int(says.sum() - votes.max(1).sum())
    if dissent > _TOLERATED_DISSENT * says.sum():
        raise InputError(
            f"the column {title!r} differs between the arms of one period, in {dissent:,} rows. A phase is "
            "shared by all the arms. For something that sorts the arms, give --by."
        )
    if dissent:
        warn(
            f"{dissent:,} of the rows name another phase than the rest of their period, whose phase they get."
        )
    commonest = votes.argmax(1)[votes.any(1)]
    seen = list(dict.fromkeys(commonest.tolist()))
    phase = np.full(len(votes), -1)
    phase[votes.any(1)] = list(map(seen.index, commonest))
    was_decided = (visits.action[period == period.max()] >= 0).any()
    return Periods(
        [names[code] for code in seen], phase, visits.time.min(), int(period.max() + was_decided)
    )


def _exact_order(phase: Int[np.ndarray, " periods"], today: int) -> list[int] | None:
    """Return the shortest cycle that the log repeats at least once in full, beginning with today."""
    for length in range(2, len(phase) // 2 + 1):
        if (phase[length:] == phase[:-length]).all():
            return np.roll(phase[:length], -today).tolist()
    return None


def _rough_order(phase: Int[np.ndarray, " periods"], today: int) -> list[int] | None:
    """Return the cycle of a log whose phases come in turn, for nearly equal times, as seasons do in weeks."""
    stretches = [(own, len(list(steps))) for own, steps in itertools.groupby(phase.tolist())]
    turns = np.array([own for own, _ in stretches])
    lengths = np.array([length for _, length in stretches])
    fitting = (n for n in range(2, len(turns) + 1) if (turns[n:] == turns[: len(turns) - n]).all())
    count = next(fitting)
    if count > max(phase.max() + 1, (len(turns) + 1) // 2):
        return None
    usual = []
    for turn in range(count):
        own = np.arange(turn, len(turns), count)
        whole = lengths[
            own[(own > 0) & (own < len(turns) - 1)]
        ]  # The log may begin and end in mid-stretch.
        length = round(np.median(whole)) if len(whole) else lengths[own].max()
        slack = max(1, _UNEVENNESS * length) * (length > 2)
        if lengths[own].max() > length + slack or whole.min(initial=length) < length - slack:
            return None
        usual.append(length)
    last = (len(turns) - 1) % count
    position = sum(usual[:last]) + min(lengths[-1] - len(phase) + today, usual[last])
    return np.roll(np.repeat(turns[:count], usual), -position).tolist()


def _signal(periods: Periods) -> dict[str, Any]:
    """Count the switches between periods whose phases are both known."""
    phase = periods.phase
    count = len(periods.names)
    is_known = (phase[:-1] >= 0) & (phase[1:] >= 0)
    switches = np.zeros((count, count))
    np.add.at(switches, (phase[:-1][is_known], phase[1:][is_known]), 1)
    leaving = switches.sum(1) - switches.diagonal()
    if leaving.min() < _FEW_SWITCHES:
        warn(
            f"The signal's chances are in doubt: the log leaves {periods.names[leaving.argmin()]!r} "
            f"only {leaving.min():.0f} time(s). The fit's ranges leave that doubt out."
        )
    switches[leaving == 0] += (
        1 / count
    )  # A phase that the log never leaves is not taken to last for ever.
    return {
        "switching": switches / switches.sum(1, keepdims=True),
        "first": int(periods.filled[-1]),
    }


def schedule_of(periods: Periods, order: Sequence[str], signal: bool) -> dict[str, Any]:
    """Return the `order`, or the `switching` and `first`, of a model that begins where the log ends."""
    if order and signal:
        raise InputError("Give either the phases' order or --signal, not both.")
    if order:
        return {"order": order_of_names(order, {fold(name): name for name in periods.names})}
    phase = periods.filled
    found = (
        None if signal else _exact_order(phase, periods.today) or _rough_order(phase, periods.today)
    )
    if found is None:
        return _signal(periods)
    if len(phase) < 1.5 * len(found):
        warn(
            f"The log covers its phases only about once. They are taken to repeat every {len(found):,} "
            "periods. If that is wrong, give their --order, or --signal if they come at random."
        )
    return {"order": found}
