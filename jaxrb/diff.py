"""Experiments that `jax.grad` goes through, under `jit` and `vmap`."""

from jaxrb.learning.envelope import lp_occupancy, lp_value
from jaxrb.learning.rollouts import gaussian, mean_field, sampled_reward
from jaxrb.learning.whittle import whittle_index

__all__ = ["gaussian", "lp_occupancy", "lp_value", "mean_field", "sampled_reward", "whittle_index"]
