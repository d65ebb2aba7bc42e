"""Q-learning of Whittle indices on two time scales (Avrachenkov and Borkar, 2022)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.learners.base import check_constant
from jaxrb.learners.model_free import ModelFree, best_values
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import Budget, Observation, Policy, State


class Tables(NamedTuple):
    """For each type and each reference state k, on the last axis: a Q-table, and the subsidy for resting."""

    q_values: Float[Array, "T S 2 S"]
    subsidies: Float[Array, "T S"]
    visits: Float[Array, "T S 2"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class QWI(ModelFree):
    """The learner "qwi", whose subsidies approach the Whittle indices, and which pulls by them.

    For each reference state k it runs relative Q-learning under a subsidy for resting. More slowly, that
    subsidy moves by Q(k, 1) - Q(k, 0), until the two actions are equally good in state k. A Q-value that has
    been updated at n steps moves by the share (n + 1)^-`fast`. The subsidy's step is
    `gain` (m + 1)^-`slow`, where m counts the updates of the rarer action in state k, and it is taken
    when that action is updated. The arms that share a cell at one step make one update, by their mean.

    Attributes:
        exploration: The chance that a step's pulls are all made at random.
        fast: The exponent of the Q-values' steps, above 1/2.
        slow: The exponent of the subsidies' steps, above `fast` and at most 1.
        gain: The size of the subsidies' first step.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("circulant"), jaxrb.QWI(), 100, 1000, burn_in=500)
        >>> bool(result.ratio[0] > 0.6)
        True
    """

    exploration: float = 0.1
    fast: float = 0.55
    slow: float = 0.7
    gain: float = 0.5
    name = "qwi"

    def __post_init__(self) -> None:
        for name in ("exploration", "fast", "slow"):
            check_constant(name, getattr(self, name), 0, 1)
        check_constant("gain", self.gain, 0, 10)

    def init(self, params: PyTree, population: Array, key: PRNGKeyArray) -> State:
        types = params[0].num_types
        size = params[0].num_states
        shapes = (types, size, 2, size), (types, size), (types, size, 2)
        return Policy.init(self, None, population, key)._replace(
            memory=Tables(*map(jnp.zeros, shapes))
        )

    def index(self, memory: Tables) -> Float[Array, "T S"]:
        return memory.subsidies

    def chance_of_exploring(self, budget: Budget) -> HostOrDevice:
        return self.exploration

    def observe(self, params: PyTree, state: State, seen: Observation) -> Tables:
        spec = params[0]
        q_values, subsidies, visits = state.memory
        moves = spec.by_type(seen.moves).astype(q_values.dtype)
        arms = jnp.maximum(moves.sum(-1), 1)
        is_seen = moves.any(-1)
        later = (moves[..., None] * best_values(q_values, spec)[:, None, None]).sum(3)
        targets = spec.by_type(seen.rewards)[..., None] + spec.objective.discount_factor * later
        is_rest = (jnp.arange(2) == 0)[None, None, :, None]
        targets = targets / arms[..., None] + jnp.where(is_rest, subsidies[:, None, None], 0)
        # Taking off the mean of the Q-values that are in use keeps them bounded without a discount.
        in_use = ((visits > 0) | is_seen)[..., None].astype(q_values.dtype)
        targets -= (in_use * q_values).sum((1, 2), keepdims=True) / jnp.maximum(
            in_use.sum((1, 2), keepdims=True), 1
        )
        q_values += jnp.where(is_seen, (visits + 1) ** -self.fast, 0)[..., None] * (
            targets - q_values
        )

        new_visits = visits + is_seen.astype(visits.dtype)
        lead = jnp.diagonal(q_values[:, :, 1] - q_values[:, :, 0], axis1=1, axis2=2)
        step = (
            self.gain * (visits.min(-1) + 1) ** -self.slow * (new_visits.min(-1) - visits.min(-1))
        )
        return Tables(q_values, subsidies + step * lead, new_visits)
