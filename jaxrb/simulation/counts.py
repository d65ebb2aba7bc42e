"""Moving a population that is kept as counts.

A "cell" is a state and an action, numbered 2 s + a. Every draw is numbered by its group, cell and
destination, so the dense and the sparse layout give the same numbers.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrb.sampling.lanes import decrements, lanewise, positions
from jaxrb.sampling.multinomials import chain_table, remainders
from jaxrb.sampling.noise import Words

# A draw in the sparse layout also pays for a scatter.
_SPARSE_COST = 1.4


class Rows(NamedTuple):
    """Some cells' transitions, with only K destinations each."""

    cells: Int[Array, " R"]
    destinations: Int[Array, "K R"]
    table: Float[Array, "K-1 R"]


# The chain table of all cells, or rows in bands of similar width.
Tables = Float[Array, "S-1 2*S"] | tuple[Rows, ...]
Bands = tuple[tuple[int, int], ...]


def choose_bands(transitions: Float[np.ndarray, "B S 2 S"], one_split: bool) -> Bands:
    """(rows, destinations) for up to three bands that hold every instance; none if dense is best."""
    count, size = transitions.shape[:2]
    widths = -np.sort(-np.count_nonzero(transitions, -1).reshape(count, -1))
    widths = widths.max(0)
    starts = [0, *(np.flatnonzero(np.diff(widths)) + 1)]

    def bands(cuts: list[int]) -> Bands:
        edges = [*sorted(set(cuts)), len(widths)]
        return tuple(
            (int(end - start), int(widths[start])) for start, end in itertools.pairwise(edges)
        )

    def cost(cuts: list[int]) -> int:
        return sum(rows * width for rows, width in bands(cuts))

    cuts = [0]
    for _ in range(2):  # each band is compiled apart, so it must earn its place
        best = min(([*cuts, start] for start in starts), key=cost)
        cuts = best if cost(best) < 0.7 * cost(cuts) else cuts
    dense = (size + 1 if one_split else 2 * size) * (size - 1)
    return bands(cuts) if _SPARSE_COST * cost(cuts) < dense else ()


def tables(transitions: Float[np.ndarray, "B S 2 S"], bands: Bands) -> Any:
    """`Tables` for each instance, on the host."""
    rows = transitions.reshape(len(transitions), -1, transitions.shape[-1])

    def table(probabilities: Float[np.ndarray, "B R K"]) -> Float[np.ndarray, "B K-1 R"]:
        return chain_table(probabilities.transpose(2, 0, 1)).swapaxes(0, 1)

    if not bands:
        return table(rows)
    widest_first = np.argsort(-np.count_nonzero(rows, -1), axis=1, kind="stable")
    result = []
    for count, width in bands:
        cells, widest_first = widest_first[:, :count], widest_first[:, count:]
        band = np.take_along_axis(rows, cells[..., None], 1)
        destinations = np.argsort(band == 0, axis=-1, kind="stable")[..., :width]
        packed = np.take_along_axis(band, destinations, -1)
        result.append(Rows._make((cells, destinations.swapaxes(1, 2), table(packed))))
    return tuple(result)


def _counters(
    pair: Words,
    groups: int,
    size: int,
    cells: Int[Array, "R ..."],
    destinations: Int[Array, "K #R ..."],
) -> Int[Array, "K G R ..."]:
    rows = positions((groups, 1), pair[0]) * 2 * size + cells[None].astype(jnp.int32)
    return rows[None] * size + destinations[:, None].astype(jnp.int32)


def _move_dense(
    pair: Words,
    counts: Int[Array, "G R ..."],
    cells: Int[Array, "R ..."],
    table: Float[Array, "S-1 R ..."],
) -> Int[Array, "G S ..."]:
    size = len(table) + 1
    counters = _counters(pair, len(counts), size, cells, positions((size - 1, 1), pair[0]))
    return decrements(remainders(pair, counters, counts, table, summed_axis=1)).swapaxes(0, 1)


def _move_one_split(
    pair: Words, actions: Int[Array, "1 S 2 ..."], table: Float[Array, "S-1 2*S ..."]
) -> Array:
    """At most one state has arms under both actions, so S + 1 rows are enough."""
    rests, pulls = actions[0, :, 0], actions[0, :, 1]
    size = len(rests)
    state, pulled = positions((size,), pair[0]), pulls > 0
    both = pulled & (rests > 0)

    def with_extra(rows: Array, of_split_state: Array) -> Array:
        extra = jnp.where(both, of_split_state, 0).sum(0, keepdims=True, dtype=rows.dtype)
        return jnp.concatenate([rows, extra])

    counts = with_extra(jnp.where(pulled, pulls, rests), rests)
    cells = with_extra(2 * state + pulled.astype(state.dtype), 2 * state)
    chosen = jnp.take_along_axis(table, cells[None], 1, mode="promise_in_bounds")
    return _move_dense(pair, counts[None], cells, chosen)


def _move_sparse(pair: Words, counts: Int[Array, "G 2*S ..."], bands: tuple[Rows, ...]) -> Array:
    groups, size, lanes = len(counts), counts.shape[1] // 2, pair[0].shape
    width = pair[0].size
    lane = jnp.arange(width, dtype=jnp.int32).reshape(1, 1, 1, *lanes)
    arrived = jnp.zeros(groups * size * width, counts.dtype)
    for cells, destinations, table in bands:
        rows = jnp.take_along_axis(counts, cells[None], 1, mode="promise_in_bounds")
        counters = _counters(pair, groups, size, cells, destinations[:-1])
        moved = decrements(remainders(pair, counters, rows, table))
        place = positions((1, groups, 1), pair[0]) * size + destinations[:, None].astype(jnp.int32)
        arrived = arrived.at[place * width + lane].add(
            moved, mode="promise_in_bounds", wrap_negative_indices=False
        )
    return arrived.reshape(groups, size, *lanes)


@lanewise
def move(
    pair: Words, actions: Int[Array, "G S 2"], tables: Tables, *, one_split: bool
) -> Int[Array, "G S"]:
    """Each group's counts after one transition."""
    counts = actions.reshape(len(actions), -1, *actions.shape[3:])
    if isinstance(tables, tuple):
        return _move_sparse(pair, counts, tables)
    if one_split:
        return _move_one_split(pair, actions, tables)
    return _move_dense(pair, counts, positions(counts.shape[1:2], pair[0]), tables)


@lanewise
def tally(
    population: Int[Array, "G S"], actions: Int[Array, "G S 2"]
) -> tuple[Int[Array, "S 2"], Array, Array]:
    """Arms by state and action; whether a count is negative; whether arms appeared or vanished."""
    taken = actions.sum(0)
    lost = jnp.abs(taken[:, 0] + taken[:, 1] - population.sum(0)).max(0) > 0
    return taken, jnp.minimum(actions[:, :, 0], actions[:, :, 1]).min(0).min(0) < 0, lost
