"""Notice the logs that need one of the fit's flags, and name it. An ordinary log shows no symptom."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.logs.events import marked_rows
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import Column
from jaxrb.fitting import endings
from jaxrb.fitting.records import Tally
from jaxrb.fitting.timeline import Entries, Timeline
from jaxrb.model.errors import warn

CARRY_FORWARD = (
    "Hardly any row repeats the one before it, so the log seems to have a row only for each change, and "
    "the fit would have no arm stay in its state. If so, give --carry-forward."
)
# Survey and clinical files write such numbers for what is not a score: 99, 888, 9998, -1, -9.
_USUAL_CODE = re.compile(r"([6-9])\1+|9+[5-8]|-1|-([7-9])\2*")
_COUNTS_BACK = re.compile(r"(?<![^\W\d_])(ago|lag)(?![^\W\d_])", re.IGNORECASE)
_MOST_CODES = 3
_ENOUGH_MOVES = 20
_MARGIN = 2  # An arm that misses so many periods at either end of the log has not joined or left.
_LONG_LOG = 50_000

Rows = Int[np.ndarray, " _"]
# This reads the columns that the fit did not ask for, by their titles.
OtherColumns = Callable[[], dict[str, Column]]


def has_only_changes(timeline: Timeline, entries: Entries) -> bool:
    """Say whether unevenly spaced rows repeat a state and an action far less often than chance would."""
    has_next = timeline.consecutive | timeline.gaps | timeline.early
    # An arm's last row may only close its record, and so repeat the one before.
    is_inner = has_next & np.r_[has_next[1:], False]
    sources, targets = timeline.pairs(is_inner)
    if (timeline.lengths[is_inner] != 1).sum() <= 0.2 * len(sources):
        return False
    _, kind, counts = np.unique(
        entries.content[:, :2] @ [1, 1j], return_inverse=True, return_counts=True
    )
    by_chance = len(sources) * ((counts / counts.sum()) ** 2).sum()
    return bool(by_chance >= 10 and (kind[sources] == kind[targets]).sum() <= 0.02 * by_chance)


def _long_gone(timeline: Timeline, last_rows: Rows) -> Rows:
    """Keep the last rows that lie well before the end of the log."""
    periods_left = (
        timeline.times[timeline.rows].max() - timeline.times[last_rows]
    ) / timeline.period
    return last_rows[periods_left >= endings.longest_wait(timeline) + _MARGIN]


def hint_of_event(
    timeline: Timeline, entries: Entries, stops: Rows, others: OtherColumns
) -> str | None:
    """Name a column that was not read, if it marks arms whose rows stop early and hardly any others."""
    # The columns must be read again, which a long log is spared if it only misses a few last rows.
    suspects = stops if len(entries.arm) < _LONG_LOG else _long_gone(timeline, stops)
    if len(suspects) < 3:
        return None
    last = timeline.last_rows
    going_on = np.setdiff1d(last, stops)
    for title, column in others().items():
        if len(column.codes) != len(entries.arm):
            continue
        is_marked = marked_rows(column)
        marked_stops = is_marked[stops].sum()
        if marked_stops < 3:
            continue
        is_only_at_the_end = is_marked[timeline.rows].sum() == is_marked[last].sum()
        is_by_arm = len(going_on) > 0 and is_marked[going_on].mean() < 0.2 * marked_stops / len(
            stops
        )
        if is_only_at_the_end or (is_by_arm and marked_stops >= 10):
            return (
                f"The column {title!r} marks the last row of {marked_stops:,} ids whose rows stop early. "
                f"If it records a final event, such as a death, give --event {title!r}."
            )
    return None


def hint_of_turnover(timeline: Timeline, entries: Entries, stops: Rows) -> str | None:
    """Suggest turnover if many arms leave and many join, well inside the time that the log covers."""
    joined = len(endings.late_starts(timeline, entries, _MARGIN))
    ended = np.r_[stops, timeline.last_rows[entries.is_final[timeline.last_rows]]]
    left = len(_long_gone(timeline, ended))
    if min(joined, left) < max(5, 0.05 * timeline.arms) or joined < left / 4:
        return None
    return (
        f"While the log ran, {left:,} ids left and {joined:,} joined. If those who leave are replaced by "
        "newcomers, give --turnover. Without it, the model is of arms that are never replaced."
    )


def _is_code(
    value: float,
    others: Float[np.ndarray, " _"],
    is_value: Bool[np.ndarray, " R"],
    has_next: Bool[np.ndarray, " R"],
) -> bool:
    """Judge a score beyond the range of the `others`, which `is_value` marks among the rows in order."""
    distance = max(value - others[-1], others[0] - value)
    span = others[-1] - others[0]
    count = is_value.sum()
    is_apart = distance > 3 * np.median(np.diff(others))
    is_usual = bool(_USUAL_CODE.fullmatch(f"{value:g}"))
    if distance > span:
        return is_usual or count >= 3
    if is_usual and count >= 3:
        return bool(value < 0 <= others[0] or (is_apart and distance > 0.02 * span))
    is_never_left = not (is_value & has_next & ~np.roll(is_value, -1)).any()
    return bool(is_apart and distance > 0.05 * span and is_never_left and count >= 5)


def warn_of_codes(scores: Float[np.ndarray, " rows"], counted: Tally) -> None:
    """Warn of scores that lie apart from the rest, like the 999 that stands for a death."""
    visits = counted.visits
    in_order = scores[visits.row]
    has_next = np.diff(visits.arm, append=-1) == 0
    values = np.unique(in_order[~np.isnan(in_order)])
    if len(values) < 2 * _MOST_CODES + 2:
        return
    found: list[float] = []
    for count in range(1, _MOST_CODES + 1):
        for extremes, others in (
            (values[-count:], values[:-count]),
            (values[:count], values[count:]),
        ):
            others = others[~np.isin(others, found)]
            if all(_is_code(value, others, in_order == value, has_next) for value in extremes):
                found += [value for value in extremes.tolist() if value not in found]
    if found:
        rows = int(np.isin(in_order, found).sum())
        warn(
            f"In {rows:,} of the rows the score is {' or '.join(f'{value:g}' for value in found)}, which "
            "lies apart from the other scores, but was put in a bin with them. If that is a code, as for a "
            f"death, give --codes {','.join(f'{value:g}=LABEL' for value in found)}; the label NA drops it."
        )


def warn_of_lasting_actions(counted: Tally) -> None:
    """Warn if arms keep their action from visit to visit, beyond what their states explain."""
    visits = counted.visits
    is_pulled = visits.action > 0
    is_live = ~counted.is_final[visits.state] & (visits.action >= 0)
    first = np.flatnonzero((visits.length > 1) & is_live & np.roll(is_live, -1))
    pulled = first[is_pulled[first]]
    rested = first[~is_pulled[first]]
    if min(len(pulled), len(rested)) < _ENOUGH_MOVES:
        return
    states = visits.state[is_live]
    pull_share = np.bincount(states, is_pulled[is_live]) / np.maximum(np.bincount(states), 1)
    kept = (visits.action[pulled + 1] == visits.action[pulled]).mean()
    by_state_alone = pull_share[visits.state[pulled + 1]].mean()
    if kept > 0.8 and kept - by_state_alone > (1 - by_state_alone) / 2 > 0.05:
        warn(
            f"An arm that is pulled at one visit has the same action at the next in {kept:.0%} of the gaps, "
            "and the fit takes it to rest in between. If the action goes on between visits, as a drug "
            "does, give --action-continues; otherwise its effect is credited to resting."
        )


def warn_of_counting_back(history: History) -> None:
    """Warn if the periods' own words say that they are numbered backward."""
    for text in (history.titles.get("date", ""), *history.columns["date"].texts[:2]):
        if _COUNTS_BACK.search(text):
            warn(
                f"{text!r:.40} suggests that the periods are numbered backward from the present. "
                "If so, give --counts-back."
            )
            return
