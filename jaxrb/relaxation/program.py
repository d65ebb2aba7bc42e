"""The LP relaxation as cvxpy problems."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse

# One problem holds about this many matrix entries: enough to hide cvxpy's overhead, few enough that
# the simplex method stays linear in the number of instances.
_ENTRIES_PER_PROBLEM = 12_000


class Guess(NamedTuple):
    """A solver's answer, good to its tolerance. NaN where it gave up."""

    occupancy: Float[np.ndarray, "B S 2"]
    price: Float[np.ndarray, " B"]


def _net_inflow(transitions: Float[np.ndarray, "*B S 2 S"]) -> Float[np.ndarray, "*B S 2*S"]:
    size = transitions.shape[-1]
    flow = transitions - np.eye(size)[:, None]
    return flow.reshape(*transitions.shape[:-3], 2 * size, size).swapaxes(-1, -2)


def _solved(problem: Any) -> bool:
    import cvxpy as cp

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # every answer is verified afterwards
            problem.solve(solver=cp.HIGHS, highs_options={"solver": "simplex", "presolve": "off"})
    except (cp.SolverError, ValueError):
        return False
    return problem.status == cp.OPTIMAL


def _solve_together(
    transitions: Float[np.ndarray, "B S 2 S"],
    rewards: Float[np.ndarray, "B S 2"],
    alpha: Float[np.ndarray, " B"],
    exact: bool,
) -> Guess:
    import cvxpy as cp

    count, size = rewards.shape[:2]
    rows = _net_inflow(transitions).copy()
    rows[:, -1] = 1  # one balance row is implied by the others; the total mass takes its place
    instance, row, column = np.nonzero(rows)
    place = (instance * size + row, instance * 2 * size + column)
    balance = sparse.csr_array((rows[instance, row, column], place), (count * size, rewards.size))
    pulled = sparse.kron(sparse.eye_array(count), np.tile([[0.0, 1.0]], size), format="csr")

    y = cp.Variable(rewards.size, bounds=[0, None])
    budget = pulled @ y == alpha if exact else pulled @ y <= alpha
    constraints = [budget, balance @ y == np.tile(np.eye(size)[-1], count)]
    if _solved(cp.Problem(cp.Maximize(rewards.ravel() @ y), constraints)):
        return Guess(
            np.asarray(y.value).reshape(rewards.shape), np.reshape(budget.dual_value, count)
        )
    if count == 1:
        return Guess(np.full(rewards.shape, np.nan), np.full(1, np.nan))
    return solve_vertices(transitions, rewards, alpha, exact, together=(count + 1) // 2)


def solve_vertices(
    transitions: Float[np.ndarray, "B S 2 S"],
    rewards: Float[np.ndarray, "B S 2"],
    alpha: Float[np.ndarray, " B"],
    exact: bool,
    together: int | None = None,
) -> Guess:
    """An optimal vertex of each instance, many at a time in block-diagonal problems."""
    together = together or max(1, _ENTRIES_PER_PROBLEM // transitions[0].size)
    blocks = [slice(start, start + together) for start in range(0, len(alpha), together)]
    guesses = [_solve_together(transitions[b], rewards[b], alpha[b], exact) for b in blocks]
    return Guess(*map(np.concatenate, zip(*guesses, strict=True)))


def widest_solution(
    transitions: Float[np.ndarray, "S 2 S"],
    allowed: Bool[np.ndarray, "S 2"],
    alpha: float,
    binding: bool,
) -> Float[np.ndarray, "S 2"] | None:
    """A feasible occupancy that uses as many of the `allowed` state-action pairs as any can."""
    import cvxpy as cp

    # Without the total mass the constraints are a cone, so every usable pair can reach 1 at once.
    y = cp.Variable(int(allowed.sum()), nonneg=True)
    overspent = (np.nonzero(allowed)[1] - alpha) @ y
    constraints = [
        _net_inflow(transitions)[:, allowed.ravel()] @ y == 0,
        overspent == 0 if binding else overspent <= 0,
    ]
    if not _solved(cp.Problem(cp.Maximize(cp.sum(cp.minimum(y, 1))), constraints)):
        return None
    occupancy = np.zeros(allowed.shape)
    found = np.asarray(y.value)
    occupancy[allowed] = np.where(found > 0.5, found, 0)
    return occupancy / occupancy.sum() if occupancy.any() else None
