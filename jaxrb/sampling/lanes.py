"""Batching with the runs on the last axis, where the CPU's vector units want them."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Int, Shaped

Kernel = TypeVar("Kernel", bound=Callable[..., Any])


def lanewise(kernel: Kernel) -> Kernel:
    """Make `vmap` call `kernel` once, with the batch as a trailing axis of every array.

    The kernel must name its axes from the front (`axis=0`, `x[:, None]`), so that it reads as code
    for one run and broadcasts over any trailing "lanes". Keyword arguments are static.
    """

    @wraps(kernel)
    def call(*arrays: Any, **static: Any) -> Any:
        @custom_vmap
        def batchable(*arrays: Any) -> Any:
            with jax.numpy_rank_promotion("allow"):  # a per-run scalar broadcasts over the cells
                return kernel(*arrays, **static)

        @batchable.def_vmap
        def trailing(size: int, batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
            def to_back(array: Array, has_batch: bool) -> Array:
                if has_batch:
                    return jnp.moveaxis(array, 0, -1)
                return jnp.broadcast_to(jnp.expand_dims(array, -1), (*jnp.shape(array), size))

            result = call(*jax.tree.map(to_back, list(arrays), batched), **static)
            return (
                jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result),
                jax.tree.map(lambda _: True, result),
            )

        return batchable(*arrays)

    return cast(Kernel, call)


def positions(shape: tuple[int, ...], lanes: Shaped[Array, "..."]) -> Int[Array, "..."]:
    """Number the cells of `shape`, with a unit axis for each axis of the per-run scalar `lanes`."""
    full = shape + (1,) * lanes.ndim
    number = jnp.zeros(full, jnp.int32)
    for axis, size in enumerate(shape):
        number = number * size + jax.lax.broadcasted_iota(jnp.int32, full, axis)
    return number


def decrements(remainder: Int[Array, "steps ..."]) -> Int[Array, "steps ..."]:
    """What each step takes from a running remainder, the last taking all that is left."""
    widths = [(0, 1)] + [(0, 0)] * (remainder.ndim - 1)
    return remainder - jnp.pad(remainder[1:], widths)


def stored(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`array`, written to memory rather than fused into its consumers.

    Arithmetic fused with a gather or a concatenation is not vectorised on the CPU. Some XLA
    versions fuse across `optimization_barrier`, but none fuses across a conditional.
    """

    def across_conditional(array: Array) -> Array:
        return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jnp.zeros_like, array)

    return jax.lax.platform_dependent(array, cpu=across_conditional, default=lambda x: x)


stored_lanewise = lanewise(stored)


@custom_vmap
def _add_ones(totals: Int[Array, " size"], index: Int[Array, " N"]) -> Int[Array, " size"]:
    return totals.at[stored(index)].add(1, mode="promise_in_bounds", wrap_negative_indices=False)


@_add_ones.def_vmap
def _add_ones_flat(
    size: int, batched: list[bool], totals: Array, index: Array
) -> tuple[Array, bool]:
    # One flat scatter: a batched one first builds pairs of indices, which costs more than it does.
    totals = jnp.broadcast_to(totals, (size, totals.shape[-1]))
    offsets = jnp.arange(size, dtype=index.dtype)[:, None] * totals.shape[-1]
    flat = (jnp.atleast_2d(index) + offsets).ravel()
    return _add_ones(totals.ravel(), flat).reshape(totals.shape), True


def histogram(index: Int[Array, " N"], size: int) -> Int[Array, " size"]:
    """How often each of 0, ..., size - 1 occurs in `index`, which holds nothing else."""
    return _add_ones(jnp.zeros(size, index.dtype), index)


def lookup(table: Shaped[Array, " size"], index: Int[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """`table[index]` for indices known to be in range, in a kernel of its own."""
    return stored(
        table.at[stored(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )
