"""Test whether the arms moved in the same way throughout a log, and name the dates if they did not.

A move is scored by the reward of the state that it reaches. Scores are compared only among moves from the
same state, so that a population that merely gets better or worse is no change.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files.logs.source import Column
from jaxrb.fitting.records import Tally
from jaxrb.model.errors import warn

_STRETCHES = 60
_FEWEST_MOVES = 100
# A change is reported only if it is so many standard errors, and also so large a share of the scores' range.
_CHANGE_OF_EFFECT = (4.0, 0.02)
_CHANGE_OF_LEVEL = (5.0, 0.15)
_ODD_PERIOD = (5.5, 0.25)

Sums = Float[np.ndarray, "*B strata 2"]  # The last axis is resting, and any pull.


class _Scored(NamedTuple):
    """The moves' number and total score in each stretch of time, and the variance of one score."""

    number: Sums
    total: Sums
    variance: Float[np.ndarray, "strata 2"]


def _scored(
    stretch: Int[np.ndarray, " M"], cell: Int[np.ndarray, " M"], scores: Float[np.ndarray, " M"]
) -> _Scored:
    shape = (stretch.max() + 1, cell.max() // 2 + 1, 2)
    count, total, squares = (
        np.bincount(stretch * shape[1] * 2 + cell, scores**power, np.prod(shape)).reshape(shape)
        for power in range(3)
    )
    moves = (
        count.sum(0) + 1
    )  # One more move of the widest spread keeps a rare outcome from seeming sure.
    return _Scored(count, total, (squares.sum(0) - total.sum(0) ** 2 / moves + 0.25) / moves)


def _combined(
    differences: np.ndarray, variances: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Average some differences over all axes but the first. Return the means, and their z-scores."""
    weights = weights.reshape(len(weights), -1)
    weights = weights / np.maximum(weights.sum(1, keepdims=True), 1e-300)
    mean = (weights * differences.reshape(weights.shape)).sum(1)
    variance = (weights**2 * variances.reshape(weights.shape)).sum(1)
    return mean, mean / np.sqrt(variance + 1e-300)


def _contrast(scored: _Scored, count: Sums, total: Sums) -> tuple[Sums, Sums, Sums]:
    """Compare some of the moves with all the others. Return each cell's difference, variance and weight."""
    rest = scored.number.sum(0) - count
    own = np.maximum(count, 1)
    other = np.maximum(rest, 1)
    difference = total / own - (scored.total.sum(0) - total) / other
    weight = (count > 0) * (rest > 0) / (1 / own + 1 / other)
    return difference, scored.variance * (1 / own + 1 / other), weight


def _change_point(scored: _Scored) -> tuple[int, str] | None:
    """Return the stretch with which a lasting change begins, and what changed."""
    later, later_total = (np.cumsum(x[::-1], 0)[::-1] for x in scored[:2])
    share = later.sum((1, 2)) / scored.number.sum()
    # Arms that differ drift apart in their first periods, which is no change in the programme.
    is_inside = (share > 0.05) & (share < 0.85)
    difference, variance, weight = _contrast(scored, later, later_total)
    of_both = weight.prod(-1) / np.maximum(weight.sum(-1), 1e-300)
    change, z = _combined(np.diff(difference), variance.sum(-1), of_both)
    means = scored.total.sum(0) / np.maximum(scored.number.sum(0), 1)
    usual_effect = abs(np.diff(means)[:, 0] @ of_both.T) / np.maximum(of_both.sum(1), 1e-300)
    z = abs(z) * is_inside * (abs(change) > np.maximum(_CHANGE_OF_EFFECT[1], usual_effect / 2))
    if z.max() > _CHANGE_OF_EFFECT[0]:
        direction = "less" if change[z.argmax()] < 0 else "more"
        return int(z.argmax()), f"pulls do clearly {direction} good than before"
    change, z = _combined(difference, variance, weight)
    z = abs(z) * is_inside * (abs(change) > _CHANGE_OF_LEVEL[1])
    if z.max() > _CHANGE_OF_LEVEL[0]:
        direction = "worse" if change[z.argmax()] < 0 else "better"
        return int(z.argmax()), f"arms in the same state fare clearly {direction} than before"
    return None


def _odd_stretches(scored: _Scored) -> Int[np.ndarray, " _"]:
    change, z = _combined(*_contrast(scored, scored.number, scored.total))
    is_odd = (abs(z) > _ODD_PERIOD[0]) & (abs(change) > _ODD_PERIOD[1])
    is_odd[:2] = False
    return np.flatnonzero(is_odd) if is_odd.mean() <= 0.2 else np.zeros(0, int)


def warn_of_drift(counted: Tally, rewards: Float[np.ndarray, " S"], dates: Column) -> None:
    """Warn of a lasting change in how the arms move, and of any few periods that are unlike the rest."""
    visits = counted.visits
    first = np.flatnonzero(
        (visits.length > 0) & (visits.action >= 0) & ~counted.is_final[visits.state]
    )
    if len(first) < _FEWEST_MOVES or not np.ptp(rewards):
        return
    first = first[np.argsort(visits.time[first], kind="stable")]
    _, period = np.unique(np.rint(visits.time[first] - visits.time[first[0]]), return_inverse=True)
    scores = (rewards[visits.state[first + 1]] - rewards.min()) / np.ptp(rewards)
    stratum = visits.state[first] * 3 + np.minimum(visits.length[first], 3) - 1
    cell = 2 * np.unique(stratum, return_inverse=True)[1] + (visits.action[first] > 0)

    def date_of(place: int) -> str:
        return dates.texts[dates.codes[visits.row[first[place]]]]

    stretch = period * min(_STRETCHES, period[-1] + 1) // (period[-1] + 1)
    odd = np.zeros(0, int)
    if (period[-1] + 1) * cell.max() < 10**6:
        odd = _odd_stretches(_scored(period, cell, scores))
    is_usual = ~np.isin(period, odd)
    is_a_tail = len(odd) > 2 and odd[0] + len(odd) > period[-1]
    is_usual |= is_a_tail
    if found := _change_point(_scored(stretch[is_usual], cell[is_usual], scores[is_usual])):
        date = date_of(int(np.searchsorted(stretch, found[0])))
        warn(
            f"The log changes at about {date!r}: from then on, {found[1]}. The fit mixes the two times. "
            f"To fit only the later rows, give --since {date!r}. If these are seasons, name a column of "
            "them with --phases."
        )
    if len(odd) and not (found and is_a_tail):
        dates_of_odd = [date_of(place) for place in np.searchsorted(period, odd[:8]).tolist()]
        named = (
            "".join(f"{date};" for date in dates_of_odd)
            if "," in dates_of_odd[0]
            else ",".join(dates_of_odd)
        )
        warn(
            f"The moves from {len(odd):,} of the periods are far from those of the others, as after a "
            f"holiday or a fault in the records. To leave them out, give --skip-dates {named!r}."
        )
