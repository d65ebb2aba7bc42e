"""The index policies, lp-index and whittle, which allocate each step's budget by scores that are fixed."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.labels import type_labels
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.allocation.ranking import Ranking, ranking_of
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
from jaxrb.solvers.arms.finite_horizon import whittle_by_step
from jaxrb.solvers.arms.indices import INDEXABLE, whittle_of_types

Statuses = Shaped[np.ndarray, " B"]
IN_A_FIXED_ORDER = Traits(splits_one_state=True, float64=False, memoryless=True)


@dataclasses.dataclass(frozen=True)
class Ranked(Allocating):
    """An index policy as it runs. Its `params` are a ranking, which the `index` policy prepares."""

    # The index is left out of comparisons, so that the index policies share one compiled program.
    index: "LPIndex | Whittle" = dataclasses.field(compare=False)
    traits: Traits = IN_A_FIXED_ORDER  # type: ignore[misc]
    is_live: bool = False  # Whether it decides for real arms.

    @property
    def name(self) -> str:
        return self.index.name

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        return dataclasses.replace(super().for_size(arms, states, real), is_live=real)

    def prepare_batch(self, bandit: Model, lp: Any) -> tuple[Ranking, Statuses]:
        return self.index.rank(spec_of(bandit), lp, self.is_live)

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
        has_one_plan = not spec.objective.is_total and spec.schedule is None
        if spec.budgets.counts_pulls and has_one_plan:
            return Ranked(self).for_model(model)
        policy = Ranked(self, Allocating.traits).for_model(model)
        may_fall_short = policy._sizing.exchanged_actions > 0
        return dataclasses.replace(
            policy, traits=policy.traits._replace(maximises_gains=may_fall_short)
        )

    def rank(self, spec: Spec, lp: AnyRelaxation, is_live: bool) -> tuple[Ranking, Statuses]:
        solution = lp.solution
        if is_live and spec.is_the_same_every_day:  # Every day is then the plan's first step.
            solution = solution.at_steps([0])
        return ranking_of(spec, scores_of_solution(solution)), lp.status


class ByWhittle(NamedTuple):
    """A ranking by Whittle index, beside each step's indices for the reasons that `explain` gives."""

    ranking: Ranking
    indices: Float[HostOrDevice, "*B H C"]

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        # This is an order, which aims at no optimum and so is not improved by exchanges.
        return self.ranking.actions(population, budget, key, shortcuts._replace(few_arms=0))


@dataclasses.dataclass(frozen=True)
class Whittle(Policy):
    """Pulls in order of Whittle index for a unit of cost, while that is positive or the budget demands."""

    name = "whittle"
    serves = ("fleet", "horizon", "discount", "rates", "sparse", "total")
    needs = ("two actions", "one budget")

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        traits = IN_A_FIXED_ORDER if _has_one_order(spec_of(model)) else Allocating.traits
        return Ranked(self, traits).for_model(model)

    def rank(self, spec: Spec, lp: object, is_live: bool) -> tuple[Ranking, Statuses]:
        index, by_type = whittle_indices(spec)
        status = all_defined(spec)
        for i, t in np.argwhere(by_type != INDEXABLE)[::-1]:
            arm = f"type {type_labels(spec)[t]!r}" if spec.has_types else "the arm"
            status[i] = f"no Whittle index: {arm} is {by_type[i, t]}"
        index = np.clip(np.nan_to_num(index), -1e20, 1e20).reshape(*index.shape[:2], -1)
        gains = index[..., None] * spec.budgets.costs[:, None, ..., 0]
        ranking = ranking_of(spec, Scores(np.where(spec.allowed[:, None], gains, -np.inf)))
        return ranking if _has_one_order(spec) else ByWhittle(ranking, index), status


def _has_one_order(spec: Spec) -> bool:
    """Say whether the Whittle indices put identical arms' states in the same order at every step."""
    return spec.budgets.counts_pulls and not spec.objective.horizon


def whittle_indices(spec: Spec) -> tuple[Float[np.ndarray, "B H T S"], Shaped[np.ndarray, "B T"]]:
    """Return a flat batch's indices, with a row for each step or one for all, and each type's status."""
    if spec.objective.horizon:
        return whittle_by_step(spec)
    found = whittle_of_types(spec)
    return found.index[:, None], found.status


LP_INDEX = LPIndex()
WHITTLE = Whittle()
