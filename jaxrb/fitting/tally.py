"""Turn a history's rows into a table of moves and one of rewards, and count them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.dates import Order
from jaxrb.files.history import History
from jaxrb.files.source import Column, stacked
from jaxrb.files.text import keyword
from jaxrb.files.time_column import Reading, alike, readings
from jaxrb.fitting import endings
from jaxrb.fitting.columns import (
    BLANK_ACTION,
    Labels,
    actions_of,
    groups_of,
    labels_of,
    rewards_of,
    states_of,
    with_state,
)
from jaxrb.fitting.losses import LossReport
from jaxrb.fitting.omissions import advice_on_spacing, report_endings, report_rows
from jaxrb.fitting.pulls import actions_from
from jaxrb.fitting.records import Conventions, Earnings, Moves, Payments, Tally
from jaxrb.fitting.timeline import (
    Entries,
    Spacing,
    Timeline,
    best_timeline,
    period_in_words,
    timeline_of,
)
from jaxrb.model.errors import InputError, warn
from jaxrb.model.limits import check_size

# A fit holds about eight arrays of this many numbers at once, which keeps it within 2 GB.
MAX_FITTED_ENTRIES = 25_000_000


def _check_size(groups: int, states: int, actions: int) -> None:
    check_size(1, states, actions)
    if (entries := groups * actions * states**2) > MAX_FITTED_ENTRIES:
        raise InputError(
            f"{groups:,} types of {states:,} states and {actions} actions have {entries:,} "
            f"probabilities, and a fit may have {MAX_FITTED_ENTRIES:,}. Merge some states, or sort "
            "the arms into fewer types."
        )


def _entries(
    history: History, states: Labels, groups: Labels, rewards: np.ndarray | None
) -> Entries:
    ids = history.columns["id"]
    has_id = np.array([bool(text) for text in ids.texts])[ids.codes]
    arm = np.where(has_id & (states.codes >= 0) & (groups.codes >= 0), ids.codes, -1)
    paid = np.zeros(len(arm)) if rewards is None else np.nan_to_num(rewards)
    acted = labels_of(history.columns["action"]).codes if "action" in history.columns else 0 * arm
    content = np.c_[states.codes, acted, groups.codes, paid]
    return Entries(arm, history.columns["date"].codes, content, np.zeros(len(arm), bool))


def _readings(history: History, order: Order | None) -> list[Reading]:
    texts, date = history.columns["date"]
    found = readings(texts, order)
    if 2 * (undated := np.isnan(found[0].times[date])).sum() > len(date):
        row = undated.argmax()
        raise InputError(
            f"line {history.lines[row]}: {texts[date[row]]!r:.40} is not a date with a year, or a "
            "period's number; nor are most others."
        )
    return found


def _check_never_left(history: History, timeline: Timeline, states: Labels, state: int) -> None:
    sources, targets = timeline.pairs(timeline.consecutive | timeline.gaps | timeline.early)
    if len(left := targets[(states.codes[sources] == state) & (states.codes[targets] != state)]):
        raise InputError(
            f"line {history.lines[left].min()}: an arm comes back from {states.names[state]!r}, so "
            "that state is not final. Give --leavers a new label."
        )


def _earnings(
    cells: Int[np.ndarray, " _"], rewards: Float[np.ndarray, " _"], shape: tuple[int, ...]
) -> Earnings:
    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, math.prod(shape)).reshape(shape)

    number, total = sums(np.ones(len(cells))), sums(rewards)
    means = (total / np.maximum(number, 1)).ravel()
    return Earnings(number, total, sums((rewards - means[cells]) ** 2))


def _with_dates_of(history: History, pulls: History) -> tuple[History, History]:
    """Number the dates of two tables together, so that they are read in the same way."""
    if "action" in history.columns:
        raise InputError(
            "it has a column of actions, so it takes no second table of them (--actions)."
        )
    both = history.columns["date"], pulls.columns["date"]
    texts, codes = stacked([x.rewritten(alike(x.texts, y.texts)) for x, y in (both, both[::-1])])
    own, other = (Column(texts, part) for part in np.split(codes, [len(history.lines)]))
    return history._replace(columns=history.columns | {"date": own}), pulls._replace(
        columns=pulls.columns | {"date": other}
    )


def _checked_spacing(spacing: Spacing, history: History, readings: list[Reading]) -> list[Reading]:
    """Keep the readings of the dates that suit the period."""
    if (
        not isinstance(spacing.period, str)
        or keyword(history.titles.get("date", "")) == spacing.period
    ):
        return readings
    if not (dated := [reading for reading in readings if reading.in_days]):
        raise InputError(
            f"--period {spacing.period} needs dates, and the log has plain numbers. Give the period in "
            "those numbers, as in --period 1."
        )
    return dated


def _actions(
    history: History, timeline: Timeline, entries: Entries, conventions: Conventions
) -> Labels:
    """Number each row's action. A calendar period takes the first pull among its visits."""
    if "action" not in history.columns:
        warn(
            "There is no column of actions, so every arm is taken to have been left alone, and a pull to "
            "change nothing. If there is one, name it, as in --columns action=Call, or give --actions FILE."
        )
        return Labels([BLANK_ACTION, conventions.pull or "pull"], np.zeros(len(history.lines), int))
    acting = timeline.pairs(timeline.consecutive)[conventions.is_state_after]
    is_note = entries.is_final & (not conventions.is_state_after)
    names, codes = actions_of(
        history,
        is_note,
        acting,
        conventions.pull,
        conventions.rest,
        conventions.spacing.bridges_gaps,
    )
    later, first = timeline.later_visits[:, ::-1]
    is_news = (codes[later] > 0) & (codes[first] <= 0)
    codes[first[is_news]] = codes[later[is_news]]
    return Labels(names, codes)


def _of_the_next_row(
    values: np.ndarray, timeline: Timeline, counts: Bool[np.ndarray, " pairs"], blank: float
) -> np.ndarray:
    """Give each row the value of the row that follows it, where that `counts`."""
    sources, targets = timeline.pairs(counts)
    moved = np.full_like(values, blank)
    moved[sources] = values[targets]
    return moved


def _timeline(
    history: History,
    states: Labels,
    entries: Entries,
    exit_state: int | None,
    conventions: Conventions,
) -> tuple[Timeline, Reading, Entries, Bool[np.ndarray, " S"]]:
    """Put the rows in order of time, and find the final states."""
    spacing = conventions.spacing
    readings = _checked_spacing(spacing, history, _readings(history, conventions.date_order))
    timeline, reading = best_timeline(readings, entries, spacing)
    is_final = endings.final_states(timeline, entries, states.codes, len(states.names))
    if exit_state is not None:
        _check_never_left(history, timeline, states, exit_state)
        is_final[exit_state] = True
    if is_final.any():
        entries = entries._replace(is_final=is_final[states.codes] & (states.codes >= 0))
        timeline = timeline_of(reading, entries, spacing) or timeline
    return timeline, reading, entries, is_final


class _Rows(NamedTuple):
    """What each row of the history says: the numbers of its arm, group, state and action."""

    arm: Int[np.ndarray, " rows"]
    group: Int[np.ndarray, " rows"]
    state: Int[np.ndarray, " rows"]
    action: Int[np.ndarray, " rows"]


def _moved_up_a_row(
    actions: Labels, rewards: np.ndarray | None, timeline: Timeline
) -> tuple[Labels, np.ndarray | None]:
    """Give each action and reward to the row before it, for a log whose states are outcomes."""
    codes = _of_the_next_row(actions.codes, timeline, timeline.consecutive, -1)
    if rewards is not None:
        rewards = _of_the_next_row(rewards, timeline, timeline.lengths == 1, np.nan)
    return actions._replace(codes=codes), rewards


def _table_of_moves(
    rows: _Rows,
    timeline: Timeline,
    stops: Int[np.ndarray, " _"],
    exit_state: int | None,
    is_state_after: bool,
    report: LossReport,
) -> tuple[Moves, int]:
    """List the moves, with those of the leavers. Also count the moves that had no action."""
    sources, targets = timeline.pairs(timeline.consecutive)
    ends = np.c_[rows.state[targets], timeline.lengths[timeline.consecutive]]
    if exit_state is not None:
        sources = np.r_[sources, stops]
        ends = np.r_[ends, np.tile([exit_state, 1], (len(stops), 1))]
    acted = rows.action[sources] >= 0
    report.loss("Dropped the move after {n} row{s} without an action", sources[~acted])
    arm, group, state, action = (column[sources[acted]] for column in rows)
    target, length = ends[acted].T
    return Moves(arm, group, state, action, target, length, is_state_after), int((~acted).sum())


def _payments(
    rows: _Rows,
    rewards: Float[np.ndarray, " rows"] | None,
    timeline: Timeline,
    shape: tuple[int, ...],
    report: LossReport,
) -> tuple[Payments | None, Earnings | None]:
    """List the rewards, and sum them by group, state and action."""
    if rewards is None:
        return None, None
    paid = timeline.rows[rows.action[timeline.rows] >= 0]
    is_blank = np.isnan(rewards[paid])
    advice = " If a blank means 0, give --blank-reward 0."
    report.note("Left {n} blank reward{s} out of the means", paid[is_blank], advice)
    arm, group, state, action = (column[paid[~is_blank]] for column in rows)
    amounts, cells = rewards[paid[~is_blank]], np.ravel_multi_index((group, state, action), shape)
    return Payments(arm, state, action, amounts), _earnings(cells, amounts, shape)


def tally(
    history: History, pulls: History | None, state_order: list[str] | None, conventions: Conventions
) -> Tally:
    """List and count the moves of a history, and warn of everything that is left out."""
    states, groups = states_of(history, state_order), groups_of(history)
    if not states.names or not groups.names:
        raise InputError(f"the column of {'groups' if states.names else 'states'} is empty.")
    states, exit_state = with_state(states, conventions.leavers)
    _check_size(len(groups.names), len(states.names), 2)
    if pulls is not None:
        history, pulls = _with_dates_of(history, pulls)
    rewards, is_after = rewards_of(history, conventions.blank_reward), conventions.is_state_after
    entries = _entries(history, states, groups, rewards)
    timeline, reading, entries, is_final = _timeline(
        history, states, entries, exit_state, conventions
    )

    if pulls is not None:
        label, period = conventions.pull or "pull", conventions.spacing.period
        history.columns["action"] = actions_from(
            history, pulls, timeline, reading, period, label, is_after
        )
        conventions = conventions._replace(pull=None, rest=conventions.rest or BLANK_ACTION)
    actions = _actions(history, timeline, entries, conventions)
    if is_after:
        actions, rewards = _moved_up_a_row(actions, rewards, timeline)
    shape = (len(groups.names), len(states.names), len(actions.names))
    _check_size(*shape)

    sources, targets = timeline.pairs(timeline.consecutive)
    advice = advice_on_spacing(timeline, reading, entries, conventions.spacing)
    if not (acted := actions.codes[sources] >= 0).any():
        raise InputError(f"no row with an action is followed by one for the next period.{advice}")
    report = LossReport(history.lines, states, actions, sources[acted], targets[acted])
    row_counts = report_rows(report, timeline, entries, advice)
    stops = endings.early_stops(timeline, entries)
    report_endings(report, timeline, entries, stops, conventions.leavers)

    arm = np.searchsorted(entries.arm[timeline.last_rows], entries.arm)
    rows = _Rows(arm, groups.codes, states.codes, actions.codes)
    table, without_action = _table_of_moves(rows, timeline, stops, exit_state, is_after, report)
    row_counts["dropped"] += without_action
    moves = np.zeros((*shape, shape[1]))
    np.add.at(moves, (table.group, table.state, table.action, table.target), 1)
    payments, earnings = _payments(rows, rewards, timeline, shape, report)
    step, arm_groups = (
        conventions.spacing.period or timeline.period,
        groups.codes[timeline.last_rows],
    )
    return Tally(
        moves,
        table,
        payments,
        timeline.rows,
        groups.codes,
        arm_groups,
        step,
        earnings,
        np.bincount(arm_groups, minlength=shape[0]).astype(float),
        is_final,
        groups.names,
        states.names,
        actions.names,
        timeline.arms,
        period_in_words(step, reading.in_days),
        {"rows": len(history.lines), "moves": len(table.arm), **row_counts},
    )
