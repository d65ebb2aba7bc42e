"""`simulate` and `compare`, which check their input and return results with any warnings."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxrb.engine.assembly import quota_of
from jaxrb.engine.deadlines import shortage_in_words
from jaxrb.engine.start import Initial, with_start
from jaxrb.interface.cautions import warn_of_results, warn_of_settings
from jaxrb.interface.registry import Policies, default_policies, resolve, with_settings
from jaxrb.model.arguments import Seed, Sizes
from jaxrb.model.base import Model, flattened, on_host, spec_of, with_additions
from jaxrb.model.errors import OK, InputError, warn_of_failures
from jaxrb.model.labels import state_names
from jaxrb.model.phased import Phased
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Policy, PolicyUndefined, undefined_here
from jaxrb.results.comparison import Comparison
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, evaluate
from jaxrb.running.variants import Belief
from jaxrb.solvers.lp import relax_or_refuse


def _kind(model: Model) -> tuple[object, ...]:
    return (
        spec_of(model).has_types,
        model.num_types,
        model.num_actions,
        model.num_budgets,
        model.objective,
        jax.tree.structure(spec_of(model).schedule),
    )


def belief_of(bandit: Model, believed: Model, settings: Settings) -> tuple[Model, Belief]:
    """Check a believed model, and broadcast its batch against that of the true model."""
    believed = on_host(believed, "believed")
    if believed.num_states != bandit.num_states:
        raise InputError(
            f"believed has {believed.num_states} states, and the true model {bandit.num_states}."
        )
    if bandit.phase_names and not believed.phase_names:  # Such a belief ignores the phases.
        schedule = {name: getattr(bandit, name) for name in ("order", "switching", "first")}
        believed = Phased(dict.fromkeys(bandit.phase_names, believed), **schedule)  # type: ignore[arg-type]
    # Every policy must keep the true rules.
    believed = with_additions(believed, rules=bandit.rules)
    if _kind(believed) != _kind(bandit):
        raise InputError(
            "believed must have the true model's types, actions, budgets, phases and objective."
        )
    if state_names(bandit) and state_names(believed) and bandit.states != believed.states:
        raise InputError("believed must have the true model's states, in the same order.")
    try:
        shape = np.broadcast_shapes(bandit.batch_shape, believed.batch_shape)
    except ValueError:
        raise InputError(
            f"believed is a batch of shape {believed.batch_shape}, and the true model {bandit.batch_shape}."
        ) from None
    believed = with_start(believed, settings.initial, settings.arms)
    rank = len(bandit.batch_shape)
    if (spec_of(believed).budgets.costs < spec_of(bandit).budgets.costs * (1 - 1e-9)).any():
        raise InputError(
            "believed has lower costs than the true fleet, so a policy would break the budgets."
        )
    rows = np.broadcast_to(
        np.arange(math.prod(believed.batch_shape)).reshape(believed.batch_shape), shape
    )
    bandit = jax.tree.map(lambda x: np.broadcast_to(x, (*shape, *x.shape[rank:])), bandit)
    return bandit, Belief(flattened(believed), relax_or_refuse(spec_of(believed)), rows.ravel())


def _refuse_a_short_budget(spec: Spec, arms: int) -> None:
    """Say how many pulls `max_wait` needs of N arms. The LP could only give that as a share."""
    if spec.max_wait and (shortage := shortage_in_words(spec, quota_of(spec, arms, True))):
        raise PolicyUndefined(f"The budget cannot be met: {shortage}.")


def _run(
    bandit: Model,
    policies: Policies,
    settings: Settings,
    progress: Progress | None,
    believed: Model | None,
    common_noise: bool,
) -> list[Result]:
    chosen, grid_settings = with_settings(policies)
    suited = settings.suited_to(spec_of(bandit)).for_policies(chosen.values())
    bandit = with_start(bandit, settings.initial, settings.arms)
    settings = suited
    bandit, belief = (bandit, None) if believed is None else belief_of(bandit, believed, settings)
    settings.check_runs(count := math.prod(bandit.batch_shape))
    if not common_noise:
        settings = dataclasses.replace(settings, streams=np.arange(count, dtype=np.uint64))
    if len(settings.arms) == 1 and not bandit.batch_shape:
        _refuse_a_short_budget(spec_of(bandit), settings.arms[0])
    lp = relax_or_refuse(spec_of(bandit))
    warn_of_settings(spec_of(bandit).flat, lp, settings)
    results = evaluate(bandit, lp, chosen, settings, progress, belief, grid_settings)
    warn_of_results(results, settings)
    return results


def simulate(
    bandit: Model,
    policy: str | Policy,
    arms: Sizes = (100, 1000),
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int = 0,
    seed: Seed = 0,
    *,
    initial: Initial = None,
    believed: Model | None = None,
    common_noise: bool = True,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    trace: bool | Sequence[str] = False,
    trace_every: int = 1,
    progress: Progress | None = None,
    tile: int | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """Estimate a policy's reward by simulation, on each instance and for each number of arms.

    The model says which reward is meant: the long-run average per arm, or the total per arm with a
    horizon or a discount. A run's random numbers depend only on the seed, N and the replication.
    The instances of a batch therefore share common random numbers, unless `common_noise` is False,
    and no result depends on the rest of the batch.

    Args:
        bandit: Any model; one instance or a batch.
        policy: A policy's name, or a `Policy`.
        arms: The number of arms N, or several values of it.
        steps: The length of each replication, the burn-in included; by default 20,000. With
            `precision` it is the cap, by default 2,000,000. With rates it is in units of time, by
            default enough for 1,000 jumps of an arm. A horizon or a discount settles it.
        replications: The independent runs for each instance and N: by default 5, or 1,000 with a
            horizon or a discount.
        burn_in: The number of first steps that are not measured.
        seed: A whole number or a JAX key.
        initial: "uniform" or "stationary" for independent first states; one state for all the arms;
            or a probability or a number of arms for each state. By default it is the model's own,
            or else uniform. With a horizon or a discount, the bound follows it.
        believed: Another model to prepare the policy on. The arms, the budget and the bound remain
            those of the true model. Batches are broadcast. A model without phases is believed in each one.
        common_noise: If False, a run's random numbers also depend on its instance's place in the batch.
            A mean over similar instances is then more precise, and a difference between them less so.
        reduce_variance: Whether to use the LP's reduced costs as a control variate. By default that
            is done only with `precision`.
        precision: The 95% half-width of the ratio to run to. The length and a burn-in of at least
            `burn_in` are then chosen for each instance and N. With a negative bound, the width is
            relative to its size.
        trace: The names of the diagnostics to record, or True for all the small ones.
        trace_every: The number of steps from one record to the next.
        progress: A function that is called now and then with the fraction done.
        tile: The number of runs that advance together on each device. By default it suits the device.
        devices: The JAX devices to use: by default JAX's default device if one is set, or else all.

    Returns:
        The rewards, their intervals and their ratios to the LP's bound. In a batch, a case that
        cannot run is marked in `status`, with a warning.

    Raises:
        InputError: If a setting is invalid.
        PolicyUndefined: If the policy cannot run at any N on a single instance.
        PolicyError: If the policy breaks the budget or loses arms.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> result.ratio.round(1)
        array([0.9, 0.9])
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
    (result,) = _run(bandit, resolve(policy), settings, progress, believed, common_noise)
    reasons = result.status[result.status != OK]
    if len(reasons) == result.status.size and result.status.ndim == 1:
        raise undefined_here(result.policy, reasons[0])
    warn_of_failures(result.policy, result.status)
    return result


def compare(
    bandit: Model,
    policies: Policies | None = None,
    arms: Sizes = (100, 1000),
    steps: int | None = None,
    replications: int | None = None,
    burn_in: int = 0,
    seed: Seed = 0,
    *,
    initial: Initial = None,
    believed: Model | None = None,
    common_noise: bool = True,
    reduce_variance: bool | None = None,
    precision: float | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Simulate several policies on the same random numbers, so that their differences are paired.

    Args:
        bandit: Any model; one instance or a batch.
        policies: A list of names, `Policy` objects or grids of them, or a dict that names them.
            By default they are the paper's or, on other kinds of model, those of "lp-index",
            "whittle", "id" and "random" that apply.
        arms: The number of arms N, or several values of it.
        steps: The length of each replication, as in `simulate`.
        replications: The independent runs for each policy, instance and N.
        burn_in: The number of first steps that are not measured.
        seed: A whole number or a JAX key.
        initial: The first states, as in `simulate`.
        believed: Another model to prepare the policies on.
        common_noise: Whether the instances of a batch share their random numbers, as in `simulate`. The
            policies always do.
        reduce_variance: Whether to use the LP's reduced costs as a control variate.
        precision: The 95% half-width of the ratio to run to.
        progress: A function that is called now and then with the fraction done.

    Returns:
        Each policy's `Result`, by name. A policy that is undefined says why in its `status`.

    Raises:
        InputError: If a setting is invalid, or a policy is unknown.
        PolicyError: If a policy breaks the budget or loses arms.

    Examples:
        >>> results = jaxrb.compare(jaxrb.example("three-state"), ["lp-index", "random"], 100, 500)
        >>> results["random"].ratio < results["lp-index"].ratio
        array([ True])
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
    policies = default_policies(bandit) if policies is None else policies
    return Comparison(_run(bandit, policies, settings, progress, believed, common_noise))
