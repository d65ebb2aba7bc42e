"""The policies lp-index, whittle and random for a fleet.

Each gives every item a share of each action, and `knapsack` turns the shares into whole arms. An
item is the arms in one place if there are more arms than places, and otherwise a single arm.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.base import budget_sides
from jaxrb.model.fleet import Fleet, type_labels
from jaxrb.model.form import form_of
from jaxrb.model.validation import is_traced
from jaxrb.policies.exchanges import arms_to_exchange, exchanged
from jaxrb.policies.knapsack import FORBIDDEN, Items, best_shares_and_prices, whole_actions
from jaxrb.policies.margin import choose_at_the_margin, margin_size
from jaxrb.policies.one_budget import (
    NEVER,
    RANK_BITS,
    Ladders,
    ladders_of,
    lowest_ranks,
    shares_in_order,
)
from jaxrb.policies.protocol import (
    MAX_LISTED_ARMS,
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    Traits,
    all_defined,
    at_step,
)
from jaxrb.relaxation.indices import INDEXABLE, whittle_of_types
from jaxrb.relaxation.solution import Solution
from jaxrb.relaxation.views import FleetRelaxation
from jaxrb.sampling import split, uniform
from jaxrb.sampling.lanes import array_module, lookup, stored
from jaxrb.sampling.selection import count_marked

WORST_LOSS, LEAST_TIE_WEIGHT = 1e5, 1e-3
_SAME_PRICE = 1e-9  # Rungs whose prices agree to this share tie.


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


class ScaledQValues(NamedTuple):
    """The LP's solution as the knapsack takes it, in units of a typical reduced cost.

    Attributes:
        advantages: Each action's Q-value less its cost at the LP's prices, and less that of the
            best action.
        tie_weights: The logarithms of the shares in which the LP splits a tie.
        prices: The price of one of the `units` of each budget.
        units: The mean positive cost of each budget.
    """

    advantages: Float[Any, "*B H A C"]
    tie_weights: Float[Any, "*B H A C"]
    prices: Float[Any, "*B H K"]
    units: Float[Any, "*B K"]

    def gains(
        self, items: Items, advantages: Float[Array, "A I"], step: Integer
    ) -> Float[Array, "A I"]:
        """Add the prices back to the advantages, to give what each action is worth if it is free."""
        prices = at_step(self.prices, step) / self.units
        return jnp.where(
            advantages > FORBIDDEN,
            advantages + (prices[:, None, None] * items.costs).sum(0),
            FORBIDDEN,
        )


def _typical_reduced_cost(reduced_costs: np.ndarray, mass: np.ndarray) -> float:
    """Return a low quantile of the positive reduced costs in the places that the LP visits."""
    counts = (reduced_costs > 0) & (reduced_costs < np.inf) & mass.any(-1, keepdims=True)
    return (
        float(np.quantile(reduced_costs[counts], 0.3, method="lower")) if counts.any() else np.inf
    )


def may_be_needed(fleet: Any, costs: Float[Any, "*B C A K"]) -> Any:
    """Mark the actions that may be chosen though they gain nothing: resting, and whatever counts
    towards a floor.
    """
    towards_a_floor = (costs[..., np.flatnonzero(budget_sides(fleet)[1])] > 0).any(-1)
    return towards_a_floor | np.broadcast_to(np.arange(costs.shape[-2]) == 0, costs.shape[:-1])


def scaled_q_values(fleet: Fleet, solution: Solution) -> ScaledQValues:
    costs, cells = solution.budgets.costs, (1, 2)
    mean_costs = costs.sum(cells) / np.maximum((costs > 0).sum(cells), 1)
    units = np.where(mean_costs > 0, mean_costs, 1)
    prices = solution.prices * units[:, None]
    typical = list(map(_typical_reduced_cost, solution.reduced_costs, solution.mass))
    # The scale may not be so far below the prices that float32 loses the differences.
    scale = np.maximum(np.minimum(typical, solution.reward_scale), 1e-3 * abs(prices).max((1, 2)))
    scale = scale[:, None, None]
    advantages = -np.minimum(solution.reduced_costs / scale[..., None], WORST_LOSS)
    advantages = np.where(form_of(fleet).rewards[:, None] > -np.inf, advantages, FORBIDDEN)
    tie_weights = np.log(solution.policy + LEAST_TIE_WEIGHT)
    return ScaledQValues(
        advantages.swapaxes(2, 3), tie_weights.swapaxes(2, 3), prices / scale, units
    )


@dataclasses.dataclass(frozen=True)
class _Maximising(OnItems):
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


@dataclasses.dataclass(frozen=True)
class ByValues(_Maximising):
    """Maximise the sum of the LP's Q-values within this step's budgets, of which there are several."""

    name = "lp-index"

    def prepare_batch(
        self, bandit: Fleet, lp: FleetRelaxation
    ) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        solution = lp.solution
        values = scaled_q_values(bandit, solution)
        # An action that gains nothing is ruled out, so that no tie or rounding can choose it.
        useful = (solution.gains > 0) | may_be_needed(bandit, solution.budgets.costs)[:, None]
        values = values._replace(
            advantages=np.where(useful.swapaxes(2, 3), values.advantages, FORBIDDEN)
        )
        return (costs_by_kind(bandit), values), lp.status

    def choose(
        self, own: ScaledQValues, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        advantages, prices = of_items(at_step(own.advantages, step)), at_step(own.prices, step)
        if self.listed and 3 * margin_size(len(items.counts), len(prices)) < len(items.counts):
            return choose_at_the_margin(key, items, advantages, prices, own.units)
        tie_weights = of_items(at_step(own.tie_weights, step))
        shares, _ = best_shares_and_prices(items, advantages, tie_weights, prices, own.units)
        return self.rounded(key, items, shares, own.gains(items, advantages, step))


class Ranked(NamedTuple):
    """Each step's ladders under a single budget, and the gains over resting that they come from."""

    ladders: Ladders
    gains: Float[Any, "*B H A C"]


def ranked(
    gains: Float[Any, "*B H A C"],
    costs: Float[Any, "*B 1 A C"],
    policy: Float[Any, "*B H A C"],
    fleet: Any,
    tolerance: float | None = _SAME_PRICE,
) -> Ranked:
    xp, has_floor = array_module(gains, costs), bool(budget_sides(fleet)[1].any())
    is_rest = xp.broadcast_to(np.arange(gains.shape[-2])[:, None] == 0, gains.shape)
    is_kept = (gains > -np.inf) & (
        (gains > 0) | is_rest | has_floor | (gains[..., :1, :] == -np.inf)
    )
    return Ranked(
        ladders_of(gains, costs, policy, tolerance, has_floor),
        xp.where(is_kept, xp.minimum(gains, 1e20), FORBIDDEN),
    )


def has_equal_costs(fleet: Fleet) -> bool:
    """Say whether a fleet is known to have one action besides resting, which costs the same everywhere."""
    if fleet.costs.shape[-2:] != (2, 1) or is_traced(fleet.costs):
        return False
    return not np.ptp(np.asarray(fleet.costs)[..., 1, 0], axis=(-2, -1)).any()


@dataclasses.dataclass(frozen=True)
class ByRank(_Maximising):
    """Maximise the sum of the LP's Q-values within a single budget, by gain for a unit of cost."""

    equal_costs: bool = False
    by_bits: bool = False  # Whether the ranks are the prices' leading bits, as a learner's are.
    name = "lp-index"

    def _ranks(self, rungs: int) -> int:
        """Return a number above every rank."""
        return 2**RANK_BITS - 1 if self.by_bits else rungs

    @property
    def may_fall_short(self) -> bool:  # type: ignore[override]
        return not self.equal_costs

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        sized: Any = super().for_size(arms, states, real)
        return dataclasses.replace(sized, few=0) if self.equal_costs else sized

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        costs, solution = costs_by_kind(bandit), lp.solution
        return (
            costs,
            ranked(
                solution.choice_values.swapaxes(2, 3), costs, solution.policy.swapaxes(2, 3), bandit
            ),
        ), lp.status

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        if not (self.listed and self.equal_costs):
            return super().step(params, state, budget, key)
        (costs, own, *_), places = params, state.population
        ranks = at_step(own.ladders.rank, budget.step)[1]
        rank = stored(
            jnp.where(jnp.arange(len(places)) < budget.arms, lookup(ranks, places), NEVER)
        )
        cost, arms = jnp.maximum(costs.max(), 1e-30), budget.arms.astype(costs.dtype)
        quota = jnp.minimum(budget.pulls[0] / cost, arms).astype(places.dtype)
        if budget.least is not None:
            is_wanted = (rank < NEVER) & (
                lookup(at_step(own.ladders.wanted_cost, budget.step)[1], places) > 0
            )
            fewest = jnp.ceil(budget.least[0] / cost).astype(quota.dtype)
            quota = jnp.minimum(jnp.maximum(count_marked(is_wanted), fewest), quota)
        return Decision(
            lowest_ranks(key, rank, quota, self._ranks(len(ranks))).astype(places.dtype)
        ), {}

    def choose(
        self, own: Ranked, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        ladders, gains = jax.tree.map(lambda array: of_items(at_step(array, step)), own)
        shares = shares_in_order(items, ladders, self._ranks(math.prod(own.gains.shape[1:])))
        return self.rounded(key, items, shares, gains)


@dataclasses.dataclass(frozen=True)
class ByWhittle(ByRank):
    """Pull in order of Whittle index for a unit of cost, while that index is positive or a floor demands.

    Its `params` end with those indices, for the reasons that `explain` gives.
    """

    name = "whittle"
    may_fall_short = False  # It is an order, and aims at no optimum.

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        sized: Any = super().for_size(arms, states, real)
        return dataclasses.replace(sized, few=0)

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        found, status = whittle_of_types(bandit), all_defined(bandit)
        for i, t in np.argwhere(found.status != INDEXABLE)[::-1]:
            status[i] = f"no Whittle index: type {type_labels(bandit)[t]!r} is {found.status[i, t]}"
        index, costs = (
            np.clip(np.nan_to_num(found.index), -1e20, 1e20).reshape(len(status), 1, 1, -1),
            costs_by_kind(bandit),
        )
        gains = np.where(
            form_of(bandit).rewards.swapaxes(1, 2)[:, None] > -np.inf, index * costs, -np.inf
        )
        return (
            costs,
            ranked(gains, costs, np.full(gains.shape, 0.5), bandit),
            index[:, 0, 0],
        ), status


def lp_index_for(fleet: Fleet) -> Policy:
    may_list, choices = fleet.rates is None, fleet.num_actions
    if fleet.num_budgets > 1:
        return ByValues(may_list=may_list, choices=choices)
    return ByRank(may_list=may_list, choices=choices, equal_costs=has_equal_costs(fleet))


@dataclasses.dataclass(frozen=True)
class AtRandom(OnItems):
    """Every arm has the same chance of some action but 0, as high as the tightest budget allows."""

    name = "random"

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        return (
            costs_by_kind(bandit),
            form_of(bandit).rewards.swapaxes(1, 2) > -np.inf,
        ), all_defined(bandit)

    def choose(
        self, own: PyTree, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        (rounding_key, lot_key), allowed = split(key), of_items(own)
        acting = (jnp.arange(len(allowed)) > 0)[:, None]
        options = (allowed & acting).astype(items.costs.dtype)
        shares = options / jnp.maximum(options.sum(0, keepdims=True), 1)
        asked = items.spent(shares * items.counts.astype(shares.dtype)[None])
        shares *= jnp.minimum(jnp.where(asked > 0, items.limits / asked, 1).min(), 1)
        shares = jnp.where(acting, shares, 1 - shares.sum(0, keepdims=True))
        if items.least is not None:  # The prices tilt those chances as little as the budgets allow.
            units = jnp.maximum(items.costs.max((1, 2)), 1e-30)
            indifferent = jnp.where(allowed, 0 * shares, FORBIDDEN)
            shares, _ = best_shares_and_prices(
                items, indifferent, jnp.log(shares + 1e-6), 0 * units, units
            )
        lots = jnp.where(acting, uniform(lot_key, items.counts.shape).astype(shares.dtype)[None], 0)
        return whole_actions(
            rounding_key, items, shares, jnp.where(allowed, lots, FORBIDDEN), filling=False
        )
