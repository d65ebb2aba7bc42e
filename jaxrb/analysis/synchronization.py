"""Check the Synchronization Assumption, which FTVA needs.

A leader follows the optimal single-armed policy and a follower copies its actions; they move
independently. The assumption is that they reach equal states from every pair.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph, linalg

_MAX_DENSE_STATES = 32
_MAX_SPARSE_ENTRIES = 5_000_000
_WIDEST_BAND = 4
_ENTRIES_AT_ONCE = 300_000

Moves = Float[np.ndarray, "B 2 S S"]


def _step_back(
    leader: Float[np.ndarray, "*B 2 S S"],
    follower: Float[np.ndarray, "*B 2 S S"],
    value: Float[np.ndarray, "*B S S"],
) -> Float[np.ndarray, "*B S S"]:
    """Return the expected value of the next pair of states, without forming the chain on S^2 pairs."""
    return (leader @ value[..., None, :, :] @ follower.swapaxes(-1, -2)).sum(-3)


def _pair_chain(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> sparse.csr_array | None:
    """Build the chain on pairs of states, or return None if it is too dense to hold."""
    if np.count_nonzero(leader, (1, 2)) @ np.count_nonzero(follower, (1, 2)) > _MAX_SPARSE_ENTRIES:
        return None
    pairs = zip(map(sparse.csr_array, leader), map(sparse.csr_array, follower), strict=True)
    return sum(sparse.kron(*pair, format="csr") for pair in pairs)


def _all_pairs_meet(leader: Moves, follower: Moves) -> Bool[np.ndarray, " B"]:
    """Say whether the two arms can reach equal states from every pair of states."""
    size = leader.shape[-1]
    leader, follower = ((moves > 0).astype(np.float32) for moves in (leader, follower))
    if size > _MAX_DENSE_STATES and (chain := _pair_chain(leader[0], follower[0])) is not None:
        # An equal pair can stay equal, but need not reach every other: search from all of them.
        equal = np.arange(size) * (size + 1)
        return np.isfinite([csgraph.dijkstra(chain.T, indices=equal, min_only=True).max()])
    met = frontier = np.tile(np.eye(size, dtype=bool), (len(leader), 1, 1))
    while frontier.any():
        frontier = (_step_back(leader, follower, frontier.astype(np.float32)) > 0) & ~met
        met = met | frontier
    return np.asarray(met.all((1, 2)))


def _dissected(grid: Int[np.ndarray, "I J"], band: int) -> list[Int[np.ndarray, " _"]]:
    """Order a grid by nested dissection: each half, and then the strip that separates them."""
    grid = grid.T if len(grid) < grid.shape[1] else grid
    if len(grid) <= 4 * band:
        return [grid.ravel()]
    first, strip, second = np.split(grid, [len(grid) // 2, len(grid) // 2 + band])
    return [*_dissected(first, band), *_dissected(second, band), strip.ravel()]


def _dense_times(leader: Moves, follower: Moves) -> Float[np.ndarray, "B pairs"]:
    count = len(leader)
    size = leader.shape[-1]
    both = leader.reshape(count, 2, -1).swapaxes(1, 2) @ follower.reshape(count, 2, -1)
    system = -both.reshape(count, *[size] * 4).swapaxes(2, 3).reshape(count, size**2, size**2)
    system[:, :: size + 1] = 0
    system += np.eye(size**2)
    return np.linalg.solve(system, 1 - np.eye(size).ravel())


def _sparse_times(
    leader: Float[np.ndarray, "2 S S"], follower: Float[np.ndarray, "2 S S"]
) -> Float[np.ndarray, " pairs"]:
    size = leader.shape[-1]
    apart = 1 - np.eye(size).ravel()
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


def _longest_time(leader: Moves, follower: Moves) -> Float[np.ndarray, " B"]:
    try:
        small = leader.shape[-1] <= _MAX_DENSE_STATES
        times = _dense_times(leader, follower) if small else _sparse_times(*leader, *follower)[None]
    except (np.linalg.LinAlgError, RuntimeError):
        if len(leader) == 1:
            return np.full(1, np.nan)
        return np.concatenate(list(map(_longest_time, leader[:, None], follower[:, None])))
    return np.where((times.min(1) > -1e-3) & (times.max(1) < 1e13), times.max(1), np.nan)


def at_once(size: int) -> int:
    """Return how many instances with this many states `synchronization` should take together."""
    return 1 if size > _MAX_DENSE_STATES else max(1, _ENTRIES_AT_ONCE // size**4)


def synchronization(
    transitions: Float[np.ndarray, "B S 2 S"], pull: Float[np.ndarray, "B S"]
) -> tuple[Bool[np.ndarray, " B"], Float[np.ndarray, " B"]]:
    """Say whether the assumption holds, and return the expected time to meet from the worst pair.

    The time is infinite if the assumption fails, and NaN if it is too long for float64 to find.
    """
    follower = np.ascontiguousarray(transitions.swapaxes(1, 2))
    leader = np.stack([1 - pull, pull], 1)[..., None] * follower
    meet = _all_pairs_meet(leader, follower)
    times = np.full(len(pull), np.inf)
    if meet.any():
        times[meet] = _longest_time(leader[meet], follower[meet])
    return meet, times
