"""Spend the whole budget on arms chosen uniformly: the baseline that uses no model."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, allowed_actions
from jaxrb.model.fleet import Fleet
from jaxrb.policies.fleet_random import AtRandom
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    Traits,
    all_defined,
)
from jaxrb.sampling import take_uniformly


@dataclasses.dataclass(frozen=True)
class Random(Policy):
    name = "random"
    traits = Traits(float64=False)

    def for_model(self, model: Model) -> Policy:
        return AtRandom(may_list=model.rates is None) if isinstance(model, Fleet) else self

    def prepare_batch(self, bandit: Bandit, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        return allowed_actions(bandit), all_defined(bandit)

    def step(
        self, allowed: Bool[Array, "S 2"], state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        forced = jnp.where(allowed[:, 0], 0, counts)
        spare = jnp.maximum(budget.pulls - forced.sum(), 0)
        chosen = take_uniformly(key, jnp.where(allowed.all(1), counts, 0), spare)
        return Decision.pull(counts, forced + chosen), {}


RANDOM = Random()
