"""`simulate` and `compare`: checked input in, results and warnings out."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxrb.engine.start import Initial, with_start
from jaxrb.interface.cautions import warn_of_results, warn_of_settings
from jaxrb.interface.registry import Policies, by_name, default_policies
from jaxrb.model.base import Model, flattened, on_host
from jaxrb.model.budgets import budgets_of
from jaxrb.model.errors import OK, InputError, warn_of_failures
from jaxrb.policies.protocol import Policy, undefined_here
from jaxrb.relaxation.lp import relax_or_refuse
from jaxrb.results.result import Comparison, Result
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Belief, Progress, evaluate


def _kind(model: Model) -> tuple[object, ...]:
    return type(model), model.num_types, model.num_actions, model.num_budgets, model.objective


def _belief(bandit: Model, believed: Model, settings: Settings) -> tuple[Model, Belief]:
    """The true instances, broadcast against the believed ones."""
    believed = on_host(believed, "believed")
    if believed.num_states != bandit.num_states:
        raise InputError(
            f"believed has {believed.num_states} states, and the true model {bandit.num_states}."
        )
    if _kind(believed) != _kind(bandit):
        raise InputError(
            "believed must have the true model's types, actions, budgets and objective."
        )
    if bandit.states and believed.states and bandit.states != believed.states:
        raise InputError("believed must have the true model's states, in the same order.")
    try:
        shape = np.broadcast_shapes(bandit.batch_shape, believed.batch_shape)
    except ValueError:
        raise InputError(
            f"believed is a batch of shape {believed.batch_shape}, and the true model {bandit.batch_shape}."
        ) from None
    believed, rank = with_start(believed, settings.initial, settings.arms), len(bandit.batch_shape)
    if (budgets_of(believed).costs < budgets_of(bandit).costs * (1 - 1e-9)).any():
        raise InputError(
            "believed has lower costs than the true fleet, so a policy would break the budgets."
        )
    rows = np.broadcast_to(
        np.arange(math.prod(believed.batch_shape)).reshape(believed.batch_shape), shape
    )
    bandit = jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *x.shape[rank:])), bandit)
    return bandit, Belief(flattened(believed), relax_or_refuse(believed), rows.ravel())


def _run(
    bandit: Model,
    policies: dict[str, Policy],
    settings: Settings,
    progress: Progress | None,
    believed: Model | None,
) -> list[Result]:
    settings, bandit = (
        settings.suited_to(bandit),
        with_start(bandit, settings.initial, settings.arms),
    )
    bandit, belief = (bandit, None) if believed is None else _belief(bandit, believed, settings)
    settings.check_runs(math.prod(bandit.batch_shape))
    lp = relax_or_refuse(bandit)
    warn_of_settings(flattened(bandit), lp, settings)
    results = evaluate(bandit, lp, policies, settings, progress, belief)
    warn_of_results(results, settings)
    return results


def simulate(
    bandit: Model,
    policy: str | Policy,
    arms: Any = (100, 1000),
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int = 0,
    seed: Any = 0,
    *,
    initial: Initial = None,
    believed: Model | None = None,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    trace: bool | Sequence[str] = False,
    trace_every: int = 1,
    progress: Progress | None = None,
    tile: int | None = None,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Estimate a policy's reward on each instance, for each number of arms.

    The model says which reward: the long-run average for each arm and step, or unit of time; or the
    total for each arm, with a horizon or a discount.

    A run's random numbers depend only on the seed, N and the replication: not on the rest of the
    batch, the tiles or the devices. Instances of a batch therefore share common random numbers.

    Args:
        bandit: a `Bandit` or a `Fleet`; one instance or a batch.
        policy: a name or a `Policy`.
        arms: N, or several values of it.
        steps: the length of each replication, the burn-in included; by default 20,000. With
            `precision` it is the cap, by default 2,000,000. With rates it is in units of time, by
            default enough for 1,000 jumps of an arm. A horizon or a discount settles it.
        replications: independent runs for each instance and N; by default 5, or 1,000 for a total.
        burn_in: the first steps, which are not measured.
        seed: a non-negative integer, or a JAX key.
        initial: "uniform" or "stationary" for independent first states; one state for all arms; or,
            for each state, a probability or a number of arms. By default the model's own, or else
            uniform. With a horizon or a discount it replaces the model's, and the bound follows.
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
        raise undefined_here(result.policy, reasons[0])
    warn_of_failures(result.policy, result.status)
    return result


def compare(
    bandit: Model,
    policies: Policies | None = None,
    arms: Any = (100, 1000),
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int = 0,
    seed: Any = 0,
    *,
    initial: Initial = None,
    believed: Model | None = None,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """`simulate` for several policies, in a list or under names of your own in a dict.

    They run on the same random numbers. One that is undefined says why in its `status`. By
    default they are the paper's, or on other kinds of model those of lp-index, whittle, id and random
    that apply.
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
    bandit = on_host(bandit, "compare")
    chosen = by_name(default_policies(bandit) if policies is None else policies)
    return Comparison(_run(bandit, chosen, settings, progress, believed))
