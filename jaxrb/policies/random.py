"""Spend the whole budget on arms chosen uniformly: the baseline that uses no model."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State
from jaxrb.sampling import take_uniformly


@dataclasses.dataclass(frozen=True)
class Random(Policy):
    name = "random"

    def step(
        self, params: None, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        return Decision.pull(counts, take_uniformly(key, counts, budget.pulls)), {}


RANDOM = Random()
