"""`FactoredKernel`: the operations of `Kernel`, for a state with a counter beside it.

An action decides the next counter, and the user's own matrix decides the next state. So the moves are a
Kronecker product, and only its two factors are stored. An arm that is replaced gets counter 0.
"""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model import limits
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import InputError
from jaxrb.model.kernel import Exits, Kernel, Outcomes, of_some_types
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.model.sparse import Matrix
from jaxrb.sampling.lanes import array_module, contract, matrix_product


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class FactoredKernel(Record):
    """The moves of T types of arm, whose state is one of M counters and one of the user's S states.

    Attributes:
        chances: For each type, each of the user's states and each action, the chance of each outcome. The
            first S outcomes are the next states of an arm that stays. With turnover, S more are the states
            of a newcomer who replaces it.
        following: For each counter, the next one after each action.
        plain_states: The number of the user's states, S.
    """

    chances: Float[HostOrDevice, "*B plain A W"]
    following: tuple[tuple[int, ...], ...] = dataclasses.field(metadata=STATIC)
    plain_states: int = dataclasses.field(metadata=STATIC)
    rates: ClassVar[None] = None
    fastest: ClassVar[None] = None
    is_sparse: ClassVar[bool] = False

    @property
    def _batch(self) -> tuple[int, ...]:
        return self.chances.shape[:-3]

    @property
    def _states(self) -> int:
        return len(self.following) * self.plain_states

    @property
    def _by_type(self) -> Float[HostOrDevice, "*B T S A W"]:
        return self.chances.reshape(*self._batch, -1, self.plain_states, *self.chances.shape[-2:])

    @property
    def _cells(self) -> tuple[int, ...]:
        """The shape (*B, C, A)."""
        *batch, plain_places, choices, _ = self.chances.shape
        return *batch, plain_places * len(self.following), choices

    @property
    def targets(self) -> Int[np.ndarray, "M A W"]:
        """The state to which each outcome leads, after each counter and action."""
        is_newcomer, state = np.divmod(np.arange(self.chances.shape[-1]), self.plain_states)
        counter = np.where(is_newcomer, 0, np.array(self.following)[..., None])
        return counter * self.plain_states + state

    def _entries(self) -> tuple[Float[np.ndarray, "arms M S A W"], Int[np.ndarray, "arms M S A W"]]:
        """Return views of the chance and of the next state of every outcome of every cell."""
        by_arm = self.chances.reshape(-1, 1, self.plain_states, *self.chances.shape[-2:])
        chances, targets = np.broadcast_arrays(by_arm, self.targets[:, None])
        return chances, targets

    def _listed(self, chances: Float[np.ndarray, "arms M S A W"], by_place: bool) -> Matrix:
        """Return a matrix with a row for each cell, and a column for each next state or next place."""
        _, targets = self._entries()
        columns = len(chances) * self._states if by_place else self._states
        first = np.arange(len(chances), dtype=np.int32) * (self._states if by_place else 0)
        targets = targets.astype(np.int32) + first.reshape(-1, 1, 1, 1, 1)
        starts = np.arange(0, chances.size + 1, chances.shape[-1])
        matrix = scipy.sparse.csr_array(
            (chances.flatten(), targets.ravel(), starts), (len(starts) - 1, columns)
        )
        matrix.eliminate_zeros()
        return matrix

    def _multiplied(self) -> Kernel:
        if self.size > limits.MAX_ENTRIES:
            raise InputError(
                f"This needs every move between the states with their rules' counters. Those are "
                f"{self.size:,} probabilities, and the limit is {limits.MAX_ENTRIES:,}. Use lp-index, or "
                "fewer types."
            )
        xp = array_module(self.chances)
        counters = len(self.following)
        staying, *replaced = xp.split(
            self._by_type, self.chances.shape[-1] // self.plain_states, -1
        )
        is_next = np.eye(counters, dtype=bool)[np.array(self.following)]
        moves = xp.where(is_next[:, None, :, :, None], staying[..., None, :, :, None, :], 0)
        for chances in replaced:
            is_new = (np.arange(counters) == 0)[:, None]
            moves += xp.where(is_new, chances[..., None, :, :, None, :], 0)
        return Kernel(moves.reshape(*self._cells, self._states))

    _multiplied_once = functools.cached_property(_multiplied)

    @property
    def written_out(self) -> Kernel:
        """The same moves as a dense `Kernel`. It is cached unless JAX could be tracing them."""
        return self._multiplied_once if isinstance(self.chances, np.ndarray) else self._multiplied()

    @property
    def dense(self) -> Float[HostOrDevice, "*B C A states"]:
        return self.written_out.dense

    rows = dense

    @property
    def by_arm(self) -> Float[HostOrDevice, "arms states A states"]:
        return self.written_out.by_arm

    @property
    def size(self) -> int:
        return math.prod(self._cells) * self._states

    @property
    def nonzeros(self) -> int:
        return len(self.following) * int(np.count_nonzero(self.chances))

    @property
    def conditions(self) -> list[Bool[HostOrDevice, "..."]]:
        return Kernel(self.chances).conditions

    @property
    def ticks(self) -> Float[np.ndarray, "*B"]:
        return np.ones(self._batch)

    @property
    def staying(self) -> Float[np.ndarray, "*B C A"]:
        state = np.arange(self._states).reshape(-1, self.plain_states, 1, 1)
        stays = self.targets[:, None] == state
        return np.einsum("...saw,msaw->...msa", self._by_type, stays).reshape(self._cells)

    def expected(self, values: Float[HostOrDevice, "*B C"]) -> Float[HostOrDevice, "*B C A"]:
        size = self.plain_states
        by_counter = values.reshape(*self._batch, -1, len(self.following), size)
        by_action = []
        for action, following in enumerate(np.transpose(self.following)):
            chances = self._by_type[..., action, :].swapaxes(-1, -2)
            means = matrix_product(by_counter[..., following, :], chances[..., :size, :])
            if chances.shape[-2] > size:
                means += matrix_product(by_counter[..., :1, :], chances[..., size:, :])
            by_action.append(means)
        return array_module(*by_action).stack(by_action, -1).reshape(self._cells)

    def forward(self, occupancy: Float[HostOrDevice, "... C A"]) -> Float[HostOrDevice, "... C"]:
        by_type = self._by_type.reshape(-1, *self._by_type.shape[-4:])
        count, types, size, choices, _ = by_type.shape
        mass = occupancy.reshape(count, -1, types, len(self.following), size, choices)
        outcomes = contract("bptmsa,btsaw->bptmaw", mass, by_type)
        xp = array_module(outcomes)
        counters = len(self.following)
        is_next = np.eye(counters)[np.array(self.following)]
        staying, *replaced = xp.split(outcomes, outcomes.shape[-1] // size, -1)
        arriving = contract("bptmas,man->bptns", staying, is_next)
        for newcomers in replaced:
            arriving += np.eye(counters, 1) * newcomers.sum((3, 4))[..., None, :]
        return arriving.reshape(occupancy.shape[:-1])

    def chains(self, policy: Float[np.ndarray, "*B C A"]) -> Matrix:
        """Return the chains of all the types as one sparse matrix, with each below the one before."""
        chances, _ = self._entries()
        by_cell = self._listed(chances * policy.reshape(*chances.shape[:-1], 1), by_place=False)
        starts = by_cell.indptr[:: policy.shape[-1]]
        shape = (len(starts) - 1, self._states)
        return scipy.sparse.csr_array((by_cell.data, by_cell.indices, starts), shape)

    def flow_matrix(self) -> Matrix:
        return scipy.sparse.csr_array(self._listed(self._entries()[0], by_place=True).T)

    def exits(self) -> Exits:
        chances, targets = self._entries()
        state = np.arange(self._states).reshape(-1, self.plain_states, 1, 1)
        moves = self._listed(chances * (targets[0] != state), by_place=True).tocoo()
        return Exits(moves.row, moves.col, moves.data)

    def outcomes(self, values: Float[np.ndarray, "B C"]) -> Outcomes:
        chances, _ = self._entries()
        reached = values.reshape(-1, self._states)[:, self.targets[:, None]]
        surprises = reached - self.expected(values).reshape(*chances.shape[:-1], 1)
        count = len(values)
        return Outcomes(chances.shape[-1], chances.reshape(count, -1), surprises.reshape(count, -1))

    def types_apart(self) -> Self:
        return self._map(lambda array: array.reshape(-1, self.plain_states, *array.shape[-2:]))

    def of_types(self, types: Int[np.ndarray, " kept"]) -> Self:
        return self._map(lambda array: of_some_types(array, types, self.plain_states))

    def normalised(self) -> Self:
        return self._map(lambda array: array / array.sum(-1, keepdims=True))
