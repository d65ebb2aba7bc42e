"""The Synchronization Assumption that FTVA needs.

A leader follows the optimal single-armed policy and a follower copies its actions; they move
independently. The assumption is that they reach equal states from every pair.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse import linalg

_MAX_DENSE_STATES = 32
_MAX_SPARSE_ENTRIES = 5_000_000


def _step_back(
    leader: Float[np.ndarray, "2 S S"],
    follower: Float[np.ndarray, "2 S S"],
    value: Float[np.ndarray, "S S"],
) -> Float[np.ndarray, "S S"]:
    """The expected value of the next pair, without forming the chain on S^2 pairs."""
    return (leader @ value @ follower.swapaxes(1, 2)).sum(0)


def _all_pairs_meet(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> bool:
    size = leader.shape[-1]
    moves = [(m > 0).astype(np.float32) for m in (leader, follower)]
    few = np.count_nonzero(follower) < 0.02 * follower.size
    factors = [[sparse.csr_array(m) if few else m for m in side] for side in moves]
    met = frontier = np.eye(size, dtype=bool)
    while frontier.any():
        latest = frontier.astype(np.float32)
        before = sum((theirs @ (ours @ latest).T).T for ours, theirs in zip(*factors, strict=True))
        frontier = (before > 0) & ~met
        met = met | frontier
    return bool(met.all())


def _meeting_times(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> Float[np.ndarray, " pairs"]:
    size = leader.shape[-1]
    apart = 1 - np.eye(size).ravel()
    if size <= _MAX_DENSE_STATES:
        chain = np.einsum("aij,akl->ikjl", leader, follower).reshape(size**2, size**2)
        return np.linalg.solve(np.eye(size**2) - apart[:, None] * chain, apart)

    def apply(times: np.ndarray) -> np.ndarray:
        return times - apart * _step_back(leader, follower, times.reshape(size, size)).ravel()

    operator = linalg.LinearOperator((size**2,) * 2, apply, dtype=float)
    entries = np.count_nonzero(leader, (1, 2)) @ np.count_nonzero(follower, (1, 2))
    factorable = entries <= _MAX_SPARSE_ENTRIES
    times, failed = linalg.lgmres(operator, apart, rtol=1e-9, maxiter=5 if factorable else 50)
    if failed and factorable:
        # What mixes too slowly for Krylov methods is nearly banded, and factorises well.
        pairs = zip(map(sparse.csr_array, leader), map(sparse.csr_array, follower), strict=True)
        chain = sparse.diags_array(apart) @ sum(sparse.kron(*pair) for pair in pairs)
        return linalg.splu(sparse.csc_array(sparse.eye_array(size**2) - chain)).solve(apart)
    return np.full(size**2, np.nan) if failed else times


def synchronization(
    transitions: Float[np.ndarray, "S 2 S"], pull: Float[np.ndarray, " S"]
) -> tuple[bool, float]:
    """Whether the assumption holds, and the expected time to meet from the worst pair.

    The time is infinite if the assumption fails, and NaN if it is too long for float64 to find.
    """
    follower = np.ascontiguousarray(transitions.swapaxes(0, 1))
    leader = np.stack([1 - pull, pull])[..., None] * follower
    if not _all_pairs_meet(leader, follower):
        return False, np.inf
    try:
        times = _meeting_times(leader, follower)
    except (np.linalg.LinAlgError, RuntimeError):
        return True, np.nan
    return True, float(times.max()) if -1e-3 < times.min() <= times.max() < 1e13 else np.nan
