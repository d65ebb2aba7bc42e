"""Read today's list of real arms and their present states. It may be the history itself."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files import storage
from jaxrb.files.cells.periods import LEEWAY, periods_between
from jaxrb.files.cells.tables import Titles, title_word, warn_of_unread
from jaxrb.files.cells.text import fold
from jaxrb.files.logs.elapsed import ages_of, reading_of
from jaxrb.files.logs.events import events_in
from jaxrb.files.logs.history import (
    COLUMNS,
    FEATURE,
    STATE_PART,
    History,
    Request,
    checked_titles,
    numbered_in_order,
    pop_state_titles,
    read_table,
)
from jaxrb.files.logs.past_pulls import NO, YES, actions_in, past_in_columns, past_in_rows
from jaxrb.files.logs.source import MISSING, Column, Source, numbers_in, opened
from jaxrb.files.logs.state_columns import states_in
from jaxrb.files.models.preamble import on_line
from jaxrb.model.base import Model, has_types
from jaxrb.model.errors import InputError, known_name, warn
from jaxrb.model.labels import state_labels, type_labels

_COLUMNS = {role: COLUMNS[role] for role in ("id", "state", "action", "year")} | {
    "date": (*COLUMNS["date"], "last seen", "seen", "last date"),
    "type": ("group", "kind"),
    "taken": ("action taken", "last action", "done", "followed", "reached"),
    "available": ("availability", "eligible"),
    "away": ("unavailable", "not available", "absent"),
}
_OF_RULES = {
    "last_pull": (
        "last pull",
        "last pulled",
        "last call",
        "last called",
        "last contact",
        "last visit",
        "date of last pull",
    ),
    "past_pulls": ("past pulls", "pulls", "pulls so far", "calls", "past calls", "calls so far"),
}


class Roster(NamedTuple):
    """Today's arms.

    Attributes:
        ids, states, types, features, ages, since_pull, past_pulls: As `Controller.act` takes them.
        taken: What was really done, as an action's label, "yes", "no", "?" or "".
        excused: The arms that can get no action today: the id, the state and the reason of each.
    """

    ids: list[str]
    states: Int[np.ndarray, " N"]
    types: Int[np.ndarray, " N"] | None
    features: dict[str, Any] | None
    ages: Int[np.ndarray, " N"] | None
    taken: list[str] | None
    excused: list[tuple[str, str, str]]
    since_pull: Float[np.ndarray, " N"] | None = None
    past_pulls: Float[np.ndarray, " N"] | None = None


def _numbers(
    column: Column, lines: np.ndarray, labels: Sequence[str], kind: str
) -> Int[np.ndarray, " N"]:
    """Find each label's number, whatever its case or a trailing ".0". A missing one gets -1."""
    known = {label: number for number, label in enumerate(labels)}
    folded: dict[str, list[int]] = {}
    for label, number in known.items():
        folded.setdefault(fold(label), []).append(number)
    for code, text in enumerate(column.texts):
        if text not in known:
            alike = folded.get(fold(text)) or folded.get(text.removesuffix(".0"), [])
            if len(alike) == 1 or text.lower() in MISSING:
                known[text] = alike[0] if alike else -1
            else:
                with on_line(int(lines[(column.codes == code).argmax()])):
                    known_name(text, labels, kind)
    return np.array([known[text] for text in column.texts], int)[column.codes]


def _request(source: Source, model: Model, titles: Titles) -> Request:
    """Ask for the columns that this model can use. Those of the fit's own history are known by
    their titles.
    """
    notes = model._notes
    titles = checked_titles(titles, [role for role in _COLUMNS | _OF_RULES if role != "year"])
    present = source.possible_titles()
    roles = {role: names for role, names in _COLUMNS.items() if role != "type" or has_types(model)}
    roles |= _OF_RULES if model.rules else {}
    states = pop_state_titles(titles)
    if not states and all(title_word(column.title) in present for column in notes.state_columns):
        states = [column.title for column in notes.state_columns]
    if "type" in roles and notes.group_column and title_word(notes.group_column) in present:
        titles = {"type": notes.group_column} | titles
    features = (
        [x.title for x in notes.regression.features if title_word(x.title) in present]
        if notes.regression
        else []
    )
    events = [title for title in notes.events if title_word(title) in present]
    request = Request(roles, ("id", "state"), titles, ("date", "year", "action"))
    return request.with_columns(states, features, events)


def _last_rows(table: History, model: Model) -> tuple[History, Column | None]:
    """Keep each id's last row of a history. Also return the action in the row before that."""
    ids = table.columns["id"]
    lines = table.lines
    if len(ids.texts) == len(lines):
        return table, None
    is_dated = "date" in table.columns
    if is_dated:
        reading = reading_of(table, model)
        times = reading.times[table.columns["date"].codes]
    else:
        times = 1.0 * numbered_in_order(ids).codes
        times = -times if model._notes.counts_back else times
    order = np.lexsort((np.nan_to_num(times, nan=-np.inf), ids.codes))
    ends = np.flatnonzero(np.diff(ids.codes[order], append=-1))
    last = order[ends]
    before = order[ends - 1]
    has_two = (ids.codes[before] == ids.codes[last]) & (before != last)
    states = table.columns["state"].codes
    is_unclear = has_two & (
        (times[before] == times[last]) & (states[before] != states[last]) | np.isnan(times[last])
    )
    if len(
        twice := np.flatnonzero(is_unclear if is_dated or "action" in table.columns else has_two)
    ):
        one = last[twice[0]]
        other = before[twice[0]]
        raise InputError(
            f"line {lines[one]}: the id {ids.cells[one]!r} is already on line {lines[other]}."
        )

    warn(
        "The file has several rows for an id, so each id's last one was "
        f"taken{' in the order written' if not is_dated else ''}."
    )
    notes = model._notes
    if (
        is_dated
        and has_two.any()
        and not notes.beliefs
        and (notes.longest_wait or not notes.has_gaps)
    ):
        period: Any = notes.period if isinstance(notes.period, str) and reading.in_days else None
        if notes.longest_wait and isinstance(notes.period, float):
            period = notes.period
        period = period or float(np.median((times[last] - times[before])[has_two])) or np.inf
        waited = periods_between(times[last], np.nanmax(times), period, rounded=False)
        # Where each arm has a day of its own, an arm that is not yet due again has not left.
        leeway = -LEEWAY if np.median(waited) < LEEWAY else LEEWAY
        is_stale = waited >= (notes.longest_wait or 1) + leeway
        if is_stale.any():
            named = ", ".join(ids.cells[last[is_stale]][:10])
            warn(
                f"Left out {is_stale.sum():,} of the ids, whose rows stop before the file's last "
                f"period: {named:.200}{', and others' if is_stale.sum() > 10 else ''}."
            )
        last = last[~is_stale]
        before = before[~is_stale]
        has_two = has_two[~is_stale]
    taken = None
    if "action" in table.columns:
        taken = Column.of(np.where(has_two, table.columns["action"].cells[before], "?").tolist())
    return table.at(last), taken


def _is_away(table: History) -> Bool[np.ndarray, " N"]:
    """Mark the arms that are not available today.

    A blank counts as available, except in a column "available" in which some cells say yes and none no.
    """
    is_away = np.zeros(len(table.lines), bool)
    for role in {"available", "away"} & table.columns.keys():
        column = table.columns[role]
        yes = (*YES, role)
        no = (*NO, "away", "unavailable")
        words = [fold(text) for text in column.texts]
        if strays := [k for k, word in enumerate(words) if word not in (*yes, *no, "")]:
            line = table.lines[(column.codes == strays[0]).argmax()]
            text = column.texts[strays[0]]
            raise InputError(
                f"line {line}: the column {table.titles[role]!r} must say yes or no, not {text!r:.40}."
            )
        blank_is_yes = role == "available" and (not any(words) or any(word in no for word in words))
        says_yes = np.array([word in yes if word else blank_is_yes for word in words])[column.codes]
        is_away |= says_yes == (role == "away")
    return is_away


def _states(table: History, model: Model) -> tuple[Column, Int[np.ndarray, " N"]]:
    notes = model._notes
    column = table.columns["state"]
    labels = notes.beliefs.states if notes.beliefs else state_labels(model)
    is_whole = 1 + sum(role.startswith(STATE_PART) for role in table.columns) == len(
        notes.state_columns
    )
    is_whole |= not notes.state_columns
    if is_whole and not set(map(fold, column.texts)) <= {*map(fold, labels), ""}:
        column, _ = states_in(table, notes.state_columns, notes.codes)
    for label, is_marked in events_in(table).items():
        column = Column.of(np.where(is_marked, label, column.cells).tolist())
    return column, _numbers(column, table.lines, labels, "state")


def _features(table: History, model: Model) -> dict[str, Any] | None:
    found = {}
    for feature in model._notes.regression.features if model._notes.regression else ():
        if (column := table.columns.get(f"{FEATURE}{feature.title}")) is not None:
            is_text = bool(feature.levels)
            found[feature.title] = (
                column.cells
                if is_text
                else numbers_in(column, feature.title, table.lines, table.delimiter)
            )
    return found or None


def read_roster(
    path: storage.PathLike,
    model: Model,
    encoding: str | None,
    titles: Titles,
    today: str | None,
    learns: bool,
) -> Roster:
    """Read today's arms from a CSV file or a workbook. `learns` says whether past actions are of use."""
    with opened(path, encoding) as source:
        table = read_table(source, _request(source, model, titles))
        if len(blank := np.flatnonzero(table.columns["id"].cells == "")):
            raise InputError(f"line {table.lines[blank[0]]}: id is missing.")
        history = table
        rows = len(table.lines)
        table, earlier = _last_rows(table, model)
        uses = {
            "date": rows > len(table.lines) or model._notes.beliefs,
            "action": rows > len(table.lines),
            "taken": learns or model.rules,
        }
        warn_of_unread(
            [
                *table.unread,
                *(title for role, title in table.titles.items() if not uses.get(role, True)),
            ]
        )

        column, states = _states(table, model)
        ages = ages_of(table, model, today) if model._notes.beliefs else None
        if ages is not None:  # An arm that was never seen has the oldest belief.
            ages = np.where(states < 0, 10**6, ages)
            states = np.maximum(states, 0)
        is_blank = states < 0
        is_away = _is_away(table)
        ids = table.columns["id"].cells
        if is_blank.any():
            named = ", ".join(
                f"{name} (line {line})"
                for name, line in zip(ids[is_blank][:10], table.lines[is_blank], strict=False)
            )
            warn(
                f"The state is blank for {is_blank.sum():,} of the ids, which get no action "
                f"today: {named:.300}."
            )
        if not (is_here := ~is_blank & ~is_away).any():
            raise InputError("no arm is both available and in a known state.")
        reasons = np.where(
            is_away,
            "It is marked as not available today.",
            "Its state is blank, so it could not be ranked.",
        )
        excused = list(
            zip(ids[~is_here], column.cells[~is_here], reasons[~is_here].tolist(), strict=True)
        )

        table = table.at(is_here)
        types = None
        taken = None
        if "type" in table.columns:
            types = _numbers(table.columns["type"], table.lines, type_labels(model), "type")
            if (types < 0).any():
                raise InputError(f"line {table.lines[types.argmin()]}: type is missing.")
        if (learns or model.rules) and "taken" in table.columns:
            taken = actions_in(table.columns["taken"], model)
        elif learns and earlier is not None:
            taken = actions_in(earlier.at(is_here), model, "?")
        ages = None if ages is None else ages[is_here]
        past = {}
        if model.rules and earlier is not None:
            past = past_in_rows(history, table, model, today)
        past |= past_in_columns(table, model, today)
        return Roster(
            ids[is_here].tolist(),
            states[is_here],
            types,
            _features(table, model),
            ages,
            taken,
            excused,
            **past,
        )
