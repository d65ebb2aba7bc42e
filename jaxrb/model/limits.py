"""Limits on the size of a model and its budget. This module does not load JAX, so files fail fast."""

import math
from typing import Any

import numpy as np

from jaxrb.model.errors import InputError

MAX_STATES = 1000
MAX_ACTIONS = 64
MAX_BUDGETS = 32
MAX_ENTRIES = 250_000_000
REFUSED_ROW_ERROR = 1e-3 + 1e-12


def check_size(instances: int, states: int, actions: int = 2) -> None:
    """Refuse a model past the limits, before anything is allocated for it."""
    if states > MAX_STATES:
        raise InputError(f"{states:,} states is more than the limit of {MAX_STATES:,}.")
    if instances * actions * states**2 > MAX_ENTRIES:
        raise InputError(
            f"{instances:,} instances or types of {states} states hold more than the limit of "
            f"{MAX_ENTRIES:,} probabilities. jaxrb.run_sweep takes instances in parts."
        )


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
    check_size(math.prod(value.shape[:-3]), max(value.shape[-3:]))
    return value.toarray()


def share_of(pulls: object, arms: int) -> Any:
    """Return the alpha of a number of pulls among so many arms, or of a list of such numbers."""
    try:
        counts = np.asarray(pulls, float)
    except (TypeError, ValueError):
        raise InputError(f"pulls must be a number, not {pulls!r:.40}.") from None
    if not counts.ndim and not 0 < counts < arms:
        raise InputError(f"pulls must be above 0 and below the {arms:,} arms, not {counts:g}.")
    return (counts / arms)[()]
