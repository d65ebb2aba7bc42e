"""The mean field near the LP's optimum, where one split state absorbs the budget."""

import numpy as np
from jaxtyping import Float

from jaxrb.model.bandit import Bandit
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import Relaxation


def phi(bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, "*B S S"]:
    """Return the paper's Phi, the linear dynamics of a deviation from mu*. One state must be split."""
    split = lp.occupancy.min(-1, keepdims=True) > 0
    effect = (split * (bandit.transitions[..., 1, :] - bandit.transitions[..., 0, :])).sum(-2)
    surplus = lp.policy - np.asarray(bandit.alpha)[..., None]
    chain = chains.under_policy(bandit.transitions, lp.policy)
    return chain - lp.stationary[..., None, :] - surplus[..., None] * effect[..., None, :]
