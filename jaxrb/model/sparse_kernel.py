"""`SparseKernel`: the operations of `Kernel`, in time and memory that follow the non-zero entries."""

import dataclasses
from typing import ClassVar, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model import continuous
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError
from jaxrb.model.kernel import Exits, Outcomes
from jaxrb.model.limits import check_moves
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.model.sparse import NEEDS_DENSE, Matrix, SparseMoves


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class SparseKernel(Record):
    """The moves of one type of arm with two actions, which all the instances of a batch share.

    Attributes:
        ticks: The number of `moves` that make one step, or one unit of time.
        moves: The chance of each next state. In continuous time it is that of one tick of a clock.
        rates: In continuous time, the rate of each move.
    """

    ticks: Float[HostOrDevice, "*B"]
    moves: SparseMoves = dataclasses.field(metadata=STATIC)
    rates: HostOrDevice = dataclasses.field(default=None, metadata=STATIC)
    is_sparse: ClassVar[bool] = True

    @classmethod
    def of(cls, moves: SparseMoves, rates: SparseMoves | None, batch: tuple[int, ...]) -> Self:
        ticks = 1.0 if rates is None else continuous.clock_for(rates.sums.max())
        return cls(np.full(batch, ticks), moves, rates)

    def _for_each(self, array: HostOrDevice) -> np.ndarray:
        return np.broadcast_to(array, (*np.shape(self.ticks), *np.shape(array)))

    @property
    def dense(self) -> HostOrDevice:
        raise InputError(f"This {NEEDS_DENSE}.")

    by_arm = dense
    written_out = dense

    @property
    def rows(self) -> HostOrDevice:
        return self.moves if self.rates is None else self.rates

    @property
    def size(self) -> int:
        return np.size(self.ticks) * self.moves.rows.nnz

    nonzeros = size

    @property
    def conditions(self) -> list[Bool[HostOrDevice, "..."]]:
        return []  # The moves cannot be traced, so the constructor has checked them.

    @property
    def fastest(self) -> Float[np.ndarray, "*B"] | None:
        return None if self.rates is None else self._for_each(self.rates.sums.max())

    @property
    def staying(self) -> Float[np.ndarray, "*B C A"]:
        return self._for_each(np.stack([matrix.diagonal() for matrix in self.moves.matrices], -1))

    def expected(self, values: Float[HostOrDevice, "*B C"]) -> Float[np.ndarray, "*B C A"]:
        means = self.moves.rows @ np.reshape(values, (-1, values.shape[-1])).T
        return means.T.reshape(*values.shape, 2)

    def forward(self, occupancy: Float[HostOrDevice, "... C A"]) -> Float[np.ndarray, "... C"]:
        arriving = np.reshape(occupancy, (-1, self.moves.rows.shape[0])) @ self.rows.rows
        return arriving.reshape(occupancy.shape[:-1])

    def chains(self, policy: Float[np.ndarray, "*B C A"]) -> Matrix:
        """Return the instances' chains as one sparse matrix, with each below the one before."""
        cell = np.arange(policy.size)
        cells = self.moves.rows.shape[0]
        choice = scipy.sparse.csr_array((policy.ravel(), (cell // 2, cell % cells)))
        choice.eliminate_zeros()
        return choice @ self.moves.rows

    def flow_matrix(self) -> Matrix:
        return scipy.sparse.csr_array(self.moves.rows.T)

    def exits(self) -> Exits:
        cell, target, chance = self.moves.entries
        leaves = cell // 2 != target
        first = self.moves.shape[0] * np.arange(np.size(self.ticks))[:, None]
        cells = (2 * first + cell[leaves]).ravel()
        return Exits(cells, (first + target[leaves]).ravel(), np.tile(chance[leaves], len(first)))

    def outcomes(self, values: Float[np.ndarray, "B C"]) -> Outcomes:
        cell, target, chance = self.moves.entries
        surprises = values[:, target] - self.expected(values).reshape(len(values), -1)[:, cell]
        return Outcomes(self.moves.widths, self._for_each(chance), surprises)

    def types_apart(self) -> Self:
        return self

    def restarting(self, rates: Float[np.ndarray, "1 1 S"]) -> Self:
        cells = self.moves.rows.shape[0]
        check_moves(self.rates.rows.nnz + cells * np.count_nonzero(rates))
        added = scipy.sparse.csr_array(np.ones((cells, 1))) @ scipy.sparse.csr_array(rates[0])
        cell, target, rate = SparseMoves(self.rates.rows + added).entries
        jumps = SparseMoves.listing(cell, target, rate * (cell // 2 != target), cells // 2)
        return self.of(continuous.uniformised_sparse(jumps), jumps, (1,))

    def normalised(self) -> Self:
        return self

    def distances(self, sources: Bool[np.ndarray, " S"]) -> Float[np.ndarray, " S"]:
        """Return the fewest moves in which each state can be reached from one of the `sources`."""
        graph = self.chains(np.ones(self.moves.shape[:2]))
        return scipy.sparse.csgraph.dijkstra(
            graph, indices=np.flatnonzero(sources), unweighted=True, min_only=True
        )

    def among(self, states: Int[np.ndarray, " kept"]) -> Self:
        """Keep some states, in discrete time. An arm that would leave them stays where it is."""
        kept = SparseMoves(self.moves.rows[(2 * states[:, None] + np.arange(2)).ravel()][:, states])
        leaving = 1 - kept.sums
        return dataclasses.replace(
            self, moves=kept.with_staying(np.where(leaving > 1e-14, leaving, 0))
        )
