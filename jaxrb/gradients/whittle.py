"""Differentiate Whittle indices, each through the equation that makes its state indifferent."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.gradients.bridge import on_device, per_instance, solve_on_host
from jaxrb.model.arrays import Host
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError, warn
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.single_arm import FULL_PRECISION
from jaxrb.solvers.arms.indices import INDEXABLE, sensitivities, whittle
from jaxrb.solvers.device.whittle import indices


def _check(discount: Float[Host, "..."]) -> None:
    if not ((discount >= 0) & (discount <= 1)).all():
        raise InputError(f"discount must be between 0 and 1, not {discount}.")


def _solved(spec: Spec, discount: Float[np.ndarray, " B"]) -> tuple[np.ndarray]:
    _check(discount)
    found = whittle(spec, discount)
    if len(others := found.status[found.status != INDEXABLE]):
        warn(f"{len(others)} arms have NaN for Whittle indices. The first is {others[0]}.")
    return (found.index,)


def _with_sensitivities(spec: Spec, discount: Float[np.ndarray, " B"]) -> tuple[np.ndarray, ...]:
    (index,) = _solved(spec, discount)
    weights, values = sensitivities(spec, discount, index)
    if lost := (np.isnan(weights).any((2, 3)) & ~np.isnan(index)).sum():
        warn(
            f"{lost} Whittle indices have NaN derivatives: they lie in a tie, or change too abruptly."
        )
    return index, weights, values


@jax.custom_jvp
def _indices(spec: Spec, discount: Array) -> Float[Array, " S"]:
    return solve_on_host(_solved, spec, [spec.rewards.shape[:1]], discount)[0]


@_indices.defjvp
def _at_fixed_order(given: tuple[Spec, Array], changes: tuple[Spec, Array]) -> tuple[Array, Array]:
    size = given[0].num_states
    index, weights, values = solve_on_host(
        _with_sensitivities, given[0], [(size,), (size, size, 2), (size, size)], given[1]
    )
    arrays, tangents = ((x.kernel.dense, x.rewards, discount) for x, discount in (given, changes))

    def linear_part(transitions: Array, rewards: Array, discount: Array) -> Array:
        rows = discount * transitions / transitions.sum(-1, keepdims=True)
        q_values = rewards[None] + jnp.einsum("tau,su->sta", rows, values, precision=FULL_PRECISION)
        return (weights * q_values).sum((1, 2))

    return index, jax.jvp(linear_part, arrays, tangents)[1]


@jax.jit
def _on_the_device(spec: Spec, discount: Array) -> Array:
    """Compute the indices of a whole batch at once, with its instances beside their types."""
    index = jax.vmap(indices, out_axes=-1)(spec.flat, discount.ravel())
    return index.T.reshape(*spec.batch_shape, *spec.state_shape)


def whittle_index(
    bandit: Model, discount: float | Array | None = None, *, certified: bool = True
) -> Float[Array, "... S"]:
    """Compute Whittle indices, with exact first derivatives.

    A state's index is the price of a pull at which pulling and resting are equally good there. In a
    fleet it is the price of a unit of cost. The derivatives are in the transitions, the rewards,
    the costs and the discount. Where two indices tie they are those of one side, and an infinite
    index has derivatives of zero.

    Args:
        bandit: A `Bandit` without a horizon or, unless `certified`, a `Fleet` with two actions and
            one budget; one instance or a batch. It may be traced.
        discount: The discount factor, or 1 for the long-run average. By default it is the model's own.
        certified: If True, the host proves each index, in as many digits as it takes. If False, the
            device computes them in JAX's precision, far faster and with no call to the host.

    Returns:
        Each state's index. An arm that has no indices gets NaN, and if `certified` also a warning.
            On the
        device, so does an arm whose indices may be lost in rounding.

    Raises:
        InputError: If the model is not of those kinds, or the discount is out of range.

    Examples:
        >>> np.asarray(jaxrb.diff.whittle_index(jaxrb.example("three-state")))
        array([ 0.374,  0.182, -0.021], dtype=float32)
    """
    if certified:
        spec = on_device(bandit, "Unless certified=False, whittle_index", "discount", "rates")
    else:
        spec = on_device(bandit, "whittle_index", "discount", "rates", "fleet")
    if (spec.num_actions, spec.num_budgets) != (2, 1):
        raise InputError("whittle_index needs two actions and one budget.")
    if discount is not None and not is_traced(discount):
        _check(np.asarray(discount))
    if spec.objective.is_continuous:
        spec = spec.replace(kernel=spec.kernel.normalised())
    each = jnp.asarray(spec.discount_per_tick(discount), float)
    if not certified:
        return _on_the_device(spec.unlabelled(), each)
    # The indices do not depend on the budget, which need not even be valid.
    return per_instance(
        _indices, spec.with_budgets(amounts=jnp.full_like(spec.budgets.amounts, 0.5)), each
    )
