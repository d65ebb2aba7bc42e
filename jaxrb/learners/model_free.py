"""What the Q-learners share: they pull by an index that changes at every step, or explore at random."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.learners.base import Learner, blinded
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.scores import Scores
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    State,
    all_defined,
    by_action,
)
from jaxrb.policies.random import lottery_of
from jaxrb.sampling import split, uniform


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFree(Learner):
    """The base of these learners. Their model says only which actions are allowed, and what they cost."""

    serves = ("fleet", "discount")
    needs = ("two actions", "one budget")

    def index(self, memory: PyTree) -> Float[Array, "T S"]:
        """Return what a pull is thought to gain in each state."""
        raise NotImplementedError

    def chance_of_exploring(self, budget: Budget) -> HostOrDevice:
        raise NotImplementedError

    def prepare_batch(self, bandit: Model, lp: object) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        spec = blinded(spec_of(bandit), knows_rewards=False)
        return (spec, lottery_of(spec)), all_defined(spec)

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        spec, lottery = params
        coin_key, lot_key, spend_key = split(key, 3)
        index = self.index(state.memory).ravel()
        advantages = spec.rewards + by_action(0 * index, index)
        ranking = self._ranking(spec, Scores(advantages[None]), lot_key)
        by_index = self._allocate(ranking, state, budget, spend_key).actions
        at_random = self._allocate(lottery, state, budget, spend_key).actions
        explores = uniform(coin_key).astype(index.dtype) < self.chance_of_exploring(budget)
        return Decision(jnp.where(explores, at_random, by_index), state.memory), {
            "explores": explores
        }


def best_values(q_values: Float[Array, "T S A ..."], spec: Spec) -> Float[Array, "T S ..."]:
    """Return each state's highest Q-value among the actions that are allowed."""
    cells = (spec.num_types, spec.num_states, 2, *(1,) * (q_values.ndim - 3))
    return (q_values + spec.rewards.reshape(cells)).max(2)
