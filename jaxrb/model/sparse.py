"""`SparseMoves`: the transitions or the rates of a large arm, of which only the non-zero entries are kept."""

import functools
import hashlib
from typing import Any, NoReturn, Self

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model import limits, validation
from jaxrb.model.errors import InputError

NEEDS_DENSE = f"needs dense transitions, and a model of over {limits.MAX_STATES:,} states is sparse"
Matrix = Any  # This is scipy's csr_array, whose module is slow to import.


@jax.tree_util.register_static
class SparseMoves:
    """The array [state, action, next state] of a sparse `Bandit`. It never changes, and JAX never traces it.

    Attributes:
        rows: A sparse matrix whose row 2 s + a is that of state s and action a.
    """

    ndim = 3

    def __init__(self, rows: Matrix) -> None:
        self.rows = scipy.sparse.csr_array(rows, dtype=float, copy=True)
        self.rows.sum_duplicates()
        self.rows.eliminate_zeros()
        validation.frozen(self.rows.data)

    @classmethod
    def listing(
        cls,
        cell: Int[np.ndarray, " E"],
        target: Int[np.ndarray, " E"],
        values: np.ndarray,
        size: int,
    ) -> Self:
        """Build the moves of so many states from a list of entries. Equal places are added up."""
        return cls(scipy.sparse.coo_array((values, (cell, target)), (2 * size, size)))

    @property
    def shape(self) -> tuple[int, int, int]:
        size = self.rows.shape[1]
        return size, 2, size

    @property
    def matrices(self) -> list[Matrix]:
        """Each action's (S, S) matrix."""
        return [self.rows[action::2] for action in range(2)]

    @property
    def widths(self) -> Int[np.ndarray, " cells"]:
        """The number of entries in each row."""
        return np.diff(self.rows.indptr)

    @property
    def entries(
        self,
    ) -> tuple[Int[np.ndarray, " E"], Int[np.ndarray, " E"], Float[np.ndarray, " E"]]:
        """The row, the next state and the value of every entry, row by row."""
        return np.arange(self.rows.shape[0]).repeat(self.widths), self.rows.indices, self.rows.data

    @property
    def padded(self) -> tuple[Int[np.ndarray, "W 2 S"], Float[np.ndarray, "W 2 S"]]:
        """The next states and the values, with every row filled up to the widest by zeros."""
        cell, target, value = self.entries
        column = np.arange(len(cell)) - self.rows.indptr[cell]
        shape = (self.widths.max(), 2, self.shape[0])
        targets = np.zeros(shape, np.int32)
        values = np.zeros(shape)
        targets[column, cell % 2, cell // 2] = target
        values[column, cell % 2, cell // 2] = value
        return targets, values

    @property
    def sums(self) -> Float[np.ndarray, "S 2"]:
        return self.rows.sum(1).reshape(-1, 2)

    def with_staying(self, chances: Float[np.ndarray, "S 2"]) -> Self:
        """Add these chances that an arm stays where it is."""
        cell = np.flatnonzero(chances)
        staying = self.listing(cell, cell // 2, chances.ravel()[cell], len(chances))
        return type(self)(self.rows + staying.rows)

    @functools.cached_property
    def digest(self) -> str:
        hashed = hashlib.sha256(repr(self.shape).encode())
        for array in (self.rows.indptr.astype(np.int64), self.rows.indices.astype(np.int64)):
            hashed.update(array.tobytes())
        hashed.update(self.rows.data.tobytes())
        return hashed.hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SparseMoves) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise InputError(f"This {NEEDS_DENSE}. Its transitions.matrices are those of the actions.")

    def __repr__(self) -> str:
        return f"SparseMoves(S={self.shape[0]:,}, non-zero entries={self.rows.nnz:,})"


def as_moves(name: str, given: Any) -> Any:
    """Return a user's matrices as `SparseMoves` if they are sparse and large, and otherwise as dense."""
    if not limits.stays_sparse(given):
        return limits.dense(given)
    is_list = isinstance(given, list | tuple)
    matrices = given if is_list else [given]
    shapes = [validation.shape_of(name, matrix) for matrix in matrices]
    size = max(shape[0] for shape in shapes if shape)
    if shapes != ([(size, size)] * 2 if is_list else [(size, 2, size)]):
        raise InputError(
            f"{name} must be two sparse matrices of shape ({size}, {size}), one for resting and one "
            f"for a pull, not {', '.join(map(str, shapes[:4]))}."
        )
    counts = (x.nnz if hasattr(x, "nnz") else np.count_nonzero(x) for x in matrices)
    limits.check_moves(max(int(sum(counts)), 2 * size))  # No row of transitions is empty.
    parts = list(map(scipy.sparse.coo_array, matrices))
    if any(part.dtype.kind not in "biuf" for part in parts):
        raise InputError(f"{name} must hold real numbers.")
    state, target = (np.concatenate([part.coords[k] for part in parts]) for k in (0, -1))
    action = np.repeat([0, 1], [part.nnz for part in parts]) if is_list else parts[0].coords[1]
    values = np.concatenate([part.data.astype(float) for part in parts])
    return SparseMoves.listing(2 * state.astype(np.int64) + action, target, values, size)


def _require(
    name: str, moves: SparseMoves, holds: Bool[np.ndarray, " E"], rule: str, names: validation.Names
) -> None:
    if not holds.all():
        cell, target, value = (column[holds.argmin()].item() for column in moves.entries)
        state, action = divmod(cell, 2)
        place = f" ({names.of((state, action))})" if names.states else ""
        raise InputError(
            f"{name}[{state}, {action}, {target}] is {value:g}{place}, but must be {rule}."
        )


def checked_transitions(
    moves: SparseMoves, is_forbidden: Bool[np.ndarray, "S 2"], names: validation.Names
) -> SparseMoves:
    """Check sparse transitions as `validation.checked_arms` does dense ones."""
    _require("transitions", moves, np.isfinite(moves.rows.data), "a probability", names)
    _require("transitions", moves, moves.rows.data >= 0, "at least 0", names)
    if (is_unsaid := is_forbidden & (moves.sums == 0)).any():
        moves = moves.with_staying(1.0 * is_unsaid)
    divisors = validation.row_divisors(moves.sums, names)
    if (divisors == 1).all():
        return moves
    cell, target, chance = moves.entries
    return SparseMoves.listing(cell, target, chance / divisors.ravel()[cell], len(divisors))


def checked_rates(given: SparseMoves, names: validation.Names) -> SparseMoves:
    """Check sparse rates as `continuous.checked` does dense ones, and drop their diagonal."""
    cell, target, rate = given.entries
    stays = cell // 2 == target
    _require("rates", given, stays | ((rate >= 0) & (rate < 1e100)), "a rate, from 0", names)
    rates = SparseMoves.listing(cell, target, np.where(stays, 0, rate), given.shape[0])
    exits = rates.sums.ravel()[cell]
    fits = ~stays | (abs(rate + exits) <= 1e-3 * exits)
    _require("rates", given, fits, "0 or minus the sum of its row", names)
    return rates
