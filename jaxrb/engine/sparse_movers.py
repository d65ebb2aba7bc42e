"""The movers of sparse and factored models. An arm draws from a row of its possible moves alone."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree, UInt32

from jaxrb.engine.jumps import JumpMover
from jaxrb.engine.movers import ArmListMover, CountMover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.sparse import SparseMoves
from jaxrb.sampling import alias, noise
from jaxrb.sampling.lanes import histogram, lookup, stored


class RaggedRows(NamedTuple):
    """An alias table whose rows lie end to end. Each has as many columns as it needs, up to a power of two.

    Attributes:
        starts: Where each cell's row begins, and then where the last one ends.
        entries: The columns, as `alias.alias_table` packs them.
        targets: The next state for which each column stands.
    """

    starts: Int[HostOrDevice, "*B rows"]
    entries: UInt32[HostOrDevice, "*B columns"]
    targets: Int[HostOrDevice, "*B columns"]


def ragged_rows(moves: SparseMoves) -> RaggedRows:
    widths = 2 ** np.frexp(np.maximum(moves.widths, 2) - 1)[1].astype(int)
    starts = np.r_[0, widths.cumsum()]
    cell, target, chance = moves.entries
    column = starts[cell] + np.arange(len(cell)) - moves.rows.indptr[cell]
    chances = np.zeros(starts[-1])
    chances[column] = chance
    targets = np.zeros(starts[-1], np.int32)
    targets[column] = target
    entries = np.zeros(starts[-1], np.uint32)
    for width in np.unique(widths):
        columns = starts[:-1][widths == width, None] + np.arange(width)
        entries[columns] = alias.alias_table(chances[columns])
    return RaggedRows(starts, entries, targets)


def _next_states(pair: noise.Words, rows: RaggedRows, cells: Int[Array, " N"]) -> Int[Array, " N"]:
    start = lookup(rows.starts, cells)
    width = (lookup(rows.starts, cells + 1) - start).astype(jnp.uint32)
    bits = stored(noise.bits(pair, jnp.arange(len(cells))))
    entry = lookup(rows.entries, start + (bits & (width - 1)).astype(start.dtype))
    column = alias.outcome(entry, bits, width).astype(start.dtype)
    return lookup(rows.targets, start + column).astype(cells.dtype)


@dataclasses.dataclass(frozen=True)
class SparseListMover(ArmListMover):
    """Holds each arm's state, so a step takes no longer if there are more states."""

    def tables(self, transitions: Any) -> PyTree:
        return ragged_rows(transitions)

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        return _next_states(pair, tables, self._cells(population, actions))

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        # Only the occupied states' rows are read, so the tables do not crowd the cache.
        return self.capacity // 8, ArmListMover.work(self, population)[1]


@dataclasses.dataclass(frozen=True)
class SparseCountMover(CountMover):
    """Holds counts, for a policy that asks for those, and lines the arms up to move them."""

    runs_axis = 0

    def tables(self, transitions: Any) -> PyTree:
        return ragged_rows(transitions)

    def stored(self, actions: Array) -> Array:
        return stored(actions)

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        ends = stored(jnp.cumsum(actions.ravel()))
        arm = jnp.arange(self.capacity, dtype=ends.dtype)
        is_present = arm < ends[-1]
        in_line = jnp.where(is_present, jnp.searchsorted(ends, arm, side="right"), 0)
        group, cell = jnp.divmod(in_line.astype(ends.dtype), self.places * self.choices)
        arriving = group * self.places + _next_states(pair, tables, cell)
        return histogram(arriving, population.size, is_present).reshape(population.shape)

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        return int(np.prod(population)), CountMover.work(self, population)[1]


@dataclasses.dataclass(frozen=True)
class SparseJumpMover(JumpMover):
    """Moves counts in continuous time. The policy decides after each jump, which so pays for all states."""

    runs_axis = 0

    def tables(self, transitions: Any) -> PyTree:
        exits = transitions.sums
        cell, target, rate = transitions.entries
        chances = SparseMoves.listing(cell, target, rate / exits.ravel()[cell], len(exits))
        return exits, ragged_rows(chances.with_staying(1.0 * (exits == 0)))

    def _destination(self, pair: noise.Words, tables: PyTree, cell: Array) -> Array:
        return _next_states(pair, tables, cell[None])[0]


@dataclasses.dataclass(frozen=True)
class FactoredListMover(ArmListMover):
    """Moves listed arms under rules. It draws the user's state, and looks up the next counter.

    Attributes:
        following: As in `FactoredKernel`.
    """

    following: tuple[tuple[int, ...], ...] = ()

    def rows(self, kernel: FactoredKernel) -> HostOrDevice:
        return kernel.chances

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        def divided(number: Array, divisor: int) -> tuple[Array, Array]:
            quotient = jax.lax.div(number, jnp.asarray(divisor, number.dtype))
            return quotient, number - quotient * divisor

        plain_states = self.size // len(self.following)
        kind, own = divided(population, self.size)
        counter, state = divided(own, plain_states)
        outcome = alias.draw(pair, tables, self._cells(kind * plain_states + state, actions))
        following = jnp.asarray(np.ravel(self.following), population.dtype)
        staying = lookup(following, self._cells(counter, actions)) * plain_states + outcome
        return kind * self.size + jnp.where(outcome < plain_states, staying, outcome - plain_states)
