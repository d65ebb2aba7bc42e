"""Less variance, from the LP's reduced costs.

In the long run an action's reward plus its reduced cost averages to the LP's value, whatever the
policy. Their difference is noise that the reward shares, and a regression takes it out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.model.base import Model, finite_rewards
from jaxrb.model.form import by_place
from jaxrb.relaxation.costs import Stakes

# If the control's mean is this many standard errors from zero, the run has not mixed.
_UNMIXED = 5.0


class Control(NamedTuple):
    values: Float[np.ndarray, "B C A"]  # with a long-run mean of zero
    rare_loss: Float[np.ndarray, " B"]  # the usual cost of overruling an arm

    def floor(self, arms: int, steps: Int[np.ndarray, " B"]) -> Float[np.ndarray, " B"]:
        """What three steps of shortage would cost: no run can rule out so few (the rule of three)."""
        return 3 * self.rare_loss / np.sqrt(arms) / steps


def control_of(model: Model, stakes: Stakes, value: Float[np.ndarray, " B"]) -> Control:
    rewards = by_place(model, finite_rewards(model))
    losses, prices, budgets = stakes.losses[:, 0], stakes.prices[:, 0], stakes.budgets[:, 0]
    unspent = (prices * budgets).sum(-1)[:, None, None] - stakes.charges[:, 0]
    values = rewards + losses + (model.budget == "at-most") * unspent - value[:, None, None]
    overruled = np.where(losses < np.inf, losses, 0).max(-1) * stakes.occupancy[:, 0].sum(-1)
    return Control(values, overruled.sum(-1) + (abs(prices) * stakes.costs.max((1, 2))).sum(-1))


@np.errstate(all="ignore")
def regress(
    means: Float[np.ndarray, "*cells n"], controls: Float[np.ndarray, "*cells n"]
) -> tuple[Float[np.ndarray, "*cells"], Float[np.ndarray, "*cells"]]:
    """The coefficient of the control, and the 95% half-width with it. NaN where it cannot be used."""
    count, centre = means.shape[-1], controls.mean(-1)
    x, y = controls - centre[..., None], means - means.mean(-1, keepdims=True)
    spread = (x * x).sum(-1)
    slope = (x * y).sum(-1) / spread
    variance = ((y - slope[..., None] * x) ** 2).sum(-1) / (count - 2)
    width = special.stdtrit(count - 2, 0.975) * np.sqrt(variance * (1 / count + centre**2 / spread))
    usable = np.isfinite(width) & (centre**2 * count * (count - 1) < _UNMIXED**2 * spread)
    return np.where(usable, slope, np.nan), np.where(usable, width, np.nan)
