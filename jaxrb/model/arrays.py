"""Kinds of array, for annotations."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Shaped

# NumPy gives a scalar where a batch has no axes. It acts as an array, so only run-time checks care.
if TYPE_CHECKING:
    Host: TypeAlias = np.ndarray
    Status: TypeAlias = np.ndarray
else:
    Host = np.ndarray | np.generic
    Status = Shaped[np.ndarray, "*B"] | str
