"""Find the states that end arms' rows, such as death, and the arms that leave without one."""

import numpy as np
from jaxtyping import Bool, Int

from jaxrb.files.cells.periods import LEEWAY
from jaxrb.files.logs.history import History
from jaxrb.fitting.timeline import Entries, Timeline, in_order
from jaxrb.model.errors import InputError

# An ordinary state is taken for a final one by chance in at most this share of histories.
_FALSE_ALARM = 0.05
_USUAL_CHANCE_OF_STAYING = 0.8


def final_states(
    timeline: Timeline, entries: Entries, state: Int[np.ndarray, " rows"], size: int
) -> Bool[np.ndarray, " S"]:
    """Mark the states that end arms' rows and are never left.

    A rare state may look so by chance, above all in a log whose arms come and go. A state is
    therefore final only if an ordinary state would be unlikely to end so many arms' rows.
    """
    rows = in_order(entries, timeline.times)
    arm = entries.arm[rows]
    time = timeline.times[rows]
    state = state[rows]
    last_time = np.full(arm.max() + 1, -np.inf)
    np.maximum.at(last_time, arm, time)
    is_last = time == last_time[arm]
    is_early = is_last & (time < time.max() - LEEWAY * timeline.period)
    stays = ~is_last & (state == np.roll(state, -1))

    def by_state(marked: Bool[np.ndarray, " R"]) -> Int[np.ndarray, " S"]:
        return np.bincount(state[marked], minlength=size)

    early = by_state(is_early)
    late = by_state(is_last & ~is_early)
    candidates = (by_state(~is_last & ~stays) == 0) & ((early >= 1) | (late >= 2))
    ordinary = ~candidates[state]
    if not ordinary.any():
        return np.zeros(size, bool)
    stopping, ending = (
        (x[ordinary].sum() + 0.5) / (ordinary.sum() + 1) for x in (is_early, is_last)
    )
    staying = max(stays[ordinary].mean(), _USUAL_CHANCE_OF_STAYING)
    log_chance = (
        early * np.log(stopping) + late * np.log(ending) + by_state(stays) * np.log(staying)
    )
    return candidates & (log_chance < np.log(_FALSE_ALARM / max(candidates.sum(), 1)))


def longest_wait(timeline: Timeline) -> float:
    """Return the periods between two visits that are hardly ever exceeded."""
    return (
        float(np.quantile(timeline.lengths[timeline.consecutive], 0.999)) if timeline.moves else 1
    )


def early_stops(timeline: Timeline, entries: Entries) -> Int[np.ndarray, " _"]:
    """Return the last row of each arm that should have had another before the log ends."""
    ordinary = timeline.rows[~entries.is_final[timeline.rows]]
    periods_left = (timeline.times[ordinary].max() - timeline.times) / timeline.period
    # Where each arm has a day of its own, an arm that is not yet due again has not stopped.
    recent = periods_left[ordinary][periods_left[ordinary] < 3]
    seen_together = (abs(recent - np.rint(recent)) <= LEEWAY).mean() > 0.8
    # Where visits are uneven, an arm is overdue only after a wait that is hardly ever seen.
    overdue = periods_left >= longest_wait(timeline) + (-LEEWAY if seen_together else LEEWAY)
    # An arm whose last rows were dropped for disagreeing did not stop.
    last_seen = np.full(entries.arm.max() + 1, np.inf)
    np.minimum.at(last_seen, entries.arm[timeline.conflicting], periods_left[timeline.conflicting])
    last = timeline.last_rows
    went_on = last_seen[entries.arm[last]] < periods_left[last]
    return last[overdue[last] & ~entries.is_final[last] & ~went_on]


def late_starts(timeline: Timeline, entries: Entries, margin: float = 0) -> Int[np.ndarray, " _"]:
    """Return the first row of each arm that joined after the log began, by a `margin` of periods."""
    first = timeline.rows[np.diff(entries.arm[timeline.rows], prepend=-1) != 0]
    waited = (timeline.times[first] - timeline.times[first].min()) / timeline.period
    return first[(waited >= longest_wait(timeline) + margin - LEEWAY) & ~entries.is_final[first]]


def rows_of_events(
    history: History, timeline: Timeline, label: str, is_marked: Bool[np.ndarray, " rows"]
) -> Int[np.ndarray, " _"]:
    """Return the row after which each marked arm is in the event's state.

    That is the last usable row up to the arm's first mark. If every row of the marked arms has the mark,
    then it describes the arm and not the row, and the event follows the arm's last row.
    """
    arm = history.columns["id"].codes
    times = timeline.times
    is_marked = is_marked & ~np.isnan(times)
    first_mark = np.full(arm.max() + 1, np.inf)
    np.minimum.at(first_mark, arm[is_marked], times[is_marked])
    rows = timeline.rows[first_mark[arm[timeline.rows]] < np.inf]
    if not is_marked[rows].all():
        is_later = times[rows] > first_mark[arm[rows]]
        if len(returns := rows[is_later & ~is_marked[rows]]):
            raise InputError(
                f"line {history.lines[returns].min()}: an arm goes on after the row that is marked "
                f"{label!r}, so that event is not final."
            )
        rows = rows[~is_later]
    return rows[np.diff(arm[rows], append=-1) != 0]
