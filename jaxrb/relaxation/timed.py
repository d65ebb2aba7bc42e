"""The LP of a horizon or a discount: an occupancy and a budget row for each step.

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
from scipy import sparse

from jaxrb.model.base import Model
from jaxrb.model.errors import OK, InputError
from jaxrb.model.form import Form, form_of, priced
from jaxrb.model.population import first_shares
from jaxrb.relaxation.certificate import Certificate
from jaxrb.relaxation.solutions import (
    INFEASIBLE,
    UNCERTIFIED,
    FleetRelaxation,
    concluded,
    failed,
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


def check_size(model: Model) -> None:
    """For a flat batch."""
    steps = model.length or 1
    cells, moves = steps * model.rewards[0].size, steps * np.count_nonzero(model.transitions[0])
    if cells > MAX_CELLS or moves > MAX_MOVES:
        raise InputError(
            f"The LP over {steps:,} steps would have {cells:,} variables (limit {MAX_CELLS:,}) and "
            f"{moves:,} entries (limit {MAX_MOVES:,}). Use a shorter horizon, a lower discount, fewer "
            "types, or the long-run average."
        )


def flow_matrix(transitions: Float[np.ndarray, "C A S"]) -> sparse.csr_array:
    """From each place and action to the next place."""
    places, choices, size = transitions.shape
    cell, state = np.nonzero(rows := transitions.reshape(-1, size))
    return sparse.csr_array(
        (rows[cell, state], (cell // (choices * size) * size + state, cell)), (places, len(rows))
    )


def constraints(
    flow: sparse.csr_array, costs: Float[np.ndarray, "cells K"], steps: int
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Each step's mass in each place less its inflow, and each step's spending of each kind."""
    places, cells = flow.shape
    mass = sparse.kron(
        sparse.eye_array(steps * places), np.ones((1, cells // places)), format="csr"
    )
    inflow = (
        sparse.kron(sparse.eye_array(steps, k=-1), flow, format="csr") if steps > 1 else 0 * mass
    )
    return mass - inflow, sparse.kron(
        sparse.eye_array(steps), sparse.csr_array(costs.T), format="csr"
    )


class _Program:
    """One instance. A variable is a share of its own type's arms."""

    def __init__(self, model: Model) -> None:
        form: Form = priced(form_of(model))
        assert form.costs is not None and model.length
        self.model, self.steps, self.discount = model, model.length, model.discount or 1.0
        self.rewards, self.costs, self.exact = form.rewards, form.costs, bool(form.exact)
        self.allowed, self.flow = form.rewards > -np.inf, flow_matrix(form.transitions)
        self.earned = np.where(self.allowed, form.rewards, 0)
        self.usual = typical_reward_difference(form.rewards)
        self.weights = np.repeat(form.weights, model.num_states)
        self.start = first_shares(model).ravel()
        self.budgets = np.broadcast_to(form.budgets, (self.steps, form.costs.shape[-1]))
        self.worth = self.discount ** np.arange(self.steps)
        self.units = np.where(form.costs.any((0, 1)), form.costs.max((0, 1)), 1)
        self.empty = self.budgets == 0
        # An action is closed at a step if it needs an empty budget, and the arm may rest instead.
        self.closed = np.moveaxis((self.costs > 0) @ self.empty.T, -1, 0) & self.allowed[:, :1]

    def _reachable(self) -> Bool[np.ndarray, "H C A"]:
        cells = np.empty((self.steps, *self.allowed.shape), bool)
        present = self.start > 0
        for step in range(self.steps):
            cells[step] = present[:, None] & self.allowed
            present = self.flow @ cells[step].ravel().astype(float) > 0
        return cells

    def attempts(
        self,
    ) -> Iterator[tuple[Float[np.ndarray, "H C A"], Float[np.ndarray, "H K"]] | None]:
        """Occupancies and prices by one method after another; None if there is no solution."""
        import cvxpy as cp

        # Half of the discount goes in the variables, so that late steps stay above both tolerances.
        root, types = np.sqrt(self.worth), len(self.weights) // self.model.num_states
        weights, reachable = types * self.weights[:, None], self._reachable()
        spends = (weights[..., None] * self.costs / self.units).reshape(-1, len(self.units))
        balance, spending = constraints(np.sqrt(self.discount) * self.flow, spends, self.steps)
        rows, columns = np.flatnonzero(reachable.any(-1)), np.flatnonzero(reachable)
        gains = root[:, None, None] * weights * (self.earned - np.median(self.earned)) / self.usual
        limits = (types * root[:, None] * self.budgets / self.units).ravel()

        y = cp.Variable(len(columns), nonneg=True)
        spent = spending[:, columns] @ y
        budget = spent == limits if self.exact else spent <= limits
        arriving = np.r_[self.start, np.zeros(balance.shape[0] - len(self.start))]
        problem = cp.Problem(
            cp.Maximize(np.clip(gains.ravel()[columns], -1e15, 1e15) @ y),
            [budget, balance[rows][:, columns] @ y == arriving[rows]],
        )
        for method in _METHODS:
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.suppress(cp.SolverError, ValueError),
            ):
                problem.solve(warm_start=False, **copy.deepcopy(method))
            if problem.status == cp.INFEASIBLE and not self.allowed.all():
                yield None
            elif y.value is not None and budget.dual_value is not None:
                occupancy = np.zeros(reachable.shape)
                occupancy[reachable] = np.where(y.value > 1e-14, y.value, 0)
                prices = np.reshape(budget.dual_value, self.budgets.shape) * self.usual / self.units
                yield occupancy / root[:, None, None], prices / root[:, None]

    def _action_values(self, prices: Float[np.ndarray, "H K"]) -> Float[np.ndarray, "H C A"]:
        """Find the Q-values by backward induction. No arm counts on an action that is closed."""
        values = self.rewards - np.moveaxis(self.costs @ prices.T, -1, 0)
        onward = sparse.csr_array(self.discount * self.flow.T)
        for step in range(self.steps - 2, -1, -1):
            best = np.where(self.closed[step + 1], -np.inf, values[step + 1]).max(-1)
            values[step] += (onward @ best).reshape(self.allowed.shape)
        return values

    def _prices_of_empty_budgets(
        self, occupancy: Float[np.ndarray, "H C A"], advantages: Float[np.ndarray, "H C A"]
    ) -> Float[np.ndarray, "H K"]:
        """Return what a first unit of each empty budget would earn at its step, and 0 elsewhere.

        Every high enough price is optimal for a budget of 0. The least of them is the best use of
        one unit on an arm that is there, by an action that needs no other empty budget.
        """
        prices = np.zeros(self.budgets.shape)
        for step, kind in np.argwhere(self.empty):
            needs = (self.costs > 0) & self.empty[step]
            present = (occupancy[step].sum(-1) > 1e-9) & (self.weights > 0)
            uses = needs[..., kind] & (needs.sum(-1) == 1) & present[:, None] & self.allowed
            if uses.any():
                prices[step, kind] = (advantages[step][uses] / self.costs[uses, kind]).max()
        return prices if self.exact else np.maximum(prices, 0)

    def judged(
        self, occupancy: Float[np.ndarray, "H C A"], prices: Float[np.ndarray, "H K"]
    ) -> FleetRelaxation:
        weighted = occupancy * self.weights[:, None]
        spending = np.einsum("hca,cak->hk", weighted, self.costs)
        over = (spending - self.budgets) / self.units
        # An interior-point method leaves a trace of a price on a budget that is not used up, and
        # that trace would make an action without any effect seem to gain.
        trace = np.clip(-over, 1e-11, 1e-6) * self.usual / np.sqrt(self.worth)[:, None] / self.units
        is_real = (abs(prices) if self.exact else prices) > trace
        prices = np.where(is_real & ~self.empty, prices, 0)
        values = self._action_values(prices)
        bias = np.where(self.closed, -np.inf, values).max(-1)
        first_units = self._prices_of_empty_budgets(occupancy, values - bias[..., None])
        prices = prices + first_units
        values -= np.moveaxis(self.costs @ first_units.T, -1, 0)
        bound = (self.weights * self.start) @ bias[0] + self.worth @ (prices * self.budgets).sum(-1)
        earned, size = (
            self.worth @ (weighted * x).sum((1, 2)) for x in (self.earned, abs(self.earned))
        )
        scale = max(size, 1e-3 * self.usual)

        arrived = np.r_[
            self.start[None], occupancy[:-1].reshape(-1, self.earned.size) @ self.flow.T
        ]
        misses = (
            abs(occupancy.sum(-1) - arrived) @ self.weights,
            (abs(over) if self.exact else over).max(-1),
        )
        balance, budget = (self.worth @ np.maximum(miss, 0) / self.worth.sum() for miss in misses)
        checks = (balance, budget, 0.0, abs(bound - earned) / scale, 53)
        certificate = Certificate(*(np.array([check]) for check in checks))

        losses = np.maximum(bias[..., None] - values, 0)
        noise = (1e-10 * self.usual / np.sqrt(self.worth))[:, None, None] + 1e-13 * abs(
            bias[..., None]
        )
        tied = (losses <= noise) | ((occupancy > 1e-7) & (losses <= 1e4 * noise))
        tail = 0 if self.model.horizon else self.discount**self.steps / (1 - self.discount)
        shape = (self.steps, -1, self.model.num_states, self.model.num_actions)
        return concluded(
            self.model,
            0.0 if abs(bound) < 1e-12 * scale else bound,
            np.where(tied | (occupancy > 1e-7), occupancy, 0).reshape(shape),
            prices,
            spending,
            losses.reshape(shape),
            bias.reshape(shape[:-1]),
            tied.reshape(shape),
            certificate,
            tail * abs(self.earned).max(),
        )


def solve(model: Model) -> FleetRelaxation:
    """One instance, as a batch of one."""
    program, lp = _Program(model), failed(model, UNCERTIFIED + "the solvers found no solution")
    for answer in program.attempts():
        if answer is None:
            return failed(
                model, f"{INFEASIBLE}: on some step, forbidden actions leave no way to meet it"
            )
        if (lp := program.judged(*answer)).status[0] == OK:
            break
    return lp
