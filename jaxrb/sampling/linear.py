"""Solve a small linear system for each run."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from jaxrb.sampling.lanes import positions, short_scan

_ALWAYS_UNROLLED = 3
_WORK_OF_ONE_THREAD = 100_000  # jaxlib splits a batch of twice as many operations.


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


def _in_small_groups(
    matrix: Float[Array, "*B S S"], sides: Float[Array, "*B S R"]
) -> Float[Array, "*B S R"]:
    size, columns = sides.shape[-2:]
    together = max(_WORK_OF_ONE_THREAD // (size * size * (size + columns)), 1)
    if math.prod(sides.shape[:-2]) <= together:
        return jnp.linalg.solve(matrix, sides)
    systems = (matrix.reshape(-1, size, size), sides.reshape(-1, size, columns))
    solutions = jax.lax.map(lambda system: jnp.linalg.solve(*system), systems, batch_size=together)
    return solutions.reshape(sides.shape)


@custom_vmap
def _by_lapack(matrix: Array, sides: Array) -> Array:
    return jax.lax.platform_dependent(matrix, sides, cpu=_in_small_groups, default=jnp.linalg.solve)


@_by_lapack.def_vmap
def _with_one_more_axis(size: int, batched: list[bool], *arrays: Array) -> tuple[Array, bool]:
    matrix, sides = (
        array if is_batched else jnp.broadcast_to(array, (size, *array.shape))
        for array, is_batched in zip(arrays, batched, strict=True)
    )
    return _by_lapack(matrix, sides), True


def solve_with_pivoting(
    matrix: Float[Array, "*B S S"], sides: Float[Array, "*B S"] | Float[Array, "*B S R"]
) -> Float[Array, "*B S"] | Float[Array, "*B S R"]:
    """Solve any regular systems, differentiably, in place of `jnp.linalg.solve`.

    On a CPU, jaxlib 0.10 hands a large batch of systems to XLA's threads, and waits for them in one of those
    threads. When every thread waits like that, the program hangs. So a batch goes in small groups.
    """
    if sides.ndim < matrix.ndim:
        return solve_with_pivoting(matrix, sides[..., None])[..., 0]
    return jax.lax.custom_linear_solve(
        partial(jnp.matmul, matrix, precision="highest"),
        sides.astype(jnp.result_type(matrix, sides)),
        solve=lambda _, b: _by_lapack(matrix, b),
        transpose_solve=lambda _, b: _by_lapack(matrix.mT, b),
    )
