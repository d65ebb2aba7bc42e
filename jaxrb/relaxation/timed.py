"""Solve the LP of a horizon or a discount, which has an occupancy and budgets for each step.

cvxpy gives the occupancies and the steps' prices. Backward induction at those prices then gives a
bound that holds whatever the solver did, and the certificate compares the two.
"""

import contextlib
import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.base import Model
from jaxrb.model.budgets import budgets_of
from jaxrb.model.errors import OK, InputError
from jaxrb.model.form import form_of, type_shares
from jaxrb.model.population import first_shares
from jaxrb.relaxation.certificate import Answer, Floors, certify
from jaxrb.relaxation.induction import backward_induction, constraint_matrices, flow_matrix
from jaxrb.relaxation.solution import (
    INFEASIBLE,
    UNCERTIFIED,
    Solution,
    concluded,
    typical_reward_difference,
)

MAX_CELLS, MAX_MOVES = 1_000_000, 10_000_000
_CLARABEL = {
    "solver": "CLARABEL",
    "tol_gap_abs": 1e-12,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "direct_solve_method": "qdldl",
}
_HIGHS = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "time_limit": 30.0,
}
# An interior-point method is many times as fast as the simplex method on a long staircase.
# No one regularisation suits every model: too much leaves a gap, and too little an imbalance.
_METHODS: tuple[dict[str, Any], ...] = (
    *(
        _CLARABEL | {"static_regularization_constant": size}
        for size in (1e-10, 1e-12, 1e-8, 1e-11, 1e-9)
    ),
    {"solver": "HIGHS", "highs_options": _HIGHS},
)


Occupancy = Float[np.ndarray, "H C A"]
Prices = Float[np.ndarray, "H K"]


class _Infeasible(Exception):
    """Forbidden actions leave no way to meet the budget."""


def _check_size(model: Model) -> None:
    steps = model.objective.steps
    cells, moves = steps * model.rewards.size, steps * np.count_nonzero(model.transitions)
    if cells > MAX_CELLS or moves > MAX_MOVES:
        raise InputError(
            f"The LP over {steps:,} steps would have {cells:,} variables (limit {MAX_CELLS:,}) and "
            f"{moves:,} entries (limit {MAX_MOVES:,}). Use a shorter horizon, a lower discount, fewer "
            "types, or the long-run average."
        )


class _Program:
    """The LP of a batch of one. Each variable is a share of its own type's arms."""

    def __init__(self, batch: Model) -> None:
        self.batch, self.model, self.objective = batch, batch[0], batch.objective
        form = form_of(self.model)
        self.budgets, self.flow = budgets_of(self.model), flow_matrix(form.transitions)
        self.allowed = form.rewards > -np.inf
        self.rewards = np.where(self.allowed, form.rewards, 0)
        self.reward_scale = typical_reward_difference(form.rewards)
        self.shares, self.start = type_shares(self.model), first_shares(self.model).ravel()
        # Step t's variables are scaled by the square root of its weight, so that late steps stay
        # above the solver's primal and dual tolerances alike.
        self.scaling = np.sqrt(self.objective.step_weights)

    def _reachable(self) -> Bool[np.ndarray, "H C A"]:
        """Mark the places and actions that an arm can reach at each step."""
        cells = np.empty((self.objective.steps, *self.allowed.shape), bool)
        present = self.start > 0
        for step in range(len(cells)):
            cells[step] = present[:, None] & self.allowed
            present = self.flow @ cells[step].ravel().astype(float) > 0
        return cells

    def attempts(self) -> Iterator[tuple[Occupancy, Prices]]:
        """Yield the occupancies and prices that one method after another finds."""
        import cvxpy as cp

        scaling, units, reachable = self.scaling, self.budgets.units, self._reachable()
        # Types are weighted so that an average one counts as 1, however many there are.
        weights = self.model.num_types * self.shares[:, None]
        costs = (weights[..., None] * self.budgets.costs / units).reshape(-1, len(units))
        flow = np.sqrt(self.objective.discount_factor) * self.flow
        balance, spending = constraint_matrices(flow, costs, self.objective.steps)
        rows, columns = np.flatnonzero(reachable.any(-1)), np.flatnonzero(reachable)
        centred = (self.rewards - np.median(self.rewards)) / self.reward_scale
        rewards = np.clip(
            (scaling[:, None, None] * weights * centred).ravel()[columns], -1e15, 1e15
        )
        limits = (self.model.num_types * scaling[:, None] * self.budgets.amounts / units).ravel()
        arriving = np.r_[self.start, np.zeros(balance.shape[0] - len(self.start))]

        y = cp.Variable(len(columns), nonneg=True)
        spent = spending[:, columns] @ y
        budget = spent == limits if self.budgets.is_exact.all() else spent <= limits
        conservation = balance[rows][:, columns] @ y == arriving[rows]
        problem = cp.Problem(cp.Maximize(rewards @ y), [budget, conservation])
        for method in _METHODS:
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.suppress(cp.SolverError, ValueError),
            ):
                problem.solve(warm_start=False, **copy.deepcopy(method))
            if problem.status == cp.INFEASIBLE and not self.allowed.all():
                raise _Infeasible
            if y.value is not None and budget.dual_value is not None:
                occupancy = np.zeros(reachable.shape)
                occupancy[reachable] = np.where(y.value > 1e-14, y.value, 0)
                prices = np.reshape(budget.dual_value, self.budgets.amounts.shape)
                prices = prices * self.reward_scale / units
                yield occupancy / scaling[:, None, None], prices / scaling[:, None]

    def _without_noise(self, prices: Prices, spending: Prices) -> Prices:
        """Set to 0 the prices that are only the solver's noise, and those of empty budgets.

        An interior-point method leaves a trace of a price on a budget that is not used up, and that
        trace would make an action without any effect seem to gain.
        """
        amounts, units = self.budgets.amounts, self.budgets.units
        slack = np.clip((amounts - spending) / units, 1e-11, 1e-6)
        noise = slack * self.reward_scale / self.scaling[:, None] / units
        return np.where(
            (abs(self.budgets.nearest_valid(prices)) > noise) & (amounts > 0), prices, 0
        )

    def _prices_of_empty_budgets(self, occupancy: Occupancy, advantages: Occupancy) -> Prices:
        """Return what a first unit of each empty budget would earn at its step, and 0 elsewhere.

        Every high enough price is optimal for a budget of 0. The least of them is the best use of
        one unit on an arm that is there, by an action that needs no other empty budget.
        """
        costs, is_empty = self.budgets.costs, self.budgets.amounts == 0
        prices = np.zeros(is_empty.shape)
        for step, kind in np.argwhere(is_empty):
            needs = (costs > 0) & is_empty[step]
            present = (occupancy[step].sum(-1) > 1e-9) & (self.shares > 0)
            uses = needs[..., kind] & (needs.sum(-1) == 1) & present[:, None] & self.allowed
            if uses.any():
                prices[step, kind] = (advantages[step][uses] / costs[uses, kind]).max()
        return self.budgets.nearest_valid(prices)

    def judged(self, occupancy: Occupancy, prices: Prices) -> Solution:
        """Complete a solver's answer by backward induction, and certify it."""
        mass, step_weights = occupancy * self.shares[:, None], self.objective.step_weights
        spending = np.einsum("hca,cak->hk", mass, self.budgets.costs)
        prices = self._without_noise(prices, spending)
        q_values, values = backward_induction(self.model, prices)
        floors = Floors(reward=1e-3 * self.reward_scale, budget=1.0)
        certificate = certify(
            self.batch, Answer(occupancy[None], prices[None], values[None]), floors
        )
        bound = (self.shares * self.start) @ values[0]
        bound += step_weights @ (prices * self.budgets.amounts).sum(-1)
        size = max(step_weights @ (mass * abs(self.rewards)).sum((1, 2)), floors.reward)

        first_units = self._prices_of_empty_budgets(occupancy, q_values - values[..., None])
        reduced_costs = np.maximum(
            values[..., None] - q_values + self.budgets.charges(first_units), 0
        )
        noise = 1e-10 * self.reward_scale / self.scaling[:, None, None] + 1e-13 * abs(
            values[..., None]
        )
        is_used = occupancy > 1e-7
        is_tied = reduced_costs <= np.where(is_used, 1e4 * noise, noise)
        return concluded(
            self.batch,
            certificate,
            0.0 if abs(bound) < 1e-12 * size else bound,
            np.where(is_tied | is_used, occupancy, 0),
            prices + first_units,
            spending,
            reduced_costs,
            values,
            is_tied,
        )


def solve(model: Model) -> Solution:
    """Solve a batch of one."""
    _check_size(model)
    program = _Program(model)
    solution = Solution.blank(model, UNCERTIFIED + "the solvers found no solution")
    try:
        for occupancy, prices in program.attempts():
            if (solution := program.judged(occupancy, prices)).status[0] == OK:
                break
    except _Infeasible:
        reason = f"{INFEASIBLE}: on some step, forbidden actions leave no way to meet it"
        return Solution.blank(model, reason)
    return solution
