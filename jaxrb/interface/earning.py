"""`diff.reward`: what a policy earns with whole arms, as a function that JAX can differentiate once."""

import dataclasses
import functools
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.backends import refuse_if_forked
from jaxrb.engine.assembly import assemble
from jaxrb.engine.audit import Fault
from jaxrb.engine.start import is_drawn, start_at
from jaxrb.engine.step import Engine
from jaxrb.gradients.estimator import ByName, Estimate, Given, Job, estimate
from jaxrb.interface.pure import Ready, is_runnable, one_instance, ready_to_run
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.features import require
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.policies.protocol import Policy, is_frozen, name_of, observes
from jaxrb.results.settings import MAX_STEPS
from jaxrb.solvers.device.derivatives import refusing_derivative
from jaxrb.solvers.device.plan import Plan

USUAL_STEPS = 2000
_MAX_REPLICATIONS = 10**6
_NO_SLOPE_IN_A_PLAN = (
    "diff.reward has no derivative in a plan or in indices, which only rank the arms."
)
_estimate_compiled = jax.jit(estimate, static_argnums=(0, 1))
_fixed = refusing_derivative(
    "diff.reward has no derivative in a fleet's costs or weights, which decide how whole arms are counted. "
    "Differentiate other arrays, as in fleet.replace(transitions=x), or use diff.mean_field."
)
_only_once = refusing_derivative(
    "diff.reward estimates first derivatives only. Use mean_field or gaussian for higher ones."
)


def _held(tree: PyTree) -> PyTree:
    """Stop every derivative. Known arrays are left as they are, since the engine is faster with them."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if is_traced(x) else x, tree)


def estimated(job: Job, wanted: frozenset[str], given: Given) -> Estimate:
    # A policy that is not frozen may have been changed since it was last compiled.
    return (_estimate_compiled if is_frozen(job.engine.policy) else estimate)(job, wanted, given)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _earned(job: Job, given: Given, inputs: ByName) -> tuple[Array, Array]:
    """Return the reward and the faults. The `inputs` repeat some of the `given` arrays, with derivatives."""
    found = estimated(job, frozenset(), given)
    return found.reward, found.faults.astype(found.reward.dtype)


def _is_varied(changes: PyTree) -> bool:
    return any(not isinstance(change, SymbolicZero) for change in jax.tree.leaves(changes))


def _product(slopes: Sequence[Array], changes: Sequence[PyTree]) -> Array:
    real_changes = [x for x in changes if x.dtype != jax.dtypes.float0]
    pairs = zip(slopes, real_changes, strict=True)
    return functools.reduce(operator.add, [(x * dx).sum() for x, dx in pairs if _is_varied(dx)])


@functools.partial(_earned.defjvp, symbolic_zeros=True)
def _slopes(
    job: Job, primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    changes = {name: change for name, change in tangents[1].items() if _is_varied(change)}
    policy = job.engine.policy
    if changes.pop("plan", None) is not None:
        if not changes:
            raise TypeError(
                f"{_NO_SLOPE_IN_A_PLAN} Tune a jaxrb.Scored policy, or use diff.evaluate."
            )
        warn(
            f"{_NO_SLOPE_IN_A_PLAN} They are held; jax.lax.stop_gradient on them ends this warning."
        )
    if "rewards" in changes and observes(policy):
        raise TypeError(
            f"diff.reward has no derivative in the rewards under {name_of(policy)}, which sees them."
        )
    if job.replications < 2 and changes.keys() - {"rewards", "terminal"}:
        raise InputError(
            "This gradient needs at least 2 replications, each as the other's baseline."
        )
    reward, faults, slopes = estimated(job, frozenset(changes), primals[0])
    change = sum(_product(*map(jax.tree.leaves, (slopes[name], changes[name]))) for name in changes)
    # This multiplies by 1. It makes a second derivative in any input raise an error rather than give 0.
    for array in jax.tree.leaves(primals[1]):
        change *= 1 + jnp.nan_to_num(0 * _only_once(array)).sum(dtype=reward.dtype)
    faults = faults.astype(reward.dtype)
    return (reward, faults), (jnp.asarray(change, reward.dtype), jnp.zeros_like(faults))


def lengths_of(spec: Spec, steps: int | None, burn_in: int) -> tuple[int, int]:
    """Check the steps of a run and its burn-in. A horizon or a discount settles both."""
    if length := spec.objective.length:
        if burn_in or steps not in (None, length):
            warn(
                f"The model settles the length of a run, {length:,} steps: steps and burn_in are not used."
            )
        return length, 0
    steps = whole_number("steps", USUAL_STEPS if steps is None else steps, 1, MAX_STEPS)
    burn_in = whole_number("burn_in", burn_in, 0, steps - 1)
    # A part of a cycle of phases would favour some of them.
    measured = steps - burn_in
    return steps, burn_in + (
        measured % spec.objective.period if measured > spec.objective.period else 0
    )


def job_of(
    spec: Spec,
    ready: Ready,
    key: PRNGKeyArray,
    lengths: tuple[int, int],
    replications: int,
    decay: float | Array | None = None,
) -> tuple[Job, Given]:
    """Assemble the runs of an estimate. Their arrays are constants to JAX's differentiation."""
    params, _, rank, _ = ready.guarded
    spec = _held(spec)
    run = assemble(spec, ready.arms, ready.mover, _held(params), rank, overrules=rank is not None)
    run = dataclasses.replace(run, decay=None)  # The estimator discounts the steps itself.
    start = start_at(spec.start, is_drawn(None, spec), spec.weights, ready.arms)
    given = jax.tree.map(jnp.asarray, Given(spec, run, start, key, _held(decay)))
    return Job(Engine(ready.policy, ready.mover), *lengths, replications), given


def _with_fixed_counting(spec: Spec) -> Spec:
    """Refuse derivatives in the arrays that decide how whole arms are counted."""
    if is_traced(spec.weights):
        spec = spec.replace(weights=_fixed(spec.weights))
    if is_traced(spec.budgets.costs):
        spec = spec.with_budgets(costs=_fixed(spec.budgets.costs))
    return spec


def reward(
    model: Model,
    policy: str | Policy,
    params: PyTree,
    key: PRNGKeyArray,
    arms: Integer = 100,
    steps: int | None = None,
    replications: int = 64,
    burn_in: int = 0,
    *,
    decay: float | Array | None = None,
) -> Float[Array, ""]:
    """Simulate a policy with N whole arms, as `simulate` does, and give its reward a gradient.

    The first derivatives in the transitions, the rewards, the budgets, the start, the terminal reward and
    a signal's chances are estimates, whose noise falls with the replications and the steps. They hold
    `params` fixed, as `simulate(changed, believed=model)` does. Memory does not grow with the steps.

    Whole arms feel no change smaller than one arm. So the slope in a budget or in the start is that of a
    secant, over one arm or sqrt(N) / 5 of them. A move that the runs made fewer than ten times, as one of
    chance 0, is valued by what the other moves into its next state were worth or, if there were none, by
    that state's value at the LP's prices.

    Args:
        model: One instance of any dense model in discrete time. It may be traced.
        policy: A policy's name, or a `Policy`.
        params: As for `rollout`. They have derivatives only if the policy's diagnostics include the
            "log_chance" of its own draws, as those of `jaxrb.Scored` do.
        key: A JAX key.
        arms: The number of arms.
        steps: The number of steps, 2,000 by default. A horizon or a discount settles it.
        replications: The number of independent runs.
        burn_in: The first steps, which are left out of a long-run average.
        decay: The factor by which the credit for a draw fades with each step. At 1 there is no bias from
            that, but a long run is noisy. By default it is 1 for a total or a learner, and otherwise
            keeps the credit for about ten of an arm's mixing times.

    Returns:
        The mean reward for each arm: the long-run average, or the total. It is NaN if a traced model is not
        valid, or if under `jit` the policy breaks a budget.

    Raises:
        InputError: If the model is a batch or has rates.
        PolicyError: If the policy breaks the protocol, outside `jit`.
        TypeError: If it is differentiated twice, or in a fleet's costs or weights, in the rewards that a
            learner sees, or in the `params` of a policy that reports no "log_chance".

    Examples:
        >>> bandit = jaxrb.example("three-state")
        >>> params = jaxrb.prepare(bandit, "id")
        >>> earned = lambda model: jaxrb.diff.reward(model, "id", params, jax.random.key(0), 20, 500)
        >>> print(f"{jax.grad(earned)(bandit).rewards.sum():.2f}")  # Every arm earns some reward.
        1.00
    """
    refuse_if_forked()
    model = one_instance(model, "diff.reward")
    spec = spec_of(model)
    require(spec, "diff.reward", "fleet", "horizon", "discount", "phases")
    lengths = lengths_of(spec, steps, burn_in)
    replications = whole_number("replications", replications, 1, _MAX_REPLICATIONS)
    if not (decay is None or is_traced(decay) or 0 <= decay <= 1):
        raise InputError(f"decay must be between 0 and 1, not {decay}.")
    is_plan = isinstance(params, Plan) or (
        isinstance(policy, str) and isinstance(params, jax.Array)
    )
    plan = params if is_plan else None
    ready = ready_to_run(model, _held(spec), policy, _held(params) if is_plan else params, arms)
    params, is_defined, *_ = ready.guarded
    is_valid = is_runnable(_held(spec), ready.arms)
    spec = _with_fixed_counting(spec).unlabelled().normalised()
    inputs = {
        "transitions": spec.kernel.dense,
        "rewards": spec.finite_rewards,
        "amounts": spec.budgets.amounts,
        "start": spec.start,
        "terminal": spec.terminal,
        "switching": spec.schedule and spec.schedule.switching,
        "params": params,
        "plan": plan,
    }
    job, given = job_of(spec, ready, key, lengths, replications, decay)
    value, faults = _earned(job, given, jax.tree.map(jnp.asarray, inputs))
    faults = _held(faults)
    if not is_traced(faults) and faults:
        raise Fault(int(faults)).error(ready.policy, "in some run", _held(spec))
    return value * jnp.where((faults == 0) & is_defined & is_valid, 1, jnp.nan)
