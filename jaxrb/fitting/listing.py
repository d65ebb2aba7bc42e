"""List the visits, the moves and the rewards of a history whose rows are in order of time."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.cells.periods import LEEWAY
from jaxrb.fitting import departures, endings, gaps
from jaxrb.fitting.losses import LossReport, Rows
from jaxrb.fitting.records import Conventions, GapLaw, Moves, Payments, Visits
from jaxrb.fitting.timeline import Entries, Timeline
from jaxrb.fitting.visiting import with_dated_states
from jaxrb.fitting.window import Window
from jaxrb.model.errors import InputError, warn


class Endings(NamedTuple):
    """How the arms' rows end.

    Attributes:
        stops: The last rows that come too early, with no event to explain that.
        exit_state: The final state that the user named for those arms, if any.
        events: For each row, the final state that an event leads to after it, or -1.
    """

    stops: Rows
    exit_state: int | None
    events: Int[np.ndarray, " rows"]


class Listing:
    """The rows of a history that count, and the moves between them.

    Args:
        timeline: The rows in order of time.
        entries: What the timeline was made from.
        labelled: The number of each row's group, state and action.
        rewards: Each row's reward, if the history has any.
        ends: How the arms' rows end.
        window: The times that count.

    Attributes:
        visits: The rows that count.
        without_action: The number of moves that were dropped for want of an action.
    """

    def __init__(
        self,
        timeline: Timeline,
        entries: Entries,
        labelled: tuple[Rows, Rows, Rows],
        rewards: Float[np.ndarray, " rows"] | None,
        ends: Endings,
        window: Window,
    ) -> None:
        self.timeline = timeline
        self.entries = entries
        self.ends = ends
        self.window = window
        self.arm = np.searchsorted(entries.arm[timeline.last_rows], entries.arm)
        self.group, self.state, self.action = labelled
        self.without_action = 0
        rows = timeline.rows
        times = timeline.times[timeline.rows]
        event_time = np.full(len(timeline.last_rows), np.inf)
        marked = np.flatnonzero(ends.events >= 0)
        event_time[self.arm[marked]] = timeline.times[marked]
        counts = window.counts(times, times) & (times <= event_time[self.arm[rows]])
        is_move = timeline.consecutive & window.counts(times[:-1], times[1:]) & counts[1:]
        if not is_move.any():
            raise InputError("no move is left after --since and --skip-dates.")
        kept = rows[counts]
        self.visits = Visits(
            kept,
            *self._labels_of(kept),
            times[counts] / timeline.period,
            np.r_[timeline.lengths * is_move, 0][counts],
            np.full(len(kept), np.nan) if rewards is None else rewards[kept],
        )

    def _labels_of(self, rows: Rows) -> tuple[Rows, Rows, Rows, Rows]:
        """Return the arm, the group, the state and the action of some rows."""
        return self.arm[rows], self.group[rows], self.state[rows], self.action[rows]

    def _with_actions(
        self, rows: Rows, is_lost: Bool[np.ndarray, " _"] | bool, report: LossReport
    ) -> Bool[np.ndarray, " _"]:
        """Mark the rows that have an action, and warn of those without one whose move `is_lost`."""
        has_action = self.action[rows] >= 0
        report.loss(
            "Dropped the move after {n} row{s} without an action", rows[~has_action & is_lost]
        )
        self.without_action += int((~has_action & is_lost).sum())
        return has_action

    def _between_rows(self, report: LossReport) -> Moves:
        visits = self.visits
        first = np.flatnonzero(visits.length)
        first = first[self._with_actions(visits.row[first], True, report)]
        begun = self._labels_of(visits.row[first])
        return Moves(*begun, visits.state[first + 1], visits.length[first], np.ones(len(first)))

    def _last_rows(
        self, law: GapLaw, exit_state: int | None, is_uneven: bool, report: LossReport
    ) -> departures.LastRows:
        """Say what is known of the time after each arm's last row, where that is anything."""
        timeline = self.timeline
        events = self.ends.events
        no_state = len(law.is_final)
        marked = np.flatnonzero(events >= 0)
        unmarked = timeline.last_rows[~np.isin(self.arm[timeline.last_rows], self.arm[marked])]
        rows = np.r_[marked, unmarked]
        times = timeline.times[rows]
        rows = rows[
            ~self.entries.is_final[rows] & self.window.counts(times, times + timeline.period)
        ]
        end = timeline.times[timeline.rows].max()
        periods_left = np.floor((end - timeline.times[rows]) / timeline.period + LEEWAY).astype(int)
        is_marked = events[rows] >= 0
        has_stopped = np.isin(rows, self.ends.stops)

        has_left = is_marked | (has_stopped & (exit_state is not None))
        # A row without the mark says that no event followed, if events in its period were recorded.
        has_survived = (
            ~has_left
            & (len(marked) > 0)
            & ((periods_left > 0) | (periods_left[is_marked] == 0).any())
        )
        is_waiting = ~has_left & ~has_survived & ~has_stopped & (periods_left > 0) & is_uneven
        is_waiting &= exit_state is not None or law.is_dated.any()
        outcome = np.where(is_marked, events[rows], no_state if exit_state is None else exit_state)
        outcome[has_survived] = no_state
        is_known = (has_left | has_survived | is_waiting) & self._with_actions(
            rows, has_left, report
        )
        begun = self._labels_of(rows[is_known])
        return departures.LastRows(
            *begun, outcome[is_known], ~is_waiting[is_known], periods_left[is_known]
        )

    def newcomers(self, groups: int, states: int) -> Float[np.ndarray, "G S"]:
        """Count the arms that joined after the log began, by their group and their first state."""
        joined = endings.late_starts(self.timeline, self.entries)
        joined = joined[np.isin(joined, self.visits.row)]
        if not len(joined):
            warn(
                "No arm joined after the log began, so newcomers were taken to be like the first arms."
            )
            joined = endings.late_starts(self.timeline, self.entries, -np.inf)
        counts = np.zeros((groups, states))
        np.add.at(counts, (self.group[joined], self.state[joined]), 1)
        return counts

    def moves(
        self,
        is_final: Bool[np.ndarray, " S"],
        newcomers: Float[np.ndarray, "G S"] | None,
        conventions: Conventions,
        report: LossReport,
    ) -> tuple[Moves, GapLaw, Float[np.ndarray, " S"] | None]:
        """List the moves, with those after the arms' last rows.

        Also return how a long move unfolds and, with turnover, the chance of leaving from each state.
        """
        table = self._between_rows(report)
        exit_state = self.ends.exit_state
        size = len(is_final)
        choices = len(report.actions.names)
        # Leaving is a state of its own until the newcomers take its place.
        if newcomers is not None:
            exit_state = size
            is_final = np.r_[is_final, True]
        law = GapLaw(
            is_final,
            np.zeros_like(is_final),
            conventions.is_state_after,
            conventions.action_continues,
        )
        is_uneven = bool(table.length.max(initial=1) > 1)
        seen = None
        if is_uneven and is_final.any():
            seen = gaps.by_length(table, 0 * table.group, 1, len(is_final), choices)[0]
            law = with_dated_states(seen, law, report.states.names)
        later, fitted = departures.moves_after(
            self._last_rows(law, exit_state, is_uneven, report), seen, law
        )
        leaving = None
        if newcomers is not None:
            leaving = departures.chances_of_leaving(departures.joined_tables(table, later), size)
            later = departures.with_newcomers_for_leavers(later, newcomers, fitted, law)
            law = law._replace(is_final=law.is_final[:size], is_dated=law.is_dated[:size])
        return departures.joined_tables(table, later), law, leaving

    def times_of(self, table: Moves) -> Float[np.ndarray, " M"]:
        """Return when each move began. Those between rows come first, and then those after last rows."""
        visits = self.visits
        between = visits.time[(visits.length > 0) & (visits.action >= 0)]
        last = np.zeros(max(table.arm.max(initial=0), visits.arm.max()) + 1)
        last[visits.arm] = visits.time
        return np.r_[between, last[table.arm[len(between) :]]]

    def payments(self, report: LossReport) -> Payments:
        """List the rewards of the rows that count."""
        visits = self.visits
        has_action = visits.action >= 0
        is_blank = np.isnan(visits.reward)
        advice = " If a blank means 0, give --blank-reward 0."
        report.note(
            "Left {n} blank reward{s} out of the means", visits.row[has_action & is_blank], advice
        )
        paid = has_action & ~is_blank
        columns = (visits.arm, visits.group, visits.state, visits.action, visits.reward)
        return Payments(*(column[paid] for column in columns))
