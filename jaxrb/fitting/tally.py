"""Turn a history's rows into a table of moves and one of rewards, and count them."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.cells.dates import Order
from jaxrb.files.cells.text import keyword
from jaxrb.files.logs.events import events_in
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import Column, numbers_in, stacked
from jaxrb.files.logs.time_column import Reading, alike, counting_back, readings
from jaxrb.fitting import endings, symptoms
from jaxrb.fitting.carrying import carried_forward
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
from jaxrb.fitting.listing import Endings, Listing
from jaxrb.fitting.losses import LossReport, Rows
from jaxrb.fitting.omissions import advice_on_spacing, report_endings, report_rows
from jaxrb.fitting.pulls import actions_from
from jaxrb.fitting.records import Conventions, Earnings, Payments, Tally, Visits
from jaxrb.fitting.timeline import (
    Entries,
    Spacing,
    Timeline,
    best_timeline,
    period_in_words,
    timeline_of,
)
from jaxrb.fitting.window import window_of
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
            "that state is not final. Give --leavers or --event a new label."
        )


def _earnings(paid: Payments, shape: tuple[int, ...]) -> Earnings:
    """Sum the rewards by group, state and action."""
    cells = np.ravel_multi_index((paid.group, paid.state, paid.action), shape)

    def sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, math.prod(shape)).reshape(shape)

    number = sums(np.ones(len(cells)))
    total = sums(paid.amount)
    means = (total / np.maximum(number, 1)).ravel()
    return Earnings(number, total, sums((paid.amount - means[cells]) ** 2))


def _with_rests(
    paid: Payments, history: History, visits: Visits, is_final: Bool[np.ndarray, " S"]
) -> Payments:
    """Give resting its rewards in a log that has a row only for each pull.

    The cost in such a row is the pull's, so an arm that rests in that state earns the revenue alone.
    """
    if ((paid.action == 0) & ~is_final[paid.state]).any():
        return paid
    if not {"revenue", "cost"} <= history.columns.keys():
        warn(
            "No row shows what an arm earns at rest, so it is taken to earn as much as a pulled one. If the "
            "amounts include the cost of the pull, resting is then charged for it too. To keep them apart, "
            "give the log a column 'revenue' for the state and a column 'cost' for the pull."
        )
        return paid
    warn(
        "No row shows an arm at rest, so it is taken to earn its state's revenue, without the pull's cost."
    )
    amounts = numbers_in(history.columns["revenue"], "revenue", history.lines, history.delimiter)[
        visits.row
    ]
    is_used = ~np.isnan(amounts) & ~is_final[visits.state]
    rests = (visits.arm, visits.group, visits.state, 0 * visits.action, amounts)
    return Payments._make(np.r_[own, more[is_used]] for own, more in zip(paid, rests, strict=True))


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


def _dated(
    history: History, entries: Entries, conventions: Conventions
) -> tuple[Timeline, Reading]:
    """Choose the reading of the dates, and put the rows in order of time."""
    found = _readings(history, conventions.date_order)
    if conventions.counts_back:
        found = counting_back(found)
    else:
        symptoms.warn_of_counting_back(history)
    return best_timeline(
        _checked_spacing(conventions.spacing, history, found), entries, conventions.spacing
    )


def _final_states(
    history: History, timeline: Timeline, states: Labels, entries: Entries, named: list[int]
) -> Bool[np.ndarray, " S"]:
    """Mark the states that look final, and those that the user `named` as such."""
    is_final = endings.final_states(timeline, entries, states.codes, len(states.names))
    for state in named:
        _check_never_left(history, timeline, states, state)
        is_final[state] = True
    return is_final


def _events(
    history: History, timeline: Timeline, event_states: dict[str, int]
) -> Int[np.ndarray, " rows"]:
    """Return for each row the final state that an event leads to after it, or -1. An arm has one at most."""
    after = np.full(len(history.lines), -1)
    for label, is_marked in events_in(history).items():
        rows = endings.rows_of_events(history, timeline, label, is_marked)
        if not len(rows):
            warn(f"No row is marked in the column {label!r}.")
        after[rows] = event_states[label]
    marked = timeline.rows[after[timeline.rows] >= 0]
    after[marked[np.diff(history.columns["id"].codes[marked], prepend=-1) == 0]] = -1
    return after


def _moved_up_a_row(
    actions: Labels, rewards: np.ndarray | None, timeline: Timeline
) -> tuple[Labels, np.ndarray | None]:
    """Give each action and reward to the row before it, for a log whose states are outcomes."""
    codes = _of_the_next_row(actions.codes, timeline, timeline.consecutive, -1)
    if rewards is not None:
        rewards = _of_the_next_row(rewards, timeline, timeline.lengths == 1, np.nan)
    return actions._replace(codes=codes), rewards


class _Labelled(NamedTuple):
    """A history with its states, groups and rewards read, and what the timeline needs of them."""

    states: Labels
    groups: Labels
    rewards: Float[np.ndarray, " rows"] | None
    entries: Entries


def _labelled(
    history: History, state_order: list[str] | None, conventions: Conventions
) -> _Labelled:
    states = states_of(history, state_order)
    groups = groups_of(history)
    if not states.names or not groups.names:
        raise InputError(f"the column of {'groups' if states.names else 'states'} is empty.")
    _check_size(len(groups.names), len(states.names), 2)
    rewards = rewards_of(history, conventions.blank_reward)
    return _Labelled(states, groups, rewards, _entries(history, states, groups, rewards))


class _Ordered(NamedTuple):
    """A history whose rows are in order of time, with a row for each period if it was carried forward."""

    history: History
    labelled: _Labelled
    timeline: Timeline
    reading: Reading
    spacing: Spacing


def _in_time(history: History, state_order: list[str] | None, conventions: Conventions) -> _Ordered:
    labelled = _labelled(history, state_order, conventions)
    spacing = conventions.spacing
    timeline, reading = _dated(history, labelled.entries, conventions)
    if conventions.carries_forward:
        history, reading, period = carried_forward(history, reading, spacing.period)
        labelled = _labelled(history, state_order, conventions)
        spacing = spacing._replace(period=period)
        timeline = timeline_of(reading, labelled.entries, spacing) or timeline
    return _Ordered(history, labelled, timeline, reading, spacing)


def _hint(
    timeline: Timeline,
    entries: Entries,
    stops: Rows,
    conventions: Conventions,
    others: symptoms.OtherColumns,
) -> str | None:
    """Suggest what may explain the arms whose rows stop early."""
    if conventions.turnover:
        return None
    hints = (
        symptoms.hint_of_event(timeline, entries, stops, others),
        symptoms.hint_of_turnover(timeline, entries, stops),
    )
    return " ".join(filter(None, hints)) or None


def tally(
    history: History,
    pulls: History | None,
    state_order: list[str] | None,
    conventions: Conventions,
    others: symptoms.OtherColumns,
) -> tuple[Tally, History]:
    """List and count the moves of a history, and warn of everything that is left out.

    Also return the history to whose rows the tally refers, which has more if they were carried forward.
    """
    if pulls is not None:
        history, pulls = _with_dates_of(history, pulls)
    rows_read = len(history.lines)
    history, (states, groups, rewards, entries), timeline, reading, spacing = _in_time(
        history, state_order, conventions
    )
    is_after = conventions.is_state_after
    conventions = conventions._replace(spacing=spacing)
    exit_state = None
    if conventions.leavers is not None:
        states, exit_state = with_state(states, conventions.leavers)
    event_states = {}
    for label in events_in(history):
        states, event_states[label] = with_state(states, label)
    named = [state for state in (exit_state, *event_states.values()) if state is not None]
    is_final = _final_states(history, timeline, states, entries, named)
    if is_final.any():
        entries = entries._replace(is_final=is_final[states.codes] & (states.codes >= 0))
        timeline = timeline_of(reading, entries, spacing) or timeline

    if pulls is not None:
        label = conventions.pull or "pull"
        history.columns["action"] = actions_from(
            history, pulls, timeline, reading, spacing.period, label, is_after
        )
        conventions = conventions._replace(pull=None, rest=conventions.rest or BLANK_ACTION)
    actions = _actions(history, timeline, entries, conventions)
    if is_after:
        actions, rewards = _moved_up_a_row(actions, rewards, timeline)
    shape = (len(groups.names), len(states.names), len(actions.names))
    _check_size(*shape)

    sources, targets = timeline.pairs(timeline.consecutive)
    advice = advice_on_spacing(timeline, reading, entries, spacing)
    if not (acted := actions.codes[sources] >= 0).any():
        raise InputError(f"no row with an action is followed by one for the next period.{advice}")
    report = LossReport(history.lines, states, actions, sources[acted], targets[acted])
    row_counts = report_rows(report, timeline, entries, advice)
    events = _events(history, timeline, event_states)
    stops = endings.early_stops(timeline, entries)
    stops = stops[~np.isin(entries.arm[stops], entries.arm[events >= 0])]
    report_endings(
        report,
        timeline,
        entries,
        stops,
        conventions,
        _hint(timeline, entries, stops, conventions, others),
    )

    window = window_of(conventions, history.columns["date"].texts, reading, timeline.period)
    numbered = (groups.codes, states.codes, actions.codes)
    listing = Listing(
        timeline, entries, numbered, rewards, Endings(stops, exit_state, events), window
    )
    newcomers = listing.newcomers(*shape[:2]) if conventions.turnover else None
    table, law, leaving = listing.moves(is_final, newcomers, conventions, report)
    row_counts["dropped"] += listing.without_action
    moves = np.zeros((*shape, shape[1] + 1))
    np.add.at(moves, (table.group, table.state, table.action, table.target), table.weight)
    payments = None
    if rewards is not None:
        payments = _with_rests(listing.payments(report), history, listing.visits, is_final)
    step = spacing.period or timeline.period
    arm_groups = groups.codes[timeline.last_rows]
    members = np.bincount(arm_groups, minlength=shape[0]).astype(float)
    if conventions.turnover and history.columns.get("group") is not history.columns["id"]:
        # A group counts by its places in the programme, and not by the many ids that pass through them.
        periods = np.bincount(listing.visits.group, np.maximum(listing.visits.length, 1), shape[0])
        members = np.maximum(np.rint(timeline.arms * periods / periods.sum()), 1)
    have_left = conventions.turnover or exit_state is not None
    return Tally(
        moves=moves[..., :-1],
        table=table,
        move_times=listing.times_of(table),
        law=law,
        visits=listing.visits,
        longest_wait=endings.longest_wait(timeline) if have_left and spacing.bridges_gaps else None,
        newcomers=None if newcomers is None else newcomers.sum(0),
        leaving=leaving,
        payments=payments,
        rows_in_time=timeline.rows,
        row_groups=groups.codes,
        arm_groups=arm_groups,
        step=step,
        earnings=None if payments is None else _earnings(payments, shape),
        members=members,
        groups=groups.names,
        states=states.names,
        actions=actions.names,
        arms=timeline.arms,
        period=period_in_words(step, reading.in_days),
        rows={"rows": rows_read, "moves": round(moves[..., :-1].sum()), **row_counts},
    ), history
