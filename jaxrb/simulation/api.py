"""`simulate` and `compare`: checked input in, results and warnings out."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb.model.bandit import Bandit, flattened, on_host
from jaxrb.model.errors import OK, InputError, warn, warn_of_failures
from jaxrb.policies.protocol import Policy, PolicyUndefined, name_of
from jaxrb.policies.registry import DEFAULT_POLICIES, resolve
from jaxrb.relaxation.cautions import warn_of_instances, where
from jaxrb.relaxation.lp import Relaxation, relax_or_refuse
from jaxrb.simulation.engine import Progress, evaluate, part_of
from jaxrb.simulation.result import Comparison, Result
from jaxrb.simulation.settings import Initial, Settings
from jaxrb.simulation.step import warn_of_no_pulls


def _warn_of_settings(bandit: Bandit, lp: Relaxation, settings: Settings) -> None:
    warn_of_instances(bandit, lp, settings.steps)
    for arms in settings.arms:
        warn_of_no_pulls(bandit, arms)
    if (lp.value <= 0).any():
        warn(
            f"The LP's value is not positive{where(lp.value <= 0)}, so there is no ratio: see the gap."
        )


def _warn_of_mixing(result: Result) -> None:
    for marked, problem in (
        (
            result.above_bound,
            "the reward is above the LP's bound by more than its error, so the arms have not mixed. "
            "Use more steps and a burn-in.",
        ),
        (
            result.replications_disagree,
            "the replications disagree more than their batches explain, so the interval is too "
            "narrow. Use more steps or replications.",
        ),
    ):
        if (marked := marked.reshape(-1, len(result.arms))).any():
            arms = ", ".join(str(count) for count in np.array(result.arms)[marked.any(0)])
            warn(f"{result.policy}: at N = {arms}{where(marked.any(1))}, {problem}")


def distinct_policies(policies: str | Policy | Sequence[str | Policy]) -> list[Policy]:
    listed = [policies] if isinstance(policies, str | Policy) else policies
    resolved = [resolve(policy) for policy in listed]
    names = [name_of(policy) for policy in resolved]
    if not names:
        raise InputError("No policy was given.")
    if len(set(names)) < len(names):
        raise InputError(f"Two policies are named {max(names, key=names.count)!r}.")
    return resolved


def _run(
    bandit: Bandit, policies: list[Policy], settings: Settings, progress: Progress | None
) -> list[Result]:
    settings.check_runs(math.prod(bandit.batch_shape))
    lp = relax_or_refuse(bandit)
    _warn_of_settings(flattened(bandit), lp, settings)
    results = []
    for done, policy in enumerate(policies):
        results.append(
            evaluate(bandit, lp, policy, settings, part_of(progress, done, len(policies)))
        )
        _warn_of_mixing(results[-1])
    return results


def simulate(
    bandit: Bandit,
    policy: str | Policy,
    arms: Any = (100, 1000),
    steps: int = 20_000,
    replications: int = 5,
    burn_in: int = 0,
    seed: int = 0,
    *,
    initial: Initial = "uniform",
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
        steps: the length of each replication, the burn-in included.
        replications: independent runs for each instance and N.
        burn_in: the first steps, which are not measured.
        seed: a non-negative integer.
        initial: "uniform" or "stationary" for independent first states; one state for all arms; or,
            for each state, a probability or a number of arms.
        trace: the diagnostics to record, or True for all the small ones.
        trace_every: record every so many steps.
        progress: called now and then with the fraction done.
        tile: runs that advance together on each device; by default, what suits the device.
        devices: the JAX devices to use; by default, all local ones.

    Raises:
        PolicyUndefined: if the policy can run nowhere on a single instance. Otherwise such cases
            are marked in `Result.status`, with a warning.
        PolicyError: if the policy breaks the budget or loses arms.
    """
    settings = Settings(
        arms, steps, replications, burn_in, seed, initial, trace, trace_every, tile, devices
    )
    bandit = on_host(bandit, "simulate")
    (result,) = _run(bandit, [resolve(policy)], settings, progress)
    reasons = result.status[result.status != OK]
    if len(reasons) == result.status.size and not bandit.batch_shape:
        raise PolicyUndefined(f"{result.policy} is undefined here: {reasons[0]}.")
    warn_of_failures(result.policy, result.status)
    return result


def compare(
    bandit: Bandit,
    policies: Sequence[str | Policy] = DEFAULT_POLICIES,
    arms: Any = (100, 1000),
    steps: int = 20_000,
    replications: int = 5,
    burn_in: int = 0,
    seed: int = 0,
    *,
    initial: Initial = "uniform",
    progress: Progress | None = None,
) -> Comparison:
    """`simulate` for several policies. One that is undefined says why in its `status`."""
    settings = Settings(arms, steps, replications, burn_in, seed, initial)
    return Comparison(
        _run(on_host(bandit, "compare"), distinct_policies(policies), settings, progress)
    )
