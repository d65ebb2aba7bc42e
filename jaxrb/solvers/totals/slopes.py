"""Carry the values' slopes in the prices one step back, as the dual's Hessian needs.

A Q-value's slope in its own step's price is the action's cost, and in any other price it is the mean slope
of the next place's value. All slopes have their signs changed.
"""

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.sparse import Matrix

_PRODUCTS_WORTH_A_SELECTION = (
    300_000  # With fewer, selecting the rows would cost more than it saves.
)
_FEW_CELLS = 0.3  # This is a share of all the cells.


def slopes_one_step_back(
    moves: Matrix,
    costs: Float[np.ndarray, "M A K"],
    policy: Float[np.ndarray, "M A"],
    wanted: Int[np.ndarray, " n"],
    later: Float[np.ndarray, "later prices"],
    column: int,
) -> tuple[Float[np.ndarray, "M prices"], Float[np.ndarray, "n prices"]]:
    """Return the slopes of M places' values under a policy, and of the Q-values of some `wanted` cells.

    The discounted `moves` have a row for each cell, place by place. `later` has the slopes of the next
    values, and this step's own prices begin at the `column`.
    """
    places, choices, kinds = costs.shape
    is_large = moves.nnz * later.shape[1] > _PRODUCTS_WORTH_A_SELECTION
    if is_large and len(wanted) < _FEW_CELLS * policy.size:
        chances = moves.data * policy.repeat(np.diff(moves.indptr))
        parts = (chances, moves.indices.copy(), moves.indptr[::choices].copy())
        chain = scipy.sparse.csr_array(parts, (places, len(later)))
        chain.eliminate_zeros()
        of_places = chain @ later
        of_cells = moves[wanted] @ later
    else:
        of_all = moves @ later
        of_places = np.einsum("ca,cap->cp", policy, of_all.reshape(places, choices, -1))
        of_cells = of_all[wanted]
    own = slice(column, column + kinds)
    of_places[:, own] += np.einsum("ca,cak->ck", policy, costs)
    of_cells[:, own] += costs.reshape(-1, kinds)[wanted]
    return of_places, of_cells
