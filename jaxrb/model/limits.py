"""Limits on the size of a model and its budget. This module does not load JAX, so files fail fast."""

import math
from typing import Any

import numpy as np

from jaxrb.model.errors import InputError

MAX_STATES = 1000  # This limits a dense model. A `Bandit` with more states is sparse.
MAX_MOVES = 20_000_000  # These are the non-zero entries of a sparse model.
MAX_ACTIONS = 64
MAX_BUDGETS = 32
MAX_ENTRIES = 250_000_000
REFUSED_ROW_ERROR = 1e-3 + 1e-12


def check_size(instances: int, states: int, actions: int = 2) -> None:
    """Refuse a model past the limits, before anything is allocated for it."""
    if states > MAX_STATES:
        raise InputError(
            f"{states:,} states is more than the limit of {MAX_STATES:,} for dense transitions. A "
            "single Bandit may have more, if it is given a scipy sparse matrix for each action."
        )
    if instances * actions * states**2 > MAX_ENTRIES:
        raise InputError(
            f"{instances:,} instances or types of {states} states hold more than the limit of "
            f"{MAX_ENTRIES:,} probabilities. jaxrb.run_sweep takes instances in parts."
        )


def check_moves(count: int) -> None:
    """Refuse a sparse model with too many non-zero entries, before anything is allocated for it."""
    if count > MAX_MOVES:
        raise InputError(
            f"The model has at least {count:,} non-zero transitions, and the limit is {MAX_MOVES:,}."
        )


def stays_sparse(value: Any) -> bool:
    """Say whether a value is or lists scipy sparse matrices that are too large to be made dense."""
    items = value if isinstance(value, list | tuple) else [value]
    shapes = (item.shape for item in items if hasattr(item, "toarray"))
    return any(shape[0] == shape[-1] > MAX_STATES for shape in shapes)


def dense(value: Any) -> Any:
    """Turn a scipy sparse array into NumPy's, and a sparse matrix for each action into shape (S, 2, S)."""
    if isinstance(value, list | tuple) and any(hasattr(item, "toarray") for item in value):
        matrices = [dense(item) for item in value]
        if len({np.shape(matrix) for matrix in matrices}) > 1:
            raise InputError("The actions' sparse matrices differ in shape.")
        by_action = len(matrices) == 2 and np.shape(matrices[0]) == np.shape(matrices[0])[::-1]
        return np.stack(matrices, int(by_action))
    if not hasattr(value, "toarray"):
        return value
    if value.ndim > 2 or min(value.shape) > 2:  # Rewards for many states are not large.
        check_size(math.prod(value.shape[:-3]), max(value.shape[-3:]))
    else:
        check_moves(math.prod(value.shape))
    return value.toarray()


def share_of(pulls: object, arms: int, is_total: bool = False) -> Any:
    """Return the alpha of a number of pulls among so many arms, or of a list of such numbers."""
    try:
        counts = np.asarray(pulls, float)
    except (TypeError, ValueError):
        raise InputError(f"pulls must be a number, not {pulls!r:.40}.") from None
    if not counts.ndim and not is_total and not 0 < counts < arms:
        raise InputError(f"pulls must be above 0 and below the {arms:,} arms, not {counts:g}.")
    return (counts / arms)[()]
