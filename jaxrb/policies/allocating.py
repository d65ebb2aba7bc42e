"""The base of the policies that serve every kind of model, and suit their population to its size."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrb.model.base import Model, spec_of
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.exchanges import arms_to_exchange
from jaxrb.policies.allocation.ranking import Ranking, allocate
from jaxrb.policies.protocol import MAX_LISTED_ARMS, Budget, Decision, Policy, State, Traits


def _has_equal_costs(spec: Spec) -> bool:
    """Say whether a model is known to have one action besides resting, which costs the same everywhere."""
    costs = spec.budgets.costs
    if costs.shape[-2:] != (2, 1) or is_traced(costs):
        return False
    return not np.ptp(np.asarray(costs)[..., 1, 0], axis=-1).any()


class Sizing(NamedTuple):
    """How a policy's program is suited to a fleet, and then to its number of arms.

    Attributes:
        may_list: Whether the arms may be listed one by one. Continuous time runs only on counts.
        equal_costs: As in `allocate`.
        exchanged_actions: The number of actions, if exchanges could improve the rounding; otherwise 0.
        listed: Whether the arms are listed, which is cheaper if they are no more than the places.
        few_arms: As in `allocate`.
    """

    may_list: bool = False
    equal_costs: bool = False
    exchanged_actions: int = 0
    listed: bool = False
    few_arms: int = 0


@dataclasses.dataclass(frozen=True, kw_only=True)
class Allocating(Policy):
    """A policy that gives each step's budget out by `allocate`, or by the same knapsack."""

    _sizing: Sizing = dataclasses.field(default=Sizing(), repr=False)

    traits = Traits(float64=False, seeks_feasibility=True)

    @property
    def per_arm(self) -> bool:  # type: ignore[override]
        return self._sizing.listed

    @property
    def ignores_ids(self) -> bool:  # type: ignore[override]
        return self._sizing.equal_costs

    def _resized(self, **changes: int) -> Self:
        return dataclasses.replace(self, _sizing=self._sizing._replace(**changes))  # type: ignore[arg-type]

    def for_model(self, model: Model) -> Self:
        super().for_model(model)
        spec = spec_of(model)
        may_list = not spec.objective.is_continuous
        if spec.kernel.is_sparse:
            return self._resized(may_list=may_list, equal_costs=True)
        if spec.budgets.counts_pulls:
            return self
        equal_costs = _has_equal_costs(spec)
        return self._resized(
            may_list=may_list,
            equal_costs=equal_costs,
            exchanged_actions=0 if equal_costs else spec.num_actions,
        )

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        choices = self._sizing.exchanged_actions
        return self._resized(
            listed=self._sizing.may_list and arms <= min(states, MAX_LISTED_ARMS),
            few_arms=arms_to_exchange(arms, choices) if choices else 0,
        )

    def _allocate(
        self, ranking: Ranking, state: State, budget: Budget, key: PRNGKeyArray
    ) -> Decision:
        few_arms = self._sizing.few_arms
        equal_costs = self._sizing.equal_costs
        return allocate(ranking, state, budget, key, few_arms=few_arms, equal_costs=equal_costs)
