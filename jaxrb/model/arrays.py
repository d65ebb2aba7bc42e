"""Names for kinds of array, for use in annotations."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Shaped

# NumPy gives a scalar where a batch has no axes. Such a scalar acts as an array, so only the run-
# time type checks need to know of it.
if TYPE_CHECKING:
    Host: TypeAlias = np.ndarray
    Status: TypeAlias = np.ndarray
else:
    Host = np.ndarray | np.generic
    Status = Shaped[np.ndarray, "*B"] | str
