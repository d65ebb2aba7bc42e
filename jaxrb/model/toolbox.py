"""Read the arrays `P` and `R` of the MDP toolboxes of MATLAB, R and Python."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.model.arguments import Numbers
from jaxrb.model.errors import InputError
from jaxrb.model.limits import REFUSED_ROW_ERROR, check_size, dense, stays_sparse

# The axes that hold the state, the action and the next state.
_LAYOUTS = {"(A, S, S)": (1, 0, 2), "(S, S, A)": (0, 2, 1), "(S, A, S)": (0, 1, 2)}


def _array(name: str, value: Any) -> tuple[Float[np.ndarray, "..."], bool]:
    """Convert a value to an array, and say whether it came as a list of a matrix for each action."""
    # This is a cell array of MATLAB's.
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        value = list(value.ravel())
    listed = isinstance(value, list | tuple) and all(
        getattr(item, "ndim", 0) == 2 for item in value
    )
    try:
        return np.array([*map(dense, value)] if listed else dense(value), float), listed
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be an array of numbers, or a list of matrices of one shape."
        ) from None


def _layout_of(P: Float[np.ndarray, "..."], listed: bool) -> str:
    """Work out the order of the axes of `P` from its shape or, failing that, from its row sums."""
    names = ["(A, S, S)"] if listed else list(_LAYOUTS)
    readings = {name: P.transpose(_LAYOUTS[name]) for name in names if P.ndim == 3}
    readings = {name: x for name, x in readings.items() if x.shape[0] == x.shape[2]}
    if not readings:
        raise InputError(f"P must have shape (A, S, S) or (S, S, A), not {P.shape}.")
    if len(readings) > 1:
        misses = {
            name: np.nan_to_num(abs(x.sum(-1) - 1), nan=np.inf).max()
            for name, x in readings.items()
        }
        # The names P and R say that it is a toolbox's, so this library's own order comes last.
        fitting = [name for name in names[:2] if misses[name] <= REFUSED_ROW_ERROR]
        if len(fitting) > 1 and not np.array_equal(readings[fitting[0]], readings[fitting[1]]):
            raise InputError(
                "P could be (A, S, S), as in Python, or (S, S, A), as in MATLAB: its rows sum to 1 "
                "either way. Give each action's matrix by itself, as P0 and P1 with r0 and r1."
            )
        return min(misses, key=lambda name: (name not in fitting, misses[name]))
    return next(iter(readings))


def _sparse_rewards(P: Any, R: Any) -> Float[np.ndarray, "..."]:
    """Return the rewards by state and action, beside a large sparse matrix for each action."""
    R = list(R.ravel()) if isinstance(R, np.ndarray) and R.dtype.kind == "O" else R
    if stays_sparse(R):
        return np.column_stack([np.ravel(x.multiply(y).sum(1)) for x, y in zip(P, R, strict=False)])
    R = np.squeeze(R.toarray() if hasattr(R, "toarray") else _array("R", R)[0])
    if R.ndim == 1:
        return np.column_stack([R, R])
    return R.T if len(R) == 2 else R


def from_toolbox(P: Numbers, R: Numbers) -> tuple[Any, Float[np.ndarray, "..."]]:
    """Return the transitions and the rewards. `R` is by state, by state and action, or by move."""
    if isinstance(P, np.ndarray) and P.dtype.kind == "O":
        P = list(P.ravel())
    if stays_sparse(P):
        return P, _sparse_rewards(P, R)
    (P, listed) = _array("P", P)
    (R, rewards_listed) = _array("R", R)
    layout = _layout_of(P, listed)
    transitions = P.transpose(_LAYOUTS[layout])
    size, choices, _ = transitions.shape
    check_size(1, size, choices)
    if choices != 2:
        raise InputError(
            f"P has {choices} actions. More than two need a Fleet, with each action's costs."
        )
    if R.ndim == 3:
        layouts = ["(A, S, S)"] if rewards_listed else [layout, *_LAYOUTS]
        for by_move in (R.transpose(_LAYOUTS[name]) for name in layouts):
            if by_move.shape == transitions.shape:
                with np.errstate(all="ignore"):  # A row that sums to 0 is refused later.
                    earned = (transitions * np.where(transitions > 0, by_move, 0)).sum(-1)
                    return transitions, earned / transitions.sum(-1)
    elif R.shape in ((size, choices), (choices, size)):
        return transitions, R if R.shape == (size, choices) else R.T
    elif R.shape in ((size,), (size, 1), (1, size)):
        return transitions, np.repeat(R.reshape(size, 1), choices, 1)
    raise InputError(
        f"R must have shape ({size},), ({size}, {choices}) or that of P, {P.shape}; not {R.shape}."
    )
