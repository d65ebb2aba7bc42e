"""Calling the host's float64 mathematics from traced code."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError
from jaxrb.model.validation import is_valid


def as_arrays(bandit: Bandit) -> tuple[Array, Array, Array]:
    if not isinstance(bandit, Bandit):
        raise InputError(f"A Bandit is needed, not {type(bandit).__name__}.")
    return (
        jnp.asarray(bandit.transitions, float),
        jnp.asarray(bandit.rewards, float),
        jnp.asarray(bandit.alpha, float),
    )


def per_instance(
    function: Callable[..., Any], transitions: Array, rewards: Array, alpha: Array
) -> Any:
    """Map a function of one instance's arrays over the batch axes."""
    for _ in alpha.shape:
        function = jax.vmap(function)
    return function(transitions, rewards, alpha)


def solve_on_host(
    solve: Callable[..., Sequence[np.ndarray]],
    budget: str,
    arrays: Sequence[Array],
    shapes: Sequence[tuple[int, ...]],
) -> tuple[Array, ...]:
    """`solve(flat batch, *further arrays)` for one instance; under `vmap`, one call for them all.

    Rows of transitions are taken as weights and rescaled to sum to 1, and what is no model gives NaN.
    Numbers cross as bytes, because the callback's thread may not share this one's `jax.enable_x64`.
    """
    dtype = arrays[0].dtype

    def call(*raw: Any) -> list[np.ndarray]:
        weights, rewards, alpha, *others = (
            np.array(x, order="C").view(dtype)[..., 0].astype(float) for x in raw
        )
        rank = alpha.ndim
        weights, rewards = (x.reshape(-1, *x.shape[rank:]) for x in (weights, rewards))
        with np.errstate(all="ignore"):
            rows = weights / weights.sum(-1, keepdims=True)
        valid = is_valid(rows, rewards, alpha.ravel())
        results = [np.full((alpha.size, *shape), np.nan, dtype) for shape in shapes]
        if valid.any():
            bandit = Bandit(rows[valid], rewards[valid], alpha.ravel()[valid], budget)
            solved = solve(bandit, *(other.ravel()[valid] for other in others))
            for result, numbers in zip(results, solved, strict=True):
                with np.errstate(over="ignore"):
                    result[valid] = numbers
        return [x.reshape(*alpha.shape, *x.shape[1:], 1).view(np.uint8) for x in results]

    raw = jax.pure_callback(
        call,
        [jax.ShapeDtypeStruct((*shape, dtype.itemsize), jnp.uint8) for shape in shapes],
        *(jax.lax.bitcast_convert_type(_first_order(array), jnp.uint8) for array in arrays),
        vmap_method="broadcast_all",
    )
    return tuple(jax.lax.bitcast_convert_type(result, dtype) for result in raw)


def refusing_derivative(message: str) -> Callable[[Array], Array]:
    """The identity, but an error to differentiate: for where JAX would silently give zero."""

    @jax.custom_jvp
    def guard(array: Any) -> Any:
        return array

    @guard.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError(message)

    return guard


_first_order = refusing_derivative(
    "Only first derivatives go through the LP and the Whittle index."
)
