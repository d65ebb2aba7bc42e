"""Give the pulls of identical arms to their states in some order.

With a horizon or a discount, several states can have index zero at once, and then no fixed order is
asymptotically optimal (Gast, Gaujal and Yan, "LP-based policies for restless bandits"). Such states are
filled to the LP's own levels first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.allocation.one_budget import NEVER, lowest_ranks
from jaxrb.policies.allocation.scores import Scores
from jaxrb.policies.protocol import Budget, Decision
from jaxrb.sampling import split, take_lowest, uniform
from jaxrb.sampling.lanes import array_module, at_step, histogram, lookup
from jaxrb.solvers.arms.indices import ranks

# Up to this many states, comparing all pairs is far faster on a device than a sort.
_MOST_STATES_IN_PAIRS = 128
# A device's plan pulls all of a state's arms if it gives them this chance.
_NEARLY_ALL = 0.999


class Order(NamedTuple):
    """Each state's rank, from 0 for the first to be pulled, and whether it may have spare budget."""

    rank: Int[HostOrDevice, "*B S"]
    worth_pulling: Bool[HostOrDevice, "*B S"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        if population.ndim == 2:
            counts = population[0]
            return Decision.pull(counts, pull_in_order(self, counts, budget)).actions
        is_eligible = budget.exact | lookup(self.worth_pulling, population)
        is_eligible &= jnp.arange(len(population)) < budget.arms
        rank = jnp.where(is_eligible, lookup(self.rank, population), NEVER)
        return lowest_ranks(key, rank, jnp.asarray(budget.pulls), len(self.rank))


def pull_in_order(order: Order, counts: Int[Array, " S"], budget: Budget) -> Int[Array, " S"]:
    """Spend the budget on the states in order, and return the pulls in each."""
    candidates = jnp.where(budget.exact | order.worth_pulling, counts, 0)
    return take_lowest(candidates, jnp.asarray(order.rank), budget.pulls)


def _listed_in_tiers(
    todays: tuple[Array, Array, Array],
    states: Int[Array, " N"],
    budget: Budget,
    key: PRNGKeyArray,
) -> Bool[Array, " N"]:
    """Pull listed arms by `Levels`. Each arm draws its tier, so that on average the levels are kept."""
    level, ranks, worth_pulling = todays
    tier_key, lot_key = split(key)
    size = len(level)
    is_present = jnp.arange(len(states)) < budget.arms
    alike = lookup(histogram(states, size, is_present), states).astype(level.dtype)
    wanted = lookup(level, states) * budget.arms.astype(level.dtype)
    is_later = uniform(tier_key, states.shape).astype(level.dtype) * alike > wanted
    tier = jnp.where(is_later, size, 0)
    is_eligible = is_present & (budget.exact | lookup(worth_pulling.ravel(), states + tier))
    rank = jnp.where(is_eligible, lookup(ranks, states) + tier, NEVER)
    return lowest_ranks(lot_key, rank, jnp.asarray(budget.pulls), 2 * size)


class Levels(NamedTuple):
    """An order for each step, in two tiers. The arms up to a state's level come first, and then the others.

    Attributes:
        level: The share of all the arms that each state has in the first tier.
        rank: Each state's rank within a tier.
        worth_pulling: Whether the state may have spare budget, in each tier.
    """

    level: Float[HostOrDevice, "*rows S"]
    rank: Int[HostOrDevice, "*rows S"]
    worth_pulling: Bool[HostOrDevice, "*rows 2 S"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        level, rank, worth_pulling = (at_step(array, budget.step) for array in self)
        if population.ndim == 1:
            return _listed_in_tiers((level, rank, worth_pulling), population, budget, key)
        counts = population[0]
        first = jnp.round(level * budget.arms.astype(level.dtype)).astype(counts.dtype)
        first = jnp.minimum(counts, first)
        is_eligible = budget.exact | worth_pulling
        tiers = jnp.where(is_eligible, jnp.stack([first, counts - first]), 0)
        tier_ranks = rank[None] + len(counts) * jnp.arange(2, dtype=rank.dtype)[:, None]
        return Decision.pull(counts, take_lowest(tiers, tier_ranks, budget.pulls).sum(0)).actions


def _ranks(
    index: Float[HostOrDevice, "*B S"], tie_break: Float[HostOrDevice, "*B S"] | None
) -> Int[HostOrDevice, "*B S"]:
    """Rank the states by falling index. On the host, ties go to the higher `tie_break`."""
    if array_module(index) is np:
        return ranks(index, tie_break)
    size = index.shape[-1]
    if size > _MOST_STATES_IN_PAIRS:
        return jnp.argsort(jnp.argsort(-index))
    own = index[..., None, :]
    other = index[..., :, None]
    is_earlier = np.broadcast_to(np.triu(np.ones((size, size), bool), 1), (*index.shape, size))
    return ((other > own) | (other == own) & is_earlier).sum(-2)


def _ranks_of_allowed(
    allowed: Bool[HostOrDevice, "*B S 2"],
    index: Float[HostOrDevice, "*B S"],
    tie_break: Float[HostOrDevice, "*B S"] | None = None,
) -> Int[HostOrDevice, "*B S"]:
    """Rank the states by falling index. Those that may not rest come first, and may not pull last."""
    xp = array_module(allowed, index)
    may_rest = allowed[..., 0]
    may_pull = allowed[..., 1]
    # Only a forced pull may have the highest index of all, and a forbidden one the lowest.
    largest = float(xp.finfo(index.dtype).max)
    free_index = xp.clip(index, -largest, largest)
    return _ranks(
        xp.where(may_rest & may_pull, free_index, xp.where(may_pull, np.inf, -np.inf)), tie_break
    )


def order_by(
    spec: Spec, index: Float[HostOrDevice, "*B S"], worth_pulling: Bool[HostOrDevice, "*B S"]
) -> Order:
    """Order the states by falling index, within what the model allows."""
    may_rest = spec.allowed[..., 0]
    may_pull = spec.allowed[..., 1]
    return Order(_ranks_of_allowed(spec.allowed, index), may_pull & (worth_pulling | ~may_rest))


@np.errstate(invalid="ignore")
def _index_and_worth(
    spec: Spec, scores: Scores
) -> tuple[Float[HostOrDevice, "*B H S"], Bool[HostOrDevice, "*B H S"]]:
    """Return the advantage of a pull over resting, and whether a free pull would gain anything."""
    index = scores.advantages[..., 1] - scores.advantages[..., 0]
    return index, (scores.gains(spec)[..., 1] > 0) | scores.must_act[..., 0]


def order_of(spec: Spec, scores: Scores) -> Order:
    """Order the states by the scores of the first step."""
    index, worth_pulling = _index_and_worth(spec, scores)
    return order_by(spec, index[..., 0, :], worth_pulling[..., 0, :])


def levels_of(spec: Spec, scores: Scores) -> Levels:
    """Order the states at each step, and fill them as the scores' `mass` says if there is one."""
    xp = array_module(scores.advantages)
    index, worth_pulling = _index_and_worth(spec, scores)
    chance = scores.tie_shares[..., 1]
    allowed = xp.broadcast_to(spec.allowed[..., None, :, :], scores.advantages.shape)
    level = xp.ones_like(index)
    if scores.mass is not None:
        level = xp.where(chance >= (1 if xp is np else _NEARLY_ALL), 1, scores.mass[..., 1])
    # A pull that is merely due is taken no further than the plan takes it.
    beyond = worth_pulling if scores.is_due is None else worth_pulling & ~scores.is_due[..., 1]
    by_tier = xp.stack([worth_pulling, beyond], -2)
    return Levels(level, _ranks_of_allowed(allowed, index, chance), by_tier)
