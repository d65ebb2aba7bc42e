"""Solve an LP whose steps or types are tied together by a total budget, or by fairness between groups.

Only a few sums matter: the reward, each group's reward, and the spending of each total budget. A small master
problem mixes the plans that are known. Its multipliers weight the groups and price the totals, and the usual
solver then finds the best plan for those. That ends when no plan can improve on the mixture.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.additions import Fairness, Grouping
from jaxrb.model.budgets import AT_MOST, TOTAL
from jaxrb.model.errors import OK
from jaxrb.model.labels import resource_labels
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Outcome, Solution, side_by_side
from jaxrb.solvers.answers.successors import type_rewards
from jaxrb.solvers.quiet import solve_quietly

# These are in units of the largest sum. A floor or a total may be broken at the penalty, so that the master
# always has a solution.
_PENALTY = 1e4
_GAP = 3e-8
_GAP_OF_FAIRNESS = 1e-6
_TOLERANCES = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
_MAX_PLANS = 1000
_NEGLIGIBLE = 1e-7
Sums = Float[np.ndarray, " sums"]


class _Failed(Exception):
    """The search has ended without a plan. Its argument is the blank solution that says why."""


class _Search:
    """The plans of a batch of one, each with its sums: the reward, then the groups', and then the totals'."""

    def __init__(self, solve: Callable[[Spec], Solution], batch: Spec) -> None:
        self._solve = solve
        self.batch = batch
        fairness = batch.fairness or Fairness(None, Grouping.of("", [""] * batch.num_types))
        is_member = np.arange(len(fairness.groups.levels))[:, None] == fairness.groups.numbers
        shares = is_member @ batch.weights[0]
        self.names = np.array(fairness.groups.levels)[shares > 0].tolist()
        self.shares = shares[shares > 0]
        self._is_member = is_member[shares > 0]
        self._totals = np.flatnonzero(batch.budgets.is_total)
        self.amounts = batch.budgets.amounts.reshape(-1, batch.num_budgets)[0]
        self.plans: list[Solution] = []
        self._sums: list[Sums] = []
        self.coefficients = np.r_[1.0, np.zeros(len(self.names) + len(self._totals))]
        self._units = np.ones(len(self.coefficients))
        self._add_plan()
        size = abs(self._sums[0][: 1 + len(self.names)]).max() or 1.0
        spendable = (
            batch.budgets.units[0, self._totals] * batch.objective.steps
            if len(self._totals)
            else []
        )
        self._units = np.r_[np.full(1 + len(self.names), size), spendable]
        self.floors = np.array([dict(fairness.floors).get(x, -np.inf) for x in self.names]) / size
        self.mixture = np.ones(1)
        self.gap = 0.0
        self._tolerance = _GAP if batch.fairness is None else _GAP_OF_FAIRNESS

    @property
    def sums(self) -> Float[np.ndarray, "plans sums"]:
        return np.array(self._sums) / self._units

    def weights_and_prices(self) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, " K"]]:
        """Return the weight of each type's rewards, whose mean is 1, and the price of each total."""
        of_all, of_groups, of_totals = np.split(
            self.coefficients / self._units, [1, 1 + len(self.names)]
        )
        weights = of_all + (of_groups / self.shares) @ self._is_member
        prices = np.zeros(self.batch.num_budgets)
        prices[self._totals] = -of_totals
        mean = weights @ self.batch.weights[0] or 1.0
        return weights / mean, prices / mean

    def _add_plan(self) -> None:
        batch = self.batch
        budgets = batch.budgets
        weights, prices = self.weights_and_prices()
        weights = weights.repeat(batch.num_states)
        rewards = weights[:, None] * batch.finite_rewards - budgets.costs @ prices
        plain = batch.replace(
            rewards=np.where(batch.allowed, rewards, -np.inf),
            terminal=None if batch.terminal is None else weights * batch.terminal,
            fairness=None,
        ).with_budgets(
            kinds=tuple(AT_MOST if kind == TOTAL else kind for kind in budgets.kinds),
            amounts=np.where(budgets.is_total, 2 * budgets.units[..., None, :], budgets.amounts),
        )
        plan = self._solve(plain)
        if plan.status[0] != OK:
            raise _Failed(plan)
        (earned,) = batch.weights * type_rewards(batch, plan)
        spent = plan.spending[0].sum(0)[self._totals]
        self.plans.append(plan)
        self._sums.append(np.r_[earned.sum(), self._is_member @ earned / self.shares, spent])

    def fail(self, outcome: Outcome, reason: str) -> _Failed:
        return _Failed(Solution.blank(self.batch, outcome, reason))

    def _mix(self, aim: str | None, is_free: Bool[np.ndarray, " G"]) -> tuple[float, Any, Sums]:
        """Solve the master. Return its value, the free groups' multipliers, and each limit's excess."""
        import cvxpy as cp

        groups = 1 + np.arange(len(self.names))
        totals = 1 + len(groups) + np.arange(len(self._totals))
        mixture = cp.Variable(len(self.plans), nonneg=True)
        sums = cp.Variable(len(self._units))
        excess = cp.Variable(len(self._units), nonneg=True)
        is_mixed = sums == self.sums.T @ mixture
        limits: list[Any] = [cp.sum(mixture) == 1, is_mixed]
        for k, amount in zip(totals, self.amounts[self._totals], strict=True):
            limits.append(sums[k] - excess[k] <= amount / self._units[k])
        for k, floor in zip(groups, self.floors, strict=True):
            if floor > -np.inf:
                limits.append(sums[k] + excess[k] >= floor)
        value: Any = sums[0]
        if aim == "maximin":
            value = cp.Variable()
            limits.append(sums[groups[is_free]] >= value)
        elif aim == "nash":  # The total only decides for the types that are in no group.
            value = self.shares @ cp.log(sums[groups]) + 1e-5 * sums[0]
        problem = cp.Problem(cp.Maximize(value - _PENALTY * cp.sum(excess)), limits)
        try:
            solve_quietly(problem, solver=cp.CLARABEL, **_TOLERANCES)
        except cp.SolverError as error:
            raise self.fail(Outcome.UNCERTIFIED, f"its master problem failed ({error})") from None
        if mixture.value is None or excess.value is None:
            raise self.fail(Outcome.UNCERTIFIED, f"its master problem is {problem.status}")
        shares = np.asarray(mixture.value, float)
        kept = np.where(shares > _NEGLIGIBLE, shares, 0)
        self.mixture = kept / kept.sum()
        signs = np.r_[np.ones(1 + len(groups)), -np.ones(len(totals))]
        sizes = abs(is_mixed.dual_value)
        self.coefficients = signs * np.where(sizes > 1e-9, sizes, 0)
        return float(value.value), limits[-1].dual_value, np.asarray(excess.value, float)

    def maximise(self, aim: str | None, is_free: Bool[np.ndarray, " G"]) -> tuple[float, Any]:
        """Add plans until none is better. Return the value, and for maximin the free groups' multipliers."""
        while len(self.plans) < _MAX_PLANS:
            value, multipliers, excess = self._mix(aim, is_free)
            self._add_plan()
            *known, new = self.sums @ self.coefficients
            self.gap = max(new - self.mixture @ known, 0)
            if new - max(known) <= self._tolerance * max(abs(self.coefficients).max(), 1):
                self._refuse_any(excess)
                return value, multipliers
        raise self.fail(Outcome.UNCERTIFIED, "the weights of its groups did not settle")

    def _refuse_any(self, excess: Sums) -> None:
        totals = (f"the total of {resource_labels(self.batch)[k]!r}" for k in self._totals)
        names = ["", *(f"the floor on the reward of {name!r}" for name in self.names), *totals]
        if excess.max() > 100 * self._tolerance:
            raise self.fail(Outcome.INFEASIBLE, f"no policy keeps to {names[excess.argmax()]}")


def _reach_the_aim(search: _Search, aim: str | None) -> None:
    is_free = np.ones(len(search.names), bool)
    if aim == "nash" and search.sums[0, 1 : 1 + len(is_free)].min() <= 0:
        worst, multipliers = search.maximise("maximin", is_free)
        if worst <= _NEGLIGIBLE:
            name = search.names[multipliers.argmax()]
            reason = f"'nash' needs positive rewards, and no policy gives one to the group {name!r}"
            raise search.fail(Outcome.UNDEFINED, reason)
    # The groups that hold the worst reward down keep it as a floor, while the others go on.
    while aim == "maximin" and is_free.any():
        worst, multipliers = search.maximise(aim, is_free)
        search.floors[is_free] = np.maximum(search.floors[is_free], worst - 3 * _GAP_OF_FAIRNESS)
        is_free[is_free] = multipliers < 1e-3 * multipliers.max()
    search.maximise(aim if aim == "nash" else None, is_free)


def _mixed(search: _Search) -> Solution:
    """Mix the plans. The last gives the prices, at which all that the mixture does is best."""
    used = np.flatnonzero(search.mixture)
    plans = side_by_side([*(search.plans[k] for k in used), search.plans[-1]])
    last = plans[-1:]
    occupancy, spending = (
        np.tensordot(search.mixture[used], array[:-1], 1)[None]
        for array in (plans.occupancy, plans.spending)
    )
    is_used = occupancy > _NEGLIGIBLE
    present = (is_used * occupancy).sum(-1, keepdims=True)
    batch = search.batch
    value = (
        batch.weights * type_rewards(batch, dataclasses.replace(last, occupancy=occupancy))
    ).sum(1)
    gap = np.maximum(last.certificate.duality_gap, 0 if batch.fairness else search.gap)
    amounts = np.where(batch.budgets.is_total, search.amounts, last.budgets.amounts)
    return dataclasses.replace(
        last,
        value=value,
        occupancy=occupancy,
        policy=np.where(
            present > 0, is_used * occupancy / np.maximum(present, 1e-300), last.policy
        ),
        prices=last.prices + search.weights_and_prices()[1],
        spending=spending,
        reduced_costs=np.where(is_used, 0, last.reduced_costs),
        certificate=dataclasses.replace(last.certificate, duality_gap=gap),
        rewards=batch.finite_rewards,
        budgets=dataclasses.replace(last.budgets, amounts=amounts, kinds=batch.budgets.kinds),
    )


def solve(solve_apart: Callable[[Spec], Solution], batch: Spec) -> Solution:
    """Solve a batch of one, with the solver that would serve it without its totals and its fairness."""
    try:
        search = _Search(solve_apart, batch)
        _reach_the_aim(search, batch.fairness and batch.fairness.aim)
    except _Failed as failure:
        return failure.args[0]
    return _mixed(search)
