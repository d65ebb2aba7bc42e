"""Share a fleet's arms among the actions by a softmax, at prices that a fixed number of steps finds.

The search never waits for the host, and the shares have first derivatives in the scores.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrb.model.budgets import Budgets
from jaxrb.policies.allocation.items import (
    Shortcuts,
    as_actions,
    best_rounding,
    items_of,
    mass_of,
    of_items,
)
from jaxrb.policies.allocation.price_search import COLD, FORBIDDEN, Demand, search_prices
from jaxrb.policies.protocol import Budget
from jaxrb.sampling.folds import fold_sum
from jaxrb.solvers.device.receding import StepBudgets, shifted, softmax

# From crowded states of random fleets, more steps than these changed nothing.
_STEPS = 20
_NEGLIGIBLE = 1e-5


def amounts_of(budgets: Budgets, budget: Budget) -> Float[Array, " K"]:
    """Return today's amount of each budget for each arm: its ceiling, or else its floor."""
    amounts = jnp.atleast_1d(budget.pulls).astype(float)
    if budget.least is not None:
        amounts = jnp.where(budgets.has_ceiling, amounts, budget.least)
    return amounts / budget.arms.astype(float)


def step_budgets(
    budgets: Budgets, amounts: Float[Array, "H K"], prices: Float[Array, "H K"]
) -> StepBudgets:
    """Bound the shifts of some steps' prices. The amounts are counted in each budget's largest cost."""
    lowest, highest = (
        jnp.broadcast_to(jnp.asarray(side, prices.dtype), prices.shape)
        for side in budgets.price_range
    )
    return StepBudgets(amounts, lowest - prices, highest - prices)


class BySoftPrices(NamedTuple):
    """The arms take the actions in proportion to exp(gain - charge), at prices that keep the budgets.

    Attributes:
        budgets: The model's budgets.
        gains: What each action is worth if it is free. It is -inf where the action is ruled out.
        prices: A guess at the price of each budget's largest cost.
    """

    budgets: Budgets
    gains: Float[Array, "C A"]
    prices: Float[Array, " K"]

    def shares(self, mass: Float[Array, " C"], amounts: Float[Array, " K"]) -> Float[Array, "A C"]:
        """Return the share of each place's arms that takes each action, given each place's `mass`."""
        costs = self.budgets.costs.T / self.budgets.units[:, None, None]
        advantages = jnp.maximum(self.gains.T, FORBIDDEN)
        advantages -= fold_sum(self.prices[:, None, None] * costs)
        today = step_budgets(self.budgets, (amounts / self.budgets.units)[None], self.prices[None])

        # The search's coldest temperature is a unit of the scores.
        lowest, highest = (COLD * side[0] for side in (today.lowest, today.highest))
        scaled = jnp.where(-jnp.inf < self.gains.T, COLD * advantages, FORBIDDEN)
        demand = Demand(mass, costs, scaled, 0.0, today.amounts[0], lowest, highest)
        shares, shift, temperature = search_prices(
            jax.lax.stop_gradient(demand), _NEGLIGIBLE, COLD, _STEPS
        )
        temperature /= COLD

        def shares_at(shift: Array) -> Array:
            return softmax(advantages - fold_sum(shift[:, None, None] * costs), temperature)[0]

        # One more Newton step from the answer has the derivative of the implicit function.
        centred = costs - fold_sum(shares[None] * costs, 1)[:, None]
        weighted = centred * (shares * jax.lax.stop_gradient(mass)[None])[None]
        curvature = fold_sum(weighted[:, None] * centred[None], 2).sum(2)
        spent = (fold_sum(shares_at(shift / COLD)[None] * costs, 1) * mass[None]).sum(1)
        shifts, _ = shifted(
            shift[None] / COLD, today, today.amounts - spent[None], curvature, temperature
        )
        return shares_at(shifts[0])

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        mass = mass_of(population, budget.arms, len(self.gains))
        shares = of_items(self.shares(mass, amounts_of(self.budgets, budget)), population)
        gains = of_items(jnp.maximum(self.gains.T, FORBIDDEN), population)
        items = items_of(self.budgets.costs.T, population, budget)
        return as_actions(best_rounding(key, items, shares, gains, shortcuts.few_arms), population)
