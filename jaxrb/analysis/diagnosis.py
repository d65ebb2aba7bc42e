"""Compute every quantity that the paper defines for an instance."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from threadpoolctl import threadpool_limits

from jaxrb.analysis import plans
from jaxrb.analysis.frames import ByInstance
from jaxrb.analysis.phases import PhasedAnalysis, of_phases
from jaxrb.analysis.plans import FleetAnalysis, TimedAnalysis
from jaxrb.analysis.synchronization import at_once, synchronization
from jaxrb.model.arrays import Host, Status
from jaxrb.model.base import Model, on_host, spec_of
from jaxrb.model.display import Displayed
from jaxrb.model.errors import OK
from jaxrb.model.records import Record, unflatten
from jaxrb.model.spec import Spec
from jaxrb.running.threads import ThreadPool
from jaxrb.solvers import local
from jaxrb.solvers.answers.certificate import Certificate
from jaxrb.solvers.answers.views import (
    AnyRelaxation,
    FleetRelaxation,
    PhasedRelaxation,
    TimedRelaxation,
)
from jaxrb.solvers.arms import chains
from jaxrb.solvers.arms.indices import Whittle, whittle
from jaxrb.solvers.lp import Relaxation, assumption_holds, relax_or_refuse
from jaxrb.solvers.progress import INDICES, PLANNING, in_equal_parts

# Rounding can put an eigenvalue of modulus 1 this far outside the unit circle.
_ON_THE_CIRCLE = 1e-9
_LONGEST_MIXING = 1e12
_FEW_STATES = 12
_MANY_STATES = 200


@dataclasses.dataclass(frozen=True, eq=False)
class Analysis(Record, Displayed, ByInstance):
    """The diagnosis of a `Bandit` with a long-run average. A number is NaN if it is undefined or in
    doubt.

    Attributes:
        status: "ok", or the reason why the LP has no certified solution.
        upper_bound: The LP's value.
        price: What one more pull is worth, as in `Relaxation`.
        stationary: The LP's distribution of states, mu*.
        policy: The chance that the optimal single-armed policy pulls in each state.
        lp_index: Each state's LP index.
        certificate: The proof that the LP's solution is optimal.
        unique: Whether the LP has only one optimal solution.
        degenerate: Whether no state has mass under both actions.
        budget_binds: Whether the solution spends the whole budget.
        classes: The number of recurrent classes of the optimal single-armed policy's chain.
        period: That chain's period.
        unichain: Whether it has one recurrent class.
        aperiodic: Whether its period is 1. Assumption 1 is `unichain & aperiodic`.
        second_eigenvalue: The second largest modulus among that chain's eigenvalues.
        mixing_time: The first power of 2 by which the chain is within 1/4 of `stationary` in total
            variation, from any state. It is infinite if that is beyond 10^12 steps.
        absorbing: The states that no arm leaves, if every arm ends in one of them whatever is done.
        forbids: Whether some action is forbidden, which no guarantee covers.
        w: The paper's matrix W, under Assumption 1.
        lambda_w: The largest eigenvalue of W.
        phi: The linear mean-field dynamics of every LP-priority policy near the optimum. It is
            defined if the solution is unique, is not degenerate, and gives every state mass.
        phi_radius: The spectral radius of `phi`.
        locally_unstable: Whether that radius exceeds 1. It is False where the radius is undefined.
        whittle_status: "indexable", "non-indexable", "multichain" if an index diverges, or
            "uncertified" with the reason.
        whittle_index: Each state's Whittle index, if the arm is indexable.
        whittle_error: A proven bound on the error of each index.
        synchronizes: Whether the Synchronization Assumption, which FTVA needs, holds.
        synchronization_time: The expected time for two arms to synchronize, from the worst pair of
            states.
        gap_constant_id: The C of the paper's bound C / sqrt(N) on the gap of the ID policy, for an
            exact budget.
        gap_constant_set_expansion: That constant for set-expansion.
        gap_constant_set_optimization: That constant for set-optimization.
        continuous: Whether the model has rates. Times are then in its units, `synchronizes` needs
            only a unichain, and the quantities that describe a single step are NaN.
        sparse: Whether the model is sparse. What needs an S by S matrix is then left out: `w` and `phi`
            are empty, the numbers that follow from them or from the chain's powers are NaN, and
            `unique` and `synchronizes` are False since they are not known. `whittle_error` is NaN too.

    Examples:
        >>> found = jaxrb.analyze(jaxrb.example("three-state"))
        >>> found.whittle_status, found.whittle_index
        ('indexable', array([ 0.374,  0.182, -0.021]))
    """

    status: Status
    upper_bound: Float[Host, "*B"]
    price: Float[Host, "*B"]
    stationary: Float[np.ndarray, "*B S"]
    policy: Float[np.ndarray, "*B S"]
    lp_index: Float[np.ndarray, "*B S"]
    certificate: Certificate
    unique: Bool[Host, "*B"]
    degenerate: Bool[Host, "*B"]
    budget_binds: Bool[Host, "*B"]
    classes: Int[Host, "*B"]
    period: Int[Host, "*B"]
    unichain: Bool[Host, "*B"]
    aperiodic: Bool[Host, "*B"]
    second_eigenvalue: Float[Host, "*B"]
    mixing_time: Float[Host, "*B"]
    absorbing: Bool[np.ndarray, "*B S"]
    forbids: Bool[Host, "*B"]
    w: Float[np.ndarray, "*B side side"]
    lambda_w: Float[Host, "*B"]
    phi: Float[np.ndarray, "*B side side"]
    phi_radius: Float[Host, "*B"]
    locally_unstable: Bool[Host, "*B"]
    whittle_status: Status
    whittle_index: Float[np.ndarray, "*B S"]
    whittle_error: Float[np.ndarray, "*B S"]
    synchronizes: Bool[Host, "*B"]
    synchronization_time: Float[Host, "*B"]
    gap_constant_id: Float[Host, "*B"]
    gap_constant_set_expansion: Float[Host, "*B"]
    gap_constant_set_optimization: Float[Host, "*B"]
    continuous: Bool[Host, "*B"]
    sparse: Bool[Host, "*B"]


def _phi(spec: Spec, lp: Relaxation) -> Float[np.ndarray, "B S S"]:
    defined = lp.unique & (lp.stationary > 0).all(-1) & ((lp.occupancy > 0).all(-1).sum(-1) == 1)
    return np.where(defined[:, None, None], local.phi(spec, lp), np.nan)


def _spectral_radius(
    matrices: Float[np.ndarray, "B S S"], stationary: Float[np.ndarray, "B S"]
) -> Float[np.ndarray, " B"]:
    """Return the spectral radius, or NaN if rounding would move it, as on long chains with a drift."""

    def radius(matrices: np.ndarray) -> np.ndarray:
        return np.abs(np.linalg.eigvals(matrices)).max(-1)

    found = np.full(len(matrices), np.nan)
    size = matrices.shape[-1]
    rows = np.flatnonzero(~np.isnan(matrices).any((1, 2)))
    if size <= _FEW_STATES:
        found[rows] = radius(matrices[rows])
        return found
    # This similarity makes a reversible chain symmetric, and its eigenvalues stable.
    lightest = np.where(stationary > 0, stationary, 1).min(-1, keepdims=True)
    root = np.sqrt(np.maximum(stationary, lightest))
    nudge = 1e-14 * np.random.default_rng(0).standard_normal((size, size))
    for scale in (root, np.ones_like(root)):
        similar = matrices[rows] * scale[rows, :, None] / scale[rows, None]
        plain = radius(similar)
        nudged = radius(similar + nudge * np.abs(similar).max((1, 2), keepdims=True))
        stable = np.abs(plain - nudged) < 1e-4
        found[rows[stable]] = plain[stable]
        rows = rows[~stable]
        if size > _MANY_STATES:
            break
    return found


def _in_continuous_time(found: Analysis, spec: Spec) -> Analysis:
    """Adapt the uniformised chain's analysis to continuous time.

    Quantities that describe one step, such as Phi, have no meaning there and become NaN.
    """
    # A deviation follows the linear dynamics Phi - I, at the ticks' rate.
    unstable = np.linalg.eigvals(np.nan_to_num(found.phi)).real.max(-1) > 1 + _ON_THE_CIRCLE
    of_a_step = ["second_eigenvalue", "w", "lambda_w", "phi", "phi_radius", "synchronization_time"]
    of_a_step += [name for name in vars(found) if name.startswith("gap_constant")]
    return dataclasses.replace(
        found,
        mixing_time=found.mixing_time / spec.kernel.ticks,
        locally_unstable=unstable,
        synchronizes=found.unichain,
        **{name: np.nan * vars(found)[name] for name in of_a_step},
    )


AnyAnalysis = Analysis | TimedAnalysis | FleetAnalysis | PhasedAnalysis


def analyze(bandit: Model, *, progress: Callable[[float], None] | None = None) -> AnyAnalysis:
    """Diagnose a model: its LP, its indices, and which policies are guaranteed to approach the
    bound.

    Args:
        bandit: Any model; one instance or a batch.
        progress: A function that is called now and then with the fraction done.

    Returns:
        An `Analysis`; for a `Bandit` with a horizon or a discount, a `TimedAnalysis`; for a
        `Fleet`, a `FleetAnalysis`; and for phases, a `PhasedAnalysis`. An instance whose LP cannot be
        certified says so in `status`.

    Raises:
        InputError: If the budget of a single instance cannot be met, or the LP is too large.

    Examples:
        >>> found = jaxrb.analyze(jaxrb.example("three-state"))
        >>> bool(found.unichain & found.aperiodic), bool(found.locally_unstable)
        (True, True)
    """
    spec = spec_of(on_host(bandit, "analyze"))
    with in_equal_parts(progress, PLANNING, INDICES):
        return unflatten(diagnosis_of(spec.flat, relax_or_refuse(spec)), spec.batch_shape)


def diagnosis_of(spec: Spec, lp: AnyRelaxation) -> AnyAnalysis:
    """Diagnose a flat batch, given its LP."""
    if isinstance(lp, PhasedRelaxation):
        return of_phases(spec, lp)
    if isinstance(lp, FleetRelaxation):
        return plans.of_fleet(spec, lp)
    return plans.of_steps(spec, lp) if isinstance(lp, TimedRelaxation) else _of_long_run(spec, lp)


def _without_dense_matrices(spec: Spec, lp: Relaxation, indices: Whittle) -> Analysis:
    """Diagnose what needs no S by S matrix, and leave the rest unknown."""
    count = len(spec)
    of_the_chain = ["second_eigenvalue", "mixing_time", "synchronization_time"]
    of_the_chain += ["lambda_w", "phi_radius"]
    of_the_chain += [f"gap_constant_{name}" for name in ("id", "set_expansion", "set_optimization")]
    return Analysis(
        status=lp.status,
        upper_bound=lp.value,
        price=lp.price,
        stationary=lp.stationary,
        policy=lp.policy,
        lp_index=lp.index,
        certificate=lp.certificate,
        unique=lp.unique,
        degenerate=lp.occupancy.min(-1).max(-1) == 0,
        budget_binds=lp.occupancy[..., 1].sum(-1) > spec.alpha * (1 - 1e-9),
        classes=lp.classes,
        period=lp.period,
        unichain=lp.classes == 1,
        aperiodic=lp.period == 1,
        absorbing=chains.dead_ends(spec),
        forbids=~spec.allowed.all((1, 2)),
        w=np.zeros((count, 0, 0)),
        phi=np.zeros((count, 0, 0)),
        locally_unstable=np.zeros(count, bool),
        whittle_status=indices.status,
        whittle_index=indices.index,
        whittle_error=indices.error,
        synchronizes=np.zeros(count, bool),
        continuous=np.full(count, spec.objective.is_continuous),
        sparse=np.full(count, spec.kernel.is_sparse),
        **{name: np.full(count, np.nan) for name in of_the_chain},
    )


def _of_long_run(spec: Spec, lp: Relaxation) -> Analysis:
    if spec.kernel.is_sparse:
        return _without_dense_matrices(spec, lp, whittle(spec))
    size = spec.num_states
    chain = chains.under_policy(spec.kernel.dense, lp.policy)
    assumed = assumption_holds(lp)

    w = np.full(chain.shape, np.nan)
    lambda_w = np.full(len(chain), np.nan)
    synchronizes = np.zeros(len(chain), bool)
    meeting = np.full(len(chain), np.nan)
    solved = lp.status == OK
    mixing = np.where(lp.status == OK, np.inf, np.nan)

    def synchronize() -> None:
        rows = np.flatnonzero(solved)
        width = at_once(size)
        for some in np.split(rows, range(width, len(rows), width)):
            if len(some) and not pool.stopped.is_set():
                synchronizes[some], meeting[some] = synchronization(
                    spec.kernel.dense[some], lp.policy[some]
                )

    # On small matrices the BLAS's threads only wait for each other, which is ten times slower on a
    # busy machine.
    threads = 1 if size <= _MANY_STATES else None
    with threadpool_limits(threads, "blas"), ThreadPool(1) as pool:
        # On a long chain this is half of the work, and it releases Python's lock.
        pool.submit(synchronize)
        indices = whittle(spec)
        mixing[assumed] = chains.mixing_time(
            chain[assumed], lp.stationary[assumed], _LONGEST_MIXING
        )
        second = np.where(solved, 1, np.nan)
        mixes = mixing < np.inf
        w[mixes], lambda_w[mixes] = chains.weight_matrix(chain[mixes], lp.stationary[mixes])
        # Taking mu* from each row replaces one eigenvalue 1 by 0 and keeps the others.
        second[mixes] = _spectral_radius(
            (chain - lp.stationary[:, None])[mixes], lp.stationary[mixes]
        )
        phi = _phi(spec, lp)
        radius = _spectral_radius(phi, lp.stationary)
        pool.finish()
    largest = np.abs(spec.rewards).max((1, 2))
    largest = np.where((spec.budgets.all_exact) & (largest < np.inf), largest, np.nan)
    set_constant = 256 * largest * (lambda_w * size / spec.beta) ** 2
    analysis = dataclasses.replace(
        _without_dense_matrices(spec, lp, indices),
        second_eigenvalue=second,
        mixing_time=mixing,
        w=w,
        lambda_w=lambda_w,
        phi=phi,
        phi_radius=radius,
        locally_unstable=radius > 1 + _ON_THE_CIRCLE,
        synchronizes=synchronizes,
        synchronization_time=np.where(synchronizes, meeting, np.nan),
        gap_constant_id=684 * largest * lambda_w**2.5 * size**1.5 / spec.beta**3,
        gap_constant_set_expansion=set_constant,
        gap_constant_set_optimization=set_constant.copy(),
    )
    return _in_continuous_time(analysis, spec) if spec.objective.is_continuous else analysis
