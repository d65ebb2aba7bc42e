"""Solve one step's knapsack exactly. A live decision is made only once, so it can afford that."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import sparse

_SECONDS = 3.0


class Choice(NamedTuple):
    """How many arms of each place take each action, and the most by which their gain may fall short."""

    actions: Int[np.ndarray, "C A"]
    shortfall: float


def best_choice(
    gains: Float[np.ndarray, "C A"],
    costs: Float[np.ndarray, "C A K"],
    limits: Float[np.ndarray, " K"],
    given: Int[np.ndarray, "C A"],
) -> Choice:
    """Maximise the total gain over resting within the limits, starting from a `given` choice that fits.

    The LP's prices bound the gain, and an action that loses more at those prices than the given choice
    lacks can be in no better one. HiGHS's integer solver then needs only the few actions that remain.
    """
    counts, is_useful = given.sum(1), (gains > 0) & (given.sum(1) > 0)[:, None]
    if not is_useful.any():
        return Choice(given, 0.0)
    scale, units = gains[is_useful].max(), np.maximum(costs.max((0, 1)), 1e-300)
    gains, costs, limits = np.where(is_useful, gains, 0) / scale, costs / units, limits / units

    def rows(cells: np.ndarray) -> sparse.csr_array:
        place = np.nonzero(cells)[0]
        one_each = sparse.csr_array(
            (np.ones(len(place)), (place, np.arange(len(place)))), (len(counts), len(place))
        )
        return sparse.vstack([sparse.csr_array(costs[cells].T), one_each], "csr")

    relaxed = scipy.optimize.linprog(
        -gains[is_useful], rows(is_useful), np.r_[limits, counts], method="highs-ipm"
    )
    prices = np.maximum(-relaxed.ineqlin.marginals[: len(limits)], 0)
    net = np.where(is_useful | (np.arange(gains.shape[1]) == 0), gains - costs @ prices, -np.inf)
    bound, reached = counts @ net.max(1) + prices @ limits, (given * gains).sum()
    if bound - reached <= 1e-9 * bound:
        return Choice(given, 0.0)

    is_possible = net >= net.max(1, keepdims=True) - (bound - reached) * (1 + 1e-9)
    is_open = is_possible & (is_possible.sum(1) > 1)[:, None]
    actions = np.where(is_possible & ~is_open, counts[:, None], 0)
    if not is_open.any():
        return Choice(given, 0.0)
    left, undecided = limits - np.tensordot(actions, costs, 2), counts * is_open.any(1)
    rules = scipy.optimize.LinearConstraint(
        rows(is_open), np.r_[np.full(len(left), -np.inf), undecided], np.r_[left, undecided]
    )
    options = {"time_limit": _SECONDS, "mip_rel_gap": 1e-9}
    found = scipy.optimize.milp(-gains[is_open], constraints=rules, integrality=1, options=options)
    if found.x is not None:
        bound = min(bound, (actions * gains).sum() - found.mip_dual_bound)
        actions[is_open] = np.rint(found.x)
        fits = (np.tensordot(actions, costs, 2) <= limits * (1 + 2e-6)).all()
        if fits and (actions * gains).sum() > reached * (1 + 1e-12):
            given, reached = actions, (actions * gains).sum()
    return Choice(given, scale * (bound - reached) * (bound - reached > 1e-6 * bound))
