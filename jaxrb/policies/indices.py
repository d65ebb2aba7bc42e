"""The index policies, lp-index and whittle, which allocate each step's budget by scores that are fixed."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import OK
from jaxrb.model.labels import type_labels
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.allocation.ranking import Ranking, ranking_of, scores_of_array
from jaxrb.policies.allocation.scores import Scores, scores_of_solution
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    Traits,
    all_defined,
)
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.arms.indices import INDEXABLE, whittle, whittle_of_types

Statuses = Shaped[np.ndarray, " B"]
IN_A_FIXED_ORDER = Traits(splits_one_state=True, float64=False, memoryless=True)


@dataclasses.dataclass(frozen=True)
class Ranked(Allocating):
    """An index policy as it runs. Its `params` are a ranking, which the `index` policy prepares."""

    # The index is left out of comparisons, so that the index policies share one compiled program.
    index: "LPIndex | Whittle" = dataclasses.field(compare=False)
    traits: Traits = IN_A_FIXED_ORDER  # type: ignore[misc]

    @property
    def name(self) -> str:
        return self.index.name

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[Ranking, Statuses]:
        return self.index.rank(spec_of(bandit), lp)

    def step(
        self, params: Ranking, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        return self._allocate(params, state, budget, key), {}


@dataclasses.dataclass(frozen=True)
class LPIndex(Policy):
    """Maximises the sum of the LP's Q-values within each step's budgets."""

    name = "lp-index"

    def for_model(self, model: Model) -> Policy:
        spec = spec_of(model)
        if spec.budgets.counts_pulls and not spec.objective.is_total:
            return Ranked(self)
        policy = Ranked(self, Allocating.traits).for_model(model)
        may_fall_short = policy._sizing.exchanged_actions > 0
        return dataclasses.replace(
            policy, traits=policy.traits._replace(maximises_gains=may_fall_short)
        )

    def rank(self, spec: Spec, lp: AnyRelaxation) -> tuple[Ranking, Statuses]:
        return self._params_of(spec, scores_of_solution(lp.solution)), lp.status

    def _params_of(self, spec: Spec, scores: Scores) -> Ranking:
        """Return the policy's parameters, given the scores of the host's LP or of a device's plan."""
        return ranking_of(spec, scores)


class ByWhittle(NamedTuple):
    """A fleet's ranking by Whittle index, beside those indices for the reasons that `explain` gives."""

    ranking: Ranking
    indices: Float[HostOrDevice, "*B C"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        # This is an order, which aims at no optimum and so is not improved by exchanges.
        return self.ranking.actions(population, budget, key, shortcuts._replace(few_arms=0))


@dataclasses.dataclass(frozen=True)
class Whittle(Policy):
    """Pulls in order of Whittle index for a unit of cost, while that is positive or the budget demands."""

    name = "whittle"
    serves = ("fleet", "discount", "rates")
    needs = ("two actions", "one budget")

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        traits = IN_A_FIXED_ORDER if spec_of(model).budgets.counts_pulls else Allocating.traits
        return Ranked(self, traits).for_model(model)

    def rank(self, spec: Spec, lp: object) -> tuple[Ranking, Statuses]:
        if spec.budgets.counts_pulls:
            found = whittle(spec)
            status = np.where(
                found.status == INDEXABLE, OK, "no Whittle index: the arm is " + found.status
            )
            return ranking_of(spec, scores_of_array(spec, found.index)), status
        found = whittle_of_types(spec)
        status = all_defined(spec)
        for i, t in np.argwhere(found.status != INDEXABLE)[::-1]:
            status[i] = f"no Whittle index: type {type_labels(spec)[t]!r} is {found.status[i, t]}"
        index = np.clip(np.nan_to_num(found.index), -1e20, 1e20)
        gains = index * spec.by_type(spec.budgets.costs)[..., 1, 0]
        ranking = ranking_of(spec, scores_of_array(spec, gains))
        return ByWhittle(ranking, index.reshape(len(spec), -1)), status


LP_INDEX = LPIndex()
WHITTLE = Whittle()
