"""Turn a plan from the device into the parameters of lp-index, so that both fit in one `jit`."""

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxrb.model.arrays import Host
from jaxrb.model.base import Model, allowed_actions
from jaxrb.model.errors import InputError
from jaxrb.policies.allocation.knapsack import FORBIDDEN
from jaxrb.policies.fleet_ranks import ByRank, ranked
from jaxrb.policies.fleet_rules import (
    LEAST_TIE_WEIGHT,
    WORST_LOSS,
    ByValues,
    ScaledQValues,
    may_be_needed,
)
from jaxrb.policies.priority import Order
from jaxrb.policies.protocol import Policy, name_of
from jaxrb.policies.water_filling import Levels, WaterFilling
from jaxrb.solvers.device.plan import Plan
from jaxrb.solvers.device.problem import problem_of


def _ranks(index: Float[Array, "H S"]) -> Array:
    """Rank the states by falling index. Comparing all pairs is far faster than a sort of so few."""
    number, own, other = jnp.arange(index.shape[1]), index[:, None], index[:, :, None]
    return ((other > own) | (other == own) & (number[:, None] < number[None])[None]).sum(1)


def order_of_indices(model: Model, index: Float[Host | Array, " S"]) -> Order:
    """Order the states of identical arms by falling index. Only a positive index gets spare budget."""
    may_rest, may_pull = jnp.asarray(allowed_actions(model)).T
    ranked_by = jnp.where(may_rest & may_pull, index, jnp.where(may_pull, jnp.inf, -jnp.inf))
    return Order(_ranks(ranked_by[None])[0], ranked_by > 0)


def _by_values(
    model: Model, plan: Plan, costs: Float[Array, "K A C"], gains: Float[Array, "H C A"]
) -> PyTree:
    """Scale a fleet's plan for the knapsack, in units of a typical reduced cost."""
    units = jnp.maximum(costs.sum((1, 2)) / jnp.maximum((costs > 0).sum((1, 2)), 1), 1e-30)
    losses, prices = (
        plan.advantage.max(-1, keepdims=True) - plan.advantage,
        plan.prices * units[None],
    )
    is_counted = (losses > 0) & (losses < jnp.inf) & plan.occupancy.any(-1, keepdims=True)
    typical = jnp.nan_to_num(jnp.nanquantile(jnp.where(is_counted, losses, jnp.nan), 0.3))
    scale = jnp.maximum(jnp.maximum(typical, 1e-3 * abs(prices).max()), 1e-30)
    is_useful = (gains > 0) | may_be_needed(model, costs.T)[None] | (gains[..., :1] == -jnp.inf)
    is_useful &= gains > -jnp.inf
    advantages = jnp.where(is_useful, -jnp.minimum(losses / scale, WORST_LOSS), FORBIDDEN)
    tie_weights = jnp.log(plan.policy + LEAST_TIE_WEIGHT)
    return costs, ScaledQValues(
        advantages.swapaxes(1, 2), tie_weights.swapaxes(1, 2), prices / scale, units
    )


def params_of_plan(policy: Policy, model: Model, plan: Plan) -> PyTree:
    """Return what `prepare` would for lp-index, in its form for this model, but from a device's plan."""
    if name_of(policy) != "lp-index":
        raise InputError(f"A plan runs as the policy 'lp-index', not as {name_of(policy)!r}.")
    shape = (model.horizon,) * bool(model.horizon) + model.rewards.shape
    if plan.policy.shape != shape:
        raise InputError(
            f"The plan's policy has the shape {plan.policy.shape}, and this model needs {shape}."
        )
    problem, cells = problem_of(model), (-1, model.num_types * model.num_states, model.num_actions)
    costs = (problem.costs * problem.units[:, None, None, None]).transpose(0, 2, 3, 1)
    costs = costs.reshape(*costs.shape[:2], -1)
    plan = Plan(
        plan.value, plan.prices.reshape(-1, len(costs)), *(x.reshape(cells) for x in plan[2:])
    )
    is_forced = plan.advantage[..., :1] == -jnp.inf
    index = plan.advantage - jnp.where(is_forced, 0, plan.advantage[..., :1])
    charges = (plan.prices[:, :, None, None] * costs[None]).sum(1).swapaxes(1, 2)
    gains = jnp.where(
        abs(index + charges) <= 16 * problem.epsilon * abs(charges), 0, index + charges
    )
    if isinstance(policy, ByRank):
        gains, chances = gains.swapaxes(1, 2), plan.policy.swapaxes(1, 2)
        return costs, ranked(
            gains, costs, chances, model, None if policy.by_bits else 64 * problem.epsilon
        )
    if isinstance(policy, ByValues):
        return _by_values(model, plan, costs, gains)
    rank, is_worth_pulling = (
        _ranks(jnp.where(is_forced[..., 0], jnp.inf, index[..., 1])),
        (gains[..., 1] > 0) | is_forced[..., 0],
    )
    if not isinstance(policy, WaterFilling):
        return Order(rank[0], is_worth_pulling[0])
    # A discounted plan has no steps of its own to follow, so there the order alone decides.
    level = jnp.where(
        (plan.policy[..., 1] > 0.999) | (not model.horizon), 1, plan.occupancy[..., 1]
    )
    return Levels(level, jnp.stack([rank, rank + model.num_states], 1), is_worth_pulling)
