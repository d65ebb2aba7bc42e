"""Show a fleet's population to the knapsack as items, and turn its answer back into actions.

An item is all the arms in one place if the population is counts, and a single arm if it is a list.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.exchanges import exchanged
from jaxrb.policies.allocation.knapsack import Items, whole_actions
from jaxrb.policies.protocol import Budget
from jaxrb.sampling.lanes import array_module, stored


class Shortcuts(NamedTuple):
    """What is known of a fleet and its size before a program is compiled.

    Attributes:
        few_arms: If the arms are few enough for exchanges to improve the rounding, the room for them.
        equal_costs: Whether the one action besides resting costs the same in every place.
    """

    few_arms: int = 0
    equal_costs: bool = False


def costs_by_kind(spec: Spec) -> Float[HostOrDevice, "*B K A C"]:
    """Return the costs with the places last, as the knapsack takes them."""
    return array_module(spec.budgets.costs).swapaxes(spec.budgets.costs, -3, -1)


def of_items(array: Shaped[Array, "... C"], population: Array) -> Shaped[Array, "... I"]:
    """Look up an array, whose last axis is the places, for the items."""
    if population.ndim == 2:
        return array
    return stored(array.at[..., population].get(mode="promise_in_bounds"))


def items_of(costs: Float[Array, "K A C"], population: Array, budget: Budget) -> Items:
    counts = population[0]
    if population.ndim == 1:
        counts = (jnp.arange(len(population)) < budget.arms).astype(population.dtype)
    return Items(counts, of_items(costs, population), budget.pulls, budget.least)


def mass_of(population: Array, arms: Int[Array, ""], places: int) -> Float[Array, " C"]:
    """Return the share of the arms that is in each place."""
    if population.ndim == 2:
        return population[0].astype(float) / arms.astype(float)
    is_present = jnp.arange(len(population)) < arms
    return jnp.zeros(places).at[population].add(is_present.astype(float)) / arms.astype(float)


def as_actions(chosen: Int[Array, "A I"], population: Array) -> Array:
    """Put the number of each item's arms that take each action into the shape of `Decision.actions`."""
    if population.ndim == 2:
        return chosen.T[None]
    return chosen.argmax(0).astype(population.dtype)


def best_rounding(
    key: PRNGKeyArray,
    items: Items,
    shares: Float[Array, "A I"],
    gains: Float[Array, "A I"],
    few_arms: int,
) -> Int[Array, "A I"]:
    """Round the shares of the knapsack's LP to whole arms. With few arms, improve that by exchanges."""
    chosen = whole_actions(key, items, shares, gains)
    return exchanged(items, gains, chosen, few_arms) if few_arms else chosen
