"""An LP that HiGHS solves again and again, each time from the basis that it found last."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

if TYPE_CHECKING:
    import highspy

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "solver": "simplex",
    "dual_feasibility_tolerance": 1e-9,
    # By default HiGHS drops entries under 1e-9, which is more than the duality gap that is accepted.
    "small_matrix_value": 1e-12,
    # Devex needs no weights for a new basis, and the costs are perturbed already.
    "simplex_dual_edge_weight_strategy": 1,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class WarmLP:
    """Minimise a cost over x >= 0, where each row of `matrix @ x` equals its side or is at most it.

    The costs and the sides are zero until they are set. Only one thread may use it at a time.
    """

    def __init__(
        self, matrix: "scipy.sparse.csr_array", is_equality: Bool[np.ndarray, " rows"]
    ) -> None:
        import highspy

        matrix.eliminate_zeros()
        rows, columns = matrix.shape
        self.entries = matrix.nnz
        self.is_equality = is_equality
        self.solver: Any = highspy.Highs()  # Its type stubs lack some methods.
        self._statuses = highspy.HighsModelStatus
        for name, value in _OPTIONS.items():
            self.solver.setOptionValue(name, value)
        self.solver.addVars(columns, np.zeros(columns), np.full(columns, np.inf))
        lower = np.where(is_equality, 0, -np.inf)
        upper = np.zeros(rows)
        self.solver.addRows(
            rows, lower, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )

    def set_costs(self, costs: Float[np.ndarray, " columns"]) -> None:
        self.solver.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)

    def set_sides(self, rows: Int[np.ndarray, " some"], sides: Float[np.ndarray, " some"]) -> None:
        lower = np.where(self.is_equality[rows], sides, -np.inf)
        self.solver.changeRowsBounds(len(rows), rows, lower, sides)

    def solve_once(self, basis: "highspy.HighsBasis | None" = None, presolve: str = "off") -> bool:
        """Run the simplex method from a `basis`, or else the last, and say whether it found the optimum."""
        if basis is not None:
            self.solver.setBasis(basis)
        self.solver.setOptionValue("presolve", presolve)
        self.solver.run()
        return self.solver.getModelStatus() == self._statuses.kOptimal

    def solve(self, basis: "highspy.HighsBasis | None" = None) -> bool:
        """Solve the LP, afresh if the warm start fails, and say whether it is feasible.

        Raises:
            ArithmeticError: If HiGHS can neither solve the LP nor prove it infeasible.
        """
        for first_basis, presolve in ((basis, "off"), (None, "off"), (None, "on")):
            if self.solve_once(first_basis, presolve):
                return True
            status = self.solver.getModelStatus()
            self.solver.clearSolver()
        if status == self._statuses.kInfeasible:
            return False
        raise ArithmeticError(f"lp-update: HiGHS could not make a plan, and says {status.name}.")
