"""The counts behind a fitted model, which travel with it so that advice can carry their doubt.

The counts are not a leaf of the model's pytree. They survive `replace`, `save` and `load`, unless
the transitions are replaced, and no computation on a device ever sees them.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.model.base import AnyModel, Model, action_labels, state_labels, with_arrays
from jaxrb.model.fleet import Fleet, type_labels

# A row with fewer moves than this has chances that are uncertain by about a tenth or more.
FEW_MOVES = 20


def with_moves_seen(model: AnyModel, counts: Float[np.ndarray, "*T S A S"]) -> AnyModel:
    """Attach the number of moves behind each transition. NaN marks a row that was not estimated."""
    return with_arrays(model, _moves_seen=counts)


def moves_by_row(model: Model) -> Float[np.ndarray, "*T S A"]:
    """Return the moves behind each row of transitions, or infinity if the row was not estimated."""
    if model._moves_seen is None:
        return np.full(model.rewards.shape, np.inf)
    counts = model._moves_seen
    is_given = np.isnan(counts).all(-1) | (model.rewards == -np.inf)
    return np.where(is_given, np.inf, np.nansum(counts, -1))


def row_labels(model: Model, row: tuple[int, ...]) -> dict[str, str]:
    """Return the labels of a row's state and action, after that of its type in a fleet."""
    labels = {"state": state_labels(model)[row[-2]], "action": action_labels(model)[row[-1]]}
    return {"type": type_labels(model)[row[0]]} | labels if isinstance(model, Fleet) else labels


def row_in_words(labels: dict[str, Any]) -> str:
    of_type = f" for {labels['type']!r}" if "type" in labels else ""
    return f"{labels['action']!r} in {labels['state']!r}{of_type}"


def doubt_in_words(model: Model) -> str | None:
    """Say which rows of a fitted model rest on little or no data, if any do."""
    moves = moves_by_row(model)
    if not (count := int((moves < FEW_MOVES).sum())):
        return None
    thinnest = np.argsort(moves, None, kind="stable")[: min(count, 5)]
    named = [
        f"{row_in_words(row_labels(model, row))} ({moves_in_words(moves[row])})"
        for row in zip(
            *(axis.tolist() for axis in np.unravel_index(thinnest, moves.shape)), strict=True
        )
    ]
    more = f", and {count - len(named):,} more" * (count > len(named))
    return (
        f"This advice rests on little data, and more could change it. The history had under "
        f"{FEW_MOVES} moves after {', '.join(named)}{more}."
    )


def moves_in_words(moves: float) -> str:
    return f"{moves:g} move{'s' * bool(moves != 1)}" if moves else "no data"
