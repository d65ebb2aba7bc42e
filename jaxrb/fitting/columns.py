"""Turn a history's columns of text into numbered states and actions, and amounts of money."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.actions import means_rest, order_actions
from jaxrb.files.history import Column, History
from jaxrb.files.text import currency, fold, number_style, parse_number
from jaxrb.model.errors import InputError, warn
from jaxrb.model.limits import MAX_ACTIONS

BLANK_ACTION = "no action"
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "-", "?")
# Beside several named actions, blanks that are rarer than this are taken for omissions.
_RARE_BLANKS = 0.05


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
        if (label := folded[i]) not in _MISSING:
            commonest_spelling.setdefault(label, label if label.isdigit() else column.texts[i])
    order = sorted(
        commonest_spelling,
        key=lambda label: (not label.isdecimal(), len(label) * label.isdecimal(), label),
    )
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
) -> Labels:
    """Number the actions, with the free one first. `sources` are the rows that begin a move."""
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
    names, codes = _resting_first(actions, history.lines, pull, rest)
    return Labels(names, np.where(is_final, np.maximum(codes, 0), codes))


def rewards_of(history: History) -> Float[np.ndarray, " rows"] | None:
    """Return each row's reward, or its cost with the sign changed; NaN where the cell is missing."""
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
