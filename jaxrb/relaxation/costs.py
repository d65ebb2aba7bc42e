"""What each action loses against the LP's solution."""

import numpy as np
from jaxtyping import Float

from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit, finite_rewards
from jaxrb.relaxation.lp import Relaxation

_WORST = 1e4


def reduced_costs(bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, "*B S 2"]:
    """Costs whose long-run mean is a policy's gap to the LP, less the price of unspent budget.

    They are zero on the LP's solution, so they vary far less than the rewards. For planning and
    training, a cost is cut off at `_WORST` times the usual one, so that it hides no other.
    """
    costs = np.stack([lp.index, -lp.index], -1)
    return np.clip(costs, 0, _WORST * usual_cost(bandit, lp)[..., None, None])


def usual_cost(bandit: Bandit, lp: Relaxation) -> Float[Host, "*B"]:
    """What is at stake in a step, from the rewards that the LP earns, its price and the least index."""
    earned = (
        lp.occupancy * np.abs(finite_rewards(bandit) - np.asarray(lp.value)[..., None, None])
    ).sum((-2, -1))
    smallest = np.where(lp.index != 0, np.abs(lp.index), np.inf).min(-1)
    usual = earned + np.abs(lp.price) + np.where(smallest < np.inf, smallest, 0)
    return np.where(usual > 0, usual, 1)


def step_costs(bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, "*B S 2"]:
    """Costs whose long-run mean is minus the reward, up to a constant, for either kind of budget."""
    refund = np.asarray(lp.price)[..., None, None] * np.array([0, bandit.budget == "at-most"])
    return reduced_costs(bandit, lp) - refund
