"""Make one column of states from scores that are cut into bins, or from several columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.files.cells.tables import places_titled
from jaxrb.files.cells.text import fold, parse_number
from jaxrb.files.logs.history import STATE_PART, History
from jaxrb.files.logs.source import MISSING, Column, combined, is_numeric, numbers_in
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.limits import MAX_STATES
from jaxrb.model.notes import JOINT, Codes, StateColumn

Bins = int | Sequence[float] | np.ndarray
# Beside other columns, one of numbers is cut into bins only if it has more values than this.
_FEW_VALUES = 8


def _roles(history: History) -> list[str]:
    return ["state", *sorted(role for role in history.columns if role.startswith(STATE_PART))]


def _as_value(text: str) -> float | str:
    """Return what a cell stands for, so that 999 and 999.0 are one code."""
    try:
        return parse_number(text)
    except InputError:
        return fold(text)


def labels_of_codes(texts: Sequence[str], codes: Codes) -> list[str | None]:
    """Return the label of each text that is a code, and None for the others."""
    if not codes:
        return [None] * len(texts)
    labels = {_as_value(value): label for value, label in codes}
    return [labels.get(_as_value(text)) for text in texts]


def _with_codes(column: Column, codes: Codes) -> Column:
    labels = labels_of_codes(column.texts, codes)
    return column.rewritten(
        [label or text for label, text in zip(labels, column.texts, strict=True)]
    )


def _scores(history: History, role: str, codes: Codes) -> Float[np.ndarray, " rows"]:
    """Read a column of scores, with NaN for a code."""
    column = history.columns[role]
    labels = labels_of_codes(column.texts, codes)
    plain = ["" if label else text for label, text in zip(labels, column.texts, strict=True)]
    return numbers_in(column.rewritten(plain), "score", history.lines, history.delimiter)


def binned_scores(
    history: History, state_columns: Sequence[StateColumn], codes: Codes
) -> list[Float[np.ndarray, " rows"]]:
    """Return the scores of each column that is cut into bins."""
    columns = zip(_roles(history), state_columns, strict=False)
    return [_scores(history, role, codes) for role, column in columns if column.cuts]


def _cuts(bins: Any, scores: np.ndarray) -> tuple[float, ...]:
    if not np.ndim(bins) and not isinstance(bins, float):
        count = whole_number("the number of bins", bins, 2, MAX_STATES)
        known = scores[~np.isnan(scores)]
        quantiles = (
            np.quantile(known, np.arange(1, count) / count, method="higher")
            if len(known)
            else known
        )
        cuts = np.unique(quantiles[quantiles > known.min(initial=np.inf)])
        if not len(cuts):
            raise InputError(
                "nearly all the scores are equal, so they have no quantiles. Give the cuts, as "
                "in --bins 40,70."
            )
        if len(cuts) < count - 1:
            warn(
                f"So many scores are equal that there are only {len(cuts) + 1} bins, and not {count}."
            )
        return tuple(cuts.tolist())
    try:
        cuts = np.array(bins, float).ravel()
    except (TypeError, ValueError):
        cuts = np.array([])
    if not len(cuts) or not np.isfinite(cuts).all() or (np.diff(cuts) <= 0).any():
        raise InputError(
            f"bins must be cuts in ascending order, or a whole number of quantiles; not {bins!r:.60}."
        )
    return tuple(cuts.tolist())


def state_columns_of(
    history: History, bins: Bins | Mapping[str, Bins] | None, codes: Codes
) -> tuple[StateColumn, ...]:
    """Decide how the state is made. There are no such columns if it is simply one column of labels."""
    roles = _roles(history)
    titles = {role: history.titles.get(role, "state") for role in roles}
    by_role: dict[str, Bins] = {}
    if isinstance(bins, Mapping):
        for title, own in bins.items():
            if len(places := places_titled(title, list(titles.values()))) != 1:
                raise InputError(f"bins names {title!r}, which is not one column of the state.")
            by_role[roles[places[0]]] = own
    elif bins is not None:
        many = [
            x
            for x in roles
            if is_numeric(history.columns[x]) and len(history.columns[x].texts) > _FEW_VALUES
        ]
        by_role = dict.fromkeys(many or roles[:1], bins)
    if not by_role and len(roles) == 1:
        return ()
    return tuple(
        StateColumn(
            title, _cuts(by_role[role], _scores(history, role, codes)) if role in by_role else ()
        )
        for role, title in titles.items()
    )


def states_in(
    history: History, state_columns: Sequence[StateColumn], codes: Codes
) -> tuple[Column, list[str] | None]:
    """Return each row's state, and the states in their natural order unless they are plain labels.

    A state is blank if any part of it is missing. A code in any of its scores stands for the whole state.
    """
    if not state_columns:
        return _with_codes(history.columns["state"], codes), None
    parts = []
    coded = np.full(len(history.lines), None, object)
    has_scores = any(column.cuts for column in state_columns)
    for role, column in zip(_roles(history), state_columns, strict=True):
        part = history.columns[role]
        if codes and (column.cuts or not has_scores):
            own = np.array(labels_of_codes(part.texts, codes), object)[part.codes]
            coded = np.where(own.astype(bool), own, coded)
        if column.cuts:
            scores = _scores(history, role, codes)
            part = Column(
                [*column.bins, ""],
                np.where(np.isnan(scores), len(column.bins), np.digitize(scores, column.cuts)),
            )
        else:  # Spellings that differ only in case are one label, and they go by the alphabet.
            spelt = {fold(text): text for text in reversed(part.texts)}
            ordered = [spelt[word] for word in sorted(spelt)]
            position = {fold(text): k for k, text in enumerate(ordered)}
            part = Column(
                ordered, np.array([position[fold(text)] for text in part.texts])[part.codes]
            )
        parts.append(part)
    combinations, numbers = combined(parts)
    labels = [
        "" if any(x.lower() in MISSING for x in own) else JOINT.join(own) for own in combinations
    ]
    states = Column(labels, numbers).rewritten(labels)
    if (is_coded := coded.astype(bool)).any():
        states = Column.of(np.where(is_coded, coded, states.cells).tolist())
    present = set(states.texts)
    order = state_columns[0].bins if len(parts) == 1 else [x for x in labels if x in present]
    order += [label for _, label in codes]
    return states, [label for label in dict.fromkeys(order) if label.lower() not in MISSING]
