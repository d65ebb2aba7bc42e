"""Names for kinds of array, for use in annotations."""

import functools
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

# NumPy gives a scalar where a batch has no axes. Such a scalar acts as an array, so only the run-
# time type checks need to know of it.
if TYPE_CHECKING:
    Host: TypeAlias = np.ndarray
    Status: TypeAlias = np.ndarray
else:
    Host = np.ndarray | np.generic
    Status = Shaped[np.ndarray, "*B"] | str

# An array of NumPy's or of JAX's, in code that serves both. The two libraries' types do not combine
# in a type checker, so only the shapes that are annotated with this name are checked.
HostOrDevice: TypeAlias = Any


def over_actions(combine: np.ufunc, array: np.ndarray) -> np.ndarray:
    """Reduce the last axis. NumPy's own reduction is ten times slower if that axis is very short."""
    if not 1 < array.shape[-1] <= 4:
        return combine.reduce(array, -1)
    return functools.reduce(combine, np.moveaxis(array, -1, 0))


def all_in(state: int, states: int) -> Float[np.ndarray, " S"]:
    """Return the distribution that has all its mass in one of so many states."""
    return 1.0 * (np.arange(states) == state)
