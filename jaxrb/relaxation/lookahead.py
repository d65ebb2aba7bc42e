"""Plan the mean field over some steps, again and again from different starts.

The plan is piecewise linear in the start, and each piece is a basis of the LP. The bases that HiGHS has
found are kept, since a run stays near the optimum and meets only a few of them.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.relaxation.induction import constraint_matrices, flow_matrix

_FEASIBLE = -1e-9
# A start is tested against each piece's few nearest facets, and then against all the facets of the
# pieces that pass.
_NEAR_FACETS, _MAX_PIECES, _MAX_PIECE_BYTES = 12, 512, 2**22
# With more places than this, a start hardly ever falls in a piece that is known.
_MAX_PLACES_FOR_PIECES = 128
_FEWEST_FOR_A_MEAN = 8


class _Piece(NamedTuple):
    """One basis. Its facets and its first step are linear in (shares, first budgets, 1)."""

    facets: Float[np.ndarray, "rows inputs"]  # Within the piece, none is negative.
    first_step: Float[np.ndarray, "cells inputs"]
    gains: Float[np.ndarray, " cells"]
    basis: Any


class Planner:
    """A lookahead LP, for one thread at a time. Its rows are each step's masses, then each step's
    spending.
    """

    def __init__(
        self,
        transitions: Float[np.ndarray, "C A S"],
        spends: Float[np.ndarray, "C A K"],
        costs: Float[np.ndarray, "H C A"],
        budgets: Float[np.ndarray, "H K"],
        exact: bool | np.ndarray,
    ) -> None:
        import highspy

        (horizon, places, _), kinds = costs.shape, budgets.shape[1]
        # HiGHS ignores entries this small; the rest must still conserve mass.
        transitions = np.where(transitions < 1e-8, 0, transitions)
        flow = flow_matrix(transitions / transitions.sum(-1, keepdims=True))
        matrix = scipy.sparse.vstack(
            constraint_matrices(flow, spends.reshape(-1, kinds), horizon), "csr"
        )
        matrix.eliminate_zeros()
        rows, columns = matrix.shape
        self.horizon, self._places, self._cells = horizon, places, flow.shape[1]
        self._spends = spends.reshape(-1, kinds)
        self._optimal, self._infeasible = (
            highspy.HighsModelStatus.kOptimal,
            highspy.HighsModelStatus.kInfeasible,
        )
        self._equal = np.r_[np.ones(horizon * places, bool), np.resize(exact, horizon * kinds)]
        self._changing = np.r_[np.arange(places), horizon * places + np.arange(kinds)]

        self._solver: Any = highspy.Highs()
        options: dict[str, Any] = {
            "output_flag": False,
            "solver": "simplex",
            "dual_feasibility_tolerance": 1e-9,
            # Devex needs no weights for a new basis, and the costs are perturbed already.
            "simplex_dual_edge_weight_strategy": 1,
            "dual_simplex_cost_perturbation_multiplier": 0.0,
        }
        for option in options.items():
            self._solver.setOptionValue(*option)
        self._solver.addVars(columns, np.zeros(columns), np.full(columns, np.inf))
        self._sides = np.zeros(rows)
        lower = np.where(self._equal, 0, -np.inf)
        self._solver.addRows(
            rows, lower, self._sides, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )
        inputs = len(self._changing) + 1
        room = int(np.clip(_MAX_PIECE_BYTES // (8 * inputs * rows), 16, _MAX_PIECES))
        self._room = room * (places <= _MAX_PLACES_FOR_PIECES)
        self.aim(costs, budgets)

    def aim(self, costs: Float[np.ndarray, "H C A"], budgets: Float[np.ndarray, "H K"]) -> None:
        """Plan for these costs and budgets from now on. Any further steps of the LP cost nothing."""
        # A fixed perturbation breaks ties, so that a plan does not depend on the plans made before
        # it.
        objective = np.zeros(self.horizon * self._cells)
        objective[: costs.size] = costs.ravel() + 1e-5 * np.random.default_rng(0).random(costs.size)
        columns = np.arange(len(objective), dtype=np.int32)
        self._solver.changeColsCost(len(columns), columns, objective)
        budgets = np.pad(budgets, ((0, self.horizon - len(budgets)), (0, 0)), "edge")
        sides = np.r_[np.zeros(self.horizon * self._places), budgets.ravel()]
        for row in np.flatnonzero(sides != self._sides).tolist():
            self._solver.changeRowBounds(
                row, sides[row] if self._equal[row] else -np.inf, sides[row]
            )
        self._sides, self._later = sides, sides.copy()
        self._later[self._changing] = 0

        self._start = np.full(len(self._changing), np.nan)
        self._pieces: list[_Piece] = []
        self._near = np.zeros((0, _NEAR_FACETS, len(self._changing) + 1))
        self._last_used: list[int] = []
        self._asked, self._credit = 0, 8.0
        self._sum_of_starts = np.zeros(len(self._changing) + 1)
        self._centre: tuple[np.ndarray, Any] | None = None

    def _solve(self, start: Float[np.ndarray, " inputs"], basis: Any = None) -> bool:
        """Solve the LP from this start, beginning at a `basis` or else at the last one, and say
        whether its budgets can be met.
        """
        solver = self._solver
        # A row whose bounds have not changed need not be told again.
        changed = np.flatnonzero(start[:-1] != self._start)
        for row, side in zip(
            self._changing[changed].tolist(), start[changed].tolist(), strict=True
        ):
            solver.changeRowBounds(row, side if self._equal[row] else -np.inf, side)
        self._start = start[:-1].copy()
        if basis is not None:
            solver.setBasis(basis)
        # The first attempt is warm, and the others start afresh.
        for presolve in ("off", "off", "on"):
            solver.setOptionValue("presolve", presolve)
            solver.run()
            if (status := solver.getModelStatus()) == self._optimal:
                return True
            solver.clearSolver()
        if status == self._infeasible:
            return False
        raise ArithmeticError(
            f"lp-update: HiGHS could not plan from the shares {start[: self._places]}: {status.name}"
        )

    def _central_basis(self, start: Float[np.ndarray, " inputs"]) -> Any:
        """Return the basis of the mean start, if that is nearer to this start than the last one was.

        Where the arms mix quickly, the simplex method then needs about a third fewer pivots.
        """
        if self._asked >= _FEWEST_FOR_A_MEAN and self._asked.bit_count() == 1:
            mean = self._sum_of_starts / self._asked
            self._centre = (mean, self._solver.getBasis()) if self._solve(mean) else None
        if self._centre is None:
            return None
        mean, basis = self._centre
        is_nearer = np.linalg.norm(start - mean) < np.linalg.norm(start[:-1] - self._start)
        return basis if is_nearer else None

    def _solved(self) -> Float[np.ndarray, "2 cells"]:
        """Read the first step, as `first_step` returns it, from the solver's present solution."""
        found, first = self._solver.getSolution(), slice(self._cells)
        prices = found.row_dual[self.horizon * self._places :][: self._spends.shape[1]]
        return np.array([found.col_value[first], -(found.col_dual[first] + self._spends @ prices)])

    def _present_piece(self) -> _Piece:
        """Read the solver's present basis out as a piece."""
        solver = self._solver
        basic = solver.getBasicVariables()[1]  # HiGHS numbers row r as -1 - r.
        sides = np.r_[np.arange(len(self._later)) == self._changing[:, None], self._later[None]]
        values = np.array([solver.getBasisSolve(side)[1] for side in sides]).T
        first = (basic >= 0) & (basic < self._cells)
        first_step = np.zeros((self._cells, len(sides)))
        first_step[basic[first]] = values[first]
        pinned = (basic < 0) & self._equal[np.maximum(-1 - basic, 0)]
        return _Piece(
            np.r_[values, -values[pinned]], first_step, self._solved()[1], solver.getBasis()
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
        start[:-1], start[-1] = now, 1
        self._asked += 1
        self._sum_of_starts += start
        margins = (self._near.reshape(-1, len(start)) @ start).reshape(-1, _NEAR_FACETS).min(1)
        nearest, best = int(margins.argmax()) if len(margins) else None, -np.inf
        for number in (margins > _FEASIBLE).nonzero()[0].tolist():
            piece = self._pieces[number]
            if (margin := (piece.facets @ start).min()) > _FEASIBLE:
                self._last_used[number], self._credit = self._asked, self._credit + 1
                return np.array([piece.first_step @ start, piece.gains])
            if margin > best:
                nearest, best = number, margin
        basis = self._central_basis(start) if nearest is None else self._pieces[nearest].basis
        if not self._solve(start, basis):
            return np.zeros((2, self._cells))  # The engine's audit will name the budgets.
        # Reading a piece out costs about as much as a solve, so it must be earned by earlier hits.
        self._credit += 0.2
        if self._credit >= 1 and self._room:
            self._credit -= 1
            self._keep(self._present_piece(), start)
        return self._solved()
