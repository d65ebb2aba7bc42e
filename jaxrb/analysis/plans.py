"""The diagnosis of a fleet, and of a `Bandit` with a horizon or a discount. H is the number of steps."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.model.arrays import Host, Status
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import finite_rewards
from jaxrb.model.fleet import Fleet
from jaxrb.model.records import Record
from jaxrb.relaxation.cautions import assumption_by_type
from jaxrb.relaxation.certificate import Certificate
from jaxrb.relaxation.indices import Whittle, whittle, whittle_of_types


@dataclasses.dataclass(frozen=True, eq=False)
class TimedAnalysis(Record):
    """What `analyze` gives for a `Bandit` with a horizon or a discount.

    Attributes:
        upper_bound: on the total reward for each arm.
        status, truncation_error, certificate: as in `TimedRelaxation`.
        price, policy, lp_index, distribution: the LP's, for each step.
        split_states: how many states have arms under both actions, at each step.
        whittle_status, whittle_index, whittle_error: as in `Analysis`, for a discount without a horizon.
    """

    status: Status
    upper_bound: Float[Host, "*B"]
    truncation_error: Float[Host, "*B"]
    price: Float[np.ndarray, "*B H"]
    distribution: Float[np.ndarray, "*B H S"]
    policy: Float[np.ndarray, "*B H S"]
    lp_index: Float[np.ndarray, "*B H S"]
    split_states: Shaped[np.ndarray, "*B H"]
    certificate: Certificate
    whittle_status: Status
    whittle_index: Float[np.ndarray, "*B S"]
    whittle_error: Float[np.ndarray, "*B S"]


@dataclasses.dataclass(frozen=True, eq=False)
class FleetAnalysis(Record):
    """What `analyze` gives for a `Fleet`.

    Attributes:
        status, upper_bound, truncation_error, certificate: as in `FleetRelaxation`.
        prices, spending, stationary, policy, reduced_costs: the same; by step, for a total.
        budget_binds: whether the solution spends all of each budget.
        type_reward: (T,). What the solution earns for each arm of a type, measured as the bound is.
        type_spending: (T, K). What it spends on each arm of a type in an average step.
        assumption_holds: (T,). Whether a type's optimal policy gives an aperiodic unichain, as the
            guarantee of `id` needs. False with a horizon or a discount, where nothing needs it.
        whittle_status, whittle_index: (T,) and (T, S), for a unit of cost. Defined with two actions,
            one budget and no horizon.
    """

    status: Status
    upper_bound: Float[Host, "*B"]
    truncation_error: Float[Host, "*B"]
    prices: Float[np.ndarray, "... K"]
    spending: Float[np.ndarray, "... K"]
    budget_binds: Bool[np.ndarray, "... K"]
    stationary: Float[np.ndarray, "... T S"]
    policy: Float[np.ndarray, "... T S A"]
    reduced_costs: Float[np.ndarray, "... T S A"]
    type_reward: Float[np.ndarray, "*B T"]
    type_spending: Float[np.ndarray, "*B T K"]
    assumption_holds: Bool[np.ndarray, "*B T"]
    certificate: Certificate
    whittle_status: Shaped[np.ndarray, "*B T"]
    whittle_index: Float[np.ndarray, "*B T S"]


def _no_indices(shape: tuple[int, ...], why: str) -> Whittle:
    return Whittle(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[:-1], why, object))


def of_steps(bandit: Bandit, lp: Any) -> TimedAnalysis:
    """For a flat batch."""
    indices = (
        _no_indices(bandit.rewards.shape[:-1], "undefined with a horizon")
        if bandit.horizon
        else whittle(bandit)
    )
    split = (lp.occupancy > 1e-9).all(-1).sum(-1)
    by_step = lp.price, lp.stationary, lp.policy, lp.index, split
    return TimedAnalysis(
        lp.status,
        lp.value,
        lp.truncation_error,
        *by_step,
        lp.certificate,
        indices.status,
        indices.index,
        indices.error,
    )


def of_fleet(fleet: Fleet, lp: Any) -> FleetAnalysis:
    """For a flat batch."""
    if fleet.horizon or (fleet.num_actions, fleet.num_budgets) != (2, 1):
        indices = _no_indices(
            fleet.rewards.shape[:-1], "undefined with a horizon, more actions or more budgets"
        )
    else:
        indices = whittle_of_types(fleet)
    solution, objective = lp.solution, fleet.objective
    visits = np.einsum("h,bhca->bca", objective.step_weights, solution.occupancy)
    visits = visits.reshape(fleet.rewards.shape)
    budgets = solution.budgets.amounts.reshape(lp.spending.shape)
    return FleetAnalysis(
        status=lp.status,
        upper_bound=lp.value,
        truncation_error=lp.truncation_error,
        prices=lp.prices,
        spending=lp.spending,
        budget_binds=lp.spending >= budgets * (1 - 1e-7),
        stationary=lp.stationary,
        policy=lp.policy,
        reduced_costs=lp.reduced_costs,
        type_reward=(visits * finite_rewards(fleet)).sum((2, 3)),
        type_spending=np.einsum("btsa,btsak->btk", visits, fleet.costs) / objective.total_weight,
        assumption_holds=assumption_by_type(fleet, solution),
        certificate=lp.certificate,
        whittle_status=indices.status,
        whittle_index=indices.index,
    )
