"""Gradients of Whittle indices, each from the equation that makes its state indifferent."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.learning.bridge import as_arrays, per_instance, solve_on_host
from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit, is_traced
from jaxrb.model.errors import InputError, warn
from jaxrb.policies.single_arm import FULL_PRECISION
from jaxrb.relaxation.indices import INDEXABLE, sensitivities, whittle


def _check(discount: Float[Host, "..."]) -> None:
    if not ((discount >= 0) & (discount <= 1)).all():
        raise InputError(f"discount must be between 0 and 1, not {discount}.")


def _solved(bandit: Bandit, discount: Float[np.ndarray, " B"]) -> tuple[np.ndarray]:
    _check(discount)
    found = whittle(bandit, discount)
    if len(others := found.status[found.status != INDEXABLE]):
        warn(f"{len(others)} arms have NaN for Whittle indices. The first is {others[0]}.")
    return (found.index,)


def _with_sensitivities(
    bandit: Bandit, discount: Float[np.ndarray, " B"]
) -> tuple[np.ndarray, ...]:
    (index,) = _solved(bandit, discount)
    weights, values = sensitivities(bandit, discount, index)
    if lost := (np.isnan(weights).any((2, 3)) & ~np.isnan(index)).sum():
        warn(
            f"{lost} Whittle indices have NaN derivatives: they lie in a tie, or change too abruptly."
        )
    return index, weights, values


def _on_host(solve: Any, arrays: tuple[Array, ...], *shapes: tuple[int, ...]) -> tuple[Array, ...]:
    transitions, rewards, discount = arrays
    given = (transitions, rewards, jnp.full_like(discount, 0.5), discount)
    return solve_on_host(solve, "exact", given, [rewards.shape[:1], *shapes])


@jax.custom_jvp
def _indices(*arrays: Array) -> Float[Array, " S"]:
    return _on_host(_solved, arrays)[0]


@_indices.defjvp
def _at_fixed_order(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    size = len(arrays[1])
    index, weights, values = _on_host(_with_sensitivities, arrays, (size, size, 2), (size, size))

    def linear_part(transitions: Array, rewards: Array, discount: Array) -> Array:
        rows = discount * transitions / transitions.sum(-1, keepdims=True)
        worth = rewards[None] + jnp.einsum("tau,su->sta", rows, values, precision=FULL_PRECISION)
        return (weights * worth).sum((1, 2))

    return index, jax.jvp(linear_part, arrays, tangents)[1]


def whittle_index(bandit: Bandit, discount: float | Array = 1.0) -> Float[Array, "*B S"]:
    """Whittle indices, for discounted reward or, with `discount` 1, for average reward.

    First derivatives in transitions, rewards and discount are exact; where two indices tie they are
    those of one side, and an infinite index has none (zero). An arm without indices gets NaN for
    both, with a warning.
    """
    if not is_traced(discount):
        _check(np.asarray(discount))
    transitions, rewards, alpha = as_arrays(bandit)
    return per_instance(
        _indices, transitions, rewards, jnp.broadcast_to(jnp.asarray(discount, float), alpha.shape)
    )
