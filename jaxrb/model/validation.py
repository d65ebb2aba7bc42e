"""Checks on the arrays of a bandit, in messages that name the entry."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.arrays import Host
from jaxrb.model.errors import InputError, warn

MAX_STATES = 1000
MAX_ENTRIES = 250_000_000
REFUSED_ROW_ERROR = 1e-3 + 1e-12
_REPORTED_ROW_ERROR = 1e-6
# Rows this close to 1 are left alone, so that normalising twice changes nothing.
_ROUNDING = 1e-14


def check_size(instances: int, states: int) -> None:
    """Refuse a model past the limits, before anything is allocated for it."""
    if states > MAX_STATES:
        raise InputError(f"{states:,} states is more than the limit of {MAX_STATES:,}.")
    if instances * 2 * states**2 > MAX_ENTRIES:
        raise InputError(
            f"{instances:,} instances of {states} states hold more than the limit of "
            f"{MAX_ENTRIES:,} probabilities. Use jaxrb.run_sweep, which takes them in parts."
        )


def dense(value: Any) -> Any:
    """A scipy sparse array as NumPy's, and a sparse matrix for each action as (S, 2, S)."""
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


def shape_of(name: str, value: Any) -> tuple[int, ...]:
    try:
        return tuple(np.shape(value))
    except ValueError:
        raise InputError(f"{name} is ragged: its rows differ in length.") from None


def check_shapes(transitions: Any, rewards: Any, alpha: Any) -> None:
    shape = shape_of("transitions", transitions)
    if len(shape) < 3 or shape[-2] != 2 or shape[-3] != shape[-1]:
        hint = ""
        if len(shape) >= 3 and shape[-3] == 2 and shape[-2] == shape[-1]:
            hint = (
                " It looks like (2, S, S): transpose it with np.swapaxes(transitions, -3, -2),"
                " or use Bandit.from_matrices."
            )
        elif len(shape) >= 3 and shape[-1] == 2 and shape[-3] == shape[-2]:
            hint = " It looks like (S, S, 2): transpose it with np.swapaxes(transitions, -2, -1)."
        raise InputError(
            "transitions must have shape (S, 2, S), as [state, action, next state], "
            f"not {shape}.{hint}"
        )
    batch, states = shape[:-3], shape[-1]
    if 0 in shape:
        raise InputError(f"transitions is empty: its shape is {shape}.")
    check_size(math.prod(batch), states)
    found = shape_of("rewards", rewards)
    if found != shape[:-1]:
        hint = " Transpose its last two axes." if found == (*batch, 2, states) else ""
        raise InputError(
            f"rewards must have shape {shape[:-1]}, as [state, action], not {found}.{hint}"
        )
    found = shape_of("alpha", alpha)
    if found not in ((), batch):
        wanted = f"a number or have the batch's shape {batch}" if batch else "a number"
        raise InputError(f"alpha must be {wanted}, not of shape {found}.")


def as_floats(name: str, value: Any) -> Float[Host, "..."]:
    """A float64 copy, refusing text, complex numbers and missing values."""
    array = np.asarray(value)
    if array.dtype.kind in "OUSc":
        for where, entry in np.ndenumerate(np.asarray(value, object)):
            if not isinstance(entry, int | float | np.integer | np.floating) or entry > 1e300:
                raise InputError(f"{_entry(name, where)} is {entry!r:.40}, not a real number.")
    return np.array(array, np.float64, order="C")


def _entry(name: str, where: tuple[int, ...]) -> str:
    return f"{name}[{', '.join(map(str, where))}]" if where else name


def _first(marked: Bool[Host, "..."]) -> tuple[int, ...]:
    return tuple(int(i) for i in np.unravel_index(marked.argmax(), marked.shape))


def _require(name: str, array: np.ndarray, holds: Bool[Host, "..."], rule: str) -> None:
    if not holds.all():
        where = _first(~holds)
        raise InputError(f"{_entry(name, where)} is {array[where]:g}, but must be {rule}.")


def is_valid(transitions: Any, rewards: Any, alpha: Any) -> Bool[Any, "*B"]:
    """The checks of `checked` as data, for traced arrays too. Rows may have any positive sum."""
    sums = transitions.sum(-1)
    rows = (
        (transitions >= 0).all(-1)
        & (sums > 0)
        & (sums < np.inf)
        & (rewards < np.inf).all(axis=-1)[..., None]
    )
    return rows.all((-2, -1)) & (rewards > -np.inf).any(-1).all(-1) & (alpha > 0) & (alpha < 1)


def checked(
    transitions: Any, rewards: Any, alpha: Any, labels: tuple[str, ...] | None
) -> tuple[Float[np.ndarray, "*B S 2 S"], Float[np.ndarray, "*B S 2"], Float[Host, "*B"]]:
    """Read-only float64 arrays with rows that sum to 1, from arrays of the right shapes."""
    transitions = as_floats("transitions", transitions)
    if getattr(alpha, "dtype", None) == np.float32:
        # The decimal that was meant: float32's 0.29 of 100 arms would floor to 28.
        alpha = np.asarray(alpha).astype(str).astype(float)
    rewards, alpha = as_floats("rewards", rewards), as_floats("alpha", alpha)
    _require("transitions", transitions, np.isfinite(transitions), "a probability")
    _require("transitions", transitions, transitions >= 0, "at least 0")
    forbidden = rewards == -np.inf
    rule = "below 1e100 in size, or -inf to forbid the action"
    _require("rewards", rewards, forbidden | (np.abs(rewards) < 1e100), rule)
    _require(
        "rewards", rewards, ~forbidden.all(-1, keepdims=True) | ~forbidden, "finite for one action"
    )
    _require("alpha", alpha, (alpha > 0) & (alpha < 1), "strictly between 0 and 1")

    # Where a forbidden action would lead need not be said.
    *row, _ = unsaid = np.nonzero(forbidden & ~transitions.any(-1))
    transitions[*unsaid, row[-1]] = 1
    sums = transitions.sum(-1)
    error = np.abs(sums - 1)
    if error.max() > _REPORTED_ROW_ERROR:
        where = _first(error == error.max())
        state = repr(labels[where[-2]]) if labels else where[-2]
        message = (
            f"{_entry('transitions', where)} (state {state}, action {where[-1]}) "
            f"sums to {sums[where]:.8g}, not 1."
        )
        if error.max() > REFUSED_ROW_ERROR:
            raise InputError(message)
        warn(f"{message} Rows were rescaled to sum to 1.")
    transitions /= np.where(error > _ROUNDING, sums, 1)[..., None]
    transitions += 0.0  # -0.0 becomes 0.0: the samplers read sign bits
    alpha = np.broadcast_to(alpha, transitions.shape[:-3]).copy()
    for array in (transitions, rewards, alpha):
        array.flags.writeable = False
    return transitions, rewards, alpha
