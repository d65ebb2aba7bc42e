"""Planning the mean field over a horizon, again and again from different starts.

The plan is piecewise linear in the start. Each piece is a basis of the LP, and those that HiGHS has
found are kept, since a run stays near the optimum and meets few of them.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import sparse

_FEASIBLE = -1e-9
# A start is tried on each piece's few nearest walls, and on all the walls of those that pass.
_NEAR_WALLS, _MAX_PIECES, _MAX_PIECE_BYTES = 12, 512, 2**22


class _Piece(NamedTuple):
    """Linear in the shares, the first step's budget, and 1."""

    walls: Float[np.ndarray, "rows S+2"]  # not negative within the piece
    pulls: Float[np.ndarray, "S S+2"]
    basis: Any


class Planner:
    """Rows: each step's mass in each state, then each step's pulls. For one thread at a time."""

    def __init__(
        self,
        flow: Float[np.ndarray, "pairs S"],
        costs: Float[np.ndarray, " pairs"],
        alpha: float,
        exact: bool,
        horizon: int,
    ) -> None:
        import highspy

        size = flow.shape[1]
        # HiGHS ignores entries this small; the rest must still conserve mass.
        flow = np.where(flow < 1e-8, 0, flow)
        flow /= flow.sum(1, keepdims=True)
        mass = sparse.kron(sparse.eye_array(horizon * size), [[1, 1]])
        mass -= sparse.kron(sparse.eye_array(horizon, k=-1), sparse.csr_array(flow.T))
        matrix = sparse.vstack(
            [mass, sparse.kron(sparse.eye_array(horizon), np.tile([[0, 1]], size))], "csr"
        )
        matrix.eliminate_zeros()
        upper = np.r_[np.zeros(horizon * size), np.full(horizon, alpha)]
        columns = np.arange(matrix.shape[1], dtype=np.int32)
        # With ties broken for good, a plan does not depend on which were made before it.
        costs = np.tile(costs, horizon) + 1e-5 * np.random.default_rng(0).random(len(columns))

        self._size, self._optimal = size, highspy.HighsModelStatus.kOptimal
        self._equal = (np.arange(len(upper)) < horizon * size) | exact
        self._changing = np.r_[np.arange(size), horizon * size]
        self._sides = np.zeros((size + 2, len(upper)))
        self._sides[np.arange(size + 1), self._changing] = 1
        self._sides[-1, horizon * size + 1 :] = alpha
        solver: Any = highspy.Highs()
        self._solver = solver
        for option in {
            "output_flag": False,
            "solver": "simplex",
            "dual_feasibility_tolerance": 1e-9,
        }.items():
            self._solver.setOptionValue(*option)
        self._solver.addVars(len(columns), np.zeros(len(columns)), np.full(len(columns), np.inf))
        self._solver.changeColsCost(len(columns), columns, costs)
        lower = np.where(self._equal, upper, -np.inf)
        self._solver.addRows(
            len(upper), lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )

        self._room = int(np.clip(_MAX_PIECE_BYTES // self._sides.nbytes, 16, _MAX_PIECES))
        self._pieces: list[_Piece] = []
        self._near = np.zeros((0, _NEAR_WALLS, size + 2))
        self._last_used: list[int] = []
        self._asked, self._credit = 0, 8.0

    def _solve(self, start: Float[np.ndarray, " inputs"], near: _Piece | None) -> None:
        solver = self._solver
        for row, side in zip(self._changing.tolist(), start[:-1].tolist(), strict=True):
            solver.changeRowBounds(row, side if self._equal[row] else -np.inf, side)
        if near is not None:
            solver.setBasis(near.basis)
        for presolve in ("off", "off", "on"):  # warm, then from nothing
            solver.setOptionValue("presolve", presolve)
            solver.run()
            if (status := solver.getModelStatus()) == self._optimal:
                break
            solver.clearSolver()
        else:
            raise ArithmeticError(
                f"lp-update: HiGHS could not plan from {start[:-2]}: {status.name}"
            )

    def _present_piece(self) -> _Piece:
        solver = self._solver
        basic = solver.getBasicVariables()[1]  # a row r counts as -1 - r
        values = np.array([solver.getBasisSolve(side)[1] for side in self._sides]).T
        first = (basic >= 0) & (basic < 2 * self._size) & (basic % 2 == 1)
        pulls = np.zeros((self._size, self._size + 2))
        pulls[basic[first] // 2] = values[first]
        pinned = (basic < 0) & self._equal[np.maximum(-1 - basic, 0)]
        return _Piece(np.r_[values, -values[pinned]], pulls, solver.getBasis())

    def _keep(self, piece: _Piece, start: Float[np.ndarray, " inputs"]) -> None:
        distance = np.maximum(piece.walls @ start, 1e-9) / (np.ptp(piece.walls[:, :-2], 1) + 1e-12)
        near = np.resize(piece.walls[np.argsort(distance)], (_NEAR_WALLS, len(start)))
        if len(self._pieces) < self._room:
            self._pieces.append(piece)
            self._last_used.append(self._asked)
            self._near = np.r_[self._near, near[None]]
        else:
            oldest = int(np.argmin(self._last_used))
            self._pieces[oldest], self._near[oldest], self._last_used[oldest] = (
                piece,
                near,
                self._asked,
            )

    def first_pulls(
        self, shares: Float[np.ndarray, " S"], budget: float
    ) -> Float[np.ndarray, " S"]:
        start = np.empty(self._size + 2)
        start[:-2], start[-2:] = shares, (budget, 1)
        self._asked += 1
        margins = (self._near.reshape(-1, len(start)) @ start).reshape(-1, _NEAR_WALLS).min(1)
        nearest, best = int(margins.argmax()) if len(margins) else None, -np.inf
        for number in (margins > _FEASIBLE).nonzero()[0].tolist():
            piece = self._pieces[number]
            if (margin := (piece.walls @ start).min()) > _FEASIBLE:
                self._last_used[number], self._credit = self._asked, self._credit + 1
                return piece.pulls @ start
            if margin > best:
                nearest, best = number, margin
        self._solve(start, None if nearest is None else self._pieces[nearest])
        # Reading a piece out costs about as much as a solve, so it must be earned by earlier hits.
        self._credit += 0.2
        if self._credit >= 1:
            self._credit -= 1
            self._keep(self._present_piece(), start)
        return np.array(self._solver.getSolution().col_value[1 : 2 * self._size : 2])
