"""What the Q-learners share: they pull by an index that changes at every step, or explore at random."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.learners.base import Learner, blinded
from jaxrb.model.base import Model, with_arrays
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    all_defined,
    by_action,
)
from jaxrb.policies.random import RANDOM
from jaxrb.sampling import split, uniform
from jaxrb.solvers.device.plan import Plan


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFree(Learner):
    """The base of these learners. Their model says only which actions are allowed, and what they cost."""

    serves = ("fleet", "discount")

    def index(self, memory: PyTree) -> Float[Array, "T S"]:
        """Return what a pull is thought to gain in each state."""
        raise NotImplementedError

    def chance_of_exploring(self, budget: Budget) -> Any:
        raise NotImplementedError

    def for_model(self, model: Model) -> Policy:
        form: Any = super().for_model(model)
        if (model.num_actions, model.num_budgets) != (2, 1):
            raise PolicyUndefined("it needs two actions and one budget")
        return form._with_forms(exploring=RANDOM.for_model(model))

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        model = with_arrays(blinded(bandit), rewards=np.where(bandit.rewards > -np.inf, 0, -np.inf))
        assert self._forms.exploring is not None
        return (model, self._forms.exploring.prepare_batch(model, lp)[0]), all_defined(bandit)

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        (model, of_random), (coin_key, lot_key, spend_key) = params, split(key, 3)
        index = self.index(state.memory).reshape(model.rewards.shape[:-1])
        advantage, even = model.rewards + by_action(0 * index, index), jnp.ones(model.rewards.shape)
        rule = self._rule(
            model, Plan(jnp.zeros(()), jnp.zeros(1), even / 2, advantage, even), lot_key
        )
        by_index = self._spend(rule, state, budget, spend_key)
        assert self._forms.exploring is not None
        at_random = self._forms.exploring.step(
            of_random, State(state.population), budget, spend_key
        )[0].actions
        explores = uniform(coin_key).astype(index.dtype) < self.chance_of_exploring(budget)
        return Decision(jnp.where(explores, at_random, by_index), state.memory), {
            "explores": explores
        }


def best_values(q_values: Float[Array, "T S A ..."], model: Model) -> Float[Array, "T S ..."]:
    """Return each state's highest Q-value among the actions that are allowed."""
    cells = (model.num_types, model.num_states, 2, *(1,) * (q_values.ndim - 3))
    return (q_values + model.rewards.reshape(cells)).max(2)
