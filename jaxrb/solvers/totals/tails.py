"""The linear systems of a plan's tail, in which the same policies repeat for ever.

Each has `solve(target)` for the values and `solve(target, "T")` for the distribution. The actions come
before the places, as in `soft_dual`.
"""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.limits import MAX_STATES
from jaxrb.solvers.arms import sparse_systems

Policy = Float[np.ndarray, "A C"]
Values = Float[np.ndarray, " C"]
Factors = (
    Any  # This is scipy's SuperLU, whose module is slow to import, or one of the classes below.
)
# In the long run, this share of the arms starts again in each period, so that the system is regular
# even if a policy has several recurrent classes.
RESTARTING = 1e-10


def stationary_system(
    discounted_moves: "scipy.sparse.csr_array", policy: Policy, states: int
) -> Factors:
    """Factorise I - discount P for a policy that never changes, among types of so many `states`."""
    choices, places = policy.shape
    cells = (np.tile(np.arange(places), choices), np.arange(policy.size))
    chain = scipy.sparse.csr_array((policy.ravel(), cells)) @ discounted_moves
    system = scipy.sparse.eye_array(places) - chain
    if states > MAX_STATES:
        return sparse_systems.Factors(system)
    return scipy.sparse.linalg.splu(system.tocsc(), permc_spec="NATURAL", panel_size=1)


class SmallSystems:
    """The same factors for many types of few states, by elimination on all the types at once.

    The matrices are diagonally dominant, so no pivoting is needed.
    """

    def __init__(self, discounted_moves: Float[np.ndarray, "A S S T"], policy: Policy) -> None:
        choices, size, _, types = discounted_moves.shape
        chances = policy.reshape(choices, types, size).swapaxes(1, 2).copy()
        system = np.eye(size)[..., None] - np.einsum("ast,asnt->snt", chances, discounted_moves)
        # This is Gauss and Jordan's method, which leaves the inverse in the matrix's place.
        for k in range(size):
            pivot = 1 / system[k, k]
            system[k, k] = 1
            system[k] *= pivot
            for row in set(range(size)) - {k}:
                factor = system[row, k].copy()
                system[row, k] = 0
                system[row] -= factor * system[k]
        self._inverse = system

    def solve(self, target: Values, transposed: str = "N") -> Values:
        inverse = self._inverse if transposed == "N" else self._inverse.swapaxes(0, 1)
        by_state = target.reshape(-1, len(inverse)).T.copy()
        return np.einsum("snt,nt->st", inverse, by_state).T.ravel()


class CycleSystem:
    """The same for a whole period of steps, given each type's discounted chain over that period.

    The long run has no discount, and each type's values are measured from its `anchor` state. The solution
    there is then the gain of a period, and elsewhere that gain plus the relative value.
    """

    def __init__(
        self, chains: Float[np.ndarray, "T S S"], anchors: Int[np.ndarray, " T"] | None = None
    ) -> None:
        system = np.eye(chains.shape[-1]) - chains
        if anchors is not None:
            system += RESTARTING * chains
            system[np.arange(len(chains)), :, anchors] += 1
        self._inverse = np.linalg.inv(system)

    def solve(self, target: Float[np.ndarray, "C *columns"], transposed: str = "N") -> np.ndarray:
        inverse = self._inverse if transposed == "N" else self._inverse.swapaxes(1, 2)
        return (inverse @ target.reshape(*inverse.shape[:2], -1)).reshape(target.shape)
