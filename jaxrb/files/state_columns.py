"""Make one column of states from scores that are cut into bins, or from several columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrb.files.history import STATE_PART, History
from jaxrb.files.source import MISSING, Column, combined, is_numeric, numbers_in
from jaxrb.files.tables import title_word
from jaxrb.files.text import fold
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.limits import MAX_STATES
from jaxrb.model.notes import JOINT, StateColumn

Bins = int | Sequence[float] | np.ndarray
# Beside other columns, one of numbers is cut into bins only if it has more values than this.
_FEW_VALUES = 8


def _roles(history: History) -> list[str]:
    return ["state", *sorted(role for role in history.columns if role.startswith(STATE_PART))]


def _scores(history: History, role: str) -> np.ndarray:
    return numbers_in(history.columns[role], "score", history.lines, history.delimiter)


def _cuts(bins: Any, scores: np.ndarray) -> tuple[float, ...]:
    if not np.ndim(bins) and not isinstance(bins, float):
        count, known = (
            whole_number("the number of bins", bins, 2, MAX_STATES),
            scores[~np.isnan(scores)],
        )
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
    history: History, bins: Bins | Mapping[str, Bins] | None
) -> tuple[StateColumn, ...]:
    """Decide how the state is made. There are no such columns if it is simply one column of labels."""
    roles = _roles(history)
    titles = {role: history.titles.get(role, "state") for role in roles}
    if bins is None:
        by_role = {}
    elif isinstance(bins, Mapping):
        known = {title_word(title): role for role, title in titles.items()}
        if strays := [title for title in bins if title_word(title) not in known]:
            raise InputError(f"bins names {strays[0]!r}, which is not a column of the state.")
        by_role = {known[title_word(title)]: own for title, own in bins.items()}
    else:
        many = [
            x
            for x in roles
            if is_numeric(history.columns[x]) and len(history.columns[x].texts) > _FEW_VALUES
        ]
        by_role = dict.fromkeys(many or roles[:1], bins)
    if not by_role and len(roles) == 1:
        return ()
    return tuple(
        StateColumn(title, _cuts(by_role[role], _scores(history, role)) if role in by_role else ())
        for role, title in titles.items()
    )


def states_in(history: History, state_columns: Sequence[StateColumn]) -> tuple[Column, list[str]]:
    """Return each row's state, which is blank if any part is missing, and the states in their
    natural order.
    """
    parts = []
    for role, column in zip(_roles(history), state_columns, strict=True):
        part = history.columns[role]
        if column.cuts:
            scores = _scores(history, role)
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
    combinations, codes = combined(parts)
    labels = [
        "" if any(x.lower() in MISSING for x in own) else JOINT.join(own) for own in combinations
    ]
    order = state_columns[0].bins if len(parts) == 1 else list(filter(None, labels))
    return Column(labels, codes).rewritten(labels), order
