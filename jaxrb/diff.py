"""Experiments that `jax.grad` goes through, under `jit` and `vmap`."""

from jaxrb.gradients.envelope import lp_occupancy, lp_value
from jaxrb.gradients.plans import evaluate, plan
from jaxrb.gradients.rollouts import gaussian, mean_field, sampled_reward
from jaxrb.gradients.whittle import whittle_index
from jaxrb.interface.earning import reward
from jaxrb.solvers.device.plan import Plan

__all__ = [
    "Plan",
    "evaluate",
    "gaussian",
    "lp_occupancy",
    "lp_value",
    "mean_field",
    "plan",
    "reward",
    "sampled_reward",
    "whittle_index",
]
