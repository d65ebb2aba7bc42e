"""Whittle-index Q-learning (Biswas, Aggarwal, Varakantham and Tambe, 2021)."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.learners.base import check_constant
from jaxrb.learners.model_free import ModelFree, best_values
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import Budget, Observation, Policy, State


class Tables(NamedTuple):
    q_values: Float[Array, "T S 2"]
    visits: Float[Array, "T S 2"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class WIQL(ModelFree):
    """The learner "wiql", which keeps a Q-table for each type and pulls by Q(s, 1) - Q(s, 0).

    On its n-th visit, Q(s, a) moves by the share 1 / (n + 1) towards r + g max Q(s'), where g is the
    model's discount, or 1. At step t, all the pulls are made at random with the chance E / (E + t).
    The Q-values are of arms without a budget, so the index need not approach Whittle's.

    Attributes:
        exploration: The constant E. By default it is the number of arms, as in the paper.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("restart"), jaxrb.WIQL(exploration=5), 20, 500)
        >>> bool(result.ratio[0] > 0.9)
        True
    """

    exploration: float | None = None
    name = "wiql"

    def __post_init__(self) -> None:
        if self.exploration is not None:
            check_constant("exploration", self.exploration, 1e-9)

    def init(self, params: PyTree, population: Array, key: PRNGKeyArray) -> State:
        zeros = jnp.zeros((params[0].num_types, params[0].num_states, 2))
        return Policy.init(self, None, population, key)._replace(memory=Tables(zeros, zeros))

    def index(self, memory: Tables) -> Float[Array, "T S"]:
        return memory.q_values[..., 1] - memory.q_values[..., 0]

    def chance_of_exploring(self, budget: Budget) -> HostOrDevice:
        constant = jnp.asarray(budget.arms if self.exploration is None else self.exploration, float)
        return constant / (constant + jnp.asarray(budget.step, float))

    def observe(self, params: PyTree, state: State, seen: Observation) -> Tables:
        spec = params[0]
        q_values, visits = state.memory
        moves = spec.by_type(seen.moves).astype(q_values.dtype)
        later = spec.objective.discount_factor * best_values(q_values, spec)
        targets = spec.by_type(seen.rewards) + (moves * later[:, None, None]).sum(-1)
        # These steps make a running mean, so the arms of one cell can be taken all at once.
        arms = moves.sum(-1)
        return Tables(q_values + (targets - arms * q_values) / (visits + arms + 1), visits + arms)
