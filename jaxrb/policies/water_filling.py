"""lp-index with a horizon or a discount, which has an index for each step and fills ties as the LP
does.

Several states can have index zero at once, and then no fixed order is asymptotically optimal (Gast,
Gaujal and Yan, "LP-based policies for restless bandits").
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.base import Model
from jaxrb.model.records import stored
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits, at_step
from jaxrb.sampling import take_lowest


class Levels(NamedTuple):
    """Each state's arms are in two tiers. Those up to its level come first, and then the others."""

    level: Float[Any, "*B H S"]  # The level is a share of all the arms.
    rank: Int[Any, "*B H 2 S"]
    worth_pulling: Bool[Any, "*B H S"]  # An at-most budget leaves the other states at rest.


@dataclasses.dataclass(frozen=True)
class WaterFilling(Policy):
    name = "lp-index"
    traits = Traits(float64=False)

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[Levels, Shaped[np.ndarray, " B"]]:
        plan = stored(lp)
        always = (plan.index > 0) | (plan.policy == 1)
        level = np.where(always, 1, np.where(plan.index == 0, plan.occupancy[..., 1], 0))
        gains = lp.solution.gains[..., 1] > 0
        order = np.lexsort((-plan.policy, -plan.index))
        rank = np.argsort(order)[..., None, :] + bandit.num_states * np.arange(2)[:, None]
        return Levels(level, rank, gains), lp.status

    def step(
        self, params: Levels, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        level, rank, worth_pulling = (at_step(x, budget.step) for x in params)
        first = jnp.minimum(
            counts, jnp.round(level * budget.arms.astype(level.dtype)).astype(counts.dtype)
        )
        eligible = budget.exact | worth_pulling
        tiers = jnp.where(eligible[None], jnp.stack([first, counts - first]), 0)
        return Decision.pull(counts, take_lowest(tiers, rank, budget.pulls).sum(0)), {}
