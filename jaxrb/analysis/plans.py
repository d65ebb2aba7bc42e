"""Diagnose a fleet, or a `Bandit` with a horizon or a discount. H is the number of steps."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.analysis.frames import ByInstance
from jaxrb.model.arrays import Host, Status
from jaxrb.model.records import Stepwise, stored
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import Certificate
from jaxrb.solvers.answers.successors import type_rewards
from jaxrb.solvers.answers.views import FleetRelaxation, TimedRelaxation
from jaxrb.solvers.arms.finite_horizon import whittle_by_step
from jaxrb.solvers.arms.indices import Whittle, whittle, whittle_of_types
from jaxrb.solvers.cautions import assumption_by_type


@dataclasses.dataclass(frozen=True, eq=False)
class TimedAnalysis(Stepwise, ByInstance):
    """The diagnosis of a `Bandit` with a horizon or a discount.

    Attributes:
        status: "ok", or the reason why the LP has no certified solution.
        upper_bound: The bound on the total reward for each arm.
        truncation_error: A bound on the discounted reward of the steps that were left out.
        price: What one more pull is worth at each step.
        distribution: The LP's distribution of states at each step.
        policy: The LP's chance of a pull, at each step and in each state.
        lp_index: The LP index, at each step and in each state.
        split_states: The number of states that have arms under both actions, at each step.
        certificate: The proof that the LP's solution is optimal.
        whittle_status: As in `Analysis`. With a horizon, the arm must be indexable at every step.
        whittle_index: Each state's Whittle index: the discounted one or, with a horizon, the first step's.
        whittle_error: A proven bound on the error of each index. With a horizon it is NaN.

    Examples:
        >>> jaxrb.analyze(jaxrb.example("adherence").replace(horizon=3)).price
        array([0.696, 0.4  , 0.   ])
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
    _steps: Int[Host, "*B"] = dataclasses.field(repr=False)
    _BY_STEP = ("price", "distribution", "policy", "lp_index", "split_states")


@dataclasses.dataclass(frozen=True, eq=False)
class FleetAnalysis(Stepwise, ByInstance):
    """The diagnosis of a `Fleet`. With a horizon or a discount, the LP's arrays have an axis of
    steps.

    Attributes:
        status: "ok", or the reason why the LP has no certified solution.
        upper_bound: The LP's value.
        truncation_error: A bound on the discounted reward of the steps that were left out.
        prices: What one more unit of each budget is worth.
        spending: What the solution spends of each budget, for each arm.
        budget_binds: Whether it spends all of each budget.
        stationary: Each type's distribution of states.
        policy: The chance of each action, for each type and state.
        reduced_costs: What each action loses against the best one.
        type_reward: What one arm of each type earns, measured as the bound is.
        type_spending: What one arm of each type spends of each budget in an average step.
        assumption_holds: Whether each type's optimal policy gives an aperiodic unichain, as the
            guarantee of "id" needs. It is False with a horizon or a discount, where nothing needs
            it.
        certificate: The proof that the LP's solution is optimal.
        whittle_status: Each type's status, as in `Analysis`.
        whittle_index: Each type's Whittle indices for a unit of cost. They are defined with two
            actions and one budget. With a horizon they are those of the first step.

    Examples:
        >>> jaxrb.analyze(jaxrb.example("outreach")).budget_binds
        array([ True, False])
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
    _steps: Int[Host, "*B"] = dataclasses.field(repr=False)
    _BY_STEP = ("prices", "spending", "budget_binds", "stationary", "policy", "reduced_costs")


def _no_indices(shape: tuple[int, ...], why: str) -> Whittle:
    return Whittle(np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape[:-1], why, object))


def _at_the_first_step(spec: Spec) -> Whittle:
    """Return each type's indices with the whole horizon ahead. They have no proven error bound."""
    index, status = whittle_by_step(spec)
    return Whittle(index[:, 0], np.full_like(index[:, 0], np.nan), status)


def of_steps(spec: Spec, lp: TimedRelaxation) -> TimedAnalysis:
    """Diagnose a flat batch of identical arms with a horizon or a discount."""
    indices = _at_the_first_step(spec)[:, 0] if spec.objective.horizon else whittle(spec)
    plan = stored(lp)
    split = (plan.occupancy > 1e-9).all(-1).sum(-1)
    by_step = plan.price, plan.stationary, plan.policy, plan.index, split
    return TimedAnalysis(
        lp.status,
        lp.value,
        lp.truncation_error,
        *by_step,
        lp.certificate,
        indices.status,
        indices.index,
        indices.error,
        lp._steps,
    )


@np.errstate(divide="ignore", invalid="ignore")  # An LP that failed has NaN, and a single row.
def of_fleet(spec: Spec, lp: FleetRelaxation) -> FleetAnalysis:
    """Diagnose a flat batch of fleets."""
    if (spec.num_actions, spec.num_budgets) != (2, 1):
        indices = _no_indices(spec.start.shape, "undefined with more actions or more budgets")
    elif spec.fairness:
        indices = _no_indices(spec.start.shape, "undefined under an aim of fairness")
    elif spec.objective.horizon:
        indices = _at_the_first_step(spec)
    else:
        indices = whittle_of_types(spec)
    solution = lp.solution
    plan = stored(lp)
    weights = spec.objective.row_weights(lp.solution.rows)
    visits = np.einsum("h,bhca->bca", weights, solution.occupancy)
    budgets = solution.budgets.amounts.reshape(plan.spending.shape)
    in_all = solution.spending.sum(1, keepdims=True)
    spent = np.where(spec.budgets.is_total, in_all, solution.spending).reshape(budgets.shape)
    return FleetAnalysis(
        status=lp.status,
        upper_bound=lp.value,
        truncation_error=lp.truncation_error,
        prices=plan.prices,
        spending=plan.spending,
        budget_binds=np.isclose(
            spent, budgets, 1e-6 if spec.budgets.is_total.any() else 1e-7, 1e-12
        ),
        stationary=plan.occupancy.sum(-1),
        policy=plan.policy,
        reduced_costs=plan.reduced_costs,
        type_reward=type_rewards(spec, solution),
        type_spending=np.einsum(
            "btsa,btsak->btk", spec.by_type(visits), spec.by_type(spec.budgets.costs)
        )
        / weights.sum(),
        assumption_holds=assumption_by_type(spec, solution),
        certificate=lp.certificate,
        whittle_status=indices.status,
        whittle_index=indices.index,
        _steps=lp._steps,
    )
