"""Reduce the variance of a long-run average with the LP's reduced costs.

Under any policy, an action's reward plus its reduced cost averages to the LP's value in the long run.
The difference is noise that the reward shares, and a regression takes that noise out.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.solvers.answers.solution import Solution

# If the control's mean is this many standard errors from zero, the run has not mixed.
_UNMIXED = 5.0


class Control(NamedTuple):
    """A control variate.

    Attributes:
        values: Its value in each place and under each action. Their long-run mean is zero.
        rare_loss: What it usually costs to deny an arm its best action.
    """

    values: Float[np.ndarray, "B ... C A"]
    rare_loss: Float[np.ndarray, " B"]

    def floor(self, arms: int, steps: Int[np.ndarray, " B"]) -> Float[np.ndarray, " B"]:
        """Return what three steps of shortage would cost, since no run can rule out so few events."""
        return 3 * self.rare_loss / np.sqrt(arms) / steps


def control_of(solution: Solution) -> Control:
    """Build the control variate of a flat batch with a long-run average."""
    reduced_costs = solution.reduced_costs[:, 0]
    prices = solution.prices[:, 0]
    budgets = solution.budgets
    optional_prices = np.where(budgets.is_exact, 0, prices)[:, None]
    price_of_budgets = (optional_prices * budgets.amounts).sum(-1)[..., None]
    price_of_unspent = price_of_budgets - budgets.charges(optional_prices)[:, 0]
    values = solution.rewards + reduced_costs + price_of_unspent - solution.value[:, None, None]
    worst_allowed = np.where(reduced_costs < np.inf, reduced_costs, 0).max(-1)
    overruling = (worst_allowed * solution.mass[:, 0].sum(-1)).sum(-1)
    return Control(values, overruling + (abs(prices) * budgets.costs.max((1, 2))).sum(-1))


@np.errstate(all="ignore")
def regress(
    means: Float[np.ndarray, "*cells n"], controls: Float[np.ndarray, "*cells n"]
) -> tuple[Float[np.ndarray, "*cells"], Float[np.ndarray, "*cells"]]:
    """Return the coefficient of the control and the 95% half-width with it, or NaN if it cannot be used."""
    count = means.shape[-1]
    centre = controls.mean(-1)
    x = controls - centre[..., None]
    y = means - means.mean(-1, keepdims=True)
    spread = (x * x).sum(-1)
    slope = (x * y).sum(-1) / spread
    variance = ((y - slope[..., None] * x) ** 2).sum(-1) / (count - 2)
    width = scipy.special.stdtrit(count - 2, 0.975) * np.sqrt(
        variance * (1 / count + centre**2 / spread)
    )
    usable = np.isfinite(width) & (centre**2 * count * (count - 1) < _UNMIXED**2 * spread)
    return np.where(usable, slope, np.nan), np.where(usable, width, np.nan)
