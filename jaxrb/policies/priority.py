"""Priority policies: pull the arms in the best states first. A good first file to read."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, allowed_actions, state_number, unmet_need
from jaxrb.model.errors import OK, InputError
from jaxrb.model.fleet import Fleet
from jaxrb.policies.fleet_ranks import ByWhittle, has_equal_costs
from jaxrb.policies.fleet_rules import lp_index_for
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    Traits,
)
from jaxrb.policies.water_filling import WaterFilling
from jaxrb.sampling import take_lowest
from jaxrb.solvers.arms.indices import INDEXABLE, ranks, whittle
from jaxrb.solvers.lp import Relaxation


class Order(NamedTuple):
    """Each state's rank, from 0 for the first to be pulled, and whether it may have spare budget."""

    rank: Int[Any, "*B S"]
    worth_pulling: Bool[Any, "*B S"]


def order_by(
    bandit: Bandit, index: Float[np.ndarray, "*B S"], worth_pulling: Bool[np.ndarray, "*B S"]
) -> Order:
    """Order the states by falling index. Those that may not rest come first, and may not pull last."""
    may_rest, may_pull = np.moveaxis(allowed_actions(bandit), -1, 0)
    place = ranks(index) + bandit.num_states * (may_rest.astype(int) - may_pull)
    return Order(np.argsort(np.argsort(place)), may_pull & (worth_pulling | ~may_rest))


def lp_order(bandit: Bandit, lp: Relaxation) -> Order:
    """Order the states by LP index. An at-most budget goes only to states that gain by a pull."""
    return order_by(bandit, lp.index, lp.solution.gains[..., 0, :, 1] > 0)


def pull_in_order(order: Order, counts: Int[Array, " S"], budget: Budget) -> Int[Array, " S"]:
    """Spend the budget on the states in order, and return the pulls in each."""
    candidates = jnp.where(budget.exact | order.worth_pulling, counts, 0)
    return take_lowest(candidates, jnp.asarray(order.rank), budget.pulls)


@dataclasses.dataclass(frozen=True)
class ByOrder(Policy):
    """The base of the policies that are a fixed `Order`."""

    serves = ("horizon", "discount", "rates")
    traits = Traits(splits_one_state=True, float64=False)
    _is_memoryless = True

    def step(
        self, params: Order, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        return Decision.pull(counts, pull_in_order(params, counts, budget)), {}


@dataclasses.dataclass(frozen=True)
class Priority(ByOrder):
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

    @property
    def name(self) -> str:
        return "priority:" + ">".join(map(str, self.order))

    def prepare(self, bandit: Bandit, lp: Any) -> Order:
        listed = [state_number(bandit, state) for state in self.order]
        if len(set(listed)) < len(listed):
            raise InputError(f"{self.name} lists a state more than once.")
        others = sorted(set(range(bandit.num_states)) - set(listed))
        if others and bandit.budget == "exact":
            raise PolicyUndefined(
                f"the order leaves out state {others[0]}, and the budget is exact"
            )
        rank = np.argsort(listed + others)
        return order_by(bandit, -1.0 * rank, rank < len(listed))


@dataclasses.dataclass(frozen=True)
class ByIndex(ByOrder):
    """Orders the states by their LP index or by their Whittle index, as `name` says."""

    # The name is left out of comparisons, so that both policies share one compiled program.
    name: str = dataclasses.field(compare=False)

    def for_model(self, model: Model) -> Policy:
        if self.name == "lp-index":
            return (
                lp_index_for(model)
                if isinstance(model, Fleet)
                else WaterFilling()
                if model.length
                else self
            )
        if reason := unmet_need(model, ("fleet", "discount", "rates")):
            raise PolicyUndefined(f"it {reason}")
        if isinstance(model, Fleet) and (model.num_actions, model.num_budgets) != (2, 1):
            raise PolicyUndefined("it needs two actions and one budget")
        return (
            ByWhittle(may_list=model.rates is None, equal_costs=has_equal_costs(model))
            if isinstance(model, Fleet)
            else self
        )

    def prepare_batch(self, bandit: Bandit, lp: Any) -> tuple[Order, Shaped[np.ndarray, " B"]]:
        if self.name == "lp-index":
            return lp_order(bandit, lp), lp.status
        found = whittle(bandit)
        status = np.where(
            found.status == INDEXABLE, OK, "no Whittle index: the arm is " + found.status
        )
        return order_by(bandit, found.index, found.index > 0), status


LP_INDEX, WHITTLE = ByIndex("lp-index"), ByIndex("whittle")
