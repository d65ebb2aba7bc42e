"""Gradients of Whittle indices. Given the order of the states, each solves a linear system."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.learning.bridge import as_arrays, per_instance, solve_on_host
from jaxrb.model.bandit import Bandit, is_traced
from jaxrb.model.errors import InputError, JaxrbWarning
from jaxrb.relaxation.indices import INDEXABLE, whittle


def _check(discount: Float[np.ndarray, "..."]) -> None:
    if not ((discount >= 0) & (discount <= 1)).all():
        raise InputError(f"discount must be between 0 and 1, not {discount}.")


def _indices_and_order(
    bandit: Bandit, discount: Float[np.ndarray, " B"]
) -> tuple[np.ndarray, np.ndarray]:
    _check(discount)
    found = whittle(bandit, discount[:, None, None, None])
    if len(others := found.status[found.status != INDEXABLE]):
        message = f"{len(others)} arms have NaN for Whittle indices. The first is {others[0]}."
        warnings.warn(message, JaxrbWarning, stacklevel=2)
    return found.index, found.turn


def _on_host(arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    transitions, rewards, discount = arrays
    given = (transitions, rewards, jnp.full_like(discount, 0.5), discount)
    return solve_on_host(_indices_and_order, "exact", given, [rewards.shape[:1]] * 2)


@jax.custom_jvp
def _indices(*arrays: Array) -> Float[Array, " S"]:
    return _on_host(arrays)[0]


def _indifference_prices(
    turn: Array, finite: Array, transitions: Array, rewards: Array, discount: Array
) -> Float[Array, " S"]:
    """For each state, the price that makes it indifferent while the later ones still pull."""
    size = len(turn)
    transitions = (
        discount * transitions / transitions.sum(-1, keepdims=True) + (1 - discount) / size
    )

    def price(state: Array) -> Array:
        pull = turn >= turn[state]
        chain = jnp.where(pull[:, None], transitions[:, 1], transitions[:, 0])
        system = (jnp.eye(size, dtype=chain.dtype) - chain).at[:, 0].set(1)
        earned = jnp.stack(
            [jnp.where(pull, rewards[:, 1], rewards[:, 0]), pull.astype(chain.dtype)], -1
        )
        future = (transitions[state, 1] - transitions[state, 0])[1:] @ jnp.linalg.solve(
            system, earned
        )[1:]
        index = (rewards[state, 1] - rewards[state, 0] + future[0]) / jnp.where(
            finite[state], 1 + future[1], 1
        )
        return index * finite[state]

    with jax.default_matmul_precision("highest"):
        return jax.vmap(price)(jnp.arange(size))


@_indices.defjvp
def _at_fixed_order(arrays: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    index, turn = _on_host(arrays)
    _, tangent = jax.jvp(
        functools.partial(_indifference_prices, turn, jnp.isfinite(index)), arrays, tangents
    )
    return index, tangent * jnp.where(jnp.isnan(index), jnp.nan, 1)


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
