"""The Synchronization Assumption that FTVA needs.

A leader follows the optimal single-armed policy and a follower copies its actions; they move
independently. The assumption is that they reach equal states from every pair.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse import csgraph, linalg

_MAX_DENSE_STATES = 32
_MAX_SPARSE_ENTRIES = 5_000_000
_WIDEST_BAND = 4


def _step_back(
    leader: Float[np.ndarray, "2 S S"],
    follower: Float[np.ndarray, "2 S S"],
    value: Float[np.ndarray, "S S"],
) -> Float[np.ndarray, "S S"]:
    """The expected value of the next pair, without forming the chain on S^2 pairs."""
    return (leader @ value @ follower.swapaxes(1, 2)).sum(0)


def _pair_chain(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> sparse.csr_array | None:
    """The chain on pairs of states, if it is sparse enough to hold."""
    if np.count_nonzero(leader, (1, 2)) @ np.count_nonzero(follower, (1, 2)) > _MAX_SPARSE_ENTRIES:
        return None
    pairs = zip(map(sparse.csr_array, leader), map(sparse.csr_array, follower), strict=True)
    return sum(sparse.kron(*pair, format="csr") for pair in pairs)


def _all_pairs_meet(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> bool:
    size = leader.shape[-1]
    leader, follower = ((moves > 0).astype(np.float32) for moves in (leader, follower))
    if size > _MAX_DENSE_STATES and (chain := _pair_chain(leader, follower)) is not None:
        # An equal pair can stay equal, but need not reach every other: search from all of them.
        equal = np.arange(size) * (size + 1)
        return bool(csgraph.dijkstra(chain.T, indices=equal, min_only=True).max() < np.inf)
    met = frontier = np.eye(size, dtype=bool)
    while frontier.any():
        frontier = (_step_back(leader, follower, frontier.astype(np.float32)) > 0) & ~met
        met = met | frontier
    return bool(met.all())


def _dissected(grid: Int[np.ndarray, "I J"], band: int) -> list[Int[np.ndarray, " _"]]:
    """Nested dissection: each half of the grid, and then the strip that parts them."""
    grid = grid.T if len(grid) < grid.shape[1] else grid
    if len(grid) <= 4 * band:
        return [grid.ravel()]
    first, strip, second = np.split(grid, [len(grid) // 2, len(grid) // 2 + band])
    return [*_dissected(first, band), *_dissected(second, band), strip.ravel()]


def _meeting_times(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> Float[np.ndarray, " pairs"]:
    size = leader.shape[-1]
    apart = 1 - np.eye(size).ravel()
    if size <= _MAX_DENSE_STATES:
        dense = np.einsum("aij,akl->ikjl", leader, follower).reshape(size**2, size**2)
        return np.linalg.solve(np.eye(size**2) - apart[:, None] * dense, apart)

    chain = _pair_chain(leader, follower)

    def apply(times: np.ndarray) -> np.ndarray:
        if chain is not None:
            return times - apart * (chain @ times)
        return times - apart * _step_back(leader, follower, times.reshape(size, size)).ravel()

    # A long chain defeats Krylov methods, but is banded and so factorises well.
    moves = follower.sum(0) > 0
    along = csgraph.reverse_cuthill_mckee(sparse.csr_array(moves | moves.T), symmetric_mode=True)
    band = int(np.abs(np.subtract(*np.nonzero(moves[np.ix_(along, along)]))).max())
    banded = chain is not None and band <= _WIDEST_BAND
    if not banded:
        operator = linalg.LinearOperator((size**2,) * 2, apply, dtype=float)
        times, failed = linalg.lgmres(
            operator, apart, rtol=1e-9, maxiter=50 if chain is None else 5
        )
        if not failed or chain is None:
            return np.full(size**2, np.nan) if failed else times
    assert chain is not None
    pairs = along[:, None] * size + along
    kept = np.concatenate(_dissected(pairs, max(band, 1))) if banded else pairs.ravel()
    kept = kept[apart[kept] > 0]
    system = sparse.csc_array(sparse.eye_array(len(kept)) - chain[kept][:, kept])
    times = np.zeros(size**2)
    factors = linalg.splu(system, "NATURAL" if banded else "COLAMD", 0, relax=1, panel_size=8)
    times[kept] = factors.solve(apart[kept])
    return times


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
