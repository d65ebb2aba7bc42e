"""Differentiate Whittle indices, each through the equation that makes its state indifferent."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance, solve_on_host
from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import with_arrays
from jaxrb.model.continuous import off_diagonal, uniformised
from jaxrb.model.errors import InputError, warn
from jaxrb.model.validation import is_traced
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


@jax.custom_jvp
def _indices(bandit: Bandit, discount: Array) -> Float[Array, " S"]:
    return solve_on_host(_solved, bandit, [bandit.rewards.shape[:1]], discount)[0]


@_indices.defjvp
def _at_fixed_order(
    given: tuple[Bandit, Array], changes: tuple[Bandit, Array]
) -> tuple[Array, Array]:
    size = given[0].num_states
    index, weights, values = solve_on_host(
        _with_sensitivities, given[0], [(size,), (size, size, 2), (size, size)], given[1]
    )
    arrays, tangents = ((x.transitions, x.rewards, discount) for x, discount in (given, changes))

    def linear_part(transitions: Array, rewards: Array, discount: Array) -> Array:
        rows = discount * transitions / transitions.sum(-1, keepdims=True)
        q_values = rewards[None] + jnp.einsum("tau,su->sta", rows, values, precision=FULL_PRECISION)
        return (weights * q_values).sum((1, 2))

    return index, jax.jvp(linear_part, arrays, tangents)[1]


def whittle_index(bandit: Bandit, discount: float | Array | None = None) -> Float[Array, "*B S"]:
    """Compute certified Whittle indices, with exact first derivatives.

    A state's index is the price of a pull at which pulling and resting are equally good there. The
    derivatives are in the transitions, the rewards and the discount. Where two indices tie they are
    those of one side, and an infinite index has derivatives of zero.

    Args:
        bandit: A `Bandit` without a horizon; one instance or a batch. It may be traced.
        discount: The discount factor, or 1 for the long-run average. By default it is the model's own.

    Returns:
        Each state's index. An arm that has no indices gets NaN, with a warning.

    Raises:
        InputError: If the model is a fleet or has a horizon, or the discount is out of range.

    Examples:
        >>> np.asarray(jaxrb.diff.whittle_index(jaxrb.example("three-state")))
        array([ 0.374,  0.182, -0.021], dtype=float32)
    """
    bandit = on_device(bandit, "whittle_index", "discount", "rates")
    if bandit.rates is not None:
        if discount is not None:
            raise InputError("A discount counts steps, which a model with rates has not.")
        bandit = with_arrays(
            bandit, transitions=uniformised(off_diagonal(bandit.rates)), rates=None
        )
    discount = bandit.objective.discount_factor if discount is None else discount
    if not is_traced(discount):
        _check(np.asarray(discount))
    each = jnp.broadcast_to(jnp.asarray(discount, float), bandit.batch_shape)
    return per_instance(_indices, with_arrays(bandit, alpha=jnp.full_like(each, 0.5)), each)
