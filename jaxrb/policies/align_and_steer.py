"""Align and steer (Yan, 2024).

The largest part of the population that is a multiple of mu* takes the LP's actions, and so stays one.
The rest is steered towards mu*, with its share of the budget.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model
from jaxrb.policies.allocation.rectification import round_to_budget
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits
from jaxrb.solvers.lp import Relaxation, completed_policy


class Steering(NamedTuple):
    """The LP's distribution and policy, and the share of each state's unaligned arms to pull."""

    stationary: Float[HostOrDevice, "*B S"]
    pull: Float[HostOrDevice, "*B S"]
    steering: Float[HostOrDevice, "*B S"]


@dataclasses.dataclass(frozen=True)
class AlignAndSteer(Policy):
    """Steers by the optimal single-armed policy or, if `linear`, by pulling every state alike."""

    linear: bool = dataclasses.field(default=False, compare=False)
    serves = ()
    traits = Traits(float64=False)

    @property
    def name(self) -> str:
        return "align-and-steer" + ("-linear" if self.linear else "")

    def prepare_batch(
        self, bandit: Model, lp: Relaxation
    ) -> tuple[Steering, Shaped[np.ndarray, " B"]]:
        evenly = np.broadcast_to(lp.occupancy[..., 1].sum(-1, keepdims=True), lp.policy.shape)
        return Steering(
            lp.stationary, lp.policy, evenly if self.linear else completed_policy(lp)
        ), lp.status

    def step(
        self, params: Steering, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        mu = params.stationary
        present = counts.astype(mu.dtype)
        size = jnp.where(mu > 0, present / mu, jnp.inf).min()
        aligned = size * mu
        rest = jnp.maximum(present - aligned, 0)

        eager = rest * params.steering
        reluctant = rest * (1 - params.steering)
        left = budget.pulls.astype(mu.dtype) - (aligned * params.pull).sum()
        wanted = jnp.clip(left / jnp.maximum(eager.sum(), 1e-9), 0, 1)
        unwanted = jnp.where(
            budget.exact,
            jnp.clip((left - eager.sum()) / jnp.maximum(reluctant.sum(), 1e-9), 0, 1),
            0,
        )
        pulls = round_to_budget(
            key, aligned * params.pull + wanted * eager + unwanted * reluctant, counts, budget
        )
        return Decision.pull(counts, pulls), {"aligned": size / budget.arms.astype(mu.dtype)}


ALIGN_AND_STEER = AlignAndSteer()
ALIGN_AND_STEER_LINEAR = AlignAndSteer(linear=True)
