"""Move counts of identical arms whose rows are nearly sparse, as those of the paper's random family are.

A chain of binomials sends the arms of each cell to its few likeliest states. The arms that are left
over, the strays, then draw their states one by one. The law is that of the whole chain.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxrb.engine.counts import dense_table
from jaxrb.engine.movers import BinomialChainMover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.sampling import alias
from jaxrb.sampling.folds import fold_sum
from jaxrb.sampling.lanes import decrements, lanewise, lookup, positions, stored
from jaxrb.sampling.multinomials import remainders
from jaxrb.sampling.noise import Words, bits, branch

FEWEST_STATES = 8
MOST_STATES = 16
# With more strays than this in a usual step, the whole chain is faster.
MOST_STRAYS = 16
_STRAYS_AT_ONCE = 8
_STRAYS = 15  # This is the number of their random stream.


class Likeliest(NamedTuple):
    """For each action and state: the L likeliest next states, their chain, and the strays' alias table."""

    destinations: Int[HostOrDevice, "*B 2 L S"]
    chain: Float[HostOrDevice, "*B 2 L S"]
    strays: UInt32[HostOrDevice, "*B cells width"]


def links(size: int) -> int:
    """Return how many of a row's states get a binomial."""
    return round(0.4 * size)


def share_of_strays(transitions: Float[np.ndarray, "B S 2 S"]) -> Float[np.ndarray, " B"]:
    """Return the chance that an arm goes to none of its likeliest states, in an average cell."""
    size = transitions.shape[-1]
    return np.sort(transitions, -1)[..., : size - links(size)].sum(-1).mean((1, 2))


def _with_strays(
    pair: Words,
    arrived: Int[Array, "G S ..."],
    strays: Int[Array, "G R ..."],
    cells: Int[Array, "R ..."],
    table: UInt32[Array, "cells width ..."],
) -> Int[Array, "G S ..."]:
    """Move the strays of each group and row, a few at a time, until no run has any left."""
    groups, _, *lanes = strays.shape
    size = arrived.shape[1]
    width = table.shape[1]
    lane = jnp.arange(pair[0].size, dtype=jnp.int32).reshape(lanes)
    words = branch(pair, _STRAYS)
    # The strays stand in a line by group and row. Passing the end of a row adds to an arm's code.
    ends = stored(jnp.cumsum(strays.reshape(-1, *lanes).astype(jnp.int32), 0))
    codes = (positions((groups, 1), pair[0]) * len(table) + cells[None]).reshape(ends.shape)
    rises = stored(jnp.diff(codes, axis=0))

    def move_some(moving: tuple[Array, Array]) -> tuple[Array, Array]:
        first, arrived = moving
        arm = first + positions((_STRAYS_AT_ONCE,), pair[0])
        code = codes[:1] + sum(
            jnp.where(arm >= end, rise, 0) for end, rise in zip(ends, rises, strict=False)
        )
        code = stored(code)
        group = sum((code >= g * len(table)).astype(jnp.int32) for g in range(1, groups))
        noise = bits(words, arm)
        column = (code - group * len(table)) * width + (noise & np.uint32(width - 1)).astype(
            jnp.int32
        )
        state = alias.outcome(lookup(table.ravel(), column * pair[0].size + lane), noise, width)
        place = stored(jnp.where(arm < ends[-1], group * size + state, -1))
        # A word holds the counters of eight places, in four bits each.
        shifts = 4 * (place[:, None] - 8 * positions((-(-groups * size // 8),), pair[0])[None])
        is_within = (shifts >= 0) & (shifts < 32)
        packed = stored(fold_sum(jnp.where(is_within, 1 << shifts.astype(jnp.uint32), 0)))
        counters = packed[:, None] >> 4 * positions((8,), pair[0]).astype(jnp.uint32)[None] & 15
        return first + _STRAYS_AT_ONCE, arrived + counters.astype(arrived.dtype)

    most = ends[-1].max()
    none = jnp.zeros((-(-groups * size // 8), 8, *lanes), arrived.dtype)
    _, more = jax.lax.while_loop(lambda moving: moving[0] < most, move_some, (jnp.int32(0), none))
    return arrived + more.reshape(-1, *lanes)[: groups * size].reshape(arrived.shape)


@lanewise
def _move(
    pair: Words, actions: Int[Array, "G S 2 ..."], tables: PyTree, *, one_split: bool
) -> Int[Array, "G S ..."]:
    groups, size, _, *lanes = actions.shape
    rests = actions[:, :, 0]
    pulls = actions[:, :, 1]
    state = jnp.broadcast_to(positions((size,), pair[0]), (size, *lanes))

    def by_row(resting: Array, pulled: Array) -> Array:
        """Lay out an array by the rows that may hold arms. Axis 1 has the states, and then the rows."""
        if not one_split:
            return stored(jnp.concatenate([resting, pulled], 1))
        is_split = (pulls > 0) & (rests > 0)
        extra = jnp.where(is_split, resting, 0).sum(1, keepdims=True, dtype=resting.dtype)
        return stored(jnp.concatenate([stored(jnp.where(pulls > 0, pulled, resting)), extra], 1))

    counts = by_row(rests, pulls)
    (cells,) = by_row(2 * state[None], 2 * state[None] + 1)
    destinations = by_row(*tables.destinations)
    # A certain move is stored as -0.0, whose sign a sum of floats would lose, so the bits are summed.
    chances = tables.chain
    as_bits = jax.lax.bitcast_convert_type(chances, jnp.dtype(f"int{8 * chances.dtype.itemsize}"))
    chain = jax.lax.bitcast_convert_type(by_row(*as_bits), chances.dtype)
    counters = positions((len(chain), groups, 1), pair[0]) * 2 * size + cells[None, None]
    moved = stored(decrements(remainders(pair, counters, counts, chain)))
    to_each = positions((size,), pair[0])[None, None]
    arriving: Any = sum(
        jnp.where(to[None, :, None] == to_each, some[:, :, None], 0)
        for to, some in zip(destinations, moved, strict=False)
    )
    return _with_strays(pair, stored(arriving).sum(1), moved[-1], cells, tables.strays)


@dataclasses.dataclass(frozen=True)
class LikeliestMover(BinomialChainMover):
    """The mover of this module. Its loop would make an accelerator wait for the host, so it is for a CPU."""

    @property
    def gathers(self) -> bool:
        return True

    @property
    def draws(self) -> int:
        return super().draws * links(self.size) // (self.size - 1)

    def tables(self, transitions: Float[HostOrDevice, "B C A S"]) -> PyTree:
        count = len(transitions)
        rows = np.array(transitions).reshape(count, -1, self.size)
        likeliest = np.argsort(-rows, -1, kind="stable")[..., : links(self.size)]
        chances = np.take_along_axis(rows, likeliest, -1)
        np.put_along_axis(rows, likeliest, 0, -1)
        straying = rows.sum(-1, keepdims=True)
        chain = dense_table(np.concatenate([chances, straying], -1))

        def by_action(array: np.ndarray) -> np.ndarray:
            return np.moveaxis(array.reshape(count, -1, self.size, 2), -1, 1)

        strays = alias.alias_table(rows / np.where(straying > 0, straying, 1))
        return Likeliest(by_action(likeliest.swapaxes(1, 2)), by_action(chain), strays)

    def move(self, tables: PyTree, population: Array, actions: Array, pair: Words) -> Array:
        return _move(pair, actions, tables, one_split=self.one_split)
