"""What all learners share: a view of the model without its transitions, and a rule for spending."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.model.base import Model, with_arrays
from jaxrb.model.errors import InputError
from jaxrb.policies.fleet_ranks import ByRank
from jaxrb.policies.planned import params_of_plan
from jaxrb.policies.priority import LP_INDEX
from jaxrb.policies.protocol import Budget, Policy, State, Traits
from jaxrb.sampling import uniform
from jaxrb.solvers.device.plan import Plan

_LABELS = ("name", "states", "actions", "types", "resources")
# Advantages are raised at random by up to this share of their size, so that ties are broken by lot
# and an action that seems to change nothing is still tried.
_JITTER = 1e-4


def blinded(model: Model, transitions: Float[np.ndarray, "..."] | None = None) -> Model:
    """Return a model with other transitions, by default uniform ones, and without its labels."""
    if transitions is None:
        transitions = np.full(model.transitions.shape, 1 / model.num_states)
    blank = {name: None for name in _LABELS if name in vars(model)}
    return with_arrays(model, transitions=transitions, _moves_seen=None, **blank)


def by_type(model: Model, array: Any) -> Any:
    """Give an array whose first axis is the places the axes (T, S, ...) instead."""
    return array.reshape(model.num_types, model.num_states, *array.shape[1:])


def check_constant(name: str, value: Any, low: float, high: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not low <= value <= high
    ):
        upper = f" to {high:g}" if high < np.inf else ""
        raise InputError(f"{name} must be a number from {low:g}{upper}, not {value!r:.40}.")


class Sized(NamedTuple):
    """The forms of other policies that a learner runs, once the model and N are known.

    Attributes:
        spending: The form of lp-index that spends the budget by the learner's own advantages.
        exploring: The form of the random policy, if the learner uses it.
        is_live: Whether the arms are a `Controller`'s.
    """

    spending: Policy = LP_INDEX
    exploring: Policy | None = None
    is_live: bool = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learner(Policy):
    """The base of the learners. Every array of a live learner's memory has the types on its first axis."""

    _forms: Sized = dataclasses.field(default=Sized(), repr=False)
    traits = Traits(float64=False)
    _seeks_feasibility = True

    @property
    def per_arm(self) -> bool:  # type: ignore[override]
        return self._forms.spending.per_arm

    def _with_forms(self, **changes: Any) -> Self:
        return dataclasses.replace(self, _forms=self._forms._replace(**changes))

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        spending = LP_INDEX.for_model(model)
        if isinstance(spending, ByRank):
            spending = dataclasses.replace(spending, by_bits=True)
        return self._with_forms(spending=spending)

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        spending, exploring = (x and x.for_size(arms, states, real) for x in self._forms[:2])
        return self._with_forms(spending=spending, exploring=exploring, is_live=real)

    def _rule(self, model: Model, plan: Plan, key: PRNGKeyArray) -> PyTree:
        """Turn a plan's advantages into the parameters of the rule that spends the budget."""
        size = jnp.where(plan.advantage > -jnp.inf, abs(plan.advantage), 0).mean() + 1e-12
        lots = uniform(key, plan.advantage.shape).astype(size.dtype)
        is_pull = jax.lax.broadcasted_iota(jnp.int32, lots.shape, lots.ndim - 1) > 0
        advantage: Array = plan.advantage + jnp.where(is_pull, _JITTER * size * (0.5 + lots), 0)
        return params_of_plan(self._forms.spending, model, plan._replace(advantage=advantage))

    def _spend(self, rule: PyTree, state: State, budget: Budget, key: PRNGKeyArray) -> Array:
        """Return the actions that maximise the sum of the advantages within the budget."""
        return self._forms.spending.step(rule, State(state.population), budget, key)[0].actions
