"""The LP relaxation, in which the budgets need only hold on average. This module picks the solver."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.arrays import Host
from jaxrb.model.budgets import AT_LEAST
from jaxrb.model.errors import OK, InputError, warn
from jaxrb.model.labels import resource_labels
from jaxrb.model.spec import Spec
from jaxrb.solvers import coupled, signals
from jaxrb.solvers.answers import views
from jaxrb.solvers.answers.certificate import LOOSE
from jaxrb.solvers.answers.solution import Outcome, Solution, side_by_side
from jaxrb.solvers.answers.successors import with_actions_that_are_due
from jaxrb.solvers.answers.views import AnyRelaxation, Relaxation
from jaxrb.solvers.long_run import decomposition, identical, restarting, sparse
from jaxrb.solvers.totals import timed

# A very small budget, as a share of the largest cost.
_FIRST_UNIT = 1e-6
_QUICK_CELLS = 50_000
_KEPT: ContextVar[list[tuple[Spec, AnyRelaxation]] | None] = ContextVar("kept", default=None)


def _conflict(solve: Callable[[Spec], Solution], spec: Spec) -> str:
    """Name a minimal set of budgets that cannot be met together.

    Each budget is lifted in turn, and stays lifted if the LP is infeasible without it.
    """
    names = []
    for k, label in enumerate(resource_labels(spec)):
        kinds = spec.budgets.kinds
        lifted = spec.with_budgets(
            kinds=(*kinds[:k], AT_LEAST, *kinds[k + 1 :]),
            amounts=spec.budgets.amounts * (np.arange(len(kinds)) != k),
        )
        if len(kinds) > 1 and solve(lifted).is_infeasible[0]:
            spec = lifted
        else:
            names.append(f"{label!r} ({kinds[k]})")
    forbidden = ", with the actions that are forbidden" if spec.forbids else ""
    together = " together" if len(names) > 1 else ""
    return Outcome.INFEASIBLE.because(
        f"no policy keeps to {' and '.join(names)}{together}{forbidden}"
    )


def _with_marginal_prices(solve: Callable[[Spec], Solution], spec: Spec) -> Solution:
    """Solve a batch of one, and price each budget that is always 0 at what a first unit would earn.

    The dual of such a budget is not unique. The least one is the price of a very small budget.
    """
    solution = solve(spec)
    if solution.is_infeasible[0]:
        solution.status[0] = _conflict(solve, spec)
    if spec.has_changing_budgets or solution.status[0] != OK:
        return solution
    (costs,) = solution.budgets.costs
    for kind in np.flatnonzero(
        solution.budgets.is_empty[0, 0] & ~solution.budgets.has_floor & costs.any((0, 1))
    ):
        amounts = spec.budgets.amounts.copy()
        amounts[..., kind] = _FIRST_UNIT * costs[..., kind].max()
        if (richer := solve(spec.with_budgets(amounts=amounts))).status[0] == OK:
            rise = (
                richer.at_steps(range(solution.rows)).prices[..., kind] - solution.prices[..., kind]
            )
            solution.prices[..., kind] += rise
            repriced = solution.reduced_costs + np.multiply.outer(rise, costs[..., kind])
            solution.reduced_costs[:] = np.maximum(repriced, 0)
    return solution


def _with_advice_on_rules(spec: Spec, solution: Solution) -> Solution:
    """Add to the reason why a budget cannot be met what the rules ask of it."""
    if spec.counters is None:
        return solution
    advice = f", under the rules {spec.counters.rules.in_words}"
    if spec.max_wait:
        advice += (
            f". That needs a pull for at least 1 in {spec.max_wait:,} of the arms at each step"
        )
    elif spec.budgets.has_floor.any():
        advice += ". An at-most budget would not have to be spent"
    solution.status[solution.outcome == Outcome.INFEASIBLE] += advice
    return solution


def _one_by_one(spec: Spec) -> Solution:
    """Solve each instance of a flat batch alone, by the solver that suits its budgets and objective."""
    solve: Callable[[Spec], Solution]
    solve = identical.solve if spec.budgets.counts_pulls else decomposition.solve
    if spec.kernel.is_sparse:
        solve = sparse.solve
    if spec.objective.is_total and spec.objective.is_continuous:
        solve = functools.partial(restarting.solve, solve)
    elif spec.schedule is not None and spec.schedule.is_signal:
        solve = signals.solve
    elif spec.objective.is_total or spec.schedule is not None:
        solve = timed.solve
    if not spec.budgets.counts_pulls:
        solve = functools.partial(_with_marginal_prices, solve)
    if spec.fairness or spec.budgets.is_total.any():
        solve = functools.partial(coupled.solve, solve)
    solution = side_by_side([solve(spec[i : i + 1]) for i in range(len(spec))])
    return with_actions_that_are_due(spec, _with_advice_on_rules(spec, solution))


@contextlib.contextmanager
def keeping_the_first() -> Iterator[None]:
    """Keep the first LP that a block solves, and reuse its solution whenever the same LP comes again."""
    token = _KEPT.set([])
    try:
        yield
    finally:
        _KEPT.reset(token)


def _is_equal(one: Spec, other: Spec) -> bool:
    arrays, structure = jax.tree.flatten(one)
    others, other_structure = jax.tree.flatten(other)
    is_alike = structure == other_structure  # type: ignore[operator]
    return is_alike and all(map(np.array_equal, arrays, others))


def relax(spec: Spec) -> AnyRelaxation:
    """Solve a flat batch. Failures are marked in `status`, not raised."""
    kept = _KEPT.get()
    if kept is None:
        return _solved(spec)
    if not kept:
        kept.append((spec, _solved(spec)))
    first, lp = kept[0]
    return lp if _is_equal(first, spec) else _solved(spec)


def _solved(spec: Spec) -> AnyRelaxation:
    if spec.schedule is not None:
        if spec.schedule.is_signal and spec.schedule.depth is None:
            spec = spec.with_depth(signals.usual_depth(spec))
        return views.for_phases(spec, _one_by_one(spec))
    if spec.has_types:
        return views.for_fleet(spec, _one_by_one(spec))
    if spec.objective.is_total:
        return views.for_steps(spec, _one_by_one(spec))
    return relax_long_run(spec)


def with_one_price_for_each_phase(spec: Spec, lp: AnyRelaxation) -> AnyRelaxation:
    """Solve a flat batch again if its prices follow a signal's past, for a policy that sees the counts."""
    schedule = lp.solution.schedule
    return lp if schedule is None or (schedule.depth or 1) == 1 else relax(spec.with_depth(1))


def is_quick(spec: Spec) -> bool:
    """Say whether a model's LP takes so little time that it is worth solving in case it is needed."""
    return spec.rewards.size * min(spec.objective.steps, 100) <= _QUICK_CELLS


def relax_long_run(spec: Spec) -> Relaxation:
    """Do the same as `relax`, for a `Bandit` that is known to have a long-run average."""
    if spec.kernel.is_sparse:
        return views.for_long_run(spec, _one_by_one(spec))
    return views.for_long_run(spec, _with_advice_on_rules(spec, identical.solve(spec)))


def relax_or_refuse(spec: Spec) -> AnyRelaxation:
    """Solve any batch, flattened. For a single instance, a budget that cannot be met is an error."""
    lp = relax(spec.flat)
    if not spec.batch_shape and lp.solution.is_infeasible[0]:
        reason = lp.status[0]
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


def completed_policy(lp: Relaxation) -> Float[np.ndarray, "*B S"]:
    """Return the LP's chance of a pull, with the better action in the states without mass."""
    return np.where(lp.stationary > 0, lp.policy, lp.index > 0)


def assumption_holds(lp: Relaxation) -> Bool[Host, "*B"]:
    """Say where the paper's Assumption 1 holds. It is False where the LP was not solved."""
    return (lp.classes == 1) & (lp.period == 1)
