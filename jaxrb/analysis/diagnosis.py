"""Every quantity that the paper defines for an instance."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.analysis import words
from jaxrb.analysis.synchronization import synchronization
from jaxrb.model.bandit import Bandit, flattened, on_host
from jaxrb.relaxation import chains
from jaxrb.relaxation.indices import whittle
from jaxrb.relaxation.lp import OK, Relaxation, assumption_holds, relax, unflatten

# Rounding can put an eigenvalue of modulus 1 this far outside the unit circle.
_ON_THE_CIRCLE = 1e-9


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis:
    """The diagnosis of each instance of a batch. Numbers are NaN where undefined.

    Attributes:
        status, upper_bound, price, stationary, policy, lp_index: as in `Relaxation`.
        unique: whether the LP has only one optimal solution.
        degenerate: whether no state has mass under both actions.
        budget_binds: whether the solution spends the whole budget.
        classes, period, unichain, aperiodic: of the optimal single-armed policy's chain, from its
            graph. Assumption 1 is `unichain & aperiodic`.
        second_eigenvalue: the second largest modulus among that chain's eigenvalues.
        w, lambda_w: the matrix W and its largest eigenvalue, under Assumption 1.
        phi, phi_radius: the linear mean-field dynamics of every LP-priority policy near the optimum,
            and its spectral radius. Defined when the solution is unique and not degenerate, and
            gives every state mass.
        locally_unstable: whether `phi_radius` exceeds 1. False where it is undefined.
        whittle_status: "indexable", "non-indexable" or "multichain".
        whittle_index: defined when the arm is indexable.
        synchronizes: whether the Synchronization Assumption holds.
        synchronization_time: its expected time from the worst pair of states.
        gap_constant_id, gap_constant_set_expansion, gap_constant_set_optimization: the C of the
            paper's bound C / sqrt(N) on each policy's gap. Given for an exact budget only.
    """

    status: Shaped[np.ndarray, "*B"]
    upper_bound: Float[np.ndarray, "*B"]
    price: Float[np.ndarray, "*B"]
    stationary: Float[np.ndarray, "*B S"]
    policy: Float[np.ndarray, "*B S"]
    lp_index: Float[np.ndarray, "*B S"]
    unique: Bool[np.ndarray, "*B"]
    degenerate: Bool[np.ndarray, "*B"]
    budget_binds: Bool[np.ndarray, "*B"]
    classes: Int[np.ndarray, "*B"]
    period: Int[np.ndarray, "*B"]
    unichain: Bool[np.ndarray, "*B"]
    aperiodic: Bool[np.ndarray, "*B"]
    second_eigenvalue: Float[np.ndarray, "*B"]
    w: Float[np.ndarray, "*B S S"]
    lambda_w: Float[np.ndarray, "*B"]
    phi: Float[np.ndarray, "*B S S"]
    phi_radius: Float[np.ndarray, "*B"]
    locally_unstable: Bool[np.ndarray, "*B"]
    whittle_status: Shaped[np.ndarray, "*B"]
    whittle_index: Float[np.ndarray, "*B S"]
    synchronizes: Bool[np.ndarray, "*B"]
    synchronization_time: Float[np.ndarray, "*B"]
    gap_constant_id: Float[np.ndarray, "*B"]
    gap_constant_set_expansion: Float[np.ndarray, "*B"]
    gap_constant_set_optimization: Float[np.ndarray, "*B"]

    def __getitem__(self, index: Any) -> "Analysis":
        """Index the batch axes."""
        return Analysis(**{name: array[index] for name, array in vars(self).items()})

    def _repr_html_(self) -> str | None:
        labels = [str(state) for state in range(self.stationary.shape[-1])]
        return None if np.ndim(self.status) else words.as_html(self, labels)


def _phi(
    bandit: Bandit, lp: Relaxation, chain: Float[np.ndarray, "B S S"]
) -> Float[np.ndarray, "B S S"]:
    neutral = (lp.occupancy > 0).all(-1)
    at_neutral = bandit.transitions[np.arange(len(chain)), neutral.argmax(-1)]
    effect = at_neutral[:, 1] - at_neutral[:, 0]
    phi = (
        chain
        - lp.stationary[:, None]
        - (lp.policy - bandit.alpha[:, None])[..., None] * effect[:, None]
    )
    defined = lp.unique & (lp.stationary > 0).all(-1) & (neutral.sum(-1) == 1)
    return np.where(defined[:, None, None], phi, np.nan)


def _spectral_radius(matrices: Float[np.ndarray, "B S S"]) -> Float[np.ndarray, " B"]:
    radius = np.abs(np.linalg.eigvals(np.nan_to_num(matrices))).max(-1)
    return np.where(np.isnan(matrices).any((1, 2)), np.nan, radius)


def analyze(bandit: Bandit) -> Analysis:
    """Diagnose an instance or a batch."""
    given = on_host(bandit, "analyze")
    bandit = flattened(given)
    lp, size = relax(bandit), bandit.num_states
    chain = chains.under_policy(bandit.transitions, lp.policy)
    assumed = assumption_holds(lp)

    w, lambda_w = np.full(chain.shape, np.nan), np.full(len(chain), np.nan)
    synchronizes, meeting = np.zeros(len(chain), bool), np.full(len(chain), np.nan)
    for i in np.flatnonzero(lp.status == OK):
        synchronizes[i], meeting[i] = synchronization(bandit.transitions[i], lp.policy[i])
        if assumed[i]:
            w[i], lambda_w[i] = chains.weight_matrix(chain[i], lp.stationary[i])

    # Taking mu* from each row replaces one eigenvalue 1 by 0 and keeps the others.
    second = np.where(
        (lp.classes > 1) | (lp.period > 1), 1, _spectral_radius(chain - lp.stationary[:, None])
    )
    phi = _phi(bandit, lp, chain)
    radius, indices = _spectral_radius(phi), whittle(bandit)
    beta = np.minimum(bandit.alpha, 1 - bandit.alpha)
    largest = np.abs(bandit.rewards).max((1, 2)) * (1 if bandit.budget == "exact" else np.nan)
    set_constant = 256 * largest * (lambda_w * size / beta) ** 2
    analysis = Analysis(
        status=lp.status,
        upper_bound=lp.value,
        price=lp.price,
        stationary=lp.stationary,
        policy=lp.policy,
        lp_index=lp.index,
        unique=lp.unique,
        degenerate=lp.occupancy.min(-1).max(-1) == 0,
        budget_binds=lp.occupancy[..., 1].sum(-1) > bandit.alpha - 1e-9,
        classes=lp.classes,
        period=lp.period,
        unichain=lp.classes == 1,
        aperiodic=lp.period == 1,
        second_eigenvalue=second,
        w=w,
        lambda_w=lambda_w,
        phi=phi,
        phi_radius=radius,
        locally_unstable=radius > 1 + _ON_THE_CIRCLE,
        whittle_status=indices.status,
        whittle_index=indices.index,
        synchronizes=synchronizes,
        synchronization_time=np.where(synchronizes, meeting, np.nan),
        gap_constant_id=684 * largest * lambda_w**2.5 * size**1.5 / beta**3,
        gap_constant_set_expansion=set_constant,
        gap_constant_set_optimization=set_constant.copy(),
    )
    return unflatten(analysis, given.batch_shape)
