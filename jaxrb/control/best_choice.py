"""Solve one step's knapsack exactly. A live decision is made only once, so it can afford that."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

_SECONDS = 3.0


class Choice(NamedTuple):
    """How many arms of each place take each action, and the most by which their gain may fall short."""

    actions: Int[np.ndarray, "C A"]
    shortfall: float


def _integer_optimum(
    gains: Float[np.ndarray, " X"],
    matrix: "scipy.sparse.csr_array",
    lowest: Float[np.ndarray, " rows"],
    highest: Float[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, " X"], float] | None:
    """Maximise the gain of whole x >= 0 with `matrix @ x` in a range. Return x and a bound, if any is found.

    SciPy's own copy of HiGHS prints to standard output, whatever its options, so highspy is used.
    """
    import highspy

    solver: Any = highspy.Highs()  # Its type stubs lack some methods.
    for name, value in {"output_flag": False, "time_limit": _SECONDS, "mip_rel_gap": 1e-9}.items():
        solver.setOptionValue(name, value)
    count = len(gains)
    columns = np.arange(count, dtype=np.int32)
    solver.addVars(count, np.zeros(count), np.full(count, np.inf))
    solver.changeColsCost(count, columns, -gains)
    solver.changeColsIntegrality(count, columns, np.full(count, highspy.HighsVarType.kInteger))
    solver.addRows(
        len(lowest), lowest, highest, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
    )
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return np.array(solver.getSolution().col_value), -solver.getInfo().mip_dual_bound


def best_choice(
    gains: Float[np.ndarray, "C A"],
    costs: Float[np.ndarray, "C A R"],
    limits: Float[np.ndarray, " R"],
    given: Int[np.ndarray, "C A"],
) -> Choice | None:
    """Maximise the total gain within the limits, or return None if no choice was found that fits.

    An action that may not be chosen has a gain of -inf, and a floor is a limit on negative costs. The LP's
    prices bound the gain, and an action that loses more at those prices than the `given` choice lacks can
    be in no better one. HiGHS's integer solver then needs only the few actions that remain.
    """
    counts = given.sum(1)
    is_useful = (gains > -np.inf) & (counts > 0)[:, None]
    scale = abs(gains[is_useful]).max() or 1
    units = np.maximum(abs(costs).max((0, 1)), 1e-300)
    gains = np.where(is_useful, gains, 0) / scale
    costs = costs / units
    limits = limits / units

    def fits(actions: np.ndarray) -> bool:
        return bool((np.tensordot(actions, costs, 2) <= limits + 2e-6 * abs(limits)).all())

    def one_each(cells: np.ndarray) -> "scipy.sparse.csr_array":
        place = np.nonzero(cells)[0]
        return scipy.sparse.csr_array(
            (np.ones(len(place)), (place, np.arange(len(place)))), (len(counts), len(place))
        )

    spending = scipy.sparse.csr_array(costs[is_useful].T)
    relaxed = scipy.optimize.linprog(
        -gains[is_useful], spending, limits, one_each(is_useful), counts, method="highs-ipm"
    )
    is_feasible = fits(given) and not given[~is_useful].any()
    if relaxed.status:
        return Choice(given, 0.0) if is_feasible else None
    prices = np.maximum(-relaxed.ineqlin.marginals, 0)
    net = np.where(is_useful, gains - costs @ prices, -np.inf)
    highest = np.where(counts > 0, net.max(1), 0)
    bound = counts @ highest + prices @ limits
    reached = (given * gains).sum() if is_feasible else -np.inf
    is_possible = is_useful & (net >= highest[:, None] - (bound - reached) * (1 + 1e-9))
    is_open = is_possible & (is_possible.sum(1) > 1)[:, None]
    if bound - reached <= 1e-9 * abs(bound) or not is_open.any():
        return Choice(given, 0.0) if is_feasible else None

    actions = np.where(is_possible & ~is_open, counts[:, None], 0)
    left = limits - np.tensordot(actions, costs, 2)
    undecided = counts * is_open.any(1)
    matrix = scipy.sparse.vstack(
        [scipy.sparse.csr_array(costs[is_open].T), one_each(is_open)], "csr"
    )
    lowest = np.r_[np.full(len(left), -np.inf), undecided]
    found = _integer_optimum(gains[is_open], matrix, lowest, np.r_[left, undecided])
    if found is not None:
        chosen, most = found
        bound = min(bound, (actions * gains).sum() + most)
        actions[is_open] = np.rint(chosen)
        if fits(actions) and (actions * gains).sum() > reached + 1e-12 * abs(bound):
            given = actions
            reached = (actions * gains).sum()
    if reached == -np.inf:
        return None
    return Choice(given, scale * (bound - reached) * (bound - reached > 1e-6 * abs(bound)))
