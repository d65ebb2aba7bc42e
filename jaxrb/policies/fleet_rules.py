"""A fleet's lp-index, which maximises the sum of the LP's Q-values within each step's budgets."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.base import budget_sides
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.allocation.knapsack import FORBIDDEN, Items, best_shares_and_prices
from jaxrb.policies.allocation.margin import choose_at_the_margin, margin_size
from jaxrb.policies.fleet_ranks import ByRank, has_equal_costs
from jaxrb.policies.on_items import Maximising, costs_by_kind
from jaxrb.policies.protocol import (
    Policy,
    at_step,
)
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.views import FleetRelaxation

WORST_LOSS, LEAST_TIE_WEIGHT = 1e5, 1e-3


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
class ByValues(Maximising):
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


def lp_index_for(fleet: Fleet) -> Policy:
    may_list, choices = fleet.rates is None, fleet.num_actions
    if fleet.num_budgets > 1:
        return ByValues(may_list=may_list, choices=choices)
    return ByRank(may_list=may_list, choices=choices, equal_costs=has_equal_costs(fleet))
