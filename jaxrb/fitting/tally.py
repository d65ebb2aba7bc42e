"""A history's moves and rewards, counted by group, state and action."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files.actions import order_actions
from jaxrb.files.dates import readings
from jaxrb.files.history import Column, History
from jaxrb.files.text import currency, fold, number_style, parse_number
from jaxrb.fitting.timeline import best_timeline, period_in_words
from jaxrb.model.errors import InputError, warn
from jaxrb.model.limits import MAX_ACTIONS, check_size

_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "-", "?")
BLANK_ACTION = "no action"


class Tally(NamedTuple):
    """G groups, S states and A actions, of which the first rests."""

    moves: Float[np.ndarray, "G S A S"]
    earnings: (
        Float[np.ndarray, "3 G S A"] | None
    )  # the rewards' number, sum, and squared deviations
    members: Float[np.ndarray, " G"]
    groups: list[str]
    states: list[str]
    actions: list[str]
    arms: int
    period: str
    rows: dict[str, int]  # what became of them


class _Labels(NamedTuple):
    names: list[str]
    codes: Int[np.ndarray, " rows"]  # -1 where the cell is missing

    def in_order(self, order: list[int]) -> "_Labels":
        return _Labels([self.names[i] for i in order], np.r_[np.argsort(order), -1][self.codes])


def _labels(column: Column) -> _Labels:
    """Whatever their case, by their commonest spelling; numbers by size, and words by the alphabet."""
    folded = [
        fold(text).removesuffix(".0") if text[:-2].isdigit() else fold(text)
        for text in column.texts
    ]
    spelling: dict[str, str] = {}
    for i in np.argsort(-np.bincount(column.codes), kind="stable"):
        if folded[i] not in _MISSING:
            spelling.setdefault(folded[i], folded[i] if folded[i].isdigit() else column.texts[i])
    order = sorted(
        spelling, key=lambda label: (not label.isdecimal(), len(label) * label.isdecimal(), label)
    )
    place = {label: i for i, label in enumerate(order)}
    return _Labels(
        [spelling[label] for label in order],
        np.array([place.get(label, -1) for label in folded])[column.codes],
    )


def _actions(history: History, pull: str | None, rest: str | None) -> _Labels:
    names, codes = _labels(column := history.columns["action"])
    if (
        len(names) == 1
        and (blank := np.array([text in ("", "-") for text in column.texts])[column.codes]).any()
    ):
        warn(f"The only action is {names[0]!r}, so a blank was read as {BLANK_ACTION!r}.")
        names, codes, rest = [*names, BLANK_ACTION], np.where(blank, 1, codes), BLANK_ACTION
    if not 2 <= len(names) <= MAX_ACTIONS:
        raise InputError(
            f"a history needs from 2 to {MAX_ACTIONS} actions, and this has {len(names):,}: {names!s:.100}."
        )
    found = {
        fold(name): (name, history.lines[(codes == i).argmax()]) for i, name in enumerate(names)
    }
    if len(names) > 2 and rest is None and (pull is not None or not all(map(str.isdigit, names))):
        counted = ", ".join(
            f"{name!r} ({(codes == i).sum():,} rows, from line {found[fold(name)][1]})"
            for i, name in enumerate(names[:8])
        )
        raise InputError(
            f"there are {len(names)} actions: {counted}. If one is misspelt, mend it. Otherwise "
            "name the one that uses no "
            "budget with --rest, and each of the others counts as a pull."
        )
    try:
        order = order_actions(found, pull, rest)
    except InputError:
        if pull is None and rest is None:
            raise InputError(
                f"which of {names[0]!r} and {names[1]!r} uses the budget? Give it with --pull."
            ) from None
        raise
    return _Labels(names, codes).in_order([list(found).index(label) for label in order])


def _amounts(history: History) -> Float[np.ndarray, " rows"] | None:
    """NaN where the cell is missing."""
    name = next((name for name in ("reward", "cost") if name in history.columns), None)
    if name is None:
        return None
    texts, codes = history.columns[name]
    # Plain numbers are most of a long file, and a few of them say as much of its style as all.
    unusual = [text for text in texts if not text.lstrip("-").replace(".", "", 1).isdigit()]
    if len(currencies := set(map(currency, unusual)) - {""}) > 1:
        raise InputError(f"the {name}s are in several currencies: {', '.join(sorted(currencies))}.")
    style = number_style(history.delimiter, [*unusual[:10_000], *texts[:10_000]])
    values = np.empty(len(texts))
    for i, text in enumerate(texts):
        try:
            values[i] = np.nan if text.lower() in _MISSING else parse_number(text, **style)
            if abs(values[i]) > 1e99:
                raise InputError(f"the {name} {text!r:.40} is too large.")
        except InputError as error:
            raise InputError(f"line {history.lines[(codes == i).argmax()]}: {error}") from None
    return (values if name == "reward" else 0.0 - values)[codes]


def _report(history: History, lost: dict[str, np.ndarray]) -> None:
    for what, rows in lost.items():
        if len(rows):
            first = ", ".join(map(str, np.sort(history.lines[rows])[:5])) + ", ..." * (
                len(rows) > 5
            )
            warn(
                f"{what.format(n=f'{len(rows):,}', s='s' * (len(rows) > 1))} "
                f"(line{'s' * (len(rows) > 1)} {first})."
            )


def tally(history: History, pull: str | None, rest: str | None, day_first: bool | None) -> Tally:
    columns = history.columns
    arm = np.where(
        np.array([not text for text in columns["id"].texts])[columns["id"].codes],
        -1,
        columns["id"].codes,
    )
    states = _labels(columns["state"])
    actions = _actions(history, pull, rest)
    amounts = _amounts(history)
    groups = (
        _labels(columns["group"]) if "group" in columns else _Labels([""], np.zeros(len(arm), int))
    )
    if not states.names or not groups.names:
        raise InputError(f"the column of {'groups' if states.names else 'states'} is empty.")
    check_size(len(groups.names), len(states.names), len(actions.names))

    options, when = readings(columns["date"].texts, day_first), columns["date"].codes
    if 2 * (undated := np.isnan(options[0].times[when])).sum() > len(when):
        example = columns["date"].texts[when[undated.argmax()]]
        raise InputError(
            f"line {history.lines[undated.argmax()]}: {example!r:.40} is not a date with a year, "
            "or a period's number; nor are most others."
        )
    usable = (arm >= 0) & (states.codes >= 0) & (groups.codes >= 0)
    content = np.c_[
        states.codes,
        actions.codes,
        groups.codes,
        np.zeros(len(arm)) if amounts is None else np.nan_to_num(amounts),
    ]
    line, reading = best_timeline(options, when, np.where(usable, arm, -1), content)
    if len(options) > 1:
        warn(
            f"The dates were read with the {'day' if reading.day_first else 'month'} first, which "
            "spaces them evenly."
        )

    source, target = line.rows[:-1][line.consecutive], line.rows[1:][line.consecutive]
    acted = actions.codes[source] >= 0
    shape = (len(groups.names), len(states.names), len(actions.names))
    cell = (groups.codes * shape[1] + states.codes) * shape[2] + actions.codes
    moves = np.bincount(
        cell[source[acted]] * shape[1] + states.codes[target[acted]],
        minlength=np.prod(shape) * shape[1],
    )
    if not acted.any():
        raise InputError("no row with an action is followed by one for the next period.")

    earnings, unpaid = None, line.rows[:0]
    if amounts is not None:
        taken = line.rows[actions.codes[line.rows] >= 0]
        paid, unpaid = taken[~np.isnan(amounts[taken])], taken[np.isnan(amounts[taken])]
        count, total = (
            np.bincount(cell[paid], by, np.prod(shape))
            for by in (np.ones(len(paid)), amounts[paid])
        )
        deviations = amounts[paid] - (total / np.maximum(count, 1))[cell[paid]]
        earnings = np.stack(
            [count, total, np.bincount(cell[paid], deviations**2, len(count))]
        ).reshape(3, *shape)

    dropped = np.flatnonzero(~usable), np.flatnonzero(usable & undated), source[~acted]
    _report(
        history,
        {
            "Dropped {n} row{s} with a blank id, state or group": dropped[0],
            "Dropped {n} row{s} whose date could not be read": dropped[1],
            "Dropped the move after {n} row{s} without an action": dropped[2],
            "Counted {n} duplicate row{s} once": line.repeated,
            "Dropped {n} duplicate row{s} for one arm and time that disagree": line.conflicting,
            "Counted no move across {n} gap{s} of more than a period": line.rows[:-1][line.gaps],
            "Counted no move after {n} row{s} that the next follows in less than a period": line.rows[
                :-1
            ][line.early],
            "Saw no move of {n} id{s} with only one row, new or misspelt": line.rows[
                np.bincount(arm[line.rows])[arm[line.rows]] == 1
            ],
            "Left {n} blank reward{s} out of the means": unpaid,
        },
    )
    rows = {
        "rows": len(arm),
        "moves": int(acted.sum()),
        "gaps": int(line.gaps.sum() + line.early.sum()),
        "duplicates": len(line.repeated) + len(line.conflicting),
        "dropped": sum(map(len, dropped)),
    }
    latest = line.rows[np.r_[np.diff(arm[line.rows]) != 0, True]]
    members = Counter(groups.codes[latest].tolist())
    return Tally(
        moves.reshape(*shape, -1).astype(float),
        earnings,
        np.array([members[g] for g in range(shape[0])], float),
        groups.names,
        states.names,
        actions.names,
        line.arms,
        period_in_words(line.period, reading.in_days),
        rows,
    )
