"""Batch runs along the last axis, where a CPU's vector units want them, and steer XLA's fusion.

A lane is one run's position on that last axis.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import cache, partial, reduce, wraps
from types import ModuleType
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Int, PyTree, Shaped

Kernel = TypeVar("Kernel", bound=Callable[..., Any])
_UNROLLED = 16
FEW_ENTRIES = 24
_FEW_BINS = 48


_expected_lanes: ContextVar[int | None] = ContextVar("expected_lanes", default=None)


@contextlib.contextmanager
def expecting_lanes(size: int) -> Iterator[None]:
    """Halve the tracing under a `vmap` of this size. It changes no result.

    JAX traces a kernel for one run before it batches it. Here that run is taken from a batch of
    copies, so that the one trace serves both.
    """
    token = _expected_lanes.set(size)
    try:
        yield
    finally:
        _expected_lanes.reset(token)


def _to_back(array: Array, has_batch: bool, size: int) -> Array:
    if has_batch:
        return jnp.moveaxis(array, 0, -1)
    return jax.lax.broadcast_in_dim(array, (*jnp.shape(array), size), range(jnp.ndim(array)))


def lanewise(kernel: Kernel) -> Kernel:
    """Make `vmap` call `kernel` once, with the batch as a trailing axis of every array.

    The kernel must name its axes from the front (`axis=0`, `x[:, None]`), so that it reads as code
    for one run and broadcasts over any trailing "lanes". Keyword arguments are static.
    """

    @cache
    def traced_once(static: tuple[Any, ...]) -> Callable[..., Any]:
        return jax.jit(partial(kernel, **dict(static)), inline=True)

    def batchable(function: Callable[..., Any], expected: int | None) -> Callable[..., Any]:
        @custom_vmap
        def alone(*arrays: Any) -> Any:
            # A scalar of each run broadcasts over the cells.
            with jax.numpy_rank_promotion("allow"):
                if expected is None:
                    return function(*arrays)
                copies = jax.tree.map(lambda array: _to_back(array, False, expected), arrays)
                return jax.tree.map(lambda array: array[..., 0], function(*copies))

        @alone.def_vmap
        def trailing(size: int, batched: list[Any], *arrays: Any) -> tuple[Any, Any]:
            moved = jax.tree.map(partial(_to_back, size=size), list(arrays), batched)
            result = batchable(function, None)(*moved)
            return (
                jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), result),
                jax.tree.map(lambda _: True, result),
            )

        return alone

    @wraps(kernel)
    def call(*arrays: Any, **static: Any) -> Any:
        return batchable(traced_once(tuple(static.items())), _expected_lanes.get())(*arrays)

    return cast(Kernel, call)


def array_module(*values: object) -> ModuleType:
    """Return `jax.numpy` if any value is a JAX array; otherwise NumPy, which keeps float64."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def short_scan(
    step: Callable[[PyTree, PyTree], tuple[PyTree, PyTree]],
    carry: PyTree,
    inputs: PyTree,
    reverse: bool = False,
) -> tuple[PyTree, PyTree]:
    """Run `lax.scan`, unrolled on accelerators, where every turn of a loop launches several kernels."""
    shared = jax.jit(step, inline=True)

    def scan(unroll: int, carry: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
        return jax.lax.scan(shared, carry, inputs, reverse=reverse, unroll=unroll)

    return jax.lax.platform_dependent(
        carry, inputs, cpu=partial(scan, 1), default=partial(scan, _UNROLLED)
    )


def until_settled(improve: Callable[[Array], Array], first: Array, turns: int) -> Array:
    """Apply a function so many times. A CPU stops once nothing changes, and an accelerator never waits."""
    shared = jax.jit(improve, inline=True)

    def turn(last: tuple[Array, Array]) -> tuple[Array, Array]:
        left, value = last
        improved = shared(value)
        return jnp.where((improved != value).any(), left - 1, 0), improved

    return jax.lax.platform_dependent(
        first,
        cpu=lambda x: jax.lax.while_loop(lambda last: last[0] > 0, turn, (jnp.int32(turns), x))[1],
        default=lambda x: jax.lax.fori_loop(
            0, turns, lambda _, value: shared(value), x, unroll=True
        ),
    )


def positions(shape: tuple[int, ...], lanes: Shaped[Array, "..."]) -> Int[Array, "..."]:
    """Number the cells of `shape`, with a unit axis for each axis of the per-run scalar `lanes`."""
    full = shape + (1,) * lanes.ndim
    number = jnp.zeros(full, jnp.int32)
    for axis, size in enumerate(shape):
        number = number * size + jax.lax.broadcasted_iota(jnp.int32, full, axis)
    return number


def decrements(remainder: Int[Array, "steps ..."]) -> Int[Array, "steps ..."]:
    """Return what each step takes from a running remainder. The last step takes all that is left."""
    widths = [(0, 1)] + [(0, 0)] * (remainder.ndim - 1)
    return remainder - jnp.pad(remainder[1:], widths)


def _across_conditional(array: Array) -> Array:
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda x: x, jnp.zeros_like, array)


# As a primitive of its own it costs next to nothing to trace, batch and differentiate.
_STORED = Primitive("stored")
_STORED.def_impl(lambda array: array)
_STORED.def_abstract_eval(lambda array: array)
batching.primitive_batchers[_STORED] = lambda arrays, axes: (_STORED.bind(*arrays), axes[0])
ad.deflinear2(_STORED, lambda cotangent, _: [cotangent])
mlir.register_lowering(_STORED, lambda _, array: [array])
mlir.register_lowering(_STORED, mlir.lower_fun(_across_conditional, False), platform="cpu")


def stored(array: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return `array` unchanged, but make XLA write it to memory and not fuse it into its consumers.

    Arithmetic fused with a gather or a concatenation is not vectorised on the CPU. Some XLA
    versions fuse across `optimization_barrier`, but none fuses across a conditional.
    """
    return _STORED.bind(jnp.asarray(array))


stored_lanewise = lanewise(stored)


@custom_vmap
def _added(
    totals: Int[Array, " size"], index: Int[Array, " N"], ones: Int[Array, " N"]
) -> Int[Array, " size"]:
    return totals.at[stored(index)].add(ones, mode="promise_in_bounds", wrap_negative_indices=False)


@_added.def_vmap
def _added_flat(
    size: int, batched: list[bool], totals: Array, index: Array, ones: Array
) -> tuple[Array, bool]:
    # One flat scatter is used, because a batched one first builds pairs of indices, which costs
    # more than the scatter itself.
    totals = jnp.broadcast_to(totals, (size, totals.shape[-1]))
    offsets = jnp.arange(size, dtype=index.dtype)[:, None] * totals.shape[-1]
    flat = jnp.atleast_2d(index) + offsets
    added = _added(totals.ravel(), flat.ravel(), jnp.broadcast_to(ones, flat.shape).ravel())
    return added.reshape(totals.shape), True


def histogram(
    index: Int[Array, " N"], size: int, counted: Bool[Array, " N"]
) -> Int[Array, " size"]:
    """Count how often each of 0, ..., size - 1 occurs among the `counted` entries of `index`.

    The index must hold nothing else.
    """
    if size >= _FEW_BINS or len(index) % 32:
        return _added(jnp.zeros(size, index.dtype), index, counted.astype(index.dtype))
    index = jnp.where(counted, index, _FEW_BINS)
    # A word holds eight counters of four bits, and counts eight items.
    first_bins = jnp.arange(0, size, 8, dtype=jnp.uint32)[None, :, None]
    shifts = 4 * (stored(index).astype(jnp.uint32).reshape(8, 1, -1) - first_bins)
    words = stored(reduce(jnp.add, [jnp.where(x < 32, np.uint32(1) << x, 0) for x in shifts]))
    # Sums along a row are slow, so the longest one still adds four counters at once.
    wider = words[:, None] >> jnp.arange(0, 8, 4, dtype=jnp.uint32)[None, :, None] & 0x0F0F0F0F
    sums = wider.reshape(len(words), 1, 2, -1, math.gcd(len(index) // 8, 16)).sum(
        4, dtype=jnp.uint32
    )
    counters = stored(sums) >> jnp.arange(0, 32, 8, dtype=jnp.uint32)[None, :, None, None] & 255
    return counters.sum(3, dtype=index.dtype).ravel()[:size]


def lookup(table: Shaped[Array, " size"], index: Int[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return `table[index]` in a kernel of its own, for indices that are known to be in range."""
    if len(table) > FEW_ENTRIES:
        return stored(
            table.at[stored(index)].get(mode="promise_in_bounds", wrap_negative_indices=False)
        )
    # Selection runs on the vector units, and a gather does not. Each bit halves the candidates.
    left = [jax.lax.broadcast(entry, index.shape) for entry in table]
    bit = 1
    while len(left) > 1:
        odd = index & bit != 0
        chosen = [jax.lax.select(odd, b, a) for a, b in zip(left[::2], left[1::2], strict=False)]
        left = chosen + left[2 * len(chosen) :]
        bit = 2 * bit
    return left[0]


def contract(subscripts: str, *arrays: Any) -> Any:
    """Do an `einsum` in NumPy or in JAX. By default an accelerator would round the factors."""
    if array_module(*arrays) is np:
        return np.einsum(subscripts, *arrays)
    return jnp.einsum(subscripts, *arrays, precision="highest")


def matrix_product(left: Any, right: Any) -> Any:
    """Multiply stacks of matrices in NumPy or in JAX, at the same precision as `contract`."""
    if array_module(left, right) is np:
        return left @ right
    return jnp.matmul(left, right, precision="highest")


def at_step(array: Shaped[Any, "H ..."], step: Any) -> Shaped[Any, "..."]:
    """Return an array's row for this step. Past the end, return its last row."""
    if len(array) == 1:
        return array[0]
    return jax.lax.dynamic_index_in_dim(jnp.asarray(array), step, keepdims=False)
