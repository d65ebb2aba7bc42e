"""`prepare` plans on the host, and `rollout` then runs under the user's own `jit`, `vmap` and `scan`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrb.backends import refuse_if_forked
from jaxrb.engine.assembly import Run, assemble
from jaxrb.engine.audit import Fault, reward_per_arm
from jaxrb.engine.choice import mover_for, needs_float64, policy_for
from jaxrb.engine.movers import Mover
from jaxrb.engine.preparation import prepare_lazily, prepare_policy
from jaxrb.engine.shared import Shared
from jaxrb.engine.start import Initial, Start, first_counts, initial_law, is_drawn, start_at
from jaxrb.engine.step import Engine
from jaxrb.interface.registry import resolve
from jaxrb.interface.solving import solve_lp
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, flattened, on_host, spec_of
from jaxrb.model.errors import OK, InputError, warn_of_failures, whole_number
from jaxrb.model.kernel import Kernel
from jaxrb.model.population import with_whole_arms
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.ranking import rank_actions
from jaxrb.policies.id import TimedID
from jaxrb.policies.indices import LPIndex, Whittle
from jaxrb.policies.planned import params_of_plan
from jaxrb.policies.protocol import (
    MAX_ARMS,
    Policy,
    PolicyUndefined,
    State,
    is_frozen,
    name_of,
    undefined_here,
)
from jaxrb.policies.random import PullsByLot, Random
from jaxrb.policies.scored import Scored, ScoredParams
from jaxrb.results.settings import MAX_STEPS
from jaxrb.sampling import noise
from jaxrb.sampling.noise import step_words
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.solvers.device.derivatives import refusing_derivative
from jaxrb.solvers.device.plan import Plan
from jaxrb.solvers.lp import is_quick, relax_or_refuse

_MAX_BYTES = 2**30
_WORKING_BYTES_PER_STEP = 16
_counted = refusing_derivative(
    "A rollout counts arms in whole numbers, so it has no derivative in the transitions or the "
    "budget. Use jaxrb.diff.reward, or the smooth mean_field or gaussian."
)


class Rollout(NamedTuple):
    """The record of one run of T steps. With rates, a step is a unit of time.

    Attributes:
        reward: The reward per arm at each step, discounted if the model is. A horizon's last
            step includes any terminal reward. It is NaN from the
            first step at which the policy breaks the budget or loses arms, and throughout if the
            model or the policy is undefined.
        counts: The arms in each state as each step begins; in a fleet, by type and state.
        pulls: How many of those arms are pulled, or take any action but 0.
        trace: The diagnostics that were asked for, each with the steps on its first axis.

    Examples:
        >>> bandit = jaxrb.example("three-state")
        >>> run = jaxrb.rollout(bandit, "lp-index", jaxrb.prepare(bandit, "lp-index"), jax.random.key(0))
        >>> run.counts.shape, int(run.pulls[0].sum())
        ((1000, 3), 40)
    """

    reward: Float[Array, "*B T"]
    counts: Int[Array, "... S"]
    pulls: Int[Array, "... S"]
    trace: dict[str, Array]


class GuardedParams(NamedTuple):
    """A policy's parameters beside what the engine needs of their `Preparation`."""

    params: PyTree
    defined: Bool[HostOrDevice, "*B"] | bool
    rank: Int[HostOrDevice, "*B S"] | None
    pace: Float[HostOrDevice, "*B H K"] | None = None


def _form_of(policy: Policy, model: Model, arms: int | None) -> Policy:
    try:
        return policy_for(policy, model, arms)
    except PolicyUndefined as reason:
        raise undefined_here(name_of(policy), reason) from None


def prepare(bandit: Model, policy: str | Policy, *, arms: int | None = None) -> PyTree:
    """Compute a policy's parameters on the host, for `rollout`. The LP is solved if the policy uses it.

    Args:
        bandit: Any model; one instance or a batch.
        policy: A policy's name, or a `Policy`.
        arms: The largest N that will be run. "learned" needs it to train for, and "block-id" is
            faster with it.

    Returns:
        A pytree of arrays, with the model's batch axes in front. Where the policy is undefined in a
        batch there is a warning, and the rollouts give NaN.

    Raises:
        PolicyUndefined: If the policy is undefined on every instance.

    Examples:
        >>> params = jaxrb.prepare(jaxrb.random_bandits(5, states=3), "lp-index")
        >>> jax.tree.leaves(params)[0].shape
        (5, 3)
    """
    bandit = on_host(bandit, "prepare")
    chosen = resolve(policy)
    count = None if arms is None else whole_number("arms", arms, 1, MAX_ARMS)
    chosen = _form_of(chosen, bandit, count)
    bandit = with_whole_arms(bandit, count) if count else bandit
    flat = flattened(bandit)
    spec = spec_of(bandit)
    # Only the LP shows whether forbidden actions leave a way to meet the budget.
    if spec.forbids and is_quick(spec.flat[0]):
        params, rank, status, pace = prepare_policy(chosen, flat, relax_or_refuse(spec))
    else:
        params, rank, status, pace = prepare_lazily(chosen, flat, lambda: relax_or_refuse(spec))
    if (status != OK).all():
        raise undefined_here(name_of(chosen), status[0])
    warn_of_failures(name_of(chosen), status)
    if spec.forbids or pace is not None or (status != OK).any():
        order = np.zeros((len(status), 1), int) if rank is None else rank
        params = GuardedParams(params, status == OK, order if spec.forbids else None, pace)
    return jax.tree.map(lambda leaf: leaf.reshape((*bandit.batch_shape, *leaf.shape[1:])), params)


def one_instance(bandit: Model, caller: str) -> Model:
    """Check that a model is a single instance, and check its numbers too unless they are traced."""
    if not isinstance(bandit, Model) or not is_traced(bandit):
        with jax.ensure_compile_time_eval():
            bandit = on_host(bandit, caller)
    if bandit.batch_shape:
        raise InputError(f"{caller} takes one instance; map it over a batch with jax.vmap.")
    return bandit


def checked_arms(arms: object, policy: Policy) -> int | None:
    """Check the number of arms and return it, or return None if it is traced."""
    count = None if is_traced(arms) else whole_number("arms", arms, 1, MAX_ARMS)
    if needs_float64(policy, count or 1) and not jax.enable_x64.value:
        what = (
            f"{count:,} arms need"
            if (count or 1) > SINGLE_PRECISION_LIMIT
            else f"{name_of(policy)} needs"
        )
        raise InputError(f"{what} 64 bits: call this inside `with jax.enable_x64():`.")
    return count


def start_of(initial: Any, model: Model, arms: Any) -> Start:
    """Return the start of a run, from an `initial` that may be traced."""
    spec = spec_of(model)
    shape = spec.plain_shape
    if is_traced(initial):
        if jnp.shape(initial) != shape:
            raise InputError(
                f"A traced initial must have one entry for each state, in shape {shape}."
            )
        law = jnp.asarray(initial)
        law = spec.counters.of_newcomers(law) if spec.counters else law
    else:
        # Under `jit`, even a concrete JAX array would give traced sums.
        initial = np.asarray(initial) if isinstance(initial, jax.Array) else initial
        wants_lp = isinstance(initial, str) and initial == "stationary" and not model.length
        total = arms
        if is_traced(arms):  # Counts are then checked against the arms in the run.
            total = round(float(np.sum(initial))) if np.ndim(initial) else 1
        law = initial_law(
            initial,
            spec,
            solve_lp(model).solution.usual_states[None] if wants_lp else None,
            [total],
        )[0]
    return start_at(law, is_drawn(initial, spec), spec.weights, arms)


def countable(spec: Spec) -> Spec:
    """Rescale traced transitions, and refuse derivatives in them and in the budgets."""
    if is_traced(spec.kernel):
        kernel: Kernel = jax.tree.map(_counted, spec.kernel)
        spec = spec.replace(kernel=kernel if spec.objective.is_continuous else kernel.normalised())
    if is_traced(spec.schedule):
        spec = spec.replace(schedule=jax.tree.map(_counted, spec.schedule))
    if is_traced(spec.budgets.amounts):
        spec = spec.with_budgets(amounts=_counted(spec.budgets.amounts))
    return spec


def is_runnable(spec: Spec, arms: Integer) -> Bool[HostOrDevice, ""]:
    """Say whether a model and an N are valid. If they are traced, a fault can only give NaN."""
    most = MAX_ARMS if jax.enable_x64.value else SINGLE_PRECISION_LIMIT
    return spec.is_valid & (arms >= 1) & (arms <= most)


def _check_size(steps: int, outputs: PyTree) -> None:
    """Refuse a run whose record would not fit in memory, given the shapes of one step's."""
    recorded = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(outputs))
    if steps > (most := _MAX_BYTES // (recorded + _WORKING_BYTES_PER_STEP)):
        raise InputError(
            f"A rollout keeps every step, and {steps:,} steps of this one would take more than the "
            f"limit of {_MAX_BYTES >> 30} GiB, which holds {most:,}. jaxrb.simulate runs any number "
            "of steps in constant memory."
        )


def _params_of_array(policy: Policy, model: Model, array: HostOrDevice) -> PyTree:
    """Interpret a bare array as a built-in policy's parameters. For an index policy it is the indices."""
    spec = spec_of(model)
    if (
        isinstance(policy, LPIndex | Whittle)
        and not spec.has_types
        and array.shape in (spec.state_shape, spec.plain_shape)
    ):
        return rank_actions(model, jnp.asarray(array))
    if isinstance(policy, Random) and array.dtype == bool:
        return PullsByLot(array)
    if isinstance(policy.for_model(model), TimedID) and array.shape[1:] == spec.state_shape:
        return array  # These are each step's chances of a pull, as `prepare` gives them.
    raise InputError(
        f"params must be the result of jaxrb.prepare(model, {name_of(policy)!r}), not an array of shape "
        f"{array.shape}. Only the index policies of identical arms take an index for each state."
    )


class Ready(NamedTuple):
    """A policy in the form that runs on one instance."""

    policy: Policy
    mover: Mover
    arms: Integer
    guarded: GuardedParams


def ready_to_run(
    model: Model, spec: Spec, policy: str | Policy, params: PyTree, arms: Integer
) -> Ready:
    """Check a policy and its parameters, in any of the forms that `rollout` takes, and choose its mover."""
    named = resolve(policy)
    count = checked_arms(arms, named)
    chosen = _form_of(named, model, count)
    if count is None and chosen.per_arm:
        try:
            chosen = chosen.for_size(MAX_ARMS, spec.num_states)
        except PolicyUndefined:
            raise InputError(
                f"{name_of(chosen)} keeps a list of arms, so arms cannot be traced."
            ) from None

    params, defined, rank, pace = (
        params if isinstance(params, GuardedParams) else GuardedParams(params, True, None)
    )
    if isinstance(params, Plan):
        defined = ~jnp.isnan(params.value)
        params = params_of_plan(named, spec, params)
    elif isinstance(named, Scored) and not isinstance(params, ScoredParams):
        params = ScoredParams(spec.unlabelled(), params)
    elif isinstance(policy, str) and isinstance(params, jax.Array | np.ndarray):
        defined = ~jnp.isnan(params).any()
        params = _params_of_array(named, model, params)
    if rank is None and spec.forbids:
        rank = np.arange(spec.num_places)
    mover = mover_for(chosen, spec, count, rank is not None)
    return Ready(
        chosen, mover, count or jnp.asarray(arms, int), GuardedParams(params, defined, rank, pace)
    )


def _run(
    engine: Engine,
    steps: int,
    run: Run,
    start: Start,
    key: PRNGKeyArray,
) -> Any:
    counts_key, order_key, run_key = noise.split(key, 3)
    run = run.seeded(noise.words(run_key))
    state, faults = engine.start_from(run, first_counts(counts_key, start), order_key)

    def step(carry: tuple[State, PyTree, Array, Any], _: None) -> tuple[tuple, PyTree]:
        state, pair, time, shared = carry
        context = shared.context(run, time)
        state, outcome = engine.step(run, state, pair, context)
        reward = reward_per_arm(engine.mover, run, outcome.visits, state.population, context)
        shared = shared.after(run, outcome.visits, pair)
        carry = (state, step_words(run.seed, time + 1), time + 1, shared)
        return carry, (reward, outcome.faults | faults, outcome.records)

    carry = (state, step_words(run.seed, 0), jnp.zeros((), int), Shared.first(run))
    step = jax.jit(step)  # Then its shapes and the scan need only one trace between them.
    _check_size(steps, jax.eval_shape(step, carry, None)[1])
    return jax.lax.scan(step, carry, length=steps)[1]


_run_compiled = jax.jit(_run, static_argnums=(0, 1))


def rollout(
    bandit: Model,
    policy: str | Policy,
    params: PyTree,
    key: PRNGKeyArray,
    arms: Integer = 100,
    steps: int | None = None,
    *,
    initial: Initial | Array = None,
    trace: bool | Sequence[str] = False,
) -> Rollout:
    """Run a policy once on one instance, as a pure function. `simulate` takes the same steps.

    The model, `params`, `key`, `initial` and, unless the policy is per-arm, `arms` may all be
    traced. Of the built-in policies, only "lp-update" calls the host.

    Arms are counted in whole numbers, so `jax.grad` of the reward in `params` is 0 whatever the policy.
    For a gradient use `jaxrb.diff.reward`.

    Args:
        bandit: One instance of any model. Map over a batch with `jax.vmap`.
        policy: A policy's name, or a `Policy`.
        params: The result of `prepare` or, for "lp-index", "look-ahead", "id" and the
            set-expansions, of `jaxrb.diff.plan`. Either may have planned on another model. For "whittle"
            on identical arms it may be the indices themselves, as from `jaxrb.diff.whittle_index`. For a
            `Scored` policy it may be the score's own parameters.
        key: A JAX key.
        arms: The number of arms.
        steps: The number of steps. By default it is 1,000 or, with a horizon or a discount, all
            that count, so that the rewards sum to the total.
        initial: The first states, as in `simulate`. If traced, it holds probabilities or integer
            counts.
        trace: The diagnostics to record, as in `simulate`.

    Returns:
        Each step's reward, counts and pulls.

    Raises:
        InputError: If the model is a batch, or the record would pass 1 GiB.
        PolicyError: If the policy breaks the protocol. Under `jit` the rewards become NaN instead.

    Examples:
        >>> bandit = jaxrb.example("three-state")
        >>> params = jaxrb.prepare(bandit, "lp-index")
        >>> def mean_reward(key):
        ...     return jaxrb.rollout(bandit, "lp-index", params, key, arms=100).reward.mean()
        >>> jax.vmap(mean_reward)(jax.random.split(jax.random.key(0), 4)).shape
        (4,)
    """
    refuse_if_forked()
    bandit = one_instance(bandit, "rollout")
    steps = whole_number(
        "steps",
        (bandit.length or 1000) if steps is None else steps,
        1,
        bandit.objective.most_steps(MAX_STEPS),
    )
    spec = spec_of(bandit)
    chosen, mover, arms, guarded = ready_to_run(bandit, spec, policy, params, arms)
    params, defined, rank, pace = guarded
    asked = () if isinstance(trace, bool) else tuple(np.atleast_1d(trace).tolist())
    engine = Engine(chosen, mover, trace is True or ("counts", "pulls", *asked))
    run = assemble(countable(spec), arms, mover, params, rank, pace, overrules=rank is not None)
    run, start = jax.tree.map(jnp.asarray, (run, start_of(initial, bandit, arms)))
    program = _run_compiled if is_frozen(chosen) else _run
    reward, faults, records = program(engine, steps, run, start, key)
    if not is_traced(faults) and (wrong := np.flatnonzero(faults)).size:
        raise Fault(int(faults[wrong[0]])).error(chosen, f"at step {wrong[0]}", spec)
    sound = jnp.arange(steps) < jnp.where(faults > 0, jnp.arange(steps), steps).min()
    reward = jnp.where(sound & defined & is_runnable(spec, arms), reward, jnp.nan)
    traces = records if trace is True else {name: records[name] for name in asked}
    return Rollout(reward, records["counts"], records["pulls"], traces)
