"""The mean field near the LP's optimum, where one split state absorbs the budget."""

import numpy as np
from jaxtyping import Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import Relaxation


def phi(spec: Spec, lp: Relaxation) -> Float[np.ndarray, "*B S S"]:
    """Return the paper's Phi, the linear dynamics of a deviation from mu*. One state must be split."""
    split = lp.occupancy.min(-1, keepdims=True) > 0
    effect = (split * (spec.kernel.dense[..., 1, :] - spec.kernel.dense[..., 0, :])).sum(-2)
    surplus = lp.policy - np.asarray(spec.alpha)[..., None]
    chain = chains.under_policy(spec.kernel.dense, lp.policy)
    return chain - lp.stationary[..., None, :] - surplus[..., None] * effect[..., None, :]
