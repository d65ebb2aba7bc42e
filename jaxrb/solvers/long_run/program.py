"""The long-run LP as a cvxpy problem. Its answer is only good to a tolerance, and serves as a guess."""

import contextlib

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.quiet import solve_quietly

# One problem holds about this many matrix entries: enough to hide cvxpy's overhead, few enough that
# the simplex method stays linear in the number of instances.
_ENTRIES_PER_PROBLEM = 12_000
_LARGEST_COST = 1e5


def _objective(spec: Spec) -> Float[np.ndarray, "B pairs"]:
    """Scale the rewards to be of order 1. A few huge ones are clipped, so that the solver sees the rest."""
    rewards = spec.finite_rewards.reshape(len(spec), -1)
    rewards = rewards - np.median(rewards, 1, keepdims=True)
    usual = np.quantile(np.abs(rewards), 0.8, 1, method="lower", keepdims=True)
    largest = np.abs(rewards).max(1, keepdims=True)
    scale = np.minimum(largest, np.where(usual > 0, 1e4 * usual, np.inf))
    return np.clip(rewards / np.where(scale > 0, scale, 1), -_LARGEST_COST, _LARGEST_COST)


def _vertices(spec: Spec) -> Float[np.ndarray, "B S 2"]:
    """Solve a whole batch as one block-diagonal problem. An instance that fails gets zeros."""
    import cvxpy as cp

    count, size, _ = shape = spec.rewards.shape
    rows = (spec.kernel.dense - np.eye(size)[:, None]).reshape(count, -1, size).swapaxes(1, 2)
    # One balance equation follows from the others, so the total mass takes its place.
    rows[:, -1] = 1
    instance, row, column = np.nonzero(rows)
    place = (instance * size + row, instance * 2 * size + column)
    balance = scipy.sparse.csr_array(
        (rows[instance, row, column], place), (count * size, 2 * count * size)
    )
    pulled = scipy.sparse.kron(
        scipy.sparse.eye_array(count), np.tile([[0.0, 1.0]], size), format="csr"
    )

    y = cp.Variable(2 * count * size, bounds=[0, np.where(spec.allowed, np.inf, 0).ravel()])
    budget = pulled @ y == spec.alpha if spec.budgets.all_exact else pulled @ y <= spec.alpha
    problem = cp.Problem(
        cp.Maximize(_objective(spec).ravel() @ y),
        [budget, balance @ y == np.tile(np.eye(size)[-1], count)],
    )
    with contextlib.suppress(cp.SolverError, ValueError):
        solve_quietly(
            problem, solver=cp.HIGHS, highs_options={"solver": "simplex", "presolve": "off"}
        )
    if problem.status == cp.OPTIMAL:
        return np.reshape(np.asarray(y.value), shape)
    if count == 1:
        return np.zeros(shape)
    return np.concatenate([_vertices(spec[: count // 2]), _vertices(spec[count // 2 :])])


def guess_policies(spec: Spec) -> tuple[Bool[np.ndarray, "B S"], Bool[np.ndarray, "B S"]]:
    """Return the two deterministic policies that each instance's vertex mixes."""
    together = max(1, _ENTRIES_PER_PROBLEM // spec.kernel.dense[0].size)
    size = spec.num_states
    starts = range(0, len(spec), together)
    vertex = np.concatenate([_vertices(spec[start : start + together]) for start in starts])
    mostly = vertex[..., 1] > vertex[..., 0]
    mixes = (np.arange(size) == vertex.min(-1).argmax(-1)[:, None]) & (vertex.min(-1) > 0)
    # The solver sees no mass far along a chain, where the last action that it did see is a fair guess.
    seen = np.maximum.accumulate(np.where(vertex.sum(-1) > 1e-9, np.arange(size), 0), -1)
    mostly = np.take_along_axis(mostly, seen, -1)
    return mostly & ~mixes, mostly | mixes
