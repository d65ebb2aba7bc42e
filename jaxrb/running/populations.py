"""Give each run its seed and its first population, on the host. An accelerator draws its own populations.

Making a generator takes as long as a hundred draws, so one serves a block of a cell's replications. A
run's draw depends on its place in that block, and not on the tile that it is in.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Int, UInt32, UInt64

from jaxrb.engine.start import Start
from jaxrb.results.settings import Settings

Runs = Int[np.ndarray, "T 3"]  # Each run is an instance, a position in `arms` and a replication.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MOST_RUNS_IN_A_BLOCK = 256
_MOST_DRAWS_IN_A_BLOCK = 2**15
_COUNTS, _ORDER = range(2)  # These tell a block's two generators apart.


def _scrambled(x: UInt64[np.ndarray, " T"]) -> UInt64[np.ndarray, " T"]:
    """Apply the finaliser of SplitMix64."""
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(multiplier)
    return x


def cell_seeds(
    settings: Settings, cells: Int[np.ndarray, "cells 2"]
) -> UInt64[np.ndarray, " cells"]:
    """Derive each cell's seed from the user's seed, N and any stream of its instance."""
    instance, column = cells.T
    distinct, copies = np.unique(np.array(settings.arms)[column], return_inverse=True)
    by_arms = [
        np.random.SeedSequence(settings.seed, spawn_key=(n,)).generate_state(1, np.uint64)
        for n in distinct.tolist()
    ]
    seeds = np.concatenate(by_arms)[copies]
    if settings.streams is None:
        return seeds
    return _scrambled(seeds + (settings.streams[instance] + np.uint64(1)) * _GOLDEN)


def run_seeds(
    of_cells: UInt64[np.ndarray, " T"], replications: Int[np.ndarray, " T"]
) -> UInt32[np.ndarray, "2 T"]:
    """Derive each run's pair of words from its cell's seed and its replication."""
    seeds = _scrambled(of_cells + replications.astype(np.uint64) * _GOLDEN)
    return np.stack([seeds >> np.uint64(32), seeds]).astype(np.uint32)


def _in_blocks(
    seed: tuple[int, int],
    replications: Int[np.ndarray, " R"],
    draws: int,
    draw: Callable[[np.random.Generator, int], np.ndarray],
) -> Int[np.ndarray, "R ..."]:
    """Return each replication's row of `draw(generator, rows)`, in which a row takes so many `draws`."""
    size = min(max(_MOST_DRAWS_IN_A_BLOCK // draws, 1), _MOST_RUNS_IN_A_BLOCK)
    blocks, rows = np.divmod(replications, size)
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    drawn = [
        draw(np.random.default_rng((*seed, block)), int(own.max()) + 1)[own]
        for block, own in zip(blocks[starts].tolist(), np.split(rows, starts[1:]), strict=True)
    ]
    return np.concatenate(drawn)


def first_counts(
    seed: int, replications: Int[np.ndarray, " R"], start: Start
) -> Int[np.ndarray, "R C"]:
    """Draw the number of arms in each place, for some replications of one cell."""
    if start.law is None:
        return np.broadcast_to(start.placed.ravel(), (len(replications), start.placed.size))
    law = start.law / start.law.sum(-1, keepdims=True)

    def draw(generator: np.random.Generator, rows: int) -> np.ndarray:
        return generator.multinomial(start.unplaced, law, (rows, len(law)))

    counts = start.placed + _in_blocks((seed, _COUNTS), replications, law.size, draw)
    return counts.reshape(len(replications), -1)


def listed_arms(
    seed: int, replications: Int[np.ndarray, " R"], counts: Int[np.ndarray, "R C"], shuffled: bool
) -> Int[np.ndarray, "R N"]:
    """List each arm's place, in order of place or `shuffled`."""
    runs, places = counts.shape
    in_order = (
        np.tile(np.arange(places, dtype=np.int32), runs).repeat(counts.ravel()).reshape(runs, -1)
    )
    if not shuffled:
        return in_order
    arms = in_order.shape[1]

    def draw(generator: np.random.Generator, rows: int) -> np.ndarray:
        return generator.permuted(np.broadcast_to(np.arange(arms), (rows, arms)), axis=1)

    return np.take_along_axis(in_order, _in_blocks((seed, _ORDER), replications, arms, draw), 1)
