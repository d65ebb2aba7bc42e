"""Spend the whole budget on arms chosen uniformly: the baseline that uses no model."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.items import Shortcuts, as_actions, costs_by_kind, items_of, of_items
from jaxrb.policies.allocation.knapsack import demand_of, searched, whole_actions
from jaxrb.policies.allocation.price_search import FORBIDDEN
from jaxrb.policies.allocation.ranking import Ranking
from jaxrb.policies.by_row import for_each_phase
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, State, all_defined
from jaxrb.sampling import split, take_uniformly, uniform
from jaxrb.sampling.lanes import lookup, stored
from jaxrb.sampling.noise import bits, words
from jaxrb.sampling.selection import choose, count_marked, running_count


class PullsByLot(NamedTuple):
    """For identical arms: the forced pulls are made, and the other arms draw lots for what is left."""

    allowed: Bool[HostOrDevice, "*B S 2"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        if population.ndim == 1:
            is_present = jnp.arange(len(population)) < budget.arms
            may_rest, may_pull = self.allowed[population].T
            is_forced = is_present & ~may_rest
            spare = jnp.maximum(budget.pulls - count_marked(is_forced), 0)
            return is_forced | choose(key, is_present & may_rest & may_pull, spare)
        counts = population[0]
        forced = jnp.where(self.allowed[:, 0], 0, counts)
        spare = jnp.maximum(budget.pulls - forced.sum(), 0)
        chosen = take_uniformly(key, jnp.where(self.allowed.all(1), counts, 0), spare)
        return Decision.pull(counts, forced + chosen).actions


class ActionsByLot(NamedTuple):
    """For a fleet: every arm has the same chance of some action but 0, as high as the budgets allow."""

    costs: Float[HostOrDevice, "*B K A C"]
    allowed: Bool[HostOrDevice, "*B A C"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        if population.ndim == 1 and shortcuts.equal_costs and budget.least is None:
            return self._evenly_spaced(population, budget, key)
        rounding_key, lot_key = split(key)
        items = items_of(self.costs, population, budget)
        allowed = of_items(self.allowed, population)
        acting = (jnp.arange(len(allowed)) > 0)[:, None]
        options = (allowed & acting).astype(items.costs.dtype)
        shares = options / jnp.maximum(options.sum(0, keepdims=True), 1)
        asked = items.spent(shares * items.counts.astype(shares.dtype)[None])
        shares *= jnp.minimum(jnp.where(asked > 0, items.limits / asked, 1).min(), 1)
        shares = jnp.where(acting, shares, 1 - shares.sum(0, keepdims=True))
        if items.least is not None:  # The prices tilt those chances as little as the budgets allow.
            units = jnp.maximum(items.costs.max((1, 2)), 1e-30)
            indifferent = jnp.where(allowed, 0 * shares, FORBIDDEN)
            demand = demand_of(items, indifferent, jnp.log(shares + 1e-6), 0 * units, units)
            shares = searched(items, demand).shares
        lots = jnp.where(acting, uniform(lot_key, items.counts.shape).astype(shares.dtype)[None], 0)
        chosen = whole_actions(
            rounding_key, items, shares, jnp.where(allowed, lots, FORBIDDEN), filling=False
        )
        return as_actions(chosen, population)

    def _evenly_spaced(
        self, places: Int[Array, " N"], budget: Budget, key: PRNGKeyArray
    ) -> Int[Array, " N"]:
        """Draw the same systematic sample of listed arms, where every pull costs the same."""
        may_act = (jnp.arange(len(places)) < budget.arms) & lookup(self.allowed[1], places)
        may_act = stored(may_act)
        candidates = jnp.maximum(count_marked(may_act), 1).astype(jnp.float32)
        quota = jnp.floor(budget.pulls[0] / jnp.maximum(self.costs[0, 1, 0], 1e-30))
        # The arms stand at equal steps around a circle of 2^32 points, and one is taken at each lap.
        # The step is rounded down, so that there is never a lap too many.
        share = jnp.minimum(quota.astype(jnp.float32) / candidates, 1) * np.float32(1 - 2**-23)
        step = (share * np.float32(2**32)).astype(jnp.uint32)
        start = bits(words(key), jnp.zeros((), jnp.uint32))
        has_lapped = start + running_count(may_act).astype(jnp.uint32) * step < step
        return (may_act & (has_lapped | (quota >= candidates))).astype(places.dtype)


def lottery_of(spec: Spec) -> PullsByLot | ActionsByLot:
    if spec.budgets.counts_pulls:
        return PullsByLot(spec.allowed)
    return ActionsByLot(costs_by_kind(spec), spec.allowed.swapaxes(-2, -1))


@dataclasses.dataclass(frozen=True)
class Random(Allocating):
    name = "random"

    def prepare_batch(self, bandit: Model, lp: object) -> tuple[Ranking, Shaped[np.ndarray, " B"]]:
        spec = spec_of(bandit)
        return for_each_phase(spec, lottery_of), all_defined(spec)

    def step(
        self, params: Ranking, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        return self._allocate(params, state, budget, key), {}


RANDOM = Random()
