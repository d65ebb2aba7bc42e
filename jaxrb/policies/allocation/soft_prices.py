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
from jaxrb.policies.allocation.knapsack import FORBIDDEN
from jaxrb.policies.protocol import Budget
from jaxrb.sampling.folds import fold_sum
from jaxrb.sampling.lanes import stored
from jaxrb.solvers.device.receding import StepBudgets, cooling, shifted, softmax

# These are in the units of the scores. The search begins hot so that the prices can go far.
_TEMPERATURES = (*cooling(250, 1, 10), 1.0)


def amounts_of(budgets: Budgets, budget: Budget) -> Float[Array, " K"]:
    """Return today's amount of each budget for each arm: its ceiling, or else its floor."""
    amounts = jnp.atleast_1d(budget.pulls).astype(float)
    if budget.least is not None:
        amounts = jnp.where(budgets.has_ceiling, amounts, budget.least)
    return amounts / budget.arms.astype(float)


def step_budgets(
    budgets: Budgets, amounts: Float[Array, "H K"], prices: Float[Array, "H K"]
) -> StepBudgets:
    """Count some steps' amounts in each budget's largest cost, and bound the shifts of their prices."""
    lowest, highest = (jnp.asarray(side, prices.dtype)[None] for side in budgets.price_range)
    return StepBudgets(amounts / budgets.units[None], lowest - prices, highest - prices)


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
        today = step_budgets(self.budgets, amounts[None], self.prices[None])

        def shares_at(shifts: Array, temperature: Array | float) -> Array:
            charges = fold_sum(shifts[0, :, None, None] * costs)
            return softmax(advantages - charges, temperature)[0]

        def improve(shifts: Array, temperature: Array | float) -> tuple[Array, None]:
            shares = stored(shares_at(shifts, temperature))
            mean_costs = fold_sum(shares[None] * costs, 1)
            centred = costs - mean_costs[:, None]
            weighted = centred * (shares * mass[None])[None]
            curvature = fold_sum(weighted[:, None] * centred[None], 2).sum(2)
            unspent = today.amounts - (mean_costs * mass[None]).sum(1)[None]
            curvature = jax.lax.stop_gradient(curvature)
            return shifted(shifts, today, unspent, curvature, temperature)[0], None

        shifts, _ = jax.lax.scan(improve, 0 * today.amounts, jnp.array(_TEMPERATURES, mass.dtype))
        # One more Newton step from the answer has the derivative of the implicit function.
        shifts, _ = improve(jax.lax.stop_gradient(shifts), 1.0)
        return shares_at(shifts, 1.0)

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        mass = mass_of(population, budget.arms, len(self.gains))
        shares = of_items(self.shares(mass, amounts_of(self.budgets, budget)), population)
        gains = of_items(jnp.maximum(self.gains.T, FORBIDDEN), population)
        items = items_of(self.budgets.costs.T, population, budget)
        return as_actions(best_rounding(key, items, shares, gains, shortcuts.few_arms), population)
