"""The base of a fleet's policies that choose for items.

Each gives every item a share of each action, and `knapsack` turns the shares into whole arms. An item is the
arms in one place if there are more arms than places, and otherwise a single arm.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrb.model.arguments import Integer
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.allocation.exchanges import arms_to_exchange, exchanged
from jaxrb.policies.allocation.knapsack import Items, whole_actions
from jaxrb.policies.protocol import (
    MAX_LISTED_ARMS,
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    Traits,
)
from jaxrb.sampling.lanes import stored


def costs_by_kind(fleet: Fleet) -> Float[np.ndarray, "B K A C"]:
    """Return a flat batch's costs with the places last, as the knapsack takes them."""
    return np.transpose(form_of(fleet).costs, (0, 3, 2, 1))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True)
class OnItems(Policy):
    """The base of these policies. Its `params` are the costs and the policy's own arrays."""

    listed: bool = False
    may_list: bool = True  # Continuous time runs only on counts.
    traits = Traits(float64=False)
    _seeks_feasibility = True

    @property
    def per_arm(self) -> bool:  # type: ignore[override]
        return self.listed

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        return dataclasses.replace(
            self, listed=self.may_list and arms <= min(states, MAX_LISTED_ARMS)
        )

    def choose(
        self, own: PyTree, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        """Return how many arms of each item take each action.

        `of_items` takes an array whose last axis is the places, and returns it for the items.
        """
        raise NotImplementedError

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        (costs, own, *_), population = params, state.population

        def of_items(array: Array) -> Array:
            return (
                stored(array.at[..., population].get(mode="promise_in_bounds"))
                if self.listed
                else array
            )

        present = (jnp.arange(len(population)) < budget.arms).astype(population.dtype)
        items = Items(
            present if self.listed else population[0], of_items(costs), budget.pulls, budget.least
        )
        actions = self.choose(own, items, of_items, budget.step, key)
        return Decision(
            actions.argmax(0).astype(population.dtype) if self.listed else actions.T[None]
        ), {}


@dataclasses.dataclass(frozen=True)
class Maximising(OnItems):
    """The base of the policies that maximise a sum of gains. With few arms they polish the rounding."""

    choices: int = 2
    few: int = 0
    may_fall_short = True  # Whether rounding can leave a decision short of the best whole one.

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        sized: Any = super().for_size(arms, states, real)
        return dataclasses.replace(sized, few=arms_to_exchange(arms, self.choices))

    def rounded(
        self, key: PRNGKeyArray, items: Items, shares: Array, gains: Array
    ) -> Int[Array, "A I"]:
        actions = whole_actions(key, items, shares, gains)
        return exchanged(items, gains, actions, self.few) if self.few else actions
