"""`Kernel`: how the arms move, behind the few operations that solvers and simulators need."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model import continuous
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.records import Record, pytree
from jaxrb.sampling.lanes import contract, matrix_product


class Outcomes(NamedTuple):
    """The entries of a flat batch's transitions, cell by cell.

    Attributes:
        widths: The number of entries of each cell.
        chances: The chance of each entry.
        surprises: The value of its next state, less the mean of that over its cell.
    """

    widths: Int[np.ndarray, " cells"] | int
    chances: Float[np.ndarray, "B E"]
    surprises: Float[np.ndarray, "B E"]

    def weighted_by(self, visits: Float[np.ndarray, "B C A"]) -> Float[np.ndarray, "B E"]:
        """Return how often each entry is to be expected, given the visits to each cell."""
        return self.chances * visits.reshape(len(visits), -1).repeat(self.widths, 1)


class Exits(NamedTuple):
    """The moves from one place to another, as lists. The places of a flat batch are numbered in turn."""

    cell: Int[np.ndarray, " E"]
    target: Int[np.ndarray, " E"]
    chance: Float[np.ndarray, " E"]


def of_some_types(
    moves: Float[np.ndarray, "*B C A W"], types: Int[np.ndarray, " kept"], size: int
) -> Float[np.ndarray, "*B places A W"]:
    """Keep the places of some types, each of which has `size` states."""
    return moves.take((types[:, None] * size + np.arange(size)).ravel(), -3)


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Kernel(Record):
    """The moves of T types of arm, each among its own S states, from C = T S places under A actions.

    Code that reads `dense` or `rates` needs every entry. The operations below do not say how the moves
    are stored.

    Attributes:
        dense: The chance of each next state. In continuous time it is that of one tick of a clock.
        rates: In continuous time, the rate of each move.
    """

    dense: Float[HostOrDevice, "*B C A S"]
    rates: Float[HostOrDevice, "*B C A S"] | None = None
    is_sparse: ClassVar[bool] = False

    def _split_types(
        self, array: Float[HostOrDevice, "*B C A S"]
    ) -> Float[HostOrDevice, "*B T S A S"]:
        *batch, places, choices, size = array.shape
        return array.reshape(*batch, places // size, size, choices, size)

    @property
    def written_out(self) -> Self:
        """The same moves as a dense `Kernel`. This one is dense already."""
        return self

    @property
    def by_arm(self) -> Float[HostOrDevice, "M S A S"]:
        """The chances of every type of every instance, as one list of separate arms."""
        return self.dense.reshape(-1, self.dense.shape[-1], *self.dense.shape[-2:])

    @property
    def rows(self) -> Float[HostOrDevice, "*B C A S"]:
        """What a simulation draws from: the chances or, in continuous time, the rates."""
        return self.dense if self.rates is None else self.rates

    @property
    def size(self) -> int:
        """The number of entries of `dense` in the whole batch. A sparse kernel counts its non-zero ones."""
        return self.dense.size

    @property
    def conditions(self) -> list[Bool[HostOrDevice, "..."]]:
        """What holds of valid moves, on the batch's axes and others. Rows may have any positive sum."""
        sums = self.dense.sum(-1)
        return [self.rows >= 0, (sums > 0) & (sums < np.inf)]

    @property
    def nonzeros(self) -> int:
        """The number of moves that are possible."""
        return int(np.count_nonzero(self.dense))

    @property
    def fastest(self) -> Float[HostOrDevice, "*B"] | None:
        """In continuous time, the highest rate at which an arm leaves a state."""
        return None if self.rates is None else self.rates.sum(-1).max((-2, -1))

    @property
    def ticks(self) -> Float[HostOrDevice, "*B"]:
        """The number of moves of `dense` that make one step, or one unit of time."""
        if self.rates is None:
            return np.ones(self.dense.shape[:-3])
        return continuous.tick_rate(self.rates)

    @property
    def staying(self) -> Float[np.ndarray, "*B C A"]:
        """The chance that an arm stays in its state."""
        by_type = np.einsum("...sas->...sa", self._split_types(self.dense))
        return by_type.reshape(self.dense.shape[:-1])

    def expected(self, values: Float[HostOrDevice, "*B C"]) -> Float[HostOrDevice, "*B C A"]:
        """Return the mean value of the next place, after each action in each place."""
        moves = self._split_types(self.dense)
        by_type = values.reshape(moves.shape[:-2])
        return contract("...sat,...t->...sa", moves, by_type).reshape(self.dense.shape[:-1])

    def forward(self, occupancy: Float[HostOrDevice, "... C A"]) -> Float[HostOrDevice, "... C"]:
        """Return the mass that arrives in each place: in a step or, with rates, in a unit of time.

        After the batch's axes, the occupancy may have further ones for several populations.
        """
        *batch, places, choices, size = self.dense.shape
        rows = self.rows.reshape(*batch, -1, size * choices, size)
        by_type = occupancy.reshape(*batch, -1, places // size, size * choices).swapaxes(-3, -2)
        arriving = matrix_product(by_type, rows)
        return arriving.swapaxes(-3, -2).reshape(occupancy.shape[:-1])

    def chains(self, policy: Float[np.ndarray, "*B C A"]) -> Float[np.ndarray, "M S S"]:
        """Return the Markov chain of every type of every instance, given the chance of each action."""
        arms = self.by_arm
        return np.einsum("msa,msat->mst", policy.reshape(arms.shape[:-1]), arms)

    def flow_matrix(self) -> "scipy.sparse.csr_array":
        """Return one instance's `forward` as a sparse matrix, from the cells to the places."""
        places, choices, size = self.dense.shape
        rows = self.dense.reshape(-1, size)
        cell, state = np.nonzero(rows)
        next_place = cell // (choices * size) * size + state
        return scipy.sparse.csr_array((rows[cell, state], (next_place, cell)), (places, len(rows)))

    def exits(self) -> Exits:
        size, choices = self.by_arm.shape[1:3]
        between_states = self.by_arm * (1 - np.eye(size)[:, None])
        cell, state = np.divmod(np.flatnonzero(between_states), size)
        return Exits(
            cell, cell // (choices * size) * size + state, between_states[between_states > 0]
        )

    def outcomes(self, values: Float[np.ndarray, "B C"]) -> Outcomes:
        count, _, choices, size = self.dense.shape
        rows = self.dense.reshape(count, -1, size * choices, size)
        by_type = values.reshape(count, -1, 1, size)
        surprises = by_type - (rows * by_type).sum(-1, keepdims=True)
        return Outcomes(size, rows.reshape(count, -1), surprises.reshape(count, -1))

    def types_apart(self) -> Self:
        """Make each type of a flat batch an instance of its own."""
        return self._map(lambda array: array.reshape(-1, array.shape[-1], *array.shape[-2:]))

    def of_types(self, types: Int[np.ndarray, " kept"]) -> Self:
        """Keep some types, which may repeat."""
        return self._map(lambda array: of_some_types(array, types, array.shape[-1]))

    def restarting(self, rates: Float[np.ndarray, "B T S"]) -> Self:
        """In continuous time, add these rates of a jump to each state of the type, from anywhere."""
        return self.with_rates(self.rows + rates.repeat(rates.shape[-1], 1)[:, :, None])

    def with_rates(self, rates: Float[HostOrDevice, "*B C A S"]) -> Self:
        """Return the kernel of these rates, whose diagonal is ignored."""
        moves = continuous.off_diagonal(self._split_types(rates))
        ticks = continuous.uniformised(moves, rates.ndim - 3)
        return type(self)(ticks.reshape(rates.shape), moves.reshape(rates.shape))

    def normalised(self) -> Self:
        """Take each row as weights and scale it to sum to 1, as traced chances need."""
        if self.rates is not None:
            return self.with_rates(self.rates)
        return type(self)(self.dense / self.dense.sum(-1, keepdims=True))
