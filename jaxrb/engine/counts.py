"""The kernels with which the movers move a population of counts.

A cell is a place c and an action a, and has the number A c + a. In a chain of binomials, every draw
is numbered by its group, its cell and its destination, so that the dense and the sparse layout give
the same random numbers.

A kernel counts the arrivals in each state together for each run of `pooled` cells. That is all the cells
of one type if only the next population is wanted, and a single cell if the moves themselves are.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError
from jaxrb.sampling import alias
from jaxrb.sampling.lanes import decrements, lanewise, lookup, positions, stored
from jaxrb.sampling.multinomials import chain_table, remainders
from jaxrb.sampling.noise import Words, bits

# A draw in the sparse layout also pays for a scatter.
SPARSE_COST = 1.4
MAX_INDEX = 2**31 - 1  # The kernels index the arrays of all their runs together, in 32 bits.
_CELLS_IN_A_KERNEL = 64


class Rows(NamedTuple):
    """The transitions of some cells, each of which has at most K destinations."""

    cells: Int[HostOrDevice, "*B R"]
    destinations: Int[HostOrDevice, "*B K R"]
    table: Float[HostOrDevice, "*B K-1 R"]


Bands = tuple[tuple[int, int], ...]


def choose_bands(rows: Float[np.ndarray, "B cells S"], dense_draws: int) -> Bands:
    """Sort the rows by their number of destinations into up to three bands that fit every instance.

    Each band is a number of rows and a width. There are none if the dense layout is cheaper.
    """
    widths = (-np.sort(-np.count_nonzero(rows, -1))).max(0)
    starts = [0, *(np.flatnonzero(np.diff(widths)) + 1).tolist()]

    def bands(cuts: list[int]) -> Bands:
        edges = [*sorted(set(cuts)), len(widths)]
        return tuple(
            (int(end - start), int(widths[start])) for start, end in itertools.pairwise(edges)
        )

    def cost(cuts: list[int]) -> int:
        return sum(count * width for count, width in bands(cuts))

    cuts = [0]
    for _ in range(2):  # Each band is compiled separately, so it must save enough to be worth that.
        best = min(([*cuts, start] for start in starts), key=cost)
        cuts = best if cost(best) < 0.7 * cost(cuts) else cuts
    return bands(cuts) if SPARSE_COST * cost(cuts) < dense_draws else ()


def dense_table(rows: Float[HostOrDevice, "B R K"]) -> Float[HostOrDevice, "B K-1 R"]:
    return chain_table(rows.transpose(2, 0, 1)).swapaxes(0, 1)


def sparse_tables(rows: Float[np.ndarray, "B cells S"], bands: Bands) -> tuple[Rows, ...]:
    widest_first = np.argsort(-np.count_nonzero(rows, -1), axis=1, kind="stable")
    result = []
    for count, width in bands:
        cells = widest_first[:, :count]
        widest_first = widest_first[:, count:]
        band = np.take_along_axis(rows, cells[..., None], 1)
        destinations = np.argsort(band == 0, axis=-1, kind="stable")[..., :width]
        packed = np.take_along_axis(band, destinations, -1)
        result.append(Rows(cells, destinations.swapaxes(1, 2), dense_table(packed)))
    return tuple(result)


def _counters(
    pair: Words, groups: int, total: int, size: int, cells: Array, destinations: Array
) -> Int[Array, "K G R ..."]:
    rows = positions((groups, 1), pair[0]) * total + cells[None].astype(jnp.int32)
    return rows[None] * size + destinations[:, None].astype(jnp.int32)


@lanewise
def move_dense(
    pair: Words,
    actions: Int[Array, "G C A ..."],
    table: Float[Array, "links cells ..."],
    *,
    pooled: int,
) -> Int[Array, "G arrivals ..."]:
    """Move the arms of every cell by a chain of binomials over all the states."""
    size = len(table) + 1
    groups, _, _, *lanes = actions.shape
    by_type = (table.shape[1] // pooled, pooled)
    counters = positions((groups, *by_type), pair[0])[None] * size + positions(
        (size - 1, 1, 1, 1), pair[0]
    )
    left = remainders(
        pair,
        counters,
        actions.reshape(groups, *by_type, *lanes),
        table.reshape(size - 1, *by_type, *lanes),
        summed_axis=2,
    )
    return jnp.moveaxis(decrements(left), 0, 2).reshape(groups, -1, *lanes)


@lanewise
def move_one_split(
    pair: Words, actions: Int[Array, "1 S 2 ..."], table: Float[Array, "S-1 2*S ..."]
) -> Int[Array, "1 S ..."]:
    """Move the arms when at most one state has both actions, so that S + 1 rows are enough."""
    rests = actions[0, :, 0]
    pulls = actions[0, :, 1]
    size = len(rests)
    state = positions((size,), pair[0])
    pulled = pulls > 0
    both = pulled & (rests > 0)

    def with_extra(rows: Array, of_split_state: Array) -> Array:
        extra = jnp.where(both, of_split_state, 0).sum(0, keepdims=True, dtype=rows.dtype)
        return jnp.concatenate([rows, extra])

    counts = with_extra(jnp.where(pulled, pulls, rests), rests)
    cells = with_extra(2 * state + pulled.astype(state.dtype), 2 * state)
    chosen = jnp.take_along_axis(table, cells[None], 1, mode="promise_in_bounds")
    counters = _counters(pair, 1, 2 * size, size, cells, positions((size - 1, 1), pair[0]))
    return decrements(remainders(pair, counters, counts[None], chosen, summed_axis=1)).swapaxes(
        0, 1
    )


def _check_indexable(entries: int) -> None:
    """Refuse an array that 32-bit indices cannot address. `simulate` never makes its tiles so wide."""
    if entries > MAX_INDEX:
        raise InputError(
            f"So many runs at once need an array of {entries:,} numbers, and the limit is "
            f"{MAX_INDEX:,}. Map over fewer runs at a time, as with jax.lax.map(..., batch_size=...)."
        )


def _deposit(
    arrived: Int[Array, " size"], place: Array, amount: HostOrDevice, lanes: Array
) -> Array:
    """Add amounts at some places of a flattened array whose last axis was the runs."""
    _check_indexable(arrived.size)
    lane = jnp.arange(lanes.size, dtype=jnp.int32).reshape(lanes.shape)
    flat = stored(place.astype(jnp.int32) * lanes.size + lane).ravel()
    return arrived.at[flat].add(amount, mode="promise_in_bounds", wrap_negative_indices=False)


@lanewise
def move_sparse(
    pair: Words,
    actions: Int[Array, "G C A ..."],
    bands: tuple[Rows, ...],
    *,
    size: int,
    pooled: int,
) -> Int[Array, "G arrivals ..."]:
    """Move the arms of every cell by a chain of binomials over its possible destinations alone."""
    groups, places, choices, *lanes = actions.shape
    counts = actions.reshape(groups, -1, *lanes)
    arrivals = places * choices // pooled * size
    arrived = jnp.zeros(counts.size // pooled * size, counts.dtype)
    for cells, destinations, table in bands:
        rows = jnp.take_along_axis(counts, cells[None], 1, mode="promise_in_bounds")
        counters = _counters(pair, groups, places * choices, size, cells, destinations[:-1])
        moved = decrements(remainders(pair, counters, rows, table))
        home = cells // pooled * size if arrivals > size else 0
        place = positions((1, groups, 1), pair[0]) * arrivals + (home + destinations)[
            :, None
        ].astype(jnp.int32)
        arrived = _deposit(arrived, place, moved.ravel(), pair[0])
    return arrived.reshape(groups, arrivals, *lanes)


def _cell_of_each_arm(
    counts: Int[Array, "cells ..."], arm: Int[Array, "N ..."]
) -> Int[Array, "N ..."]:
    """Line the arms up by cell, and return each one's cell. Padding gets the number of cells."""

    def count_off(line: tuple[Array, Array], some: Array) -> tuple[tuple[Array, Array], None]:
        place, beyond = line
        for count in some:
            place = place - count
            beyond = beyond + (place >> 31)
        return (place, beyond), None

    cells = len(counts)
    lanes = counts.shape[1:]
    kernels = -(-cells // _CELLS_IN_A_KERNEL)
    each = -(-cells // kernels)
    padded = jnp.pad(
        counts.astype(jnp.int32), [(0, kernels * each - cells)] + [(0, 0)] * len(lanes)
    )
    start = jnp.broadcast_to(arm, (len(arm), *lanes))
    line = (start, jnp.full_like(start, kernels * each))
    (_, cell), _ = jax.lax.scan(
        count_off, line, stored(padded).reshape(kernels, each, *lanes), unroll=4
    )
    return jnp.minimum(cell, cells)


@lanewise
def move_by_arms(
    pair: Words,
    actions: Int[Array, "G C A ..."],
    table: UInt32[Array, "cells width ..."],
    *,
    size: int,
    pooled: int,
    capacity: int,
) -> Int[Array, "G arrivals ..."]:
    """Move the arms with one draw for each. Arms within a cell are alike, so they need no identities."""
    groups, _, _, *lanes = actions.shape
    _check_indexable(table.size)
    rows, width = table.shape[:2]
    arrivals = groups * rows // pooled * size
    arm = positions((capacity,), pair[0])
    cell = stored(_cell_of_each_arm(actions.reshape(-1, *lanes), arm))
    noise = bits(pair, arm)
    column = jax.lax.rem(cell, jnp.int32(rows)) * width + (noise & np.uint32(width - 1)).astype(
        jnp.int32
    )
    lane = jnp.arange(pair[0].size, dtype=jnp.int32).reshape(lanes)
    state = alias.outcome(lookup(table.ravel(), column * pair[0].size + lane), noise, width)
    # Padding lands in a block of its own, past the last group.
    place = jax.lax.div(cell, jnp.int32(pooled)) * size + state
    arrived = jnp.zeros((arrivals + size) * pair[0].size, actions.dtype)
    arrived = _deposit(arrived, place, 1, pair[0])[: arrivals * pair[0].size]
    return arrived.reshape(groups, -1, *lanes)


@lanewise
def tally(
    population: Int[Array, "G C ..."], actions: Int[Array, "G C A ..."]
) -> tuple[Int[Array, "C A ..."], Array, Array]:
    """Count the arms by place and action, and say if any count is negative or any arm was lost."""
    taken = actions.sum(0)
    each = [actions[:, :, a] for a in range(actions.shape[2])]
    lost = jnp.abs((sum(each) - population).sum(0)).max(0) > 0
    return taken, functools.reduce(jnp.minimum, each).min(0).min(0) < 0, lost
