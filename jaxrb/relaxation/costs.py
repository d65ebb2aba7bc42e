"""What each action loses against the LP's solution."""

import numpy as np
from jaxtyping import Float

from jaxrb.model.bandit import Bandit
from jaxrb.relaxation.lp import Relaxation


def reduced_costs(bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, "*B S 2"]:
    """Costs whose long-run mean is a policy's gap to the LP, less the price of unspent budget.

    They are zero on the LP's solution, so they vary far less than the rewards. An infinite index
    counts as a hundred times the largest finite cost.
    """
    finite = np.abs(np.where(np.isfinite(lp.index), lp.index, 0)).max(-1)
    cap = 100 * np.maximum(finite, np.ptp(bandit.rewards, axis=(-2, -1)))[..., None, None]
    return np.clip(np.stack([lp.index, -lp.index], -1), 0, cap)


def step_costs(bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, "*B S 2"]:
    """Costs whose long-run mean is minus the reward, up to a constant, for either kind of budget."""
    refund = np.asarray(lp.price)[..., None, None] * np.array([0, bandit.budget == "at-most"])
    return reduced_costs(bandit, lp) - refund
