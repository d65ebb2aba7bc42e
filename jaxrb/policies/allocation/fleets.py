"""Maximise the sum of a fleet's scores within one step's budgets: by rank if there is one, else by prices."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.items import (
    Shortcuts,
    as_actions,
    best_rounding,
    costs_by_kind,
    items_of,
    of_items,
)
from jaxrb.policies.allocation.knapsack import demand_of, searched
from jaxrb.policies.allocation.margin import choose_at_the_margin, margin_size
from jaxrb.policies.allocation.one_budget import (
    NEVER,
    RANK_BITS,
    Ladders,
    ladders_of,
    lowest_ranks,
    shares_in_order,
    wanted_spending,
)
from jaxrb.policies.allocation.price_search import FORBIDDEN
from jaxrb.policies.allocation.scores import Scores, may_be_needed
from jaxrb.policies.allocation.vertices import Vertices, shares_at_best_vertex, vertices_of
from jaxrb.policies.protocol import Budget
from jaxrb.sampling.lanes import array_module, at_step, lookup, stored

_WORST_LOSS = 1e5
_LEAST_TIE_WEIGHT = 1e-3
_TYPICAL = 0.3  # This quantile of the losses is the typical one.


class ByRank(NamedTuple):
    """Under a single budget: each step's ladders, and the gains over resting that they come from."""

    costs: Float[HostOrDevice, "*B 1 A C"]
    ladders: Ladders
    gains: Float[HostOrDevice, "*B H A C"]

    def rank_limit(self, rungs: int) -> int:
        """Return a number above every rank."""
        return rungs

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        if population.ndim == 1 and shortcuts.equal_costs:
            return self._best_arms(population, budget, key)
        items = items_of(self.costs, population, budget)
        ladders, gains = jax.tree.map(
            lambda array: of_items(at_step(array, budget.step), population),
            (self.ladders, self.gains),
        )
        if ladders.wanted_cost is not None and items.least is None:
            wanted = wanted_spending(items, ladders) + ladders.extra_cost.max() / 2
            items = items._replace(limits=jnp.minimum(items.limits, wanted))
        shares = shares_in_order(items, ladders, self.rank_limit(math.prod(self.gains.shape[1:])))
        return as_actions(best_rounding(key, items, shares, gains, shortcuts.few_arms), population)

    def _best_arms(
        self, places: Int[Array, " N"], budget: Budget, key: PRNGKeyArray
    ) -> Int[Array, " N"]:
        """Pull the listed arms of the lowest ranks, where every pull costs the same."""
        ranks = at_step(self.ladders.rank, budget.step)[1]
        is_present = jnp.arange(len(places)) < budget.arms
        rank = stored(jnp.where(is_present, lookup(ranks, places), NEVER))
        cost = jnp.maximum(self.costs[0, 1, 0], 1e-30)
        quota = jnp.minimum(budget.pulls[0] / cost, budget.arms.astype(cost.dtype)).astype(
            places.dtype
        )
        if self.ladders.wanted_cost is not None:
            wanted_cost = lookup(at_step(self.ladders.wanted_cost, budget.step)[1], places)
            wanted = jnp.round(jnp.where(rank < NEVER, wanted_cost / cost, 0).sum())
            fewest = 0 if budget.least is None else jnp.ceil(budget.least[0] / cost)
            quota = jnp.minimum(jnp.maximum(wanted, fewest).astype(quota.dtype), quota)
        return lowest_ranks(key, rank, quota, self.rank_limit(len(ranks))).astype(places.dtype)


class ByLeadingBits(ByRank):
    """The same, where a rank is the leading bits of a price. That needs no sort."""

    def rank_limit(self, rungs: int) -> int:
        return 2**RANK_BITS - 1


def by_rank(spec: Spec, scores: Scores, is_rough: bool) -> ByRank:
    xp = array_module(scores.advantages)
    has_floor = bool(spec.budgets.has_floor.any())
    gains = scores.gains(spec)
    costs = costs_by_kind(spec)
    is_rest = np.broadcast_to(np.arange(spec.num_actions) == 0, gains.shape)
    is_kept = (gains > -np.inf) & ((gains > 0) | is_rest | has_floor | scores.must_act)
    ladders = ladders_of(
        gains.swapaxes(-2, -1) if xp is np else stored(gains.swapaxes(-2, -1)),
        costs,
        scores.tie_shares.swapaxes(-2, -1),
        None if is_rough else scores.tolerance,
        has_floor,
        None if scores.is_due is None else scores.is_due.swapaxes(-2, -1),
    )
    kept_gains = xp.where(is_kept, xp.minimum(gains, 1e20), FORBIDDEN).swapaxes(-2, -1)
    return (ByLeadingBits if is_rough else ByRank)(costs, ladders, kept_gains)


class ByPrices(NamedTuple):
    """Under several budgets: the scores as the knapsack takes them, in units of a typical loss.

    Attributes:
        costs: What each action takes of each budget.
        advantages: Each action's score less its cost at the `prices`, and less that of the best action.
        tie_weights: The logarithms of the shares in which a tie is split.
        prices: The price of one of the `units` of each budget.
        units: The mean positive cost of each budget.
        vertices: The prices among which each step's best lie, if they are few and known beforehand.
    """

    costs: Float[HostOrDevice, "*B K A C"]
    advantages: Float[HostOrDevice, "*B H A C"]
    tie_weights: Float[HostOrDevice, "*B H A C"]
    prices: Float[HostOrDevice, "*B H K"]
    units: Float[HostOrDevice, "*B K"]
    vertices: Vertices | None = None

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        items = items_of(self.costs, population, budget)
        advantages = of_items(at_step(self.advantages, budget.step), population)
        prices = at_step(self.prices, budget.step)
        count = len(items.counts)
        if population.ndim == 1 and 3 * margin_size(count, len(prices)) < count:
            return as_actions(
                choose_at_the_margin(key, items, advantages, prices, self.units), population
            )
        tie_weights = of_items(at_step(self.tie_weights, budget.step), population)
        demand = demand_of(items, advantages, tie_weights, prices, self.units)
        if self.vertices is None:
            shares = searched(items, demand).shares
        else:
            shifts, surpluses = (at_step(array, budget.step) for array in self.vertices)
            inputs = (demand, shifts, of_items(surpluses, population))
            shares = shares_at_best_vertex(*jax.lax.stop_gradient(inputs))
        charges = ((prices / self.units)[:, None, None] * items.costs).sum(0)
        gains = jnp.where(advantages > FORBIDDEN, advantages + charges, FORBIDDEN)
        return as_actions(best_rounding(key, items, shares, gains, shortcuts.few_arms), population)


def _low_quantile(
    losses: Float[HostOrDevice, "*B n"], is_counted: Bool[HostOrDevice, "*B n"]
) -> Float[HostOrDevice, "*B"]:
    """Return the typical one of the losses that are counted, or infinity if none is."""
    xp = array_module(losses)
    rising = xp.sort(xp.where(is_counted, losses, np.inf), -1)
    last = xp.maximum(is_counted.sum(-1, keepdims=True) - 1, 0)
    return xp.take_along_axis(rising, (_TYPICAL * last.astype(losses.dtype)).astype(int), -1)[
        ..., 0
    ]


def _scale(
    scores: Scores, losses: Float[HostOrDevice, "*B H C A"], prices: Float[HostOrDevice, "*B H K"]
) -> Float[HostOrDevice, "*B"]:
    """Return the unit of the search's temperature: a typical loss from not taking the best action."""
    xp = array_module(losses)
    cells = (-3, -2, -1)
    is_counted = (losses > 0) & (losses < np.inf)
    if scores.mass is not None:
        is_counted &= scores.mass.any(-1, keepdims=True)
    if scores.prices is None:  # The prices have far to go from 0, so the search must begin warm.
        typical = xp.where(is_counted, losses, 0).mean(cells)
    else:
        flat = (*losses.shape[:-3], -1)
        typical = _low_quantile(losses.reshape(flat), is_counted.reshape(flat))
    if scores.unit is not None:
        typical = xp.minimum(typical, scores.unit)
    # The scale may not be so far below the prices that float32 loses the differences.
    scale = xp.maximum(xp.where(typical < np.inf, typical, 0), 1e-3 * abs(prices).max((-2, -1)))
    return xp.where(scale > 0, scale, 1)


@np.errstate(invalid="ignore")
def by_prices(spec: Spec, scores: Scores, lists_vertices: bool) -> ByPrices:
    xp = array_module(scores.advantages)
    costs = costs_by_kind(spec)
    paying = xp.maximum((costs > 0).sum((-2, -1)), 1).astype(scores.advantages.dtype)
    mean_costs = costs.sum((-2, -1)) / paying
    units = xp.where(mean_costs > 0, mean_costs, 1)
    prices = xp.zeros((*scores.advantages.shape[:-2], spec.num_budgets))
    if scores.prices is not None:
        prices = scores.prices * units[..., None, :]
    losses = scores.advantages.max(-1, keepdims=True) - scores.advantages
    scale = _scale(scores, losses, prices)[..., None, None]
    # An action that gains nothing is ruled out, so that no tie or rounding can choose it.
    is_useful = (scores.gains(spec) > 0) | scores.must_act | may_be_needed(spec)[..., None, :, :]
    is_useful &= spec.allowed[..., None, :, :]
    advantages = xp.where(is_useful, -xp.minimum(losses / scale[..., None], _WORST_LOSS), FORBIDDEN)
    tie_weights = xp.log(scores.tie_shares + _LEAST_TIE_WEIGHT)
    advantages = advantages.swapaxes(-2, -1)
    prices = prices / scale
    vertices = None
    if array_module(advantages, costs) is np and lists_vertices:
        vertices = vertices_of(costs / units[..., None, None], advantages, prices)
    return ByPrices(costs, advantages, tie_weights.swapaxes(-2, -1), prices, units, vertices)
