"""Less variance, from the LP's reduced costs.

In the long run an action's reward plus its reduced cost averages to the LP's value, whatever the
policy. Their difference is noise that the reward shares, and a regression takes it out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.model.bandit import Bandit, finite_rewards
from jaxrb.relaxation.lp import Relaxation

# If the control's mean is this many standard errors from zero, the run has not mixed.
_UNMIXED = 5.0


class Control(NamedTuple):
    values: Float[np.ndarray, "B C A"]  # with a long-run mean of zero
    rare_loss: Float[np.ndarray, " B"]  # the usual cost of overruling an arm

    def floor(self, arms: Sequence[int], steps: Int[np.ndarray, "B A"]) -> Float[np.ndarray, "B A"]:
        """What three steps of shortage would cost: no run can rule out so few (the rule of three)."""
        return 3 * self.rare_loss[:, None] / np.sqrt(arms) / steps


def control_of(bandit: Bandit, lp: Relaxation) -> Control:
    costs = np.maximum(np.stack([lp.index, -lp.index], -1), 0)
    unspent = (bandit.budget == "at-most") * lp.price[:, None] * (bandit.alpha[:, None] - [0, 1])
    values = finite_rewards(bandit) + costs + unspent[:, None] - lp.value[:, None, None]
    sizes = np.where(np.isfinite(lp.index), np.abs(lp.index), 0)
    return Control(values, (lp.stationary * sizes).sum(-1) + np.abs(lp.price))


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
