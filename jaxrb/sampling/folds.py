"""Reduce over a short axis by writing the terms out, which XLA fuses with their neighbours."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

_REDUCTIONS: dict[Callable[..., Array], Callable[..., Array]] = {
    jnp.add: jnp.sum,
    jnp.maximum: jnp.max,
    jnp.minimum: jnp.min,
}
_MOST_WRITTEN_OUT = 8


def _fold(combine: Callable[..., Array], array: Array, axis: int = 0) -> Array:
    """Reduce over an axis. Written out, a short one is several times faster than with `sum` or `max`."""
    if array.shape[axis] > _MOST_WRITTEN_OUT:
        return _REDUCTIONS[combine](array, axis)
    return functools.reduce(combine, jnp.unstack(array, axis=axis))


fold_sum, fold_max, fold_min = (functools.partial(_fold, combine) for combine in _REDUCTIONS)
