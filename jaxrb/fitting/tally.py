"""Count a history's moves and rewards by group, state and action."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.dates import Order
from jaxrb.files.history import History
from jaxrb.files.text import fold, tidy
from jaxrb.files.time_column import Reading, readings
from jaxrb.fitting import endings
from jaxrb.fitting.columns import Labels, actions_of, labels_of, rewards_of
from jaxrb.fitting.losses import LossReport, Rows
from jaxrb.fitting.timeline import Entries, Timeline, best_timeline, period_in_words, timeline_of
from jaxrb.model.errors import InputError
from jaxrb.model.limits import check_size

# A fit holds about eight arrays of this many numbers at once, which keeps it within 2 GB.
MAX_FITTED_ENTRIES = 25_000_000


class Conventions(NamedTuple):
    """What the user has said about the way that a history was kept. See `fit`."""

    pull: str | None
    rest: str | None
    date_order: Order | None
    leavers: str | None


class Earnings(NamedTuple):
    """The number of rewards seen, their sum, and the sum of their squared deviations."""

    number: Float[np.ndarray, "G S A"]
    total: Float[np.ndarray, "G S A"]
    squares: Float[np.ndarray, "G S A"]


class Tally(NamedTuple):
    """What a history says of G groups of arms, S states and A actions, of which the first rests.

    Attributes:
        moves: The moves seen, by group, state, action and next state.
        earnings: The rewards seen, if the history has any.
        members: The number of arms in each group.
        is_final: Whether each state is final.
        groups, states, actions: Their labels.
        arms, period, rows: As in `Fit`.
    """

    moves: Float[np.ndarray, "G S A S"]
    earnings: Earnings | None
    members: Float[np.ndarray, " G"]
    is_final: Bool[np.ndarray, " S"]
    groups: list[str]
    states: list[str]
    actions: list[str]
    arms: int
    period: str
    rows: dict[str, int]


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
    content = np.c_[states.codes, labels_of(history.columns["action"]).codes, groups.codes, paid]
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


def _with_state(states: Labels, label: str | None) -> tuple[Labels, int | None]:
    """Add the leavers' state if it is new, and return its number."""
    if label is None:
        return states, None
    if not tidy(label):
        raise InputError("--leavers needs a label for the final state, as in --leavers died.")
    if fold(label) in (known := list(map(fold, states.names))):
        return states, known.index(fold(label))
    return Labels([*states.names, tidy(label)], states.codes), len(known)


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


def _report_rows(report: LossReport, timeline: Timeline, entries: Entries) -> dict[str, int]:
    """Warn of the rows that gave no move, and count them by cause."""
    incomplete = np.flatnonzero(entries.arm < 0)
    undated = np.flatnonzero((entries.arm >= 0) & np.isnan(timeline.times))
    report.loss("Dropped {n} row{s} with a blank id, state or group", incomplete)
    report.loss("Dropped {n} row{s} whose date could not be read", undated)
    report.note("Counted {n} duplicate row{s} once", timeline.repeated)
    report.loss(
        "Dropped {n} duplicate row{s} for one arm and time that disagree", timeline.conflicting
    )
    report.loss(
        "Counted no move across {n} gap{s} of more than a period", *timeline.pairs(timeline.gaps)
    )
    report.loss(
        "Counted no move after {n} row{s} that the next follows in less than a period",
        *timeline.pairs(timeline.early),
    )
    arm = entries.arm[timeline.rows]
    alone = timeline.rows[np.bincount(arm)[arm] == 1]
    report.note("Saw no move of {n} id{s} with only one row, new or misspelt", alone)
    return {
        "gaps": int(timeline.gaps.sum() + timeline.early.sum()),
        "duplicates": len(timeline.repeated) + len(timeline.conflicting),
        "dropped": len(incomplete) + len(undated),
    }


def _report_endings(
    report: LossReport, timeline: Timeline, entries: Entries, stops: Rows, leavers: str | None
) -> None:
    what = "The rows of {n} id{s} stop before the log's last period"
    if leavers is None:
        advice = (
            " If those arms left for good, as by death, give --leavers LABEL to count each as a "
            "move to that final state."
        )
        report.loss(what, stops, advice=advice)
    else:
        report.note(what, stops, f" Each counts as a move to {leavers!r}.")
    is_final = entries.is_final[timeline.rows]
    survivors = timeline.last_rows[~entries.is_final[timeline.last_rows]]
    last_time = timeline.times[timeline.rows[~is_final]].max()
    ending = report.sources[entries.is_final[report.targets] & ~entries.is_final[report.sources]]
    if (timeline.times[survivors] == last_time).any():
        report.note(
            "Counted {n} move{s} into a final state after the log's last period",
            ending[timeline.times[ending] == last_time],
            " The other arms have no row for that time, so the chance of ending is overstated.",
        )


def tally(history: History, conventions: Conventions) -> Tally:
    """Count the moves between consecutive periods, and warn of everything that is left out."""
    states, rewards = labels_of(history.columns["state"]), rewards_of(history)
    ungrouped = Labels([""], np.zeros(len(history.lines), int))
    groups = labels_of(history.columns["group"]) if "group" in history.columns else ungrouped
    if not states.names or not groups.names:
        raise InputError(f"the column of {'groups' if states.names else 'states'} is empty.")
    states, exit_state = _with_state(states, conventions.leavers)
    _check_size(len(groups.names), len(states.names), 2)

    entries = _entries(history, states, groups, rewards)
    timeline, reading = best_timeline(_readings(history, conventions.date_order), entries)
    is_final = endings.final_states(timeline, entries, states.codes, len(states.names))
    if exit_state is not None:
        _check_never_left(history, timeline, states, exit_state)
        is_final[exit_state] = True
    if is_final.any():
        entries = entries._replace(is_final=is_final[states.codes] & (states.codes >= 0))
        timeline = timeline_of(reading, entries) or timeline

    sources, targets = timeline.pairs(timeline.consecutive)
    actions = actions_of(history, entries.is_final, sources, conventions.pull, conventions.rest)
    shape = (len(groups.names), len(states.names), len(actions.names))
    _check_size(*shape)
    has_action = actions.codes >= 0
    if not (acted := has_action[sources]).any():
        raise InputError("no row with an action is followed by one for the next period.")
    report = LossReport(history.lines, states, actions, sources[acted], targets[acted])
    row_counts = _report_rows(report, timeline, entries)
    stops = endings.early_stops(timeline, entries)
    _report_endings(report, timeline, entries, stops, conventions.leavers)

    next_states = states.codes[targets]
    if exit_state is not None:
        sources, next_states = np.r_[sources, stops], np.r_[next_states, [exit_state] * len(stops)]
    acted = has_action[sources]
    report.loss("Dropped the move after {n} row{s} without an action", sources[~acted])
    row_counts["dropped"] += int((~acted).sum())
    cell = (groups.codes * shape[1] + states.codes) * shape[2] + actions.codes
    moves = np.zeros((math.prod(shape), shape[1]))
    np.add.at(moves, (cell[sources[acted]], next_states[acted].astype(int)), 1)

    earnings = None
    if rewards is not None:
        taken = timeline.rows[has_action[timeline.rows]]
        is_blank = np.isnan(rewards[taken])
        report.note("Left {n} blank reward{s} out of the means", taken[is_blank])
        earnings = _earnings(cell[taken[~is_blank]], rewards[taken[~is_blank]], shape)
    return Tally(
        moves.reshape(*shape, -1),
        earnings,
        np.bincount(groups.codes[timeline.last_rows], minlength=shape[0]).astype(float),
        is_final,
        groups.names,
        states.names,
        actions.names,
        timeline.arms,
        period_in_words(timeline.period, reading.in_days),
        {"rows": len(history.lines), "moves": int(acted.sum()), **row_counts},
    )
