"""Experiments that `jax.grad` goes through, under `jit` and `vmap`."""

from jaxrb.gradients.envelope import lp_occupancy, lp_value
from jaxrb.gradients.rollouts import gaussian, mean_field, sampled_reward
from jaxrb.gradients.whittle import whittle_index

__all__ = ["gaussian", "lp_occupancy", "lp_value", "mean_field", "sampled_reward", "whittle_index"]
