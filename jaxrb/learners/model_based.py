"""The loop of the learners that plan: count the moves, now and then choose a model, and act by its index."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.learners.base import Learner, blinded, by_type, check_constant
from jaxrb.learners.posterior import Experience, Moves, estimated_rewards, shared_prior
from jaxrb.learners.priors import fitted_model, prior_parameters
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, with_arrays
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Observation,
    Policy,
    State,
    all_defined,
)
from jaxrb.sampling import split
from jaxrb.solvers.device.plan import Plan
from jaxrb.solvers.device.rough import rough_plan


class Memory(NamedTuple):
    """What has been seen, and the rule of the last plan. A live learner plans at every step instead."""

    seen: Experience
    rule: PyTree


class Belief(NamedTuple):
    """The model with its rewards as they are known, and the Dirichlet posterior of each row."""

    model: Model
    posterior: Moves

    @property
    def mean(self) -> Moves:
        return self.posterior / self.posterior.sum(-1, keepdims=True)

    def plan_on(self, transitions: Moves) -> tuple[Plan, Float[Array, "H T S"]]:
        """Plan as if these transitions were the truth. Also return the states' values."""
        return rough_plan(
            with_arrays(self.model, transitions=transitions.reshape(self.model.transitions.shape))
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelBased(Learner):
    """The base of these learners. Its `params` are the model, with the prior in place of its transitions."""

    # The prior is left out of comparisons, so that all priors share one compiled program.
    prior: Any = dataclasses.field(default=None, compare=False, repr=False)
    knows_rewards: bool = True
    shares: bool = True
    growth: float = 0.1
    serves = ("fleet", "horizon", "discount")

    def __post_init__(self) -> None:
        check_constant("growth", self.growth, 0, 1e6)
        if self.prior is not None:
            fitted_model(self.prior)
            object.__setattr__(self, "shares", False)  # The fit has pooled the types already.

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Plan:
        """Choose a model that the belief allows, and plan on it."""
        raise NotImplementedError

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        shape = bandit.transitions.shape
        given = (
            None if self.prior is None else prior_parameters(self.prior, bandit).reshape(shape[1:])
        )
        model = blinded(bandit, None if given is None else np.broadcast_to(given, shape))
        if not self.knows_rewards:
            model = with_arrays(model, rewards=np.where(model.rewards > -np.inf, 0, -np.inf))
        return model, all_defined(bandit)

    def belief(self, model: Model, seen: Experience) -> Belief:
        prior = (
            shared_prior(seen.moves) if self.shares else model.transitions.reshape(seen.moves.shape)
        )
        if seen.rewards is not None:
            estimate = estimated_rewards(seen).reshape(model.rewards.shape)
            model = with_arrays(model, rewards=model.rewards + estimate)
        return Belief(model, prior + seen.moves)

    def _new_rule(self, model: Model, seen: Experience, step: Integer, key: PRNGKeyArray) -> PyTree:
        plan_key, lot_key = split(key)
        return self._rule(model, self.plan(self.belief(model, seen), step, plan_key), lot_key)

    def _is_due(self, step: Integer) -> Bool[Array, ""]:
        """Say whether time has grown by `growth` since the last plan. All runs agree on that."""
        time, rate = jnp.asarray(step, float), math.log1p(self.growth)
        return jnp.floor(jnp.log1p(time) / rate) > jnp.floor(jnp.log(time) / rate)

    def init(self, params: Model, population: Array, key: PRNGKeyArray) -> State:
        moves = jnp.zeros((params.num_types, *params.transitions.shape[-3:]))
        seen, rule = Experience(moves, None if self.knows_rewards else moves[..., 0]), None
        if self.growth and not self._forms.is_live:
            shapes = jax.eval_shape(self._rule, params, blank_plan(params), key)
            rule = jax.tree.map(jnp.zeros_like, shapes)
        return Policy.init(self, None, population, key)._replace(memory=Memory(seen, rule))

    def step(
        self, params: Model, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        memory, (plan_key, spend_key) = state.memory, split(key)

        def new_rule() -> PyTree:
            return self._new_rule(params, memory.seen, budget.step, plan_key)

        if memory.rule is None:
            return Decision(self._spend(new_rule(), state, budget, spend_key), memory), {}
        rule = jax.lax.cond(self._is_due(budget.step), new_rule, lambda: memory.rule)
        return Decision(self._spend(rule, state, budget, spend_key), memory._replace(rule=rule)), {}

    def observe(self, params: Model, state: State, seen: Observation) -> Memory:
        old = state.memory.seen
        moves = old.moves + by_type(params, seen.moves).astype(old.moves.dtype)
        rewards = None if old.rewards is None else old.rewards + by_type(params, seen.rewards)
        return state.memory._replace(seen=Experience(moves, rewards))


def blank_plan(model: Model) -> Plan:
    """Return a plan of the right shapes, without the cost of tracing the planner."""
    steps = (model.horizon,) * bool(model.horizon)
    cells = jnp.zeros((*steps, *model.rewards.shape))
    return Plan(jnp.zeros(()), jnp.zeros((*steps, model.num_budgets)), cells, cells, cells)
