"""Reduce over a short axis by writing the terms out, which XLA fuses with their neighbours."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrb.sampling.lanes import positions, stored

_REDUCTIONS: dict[Callable[..., Array], Callable[..., Array]] = {
    jnp.add: jnp.sum,
    jnp.maximum: jnp.max,
    jnp.minimum: jnp.min,
}
_MOST_WRITTEN_OUT = 8
_MOST_MASKED = 32


def _fold(combine: Callable[..., Array], array: Array, axis: int = 0) -> Array:
    """Reduce over an axis. Written out, a short one is several times faster than with `sum` or `max`."""
    if array.shape[axis] > _MOST_WRITTEN_OUT:
        return _REDUCTIONS[combine](array, axis)
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


fold_sum, fold_max, fold_min = (functools.partial(_fold, combine) for combine in _REDUCTIONS)


def running_sum(array: Array, axis: int = 0) -> Array:
    """Return `cumsum`. A short axis before the lanes is summed under a mask, which is faster."""
    size = array.shape[axis]
    if size > _MOST_MASKED or axis == array.ndim - 1:
        return jnp.cumsum(array, axis)
    terms = jnp.moveaxis(array, axis, 0)
    is_counted = np.tri(size, dtype=bool).T.reshape(size, size, *(1 for _ in terms.shape[1:]))
    return jnp.moveaxis(jnp.where(is_counted, terms[:, None], 0).sum(0), 0, axis)


def lowest_position(array: Float[Array, "n *lanes"]) -> Int[Array, "*lanes"]:
    """Return `argmin` over a long first axis, in a form that a CPU does for all lanes at once."""

    def lowest(values: Array) -> Array:
        while len(values) > _MOST_WRITTEN_OUT:
            size = -(-len(values) // _MOST_WRITTEN_OUT)
            # The last piece may overlap the one before.
            starts = [min(start, len(values) - size) for start in range(0, len(values), size)]
            values = stored(functools.reduce(jnp.minimum, (values[s : s + size] for s in starts)))
        return fold_min(values)

    def in_stages(values: Array) -> Array:
        values = stored(values)
        number = positions(values.shape[:1], values[0])
        return lowest(jnp.where(values == stored(lowest(values))[None], number, len(values) - 1))

    return jax.lax.platform_dependent(
        array, cpu=in_stages, default=lambda values: values.argmin(0).astype(jnp.int32)
    )
