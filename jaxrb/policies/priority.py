"""`Priority`: pull the arms in the most urgent states first. A good first file to read."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.labels import state_number
from jaxrb.policies.allocation.identical import order_by
from jaxrb.policies.allocation.ranking import Ranking, allocate
from jaxrb.policies.by_row import for_each_phase
from jaxrb.policies.indices import IN_A_FIXED_ORDER
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, PolicyUndefined, State


@dataclasses.dataclass(frozen=True)
class Priority(Policy):
    """Pulls the arms by a fixed order of their states.

    With an at-most budget, the states that the order leaves out are never pulled. By name, the same
    policy is written "priority:2>0>1".

    Attributes:
        order: The states by number or by label, the most urgent first.

    Examples:
        >>> policy = jaxrb.Priority(["broken", "wear 3"])
        >>> jaxrb.Controller(jaxrb.example("maintenance"), policy).act([1, 2], ["new", "broken"], pulls=2)
        [2]
    """

    # The order is left out of comparisons, so that all orders share one compiled program.
    order: Sequence[int | str] = dataclasses.field(compare=False)

    serves = ("horizon", "discount", "rates", "sparse", "phases")
    traits = IN_A_FIXED_ORDER

    @property
    def name(self) -> str:
        return "priority:" + ">".join(map(str, self.order))

    def _as_shown(self, model: Model) -> Model:
        return model

    def prepare(self, bandit: Model, lp: object) -> Ranking:
        spec = spec_of(bandit)
        listed = [state_number(bandit, state) for state in self.order]
        if len(set(listed)) < len(listed):
            raise InputError(f"{self.name} lists a state more than once.")
        others = sorted(set(range(bandit.num_states)) - set(listed))
        if others and spec.budgets.all_exact:
            raise PolicyUndefined(
                f"the order leaves out state {others[0]}, and the budget is exact"
            )
        rank = np.resize(np.argsort(listed + others), spec.num_states)
        return for_each_phase(
            spec, lambda stages: order_by(stages, -1.0 * rank, rank < len(listed))
        )

    def step(
        self, params: Ranking, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        return allocate(params, state, budget, key), {}
