"""Solve a small linear system for each run."""

import jax
from jaxtyping import Array, Float

from jaxrb.sampling.lanes import positions


def solve_without_pivoting(
    matrix: Float[Array, "S S *lanes"], sides: Float[Array, "S R *lanes"]
) -> Float[Array, "S R *lanes"]:
    """Solve by Gauss-Jordan elimination in all lanes at once, where LAPACK would take them in turn.

    The matrix's leading minors must be positive, as they are if it is positive definite.
    """
    row = positions(sides.shape[:1], sides[0, 0])

    def eliminate(k: Array, system: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, sides = system
        pivot_row = matrix[k]
        factor = ((matrix[:, k] - (row == k).astype(sides.dtype)) / pivot_row[k][None])[:, None]
        return matrix - factor * pivot_row[None], sides - factor * sides[k][None]

    return jax.lax.fori_loop(0, len(sides), eliminate, (matrix, sides), unroll=len(sides) <= 3)[1]
