"""The loop of the learners that plan: count the moves, now and then choose a model, and act by its index."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.learners.base import Learner, blinded, check_constant
from jaxrb.learners.posterior import Experience, Moves, estimated_rewards, shared_prior
from jaxrb.learners.priors import fitted_model, prior_parameters
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, spec_of
from jaxrb.model.kernel import Kernel
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.ranking import Ranking
from jaxrb.policies.allocation.scores import Scores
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
from jaxrb.solvers.device.rough import rough_plan


class Memory(NamedTuple):
    """What has been seen, and the rule of the last plan. A live learner plans at every step instead."""

    seen: Experience
    rule: PyTree


class Belief(NamedTuple):
    """The model with its rewards as they are known, and the Dirichlet posterior of each row."""

    spec: Spec
    posterior: Moves

    @property
    def mean(self) -> Moves:
        return self.posterior / self.posterior.sum(-1, keepdims=True)

    def plan_on(self, transitions: Moves) -> tuple[Scores, Float[Array, "H T S"]]:
        """Score the actions as if these transitions were the truth. Also return the states' values."""
        kernel = Kernel(transitions.reshape(self.spec.kernel.dense.shape))
        plan = rough_plan(self.spec.replace(kernel=kernel))
        return Scores(plan.advantages, plan.prices), plan.values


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

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Scores:
        """Choose a model that the belief allows, and plan on it."""
        raise NotImplementedError

    def prepare_batch(self, bandit: Model, lp: object) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        spec = spec_of(bandit)
        prior = None if self.prior is None else prior_parameters(self.prior, spec)
        return blinded(spec, self.knows_rewards, prior), all_defined(spec)

    def belief(self, spec: Spec, seen: Experience) -> Belief:
        prior = shared_prior(seen.moves) if self.shares else spec.kernel.by_arm
        if seen.rewards is not None:
            estimate = estimated_rewards(seen).reshape(spec.rewards.shape)
            spec = spec.replace(rewards=spec.rewards + estimate)
        return Belief(spec, prior + seen.moves)

    def _new_rule(self, spec: Spec, seen: Experience, step: Integer, key: PRNGKeyArray) -> Ranking:
        plan_key, lot_key = split(key)
        return self._ranking(spec, self.plan(self.belief(spec, seen), step, plan_key), lot_key)

    def _is_due(self, step: Integer) -> Bool[Array, ""]:
        """Say whether time has grown by `growth` since the last plan. All runs agree on that."""
        time = jnp.asarray(step, float)
        rate = math.log1p(self.growth)
        return jnp.floor(jnp.log1p(time) / rate) > jnp.floor(jnp.log(time) / rate)

    def init(self, params: Spec, population: Array, key: PRNGKeyArray) -> State:
        moves = jnp.zeros(params.kernel.by_arm.shape)
        seen = Experience(moves, None if self.knows_rewards else moves[..., 0])
        rule = None
        if self.growth and not self._is_live:
            shapes = jax.eval_shape(self._ranking, params, blank_scores(params), key)
            rule = jax.tree.map(jnp.zeros_like, shapes)
        return Policy.init(self, None, population, key)._replace(memory=Memory(seen, rule))

    def step(
        self, params: Spec, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        memory = state.memory
        plan_key, spend_key = split(key)

        def new_rule() -> PyTree:
            return self._new_rule(params, memory.seen, budget.step, plan_key)

        if memory.rule is None:
            return self._allocate(new_rule(), state, budget, spend_key), {}
        rule = jax.lax.cond(self._is_due(budget.step), new_rule, lambda: memory.rule)
        return self._allocate(
            rule, state._replace(memory=memory._replace(rule=rule)), budget, spend_key
        ), {}

    def observe(self, params: Spec, state: State, seen: Observation) -> Memory:
        old = state.memory.seen
        moves = old.moves + params.by_type(seen.moves).astype(old.moves.dtype)
        rewards = None if old.rewards is None else old.rewards + params.by_type(seen.rewards)
        return state.memory._replace(seen=Experience(moves, rewards))


def blank_scores(spec: Spec) -> Scores:
    """Return scores in the shapes of a plan's, without the cost of tracing the planner."""
    steps = spec.objective.horizon or 1
    return Scores(jnp.zeros((steps, *spec.rewards.shape)), jnp.zeros((steps, spec.num_budgets)))
