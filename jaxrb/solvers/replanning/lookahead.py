"""Plan the mean field over some steps, again and again from different starts.

The plan is piecewise linear in the start, and each piece is a basis of the LP. The bases that HiGHS has
found are kept, since a run stays near the optimum and meets only a few of them. A start in
no known piece is tried on a shortlist of the actions, and only then on the whole LP.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.kernel import Kernel
from jaxrb.solvers.arms.induction import constraint_matrices
from jaxrb.solvers.replanning.shortlist import Lookahead, Margins, Plan
from jaxrb.solvers.replanning.warm_lp import WarmLP

_FEASIBLE = -1e-9
# A start is tested against each piece's few nearest facets, and then against all the facets of the
# pieces that pass.
_NEAR_FACETS = 12
_MAX_PIECES = 512
_MAX_PIECE_BYTES = 2**22
# With more places than this, a start hardly ever falls in a piece that is known.
_MAX_PLACES_FOR_PIECES = 128
# Storing a basis as a piece is slow, so it is rationed. One more may be stored for each start that fell
# in a known piece, for every 5 that needed the whole LP, and for every 50 that the shortlist answered.
_WHOLE_PLANS_FOR_A_PIECE = 5
_SHORT_PLANS_FOR_A_PIECE = 50


class _Piece(NamedTuple):
    """One basis. Its facets and its first step are linear in (shares, first budgets, 1)."""

    facets: Float[np.ndarray, "rows inputs"]  # Within the piece, none is negative.
    first_step: Float[np.ndarray, "cells inputs"]
    gains: Float[np.ndarray, " cells"]
    basis: Any


class Planner:
    """The LP that lp-update solves at each step. Only one thread may use it at a time.

    Its first rows conserve the arms in each place at each step, and its last rows limit the spending.
    """

    def __init__(
        self,
        kernel: Kernel,
        spends: Float[np.ndarray, "C A K"],
        costs: Float[np.ndarray, "H C A"],
        budgets: Float[np.ndarray, "H K"],
        exact: bool | np.ndarray,
    ) -> None:
        horizon, places, _ = costs.shape
        kinds = budgets.shape[1]
        # Chances this small are below the solver's tolerances. The rest are scaled to sum to 1.
        flow = Kernel(np.where(kernel.dense < 1e-8, 0, kernel.dense)).normalised().flow_matrix()
        spends = spends.reshape(-1, kinds)
        is_exact = np.resize(exact, kinds)
        # The solver's tolerances are absolute, so each budget is counted in units of its largest cost.
        self._units = np.where(spends.any(0), abs(spends).max(0), 1)
        spends = spends / self._units
        self._problem = Lookahead(
            kernel.dense.shape[-1], flow, flow.T.tocsr(), spends, is_exact, costs, budgets
        )
        self.horizon = horizon
        self._places = places
        self._cells = flow.shape[1]
        self._lp = WarmLP(
            scipy.sparse.vstack(
                constraint_matrices([flow], [spends], np.zeros(horizon, int)), "csr"
            ),
            np.r_[np.ones(horizon * places, bool), np.tile(is_exact, horizon)],
        )
        self._changing = np.r_[np.arange(places), horizon * places + np.arange(kinds)]
        inputs = len(self._changing) + 1
        rows = horizon * (places + kinds)
        room = int(np.clip(_MAX_PIECE_BYTES // (8 * inputs * rows), 16, _MAX_PIECES))
        self._room = room * (places <= _MAX_PLACES_FOR_PIECES)
        self.aim(costs, budgets)

    def aim(self, costs: Float[np.ndarray, "H C A"], budgets: Float[np.ndarray, "H K"]) -> None:
        """Plan for these costs and budgets from now on. Any further steps of the LP cost nothing."""
        # A fixed perturbation breaks ties, so that a plan does not depend on the plans made before
        # it.
        costs = costs + 1e-5 * np.random.default_rng(0).random(costs.shape)
        costs = np.pad(costs, ((0, self.horizon - len(costs)), (0, 0), (0, 0)))
        budgets = np.pad(budgets / self._units, ((0, self.horizon - len(budgets)), (0, 0)), "edge")
        self._problem = self._problem._replace(costs=costs, budgets=budgets)
        self._lp.set_costs(costs.ravel())
        self._lp.set_sides(self.horizon * self._places + np.arange(budgets.size), budgets.ravel())
        self._later = np.r_[np.zeros(self.horizon * self._places), budgets.ravel()]
        self._later[self._changing] = 0

        self._pieces: list[_Piece] = []
        self._near = np.zeros((0, _NEAR_FACETS, len(self._changing) + 1))
        self._last_used: list[int] = []
        self._asked = 0
        self._credit = 8.0
        self._margins = Margins(self._problem, self._lp.entries)

    def _whole_plan(self, start: Float[np.ndarray, " inputs"], basis: Any) -> Plan | None:
        """Solve the whole LP, from a `basis` or else the last. Return None if it is infeasible."""
        self._lp.set_sides(self._changing, start[:-1])
        if not self._lp.solve(basis):
            return None
        found = self._lp.solver.getSolution()
        prices = -np.reshape(found.row_dual[self.horizon * self._places :], (self.horizon, -1))
        occupancy = np.array(found.col_value[: self._cells])
        return Plan(occupancy, prices, self._problem.costs_to_go(prices))

    def _gains(self, plan: Plan) -> Float[np.ndarray, " cells"]:
        """Return what each first action is worth to a plan, if the first step's budgets are free."""
        reduced = plan.costs_to_go[0] - plan.costs_to_go[0].min(0)
        return self._problem.spends @ plan.prices[0] - reduced.T.ravel()

    def _present_piece(self, plan: Plan) -> _Piece:
        """Read the solver's present basis out as a piece."""
        solver = self._lp.solver
        basic = solver.getBasicVariables()[1]  # HiGHS numbers row r as -1 - r.
        sides = np.r_[np.arange(len(self._later)) == self._changing[:, None], self._later[None]]
        values = np.array([solver.getBasisSolve(side)[1] for side in sides]).T
        first = (basic >= 0) & (basic < self._cells)
        first_step = np.zeros((self._cells, len(sides)))
        first_step[basic[first]] = values[first]
        pinned = (basic < 0) & self._lp.is_equality[np.maximum(-1 - basic, 0)]
        return _Piece(
            np.r_[values, -values[pinned]], first_step, self._gains(plan), solver.getBasis()
        )

    def _keep(self, piece: _Piece, start: Float[np.ndarray, " inputs"]) -> None:
        """Keep a piece, in place of the least recently used one if there is no room."""
        distance = np.maximum(piece.facets @ start, 1e-9) / (
            np.ptp(piece.facets[:, : self._places], 1) + 1e-12
        )
        near = np.resize(piece.facets[np.argsort(distance)], (_NEAR_FACETS, len(start)))
        if len(self._pieces) < self._room:
            self._pieces.append(piece)
            self._last_used.append(self._asked)
            self._near = np.r_[self._near, near[None]]
        else:
            oldest = int(np.argmin(self._last_used))
            self._pieces[oldest] = piece
            self._near[oldest] = near
            self._last_used[oldest] = self._asked

    def first_step(self, now: Float[np.ndarray, " known"]) -> Float[np.ndarray, "2 cells"]:
        """Plan from each place's share and this step's budgets, and return the first step.

        Returns:
            Its occupancy; and what each action is worth to the plan if this step's budgets are
            free, up to a constant for each place.
        """
        start = np.empty(len(now) + 1)
        start[:-1] = now
        start[-1] = 1
        start[self._places : -1] /= self._units
        self._asked += 1
        margins = (self._near.reshape(-1, len(start)) @ start).reshape(-1, _NEAR_FACETS).min(1)
        nearest = int(margins.argmax()) if len(margins) else None
        best = -np.inf
        for number in (margins > _FEASIBLE).nonzero()[0].tolist():
            piece = self._pieces[number]
            if (margin := (piece.facets @ start).min()) > _FEASIBLE:
                self._last_used[number] = self._asked
                self._credit += 1
                return np.array([piece.first_step @ start, piece.gains])
            if margin > best:
                nearest = number
                best = margin
        plan = self._new_plan(start, None if nearest is None else self._pieces[nearest].basis)
        if plan is None:
            return np.zeros((2, self._cells))  # The engine's audit will name the budgets.
        return np.array([plan.occupancy, self._gains(plan)])

    def _new_plan(self, start: Float[np.ndarray, " inputs"], basis: Any) -> Plan | None:
        """Plan from a start that lies in no known piece, and learn from the plan for later starts."""
        makes_a_piece = self._credit >= 1 and self._room
        plan = None if makes_a_piece else self._margins.plan(start[:-1])
        self._credit += 1 / (_SHORT_PLANS_FOR_A_PIECE if plan else _WHOLE_PLANS_FOR_A_PIECE)
        if (plan := plan or self._whole_plan(start, basis)) is None:
            return None
        if makes_a_piece:
            self._credit -= 1
            self._keep(self._present_piece(plan), start)
        self._margins.add(start[:-1], plan)
        return plan
