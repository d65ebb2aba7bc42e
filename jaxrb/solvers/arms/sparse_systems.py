"""Solve the linear systems of large Markov chains, by whichever method the chain's graph makes cheap.

The matrices are diagonally dominant, with no positive entry off the diagonal. So elimination needs no
pivoting, and a very small chance keeps its digits.
"""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.sparse import Matrix

_SMALL_CLASS = 64
# Elimination fills in a band of the matrix. If that is wider than this, an iterative method is faster.
_WIDEST_BAND = 1500
_ON_THE_DIAGONAL = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


def _band(matrix: Matrix) -> int:
    """Return the matrix's bandwidth in a good order, without the few states that touch very many others."""
    pattern = scipy.sparse.csr_array(abs(matrix) + abs(matrix.T))
    is_ordinary = np.diff(pattern.indptr) < 10 * np.sqrt(matrix.shape[0])
    if not is_ordinary.any():
        return 0
    pattern = pattern[is_ordinary][:, is_ordinary]
    position = np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, True))
    source, target = pattern.nonzero()
    return int(abs(position[source] - position[target]).max(initial=0))


class Factors:
    """A matrix that is ready for solving.

    Attributes:
        work: About how many operations one right-hand side takes.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix = scipy.sparse.csr_array(matrix)
        self._order: Any = slice(None)
        self._factors: Any = None
        _, classes = scipy.sparse.csgraph.connected_components(matrix, connection="strong")
        largest = np.bincount(classes).max()
        if largest <= _SMALL_CLASS:  # In the order of its classes, the matrix is nearly triangular.
            self._order = np.argsort(classes, kind="stable")
            ordered = matrix[self._order][:, self._order].tocsc()
            self._factors = scipy.sparse.linalg.splu(
                ordered, "NATURAL", panel_size=1, **_ON_THE_DIAGONAL
            )
        elif largest <= _WIDEST_BAND or _band(matrix) <= _WIDEST_BAND:
            self._factors = scipy.sparse.linalg.splu(matrix.tocsc(), "COLAMD", **_ON_THE_DIAGONAL)
        self.work = 200 * matrix.nnz if self._factors is None else self._factors.nnz

    def solve(
        self, target: Float[np.ndarray, "S *sides"], transposed: str = "N"
    ) -> Float[np.ndarray, "S *sides"]:
        """Solve the system or, with "T", its transpose."""
        if self._factors is None:
            matrix = self._matrix if transposed == "N" else self._matrix.T
            return np.apply_along_axis(lambda side: _iterated(matrix, side), 0, target)
        solution = np.empty(target.shape)
        solution[self._order] = self._factors.solve(target[self._order], transposed)
        return solution


def _iterated(matrix: Matrix, target: Float[np.ndarray, " S"]) -> Float[np.ndarray, " S"]:
    """Solve as well as some hundreds of steps can. Every caller checks its final answer."""
    scaling = scipy.sparse.diags_array(1 / matrix.diagonal())
    return scipy.sparse.linalg.lgmres(matrix, target, rtol=1e-12, maxiter=30, M=scaling)[0]
