"""`simulate` and `compare`: checked input in, results and warnings out."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxrb.interface.registry import DEFAULT_POLICIES, Policies, by_name
from jaxrb.model.bandit import Bandit, flattened, on_host
from jaxrb.model.errors import OK, InputError, warn, warn_of_failures
from jaxrb.model.form import form_of
from jaxrb.policies.protocol import Policy, PolicyUndefined
from jaxrb.relaxation.cautions import warn_of_instances, where
from jaxrb.relaxation.lp import Relaxation, relax_or_refuse
from jaxrb.simulation.allowance import allowance
from jaxrb.simulation.evaluation import Belief, Progress, evaluate
from jaxrb.simulation.precision import shortfall
from jaxrb.simulation.result import Comparison, Result
from jaxrb.simulation.settings import Initial, Settings


def warn_of_no_pulls(bandit: Bandit, arms: int) -> None:
    """For a flat batch."""
    allowed = allowance(form_of(bandit), arms)
    if (none := allowed.whole + allowed.fraction == 0).any():
        share = bandit.alpha[none][0]
        warn(
            f"At most {100 * share:.4g}% of {arms:,} arms is no pull at all{where(none)}, so every "
            f"policy does nothing. One pull needs {math.ceil(1 / share - 1e-9):,} arms."
        )


def _warn_of_settings(bandit: Bandit, lp: Relaxation, settings: Settings) -> None:
    warn_of_instances(bandit, lp, settings.steps)
    for arms in settings.arms:
        warn_of_no_pulls(bandit, arms)
    if (lp.value <= 0).any():
        warn(
            f"The LP's value is not positive{where(lp.value <= 0)}, so there is no ratio: see the gap."
        )


def _doubts(result: Result, settings: Settings) -> Iterator[tuple[np.ndarray, str]]:
    """Where each kind of doubt holds, and what to do about it."""
    if settings.precision:
        yield (
            shortfall(result, settings.precision) > 1,
            f"the precision {settings.precision} was not reached, or the runs had not settled, "
            f"at the cap of {settings.steps:,} steps. Raise steps or replications.",
        )
    yield (
        result.above_bound,
        "the reward is above the LP's bound by more than its error, so the arms have not mixed. "
        "Use more steps and a burn-in.",
    )
    yield (
        result.drifts & ~result.above_bound,
        "the first steps differ from the rest, so the start shows in the result. Use a longer "
        "burn-in (--burn-in), or let precision (--precision) choose one.",
    )
    yield (
        result.replications_disagree,
        "the replications disagree more than their batches explain, so the interval is too "
        "narrow. Use more steps or replications.",
    )


def warn_of_results(results: Iterable[Result], settings: Settings) -> None:
    """Policies in the same doubt share a warning."""
    policies: dict[str, list[str]] = {}
    for result in results:
        for marked, problem in _doubts(result, settings):
            if (marked := marked.reshape(-1, len(result.arms))).any():
                arms = ", ".join(str(count) for count in np.array(result.arms)[marked.any(0)])
                doubt = f"at N = {arms}{where(marked.any(1))}, {problem}"
                policies.setdefault(doubt, []).append(result.policy)
    for doubt, names in policies.items():
        warn(f"{', '.join(names)}: {doubt}")


def _belief(bandit: Bandit, believed: Bandit) -> tuple[Bandit, Belief]:
    """The true instances, broadcast against the believed ones."""
    believed = on_host(believed, "believed")
    if believed.num_states != bandit.num_states:
        raise InputError(
            f"believed has {believed.num_states} states, and the true model {bandit.num_states}."
        )
    if bandit.states and believed.states and bandit.states != believed.states:
        raise InputError("believed must have the true model's states, in the same order.")
    try:
        shape = np.broadcast_shapes(bandit.batch_shape, believed.batch_shape)
    except ValueError:
        raise InputError(
            f"believed is a batch of shape {believed.batch_shape}, and the true model {bandit.batch_shape}."
        ) from None
    rank = len(bandit.batch_shape)
    rows = np.broadcast_to(np.arange(believed.alpha.size).reshape(believed.batch_shape), shape)
    bandit = jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *x.shape[rank:])), bandit)
    return bandit, Belief(flattened(believed), relax_or_refuse(believed), rows.ravel())


def _run(
    bandit: Bandit,
    policies: dict[str, Policy],
    settings: Settings,
    progress: Progress | None,
    believed: Bandit | None,
) -> list[Result]:
    bandit, belief = (bandit, None) if believed is None else _belief(bandit, believed)
    settings.check_runs(math.prod(bandit.batch_shape))
    lp = relax_or_refuse(bandit)
    _warn_of_settings(flattened(bandit), lp, settings)
    results = evaluate(bandit, lp, policies, settings, progress, belief)
    warn_of_results(results, settings)
    return results


def simulate(
    bandit: Bandit,
    policy: str | Policy,
    arms: Any = (100, 1000),
    steps: int | None = None,
    replications: int = 5,
    burn_in: int = 0,
    seed: Any = 0,
    *,
    initial: Initial = "uniform",
    believed: Bandit | None = None,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    trace: bool | Sequence[str] = False,
    trace_every: int = 1,
    progress: Progress | None = None,
    tile: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Estimate a policy's long-run reward on each instance, for each number of arms.

    A run's random numbers depend only on the seed, N and the replication: not on the rest of the
    batch, the tiles or the devices. Instances of a batch therefore share common random numbers.

    Args:
        bandit: one instance or a batch.
        policy: a name or a `Policy`.
        arms: N, or several values of it.
        steps: the length of each replication, the burn-in included; by default 20,000. With
            `precision` it is the cap, by default 2,000,000.
        replications: independent runs for each instance and N.
        burn_in: the first steps, which are not measured.
        seed: a non-negative integer, or a JAX key.
        initial: "uniform" or "stationary" for independent first states; one state for all arms; or,
            for each state, a probability or a number of arms.
        believed: a model to prepare the policy on. The arms, the budget and the bound stay the true
            model's. Batches broadcast.
        reduce_variance: use the LP's reduced costs as a control variate. By default, only with
            `precision`; otherwise `reward` is the plain mean.
        precision: run each instance and N until the ratio's 95% half-width is this small, choosing
            the length and a burn-in of at least `burn_in`. With a negative bound, the width is
            taken over the bound's size.
        trace: the diagnostics to record, or True for all the small ones.
        trace_every: record every so many steps.
        progress: called now and then with the fraction done.
        tile: runs that advance together on each device; by default, what suits the device.
        devices: the JAX devices to use; by default its default device if set, else all local ones.

    Raises:
        PolicyUndefined: if the policy can run nowhere on a single instance. Otherwise such cases
            are marked in `Result.status`, with a warning.
        PolicyError: if the policy breaks the budget or loses arms.
    """
    settings = Settings(
        arms,
        steps,
        replications,
        burn_in,
        seed,
        initial,
        trace,
        trace_every,
        tile,
        devices,
        reduce_variance,
        precision,
    )
    bandit = on_host(bandit, "simulate")
    (result,) = _run(bandit, by_name([policy]), settings, progress, believed)
    reasons = result.status[result.status != OK]
    if len(reasons) == result.status.size and result.status.ndim == 1:
        raise PolicyUndefined(f"{result.policy} is undefined here: {reasons[0]}.")
    warn_of_failures(result.policy, result.status)
    return result


def compare(
    bandit: Bandit,
    policies: Policies = DEFAULT_POLICIES,
    arms: Any = (100, 1000),
    steps: int | None = None,
    replications: int = 5,
    burn_in: int = 0,
    seed: Any = 0,
    *,
    initial: Initial = "uniform",
    believed: Bandit | None = None,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """`simulate` for several policies, in a list or under names of your own in a dict.

    They run on the same random numbers. One that is undefined says why in its `status`.
    """
    settings = Settings(
        arms,
        steps,
        replications,
        burn_in,
        seed,
        initial,
        reduce_variance=reduce_variance,
        precision=precision,
    )
    return Comparison(
        _run(on_host(bandit, "compare"), by_name(policies), settings, progress, believed)
    )
