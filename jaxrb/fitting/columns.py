"""Turn a history's columns of text into numbered states and actions, and amounts of money."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.cells.text import fold, tidy
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import MISSING, Column, is_numeric, numbers_in
from jaxrb.files.models.actions import means_rest, order_actions
from jaxrb.model.errors import InputError, warn
from jaxrb.model.limits import MAX_ACTIONS, MAX_STATES

BLANK_ACTION = "no action"
# Beside several named actions, blanks that are rarer than this are taken for omissions.
_RARE_BLANKS = 0.05
# Bins are suggested for more than so many numeric states, with fewer than so many rows each.
_MANY_STATES = 12
_ROWS_FOR_A_STATE = 100


class Labels(NamedTuple):
    """A column's distinct labels, and each row's number among them, or -1 if it is missing."""

    names: list[str]
    codes: Int[np.ndarray, " rows"]

    def keeping(self, order: list[int]) -> "Labels":
        """Keep these labels in this order. Rows with any other label become missing."""
        renumbered = np.full(len(self.names) + 1, -1)
        renumbered[order] = np.arange(len(order))
        return Labels([self.names[i] for i in order], renumbered[self.codes])


def labels_of(column: Column) -> Labels:
    """Number the labels whatever their case: numbers by size, and then words by the alphabet."""
    folded = [
        fold(text).removesuffix(".0") if text[:-2].isdigit() else fold(text)
        for text in column.texts
    ]
    commonest_spelling: dict[str, str] = {}
    for i in np.argsort(-np.bincount(column.codes), kind="stable"):
        if (label := folded[i]) not in MISSING:
            commonest_spelling.setdefault(label, label if label.isdigit() else column.texts[i])
    order = sorted(commonest_spelling, key=_natural)
    number = {label: i for i, label in enumerate(order)}
    codes = np.array([number.get(label, -1) for label in folded])[column.codes]
    return Labels([commonest_spelling[label] for label in order], codes)


def _blank_is_an_action(names: list[str], share_of_blanks: float, rest: str | None) -> bool:
    if len(names) == 1:
        return True
    if rest is not None:
        return fold(rest) in ("", BLANK_ACTION) and fold(rest) not in map(fold, names)
    return share_of_blanks >= _RARE_BLANKS and not any(map(means_rest, names))


def _resting_first(
    actions: Labels, lines: Int[np.ndarray, " rows"], pull: str | None, rest: str | None
) -> Labels:
    names, codes = actions
    if not 2 <= len(names) <= MAX_ACTIONS:
        raise InputError(
            f"a history needs from 2 to {MAX_ACTIONS} actions, and this has {len(names):,}: {names!s:.100}."
        )
    found = {fold(name): (name, lines[(codes == i).argmax()]) for i, name in enumerate(names)}
    if len(names) > 2 and rest is None and (pull is not None or not all(map(str.isdigit, names))):
        counted = ", ".join(
            f"{name!r} ({(codes == i).sum():,} rows, from line {found[fold(name)][1]})"
            for i, name in enumerate(names[:8])
        )
        raise InputError(
            f"there are {len(names)} actions: {counted}. If one is misspelt, mend it. Otherwise "
            "name the one that uses no budget with --rest, and each of the others counts as a pull."
        )
    try:
        order = order_actions(found, pull, rest)
    except InputError:
        if pull is not None or rest is not None:
            raise
        raise InputError(
            f"which of {names[0]!r} and {names[1]!r} uses the budget? Give it with --pull. If both "
            f"do, and a blank means that nothing was done, give --rest {BLANK_ACTION!r}."
        ) from None
    return actions.keeping([list(found).index(label) for label in order])


def actions_of(
    history: History,
    is_final: Bool[np.ndarray, " rows"],
    sources: Int[np.ndarray, " moves"],
    pull: str | None,
    rest: str | None,
    rests_unseen: bool,
) -> Labels:
    """Number the actions, with the free one first. `sources` are the rows that begin a move.

    If the arms rest while they are unseen, no row need show the free action.
    """
    column = history.columns["action"]
    actions = labels_of(column)
    # What stands beside a final state, such as "deceased", is a note and not an action.
    used = np.unique(actions.codes[~is_final & (actions.codes >= 0)]).tolist()
    actions = actions.keeping(used)
    blank = np.array([text in ("", "-") for text in column.texts])[column.codes] & ~is_final
    share_of_blanks = int(blank[sources].sum()) / max(len(sources), 1)
    if blank.any() and _blank_is_an_action(actions.names, share_of_blanks, rest):
        named = " and ".join(map(repr, actions.names[:8]))
        warn(f"Beside {named}, a blank action was read as {BLANK_ACTION!r}, which uses no budget.")
        actions = Labels([*actions.names, BLANK_ACTION], np.where(blank, len(used), actions.codes))
        rest = BLANK_ACTION
    elif len(actions.names) == 1 and means_rest(actions.names[0]):
        warn(f"Every action is {actions.names[0]!r}, so a pull is taken to change nothing.")
        return Labels([*actions.names, pull or "pull"], np.where(is_final, 0, actions.codes))
    elif rests_unseen and (
        len(used) == 1 or fold(rest or "") == BLANK_ACTION not in map(fold, actions.names)
    ):
        actions = Labels([*actions.names, BLANK_ACTION], actions.codes)
        rest = BLANK_ACTION
    names, codes = _resting_first(actions, history.lines, pull, rest)
    return Labels(names, np.where(is_final, np.maximum(codes, 0), codes))


def rewards_of(history: History, blank: float | None) -> Float[np.ndarray, " rows"] | None:
    """Return each row's reward, or its revenue less its cost. A missing cell counts as `blank`, or as NaN."""
    total = None
    for role, sign in (("reward", 1), ("revenue", 1), ("cost", -1)):
        if role in history.columns:
            amounts = numbers_in(history.columns[role], role, history.lines, history.delimiter)
            amounts = (
                amounts
                if blank is None
                else np.nan_to_num(amounts, nan=blank if sign > 0 or total is None else 0)
            )
            total = sign * amounts + (0.0 if total is None else total)
    return total


def states_of(history: History, order: list[str] | None) -> Labels:
    """Number the states, in this `order` if there is one, and suggest bins for scores."""
    column = history.columns["state"]
    if order is not None:
        number = {label: k for k, label in enumerate(order)}
        return Labels(
            order, np.array([number.get(text, -1) for text in column.texts])[column.codes]
        )
    states = labels_of(column)
    count = len(states.names)
    if (
        count > _MANY_STATES
        and len(history.lines) < _ROWS_FOR_A_STATE * count
        and is_numeric(column)
    ):
        problem = (
            f"the state takes {count:,} numeric values, with about "
            f"{len(history.lines) / count:.2g} rows for each"
        )
        advice = "Cut it into bins: --bins 4 takes quartiles, and --bins 40,70 takes those cuts."
        if count > MAX_STATES:
            raise InputError(f"{problem}, and the limit is {MAX_STATES:,} states. {advice}")
        warn(f"{problem.capitalize()}. {advice}")
    return states


def groups_of(history: History) -> Labels:
    if "group" not in history.columns:
        return Labels([""], np.zeros(len(history.lines), int))
    column = history.columns["group"]
    if column is not history.columns["id"]:
        return labels_of(column)
    # Ids are kept as they are written, since their case matters.
    order = sorted(
        (k for k, text in enumerate(column.texts) if text), key=lambda k: _natural(column.texts[k])
    )
    return Labels(*column).keeping(order)


def _natural(text: str) -> tuple[bool, int, str]:
    return not text.isdecimal(), len(text) * text.isdecimal(), text.casefold()


def with_state(states: Labels, label: str) -> tuple[Labels, int]:
    """Add a final state that the user named, if it is new, and return its number."""
    if not tidy(label):
        raise InputError("--leavers needs a label for the final state, as in --leavers died.")
    if fold(label) in (known := list(map(fold, states.names))):
        return states, known.index(fold(label))
    return Labels([*states.names, tidy(label)], states.codes), len(known)
