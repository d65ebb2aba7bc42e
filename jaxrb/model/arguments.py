"""The types of the arguments that users pass, for editors and type checkers.

At run time each of them is `Any`. The functions check these arguments themselves and explain what is
wrong with them, and a file's faults are reported before JAX has been imported.
"""

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    from collections.abc import Iterable

    import jax
    import numpy as np
    from numpy.typing import ArrayLike

    Seed: TypeAlias = int | jax.Array
    # An array, nested lists of numbers or a single number.
    Numbers: TypeAlias = ArrayLike
    # One number of arms, or several.
    Sizes: TypeAlias = int | Iterable[int]
    # An integer that may be traced by JAX, such as a step's number.
    Integer: TypeAlias = int | np.integer | np.ndarray | jax.Array
else:
    Seed = Numbers = Sizes = Integer = Any
