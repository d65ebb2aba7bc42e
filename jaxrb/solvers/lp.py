"""The LP relaxation, in which the budgets need only hold on average. This module picks the solver."""

import functools
from collections.abc import Callable
from typing import Any, overload

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.arrays import Host
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, budget_kinds, flattened, is_scheduled, on_host, with_arrays
from jaxrb.model.errors import OK, InputError, warn, warn_of_failures
from jaxrb.model.fleet import Fleet, resource_labels
from jaxrb.model.records import unflatten
from jaxrb.solvers.answers import views
from jaxrb.solvers.answers.certificate import LOOSE
from jaxrb.solvers.answers.solution import (
    INFEASIBLE,
    TOO_LARGE,
    Solution,
    is_infeasible,
    side_by_side,
)
from jaxrb.solvers.answers.views import AnyRelaxation, FleetRelaxation, Relaxation, TimedRelaxation
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.long_run import decomposition, identical, restarting
from jaxrb.solvers.totals import timed

# A very small budget, as a share of the largest cost.
_FIRST_UNIT = 1e-6
_QUICK_CELLS = 50_000


def _conflict(solve: Callable[[Any], Solution], fleet: Fleet) -> str:
    """Name a minimal set of budgets that cannot be met together.

    Each budget is lifted in turn, and stays lifted if the LP is infeasible without it.
    """
    kinds, amounts, names = list(budget_kinds(fleet)), fleet.budgets, []
    for k, label in enumerate(resource_labels(fleet)):
        others, lowered = (
            (*kinds[:k], "at-least", *kinds[k + 1 :]),
            amounts * (np.arange(len(kinds)) != k),
        )
        if (
            len(kinds) > 1
            and is_infeasible(solve(with_arrays(fleet, budget=others, budgets=lowered)).status)[0]
        ):
            kinds, amounts = list(others), lowered
        else:
            names.append(f"{label!r} ({kinds[k]})")
    forbidden = ", with the actions that are forbidden" * bool((fleet.rewards == -np.inf).any())
    return (
        f"{INFEASIBLE}: no policy keeps to "
        f"{' and '.join(names)}{' together' * (len(names) > 1)}{forbidden}"
    )


def _with_marginal_prices(solve: Callable[[Any], Solution], fleet: Fleet) -> Solution:
    """Solve a batch of one, and price each budget that is always 0 at what a first unit would earn.

    The dual of such a budget is not unique. The least one is the price of a very small budget.
    """
    solution = solve(fleet)
    if is_infeasible(solution.status)[0]:
        solution.status[0] = _conflict(solve, fleet)
    if is_scheduled(fleet) or solution.status[0] != OK:
        return solution
    (costs,) = solution.budgets.costs
    for kind in np.flatnonzero(
        solution.budgets.is_empty[0, 0] & ~solution.budgets.has_floor[0] & costs.any((0, 1))
    ):
        budgets = fleet.budgets.copy()
        budgets[0, kind] = _FIRST_UNIT * costs[..., kind].max()
        if (richer := solve(with_arrays(fleet, budgets=budgets))).status[0] == OK:
            rise = (
                richer.at_steps(range(solution.rows)).prices[..., kind] - solution.prices[..., kind]
            )
            solution.prices[..., kind] += rise
            repriced = solution.reduced_costs + np.multiply.outer(rise, costs[..., kind])
            solution.reduced_costs[:] = np.maximum(repriced, 0)
    return solution


@overload
def relax(model: Fleet) -> FleetRelaxation: ...
@overload
def relax(model: Model) -> AnyRelaxation: ...
def relax(model: Model) -> AnyRelaxation:
    """Solve a checked model with one batch axis. Failures are marked in `status`, not raised."""
    is_total, count = model.objective.is_total, len(model.rewards)
    solve: Callable[[Any], Solution] = (
        decomposition.solve if isinstance(model, Fleet) else identical.solve
    )
    if is_total:
        solve = timed.solve if model.rates is None else functools.partial(restarting.solve, solve)
    if isinstance(model, Fleet):
        solutions = [_with_marginal_prices(solve, model[i : i + 1]) for i in range(count)]
        return views.for_fleet(model, side_by_side(solutions))
    if is_total:
        return views.for_steps(model, side_by_side([solve(model[i : i + 1]) for i in range(count)]))
    return relax_long_run(model)


def is_quick(model: Model) -> bool:
    """Say whether a model's LP takes so little time that it is worth solving in case it is needed."""
    return model.rewards.size * min(model.objective.steps, 100) <= _QUICK_CELLS


def relax_long_run(bandit: Any) -> Relaxation:
    """Do the same as `relax`, for a `Bandit` that is known to have a long-run average."""
    return views.for_long_run(bandit, identical.solve(bandit))


def relax_or_refuse(model: Model) -> AnyRelaxation:
    """Solve any batch, flattened. For a single instance, a budget that cannot be met is an error."""
    lp = relax(flattened(model))
    if not model.batch_shape and (reason := lp.status[0]).startswith(INFEASIBLE):
        raise InputError(f"{reason[0].upper()}{reason[1:]}.")
    if (is_loose := lp.certificate.largest_miss > LOOSE).any():
        gap = lp.certificate.duality_gap[is_loose].max()
        excess = (
            f"up to {gap:.1e} of its size" if np.isfinite(gap) else "an amount that is not known"
        )
        warn(
            f"The bound is valid, but was not proven to be the least: it may exceed the LP's value "
            f"by {excess}."
        )
    return lp


@overload
def solve_lp(bandit: Fleet) -> FleetRelaxation: ...
@overload
def solve_lp(bandit: Bandit) -> Relaxation | TimedRelaxation: ...
@overload
def solve_lp(bandit: Model) -> Relaxation | TimedRelaxation | FleetRelaxation: ...
def solve_lp(bandit: Model) -> Relaxation | TimedRelaxation | FleetRelaxation:
    """Solve the linear program whose value bounds the reward of every policy, for any N.

    For identical arms and a long-run average, let y(s, a) be the share of the time that an arm
    spends in state s and takes action a. The LP is

        maximise    sum of r(s, a) y(s, a)
        subject to  sum over s of y(s, 1) = alpha                    (or at most alpha)
                    sum over a of y(s', a) = sum of y(s, a) P(s, a, s')     for each s'
                    y is a probability distribution.

    A fleet has a y for each type and a constraint for each budget. A horizon or a discount has a y
    and the budgets' constraints for each step. Every answer comes with a certificate of optimality.

    Args:
        bandit: A `Bandit` or a `Fleet`; one instance or a batch.

    Returns:
        A `Relaxation`; for a `Bandit` with a horizon or a discount, a `TimedRelaxation`; and for a
        `Fleet`, a `FleetRelaxation`. In a batch, an instance that fails has NaN for its numbers and
        the reason in `status`, and there is a warning.

    Raises:
        InputError: If the budget of a single instance cannot be met, or the LP is too large.
        ArithmeticError: If the solution of a single instance cannot be certified.

    Examples:
        >>> lp = jaxrb.solve_lp(jaxrb.example("three-state"))
        >>> print(f"{lp.value:.4f} per arm and step; one more pull is worth {lp.price:.4f}")
        0.1238 per arm and step; one more pull is worth 0.1820
    """
    bandit = on_host(bandit, "solve_lp")
    lp = relax_or_refuse(bandit)
    if lp.status[0].startswith(TOO_LARGE):
        raise InputError(f"T{lp.status[0][1:]}.")
    if not bandit.batch_shape and lp.status[0] != OK:
        raise SolverError(lp.status[0])
    warn_of_failures("The LP", lp.status)
    return unflatten(lp, bandit.batch_shape)


def completed_policy(lp: Relaxation) -> Float[np.ndarray, "*B S"]:
    """Return the LP's chance of a pull, with the better action in the states without mass."""
    return np.where(lp.stationary > 0, lp.policy, lp.index > 0)


def assumption_holds(lp: Relaxation) -> Bool[Host, "*B"]:
    """Say where the paper's Assumption 1 holds. It is False where the LP was not solved."""
    return (lp.classes == 1) & (lp.period == 1)
