"""Solve the LP of a horizon or a discount whole, with cvxpy. It has variables and budgets for each
step.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import (
    Infeasible,
    usual_difference,
)
from jaxrb.solvers.arms.induction import constraint_matrices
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
    return steps * spec.rewards.size, steps * spec.kernel.nonzeros


def fits(spec: Spec) -> bool:
    """Say whether one instance's LP is small enough to be solved whole."""
    variables, entries = _size(spec)
    return variables <= MAX_CELLS and entries <= MAX_MOVES


def is_quick(spec: Spec) -> bool:
    """Say whether solving the LP whole is likely to be quicker than searching for its prices."""
    variables, entries = _size(spec)
    most = _QUICK_IF_NARROW if spec.rewards.size <= _NARROW else _QUICK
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
        self.budgets = spec.budgets.over(spec.objective.steps)
        self.flow = spec.kernel.flow_matrix()
        self.allowed = spec.allowed
        self.rewards = spec.finite_rewards
        self.reward_scale = usual_difference(spec)
        self.shares = spec.place_weights
        self.start = spec.start.ravel()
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

        scaling = self.scaling
        units = self.budgets.units
        reachable = self._reachable()
        # Types are weighted so that an average one counts as 1, however many there are.
        weights = self.spec.num_types * self.shares[:, None]
        costs = (weights[..., None] * self.budgets.costs / units).reshape(-1, len(units))
        flow = np.sqrt(self.objective.discount_factor) * self.flow
        balance, spending = constraint_matrices(flow, costs, self.objective.steps)
        rows = np.flatnonzero(reachable.any(-1))
        columns = np.flatnonzero(reachable)
        centred = np.tile(self.rewards - np.median(self.rewards), (len(scaling), 1, 1))
        centred[-1] += self.spec.last_rewards
        centred /= self.reward_scale
        rewards = np.clip(
            (scaling[:, None, None] * weights * centred).ravel()[columns], -1e15, 1e15
        )
        limits = (self.spec.num_types * scaling[:, None] * self.budgets.amounts / units).ravel()
        arriving = np.r_[self.start, np.zeros(balance.shape[0] - len(self.start))]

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
                self.budgets.has_floor.any() or not self.allowed.all()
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
        spending = np.einsum("hca,c,cak->hk", occupancy, self.shares, self.budgets.costs)
        slack = np.clip(abs(amounts - spending) / units, 1e-11, 1e-6)
        noise = slack * self.reward_scale / self.scaling[:, None] / units
        return np.where(
            (abs(self.budgets.nearest_valid(prices)) > noise) & (amounts > 0), prices, 0
        )
