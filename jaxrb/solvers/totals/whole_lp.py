"""Solve an LP of several steps whole, with cvxpy. It has variables and budgets for each step."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import (
    Infeasible,
    usual_difference,
)
from jaxrb.solvers.arms.induction import constraint_matrices
from jaxrb.solvers.arms.rows import Rows
from jaxrb.solvers.quiet import solve_quietly

MAX_CELLS = 1_000_000
MAX_MOVES = 10_000_000
_QUICK = 10_000
_QUICK_IF_NARROW = 60_000
_NARROW = 24
_QUICK_ELIMINATION = 5 * 10**7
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


def _size(spec: Spec) -> tuple[int, int]:
    """Return the numbers of the LP's variables and of its non-zero transitions."""
    steps = spec.objective.steps
    return steps * spec.num_cells, steps * spec.kernel.nonzeros // math.prod(spec.phase_axis)


def fits(spec: Spec) -> bool:
    """Say whether one instance's LP is small enough to be solved whole."""
    variables, entries = _size(spec)
    return variables <= MAX_CELLS and entries <= MAX_MOVES


def is_quick(spec: Spec) -> bool:
    """Say whether solving the LP whole is likely to be quicker than searching for its prices."""
    variables, entries = _size(spec)
    most = _QUICK_IF_NARROW if spec.num_cells <= _NARROW else _QUICK
    if variables <= most and entries <= 10 * most:
        return True
    if (
        spec.objective.truncated_weight
    ):  # The search can let one price stand for all the late steps.
        return False
    # The search slows with the square of the number of prices, and the whole LP only with the steps.
    steps = spec.objective.steps
    places = spec.num_types * spec.num_states
    elimination = steps * places * spec.num_states**2
    return places <= steps * spec.num_budgets and elimination <= _QUICK_ELIMINATION


class WholeLP:
    """The LP of one instance. Each variable is a share of its own type's arms."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.objective = spec.objective
        self.rows = Rows(spec, spec.objective.steps)
        self.budgets = self.rows.budgets
        self.reward_scale = usual_difference(spec)
        self.shares = spec.place_weights
        self.start = spec.start.ravel()
        # Step t's variables are scaled by the square root of its weight, so that late steps stay
        # above the solver's primal and dual tolerances alike.
        self.scaling = np.sqrt(self.objective.step_weights / self.objective.step_weights[0])

    def _reachable(self) -> Bool[np.ndarray, "H C A"]:
        """Mark the places and actions that an arm can reach at each step."""
        cells = self.spec.allowed.reshape(-1, self.spec.num_places, self.spec.num_actions)
        cells = cells[self.rows.phases]
        if not self.objective.is_total:
            return cells
        present = self.start > 0
        for step, phase in enumerate(self.rows.phases):
            cells[step] &= present[:, None]
            present = self.rows.flows[phase] @ cells[step].ravel().astype(float) > 0
        return cells

    def _equations(self) -> "tuple[scipy.sparse.csr_array, np.ndarray, scipy.sparse.csr_array]":
        """Return the balance equations, their right-hand side, and the rows of the spending."""
        spec = self.spec
        # Types are weighted so that an average one counts as 1, however many there are.
        weights = spec.num_types * self.shares[:, None, None] / self.budgets.units
        costs = [(weights * x.budgets.costs).reshape(spec.num_cells, -1) for x in self.rows.stages]
        flows = [np.sqrt(self.objective.discount_factor) * flow for flow in self.rows.flows]
        is_cycle = not self.objective.is_total
        balance, spending = constraint_matrices(flows, costs, self.rows.phases, is_cycle)
        arriving = np.zeros(balance.shape[0])
        if not is_cycle:
            arriving[: len(self.start)] = self.start
            return balance, arriving, spending
        # One of each type's equations follows from the others, so it may as well hold the total mass.
        firsts = np.arange(spec.num_types) * spec.num_states
        cell = np.arange(spec.num_cells)
        totals = (np.ones(len(cell)), (firsts.repeat(len(cell) // len(firsts)), cell))
        arriving[firsts] = 1
        return balance + scipy.sparse.csr_array(totals, balance.shape), arriving, spending

    def attempts(self) -> Iterator[tuple[Occupancy, Prices]]:
        """Yield the occupancies and prices that one method after another finds."""
        import cvxpy as cp

        scaling = self.scaling
        units = self.budgets.units
        reachable = self._reachable()
        weights = self.spec.num_types * self.shares[:, None]
        balance, arriving, spending = self._equations()
        rows = np.flatnonzero(reachable.any(-1))
        columns = np.flatnonzero(reachable)
        by_phase = np.stack([stage.finite_rewards for stage in self.rows.stages])
        centred = (by_phase - np.median(by_phase))[self.rows.phases]
        centred[-1] += self.rows.stage(-1).last_rewards
        centred /= self.reward_scale
        rewards = np.clip(
            (scaling[:, None, None] * weights * centred).ravel()[columns], -1e15, 1e15
        )
        limits = (self.spec.num_types * scaling[:, None] * self.budgets.amounts / units).ravel()

        y = cp.Variable(len(columns), nonneg=True)
        # A floor is a ceiling with its sign changed.
        signs, is_exact = (
            np.tile(x, len(scaling))
            for x in (2.0 * self.budgets.has_ceiling - 1, self.budgets.is_exact)
        )
        overspent = cp.multiply(signs, spending[:, columns] @ y - limits)
        budgets = [
            (own, overspent[own] == 0 if exact else overspent[own] <= 0)
            for exact in (True, False)
            if (own := is_exact == exact).any()
        ]
        conservation = balance[rows][:, columns] @ y == arriving[rows]
        problem = cp.Problem(
            cp.Maximize(rewards @ y), [*(rule for _, rule in budgets), conservation]
        )
        for method in _METHODS:
            with contextlib.suppress(cp.SolverError, ValueError):
                solve_quietly(problem, warm_start=False, **copy.deepcopy(method))
            if problem.status == cp.INFEASIBLE and (
                self.budgets.has_floor.any() or self.spec.forbids
            ):
                raise Infeasible
            if y.value is not None and conservation.dual_value is not None:
                occupancy = np.zeros(reachable.shape)
                found = np.asarray(y.value, float)
                occupancy[reachable] = np.where(found > 1e-14, found, 0)
                prices = np.zeros(len(signs))
                for own, rule in budgets:
                    prices[own] = signs[own] * rule.dual_value
                prices = prices.reshape(self.budgets.amounts.shape) * self.reward_scale / units
                occupancy = occupancy / scaling[:, None, None]
                prices = prices / scaling[:, None]
                yield occupancy, self._without_noise(prices, occupancy)

    def _without_noise(self, prices: Prices, occupancy: Occupancy) -> Prices:
        """Set to 0 the prices that are only the solver's noise, and those of empty budgets.

        An interior-point method leaves a trace of a price on a budget that is not used up, and that
        trace would make an action without any effect seem to gain.
        """
        amounts = self.budgets.amounts
        units = self.budgets.units
        spending = self.rows.spending(occupancy * self.shares[:, None])
        slack = np.clip(abs(amounts - spending) / units, 1e-11, 1e-6)
        noise = slack * self.reward_scale / self.scaling[:, None] / units
        return np.where(
            (abs(self.budgets.nearest_valid(prices)) > noise) & (amounts > 0), prices, 0
        )
