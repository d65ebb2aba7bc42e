"""Solve a small linear system for each run."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrb.sampling.lanes import positions, short_scan

_ALWAYS_UNROLLED = 3


def solve_without_pivoting(
    matrix: Float[Array, "S S *lanes"], sides: Float[Array, "S R *lanes"]
) -> Float[Array, "S R *lanes"]:
    """Solve by Gauss-Jordan elimination in all lanes at once, where LAPACK would take them in turn.

    The matrix's leading minors must be positive, as they are if it is positive definite.
    """
    row = positions(sides.shape[:1], sides[0, 0])

    def eliminate(system: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        matrix, sides = system
        pivot_row = matrix[k]
        factor = ((matrix[:, k] - (row == k).astype(sides.dtype)) / pivot_row[k][None])[:, None]
        return (matrix - factor * pivot_row[None], sides - factor * sides[k][None]), None

    pivots: Any = np.arange(len(sides), dtype=np.int32)
    scan = partial(jax.lax.scan, unroll=True) if len(sides) <= _ALWAYS_UNROLLED else short_scan
    (_, solution), _ = scan(eliminate, (matrix, sides), pivots)
    return solution
