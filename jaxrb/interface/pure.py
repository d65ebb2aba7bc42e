"""`prepare` on the host, then `rollout` under the user's own `jit`, `vmap` and `scan`."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.interface.registry import resolve
from jaxrb.learning.bridge import refusing_derivative
from jaxrb.model.bandit import Bandit, flattened, is_traced, on_host
from jaxrb.model.errors import OK, InputError, warn_of_failures, whole_number
from jaxrb.model.form import Form, form_of
from jaxrb.model.validation import is_valid
from jaxrb.policies.protocol import MAX_ARMS, Policy, PolicyUndefined, State, is_frozen, name_of
from jaxrb.relaxation.lp import relax_or_refuse, solve_lp
from jaxrb.sampling import multinomial, noise
from jaxrb.sampling.quantiles import SINGLE_PRECISION_LIMIT
from jaxrb.simulation.allowance import allowance
from jaxrb.simulation.movers import Mover, choose_movers
from jaxrb.simulation.plan import forbids, make_plan, needs_float64, rules_of
from jaxrb.simulation.settings import MAX_STEPS, Initial, initial_law
from jaxrb.simulation.step import Engine, Fault, Run, step_words

_counted = refusing_derivative(
    "A rollout counts arms in whole numbers, so it has no derivative in the transitions or the "
    "budget. Use jaxrb.diff: mean_field, gaussian or sampled_reward."
)


class Rollout(NamedTuple):
    """One run of T steps.

    Attributes:
        reward: per arm, at each step. NaN from the first step at which the policy breaks the
            budget or loses arms, and throughout if the model or the policy is undefined.
        counts: the arms in each state as the step begins.
        pulls: those of them that are pulled.
        trace: the diagnostics that were asked for, each with the steps on its first axis.
    """

    reward: Float[Array, "*B T"]
    counts: Int[Array, "*B T S"]
    pulls: Int[Array, "*B T S"]
    trace: dict[str, Array]


class Guarded(NamedTuple):
    """A policy's parameters, on a batch where it is not always defined or actions are forbidden."""

    params: Any
    defined: Bool[Any, "*B"]
    rank: Int[Any, "*B S"] | None


def prepare(bandit: Bandit, policy: str | Policy, *, arms: int | None = None) -> Any:
    """On the host: a policy's parameters for `rollout`, as a pytree with the bandit's batch axes.

    `arms` is the largest N that will be run. `learned` needs it, to train for, and `block-id` is
    faster with it. Where the policy is undefined in a batch, there is a warning, and rollouts give NaN.
    """
    bandit, chosen = on_host(bandit, "prepare"), resolve(policy)
    if arms is not None:
        chosen = chosen.for_size(whole_number("arms", arms, 1, MAX_ARMS), bandit.num_states)
    params, rank, status = make_plan(chosen, flattened(bandit), relax_or_refuse(bandit))
    if (status != OK).all():
        raise PolicyUndefined(f"{name_of(chosen)} is undefined here: {status[0]}.")
    warn_of_failures(name_of(chosen), status)
    if (overruled := forbids(form_of(bandit))) or (status != OK).any():
        params = Guarded(params, status == OK, rank if overruled else None)
    return jax.tree.map(lambda leaf: leaf.reshape((*bandit.batch_shape, *leaf.shape[1:])), params)


def one_instance(bandit: Bandit, caller: str) -> Bandit:
    if not isinstance(bandit, Bandit) or not is_traced(bandit):
        with jax.ensure_compile_time_eval():
            bandit = on_host(bandit, caller)
    if bandit.batch_shape:
        raise InputError(f"{caller} takes one instance; map it over a batch with jax.vmap.")
    return bandit


def checked_arms(arms: Any, policy: Policy) -> int | None:
    """N, or None if it is traced."""
    count = None if is_traced(arms) else whole_number("arms", arms, 1, MAX_ARMS)
    if needs_float64(policy, count or 1) and not jax.enable_x64.value:
        what = (
            f"{count:,} arms need"
            if (count or 1) > SINGLE_PRECISION_LIMIT
            else f"{name_of(policy)} needs"
        )
        raise InputError(f"{what} 64 bits: call this inside `with jax.enable_x64():`.")
    return count


def start_of(initial: Any, bandit: Bandit, arms: int | None) -> Any:
    """Probabilities, or counts if they are integers."""
    if is_traced(initial):
        if jnp.shape(initial) != (bandit.num_states,):
            raise InputError(
                f"A traced initial must have one entry for each of the {bandit.num_states} states."
            )
        return initial
    wants_lp = isinstance(initial, str) and initial == "stationary"
    stationary = solve_lp(bandit).stationary if wants_lp else np.empty(bandit.num_states)
    total = [arms or (np.sum(initial) if np.ndim(initial) else 1)]
    return initial_law(initial, bandit, stationary[None], total)[0]


def first_counts(key: PRNGKeyArray, start: Any, arms: Any) -> Int[Array, " S"]:
    start = jnp.asarray(start)
    return (
        start.astype(int)
        if start.dtype.kind in "iu"
        else multinomial(key, jnp.asarray(arms, int), start)
    )


def tables_of(mover: Mover, form: Form) -> Any:
    rows = _counted(form.transitions) if is_traced(form.transitions) else form.transitions
    return jax.tree.map(
        lambda leaf: leaf[0], mover.tables((rows / rows.sum(-1, keepdims=True))[None])
    )


def is_runnable(form: Form, arms: Any) -> Bool[Any, ""]:
    """What cannot be refused because it is traced gives NaN."""
    most = MAX_ARMS if jax.enable_x64.value else SINGLE_PRECISION_LIMIT
    return is_valid(form.transitions, form.rewards, form.budgets) & (arms >= 1) & (arms <= most)


def reward_of(
    visits: Int[Array, "*T C A"], rewards: Float[Any, "C A"], arms: Any
) -> Float[Array, "*T"]:
    worth = jnp.where(
        visits > 0, jax.lax.broadcast_to_rank(jnp.asarray(rewards, float), visits.ndim), 0
    )
    return (visits.astype(float) * worth).sum((-2, -1)) / jnp.asarray(arms, float)


def _run(engine: Engine, steps: int, listed: int, run: Run, start: Any, key: PRNGKeyArray) -> Any:
    counts_key, order_key, run_key = noise.split(key, 3)
    run = run._replace(seed=noise.words(run_key))
    first = first_counts(counts_key, start, run.allowance.arms)
    population = engine.mover.populate(first, lambda: jax.random.permutation(order_key, listed))
    state, faults = engine.start(run, population.astype(int))
    faults |= jnp.where(first.sum() != run.allowance.arms, int(Fault.NOT_CONSERVED), 0)

    def step(carry: tuple[State, Any, Array], _: None) -> tuple[tuple[State, Any, Array], Any]:
        state, pair, time = carry
        state, outcome = engine.step(run, state, pair, time)
        return (state, step_words(run.seed, time + 1), time + 1), outcome

    _, outcomes = jax.lax.scan(
        step, (state, step_words(run.seed, 0), jnp.zeros((), int)), length=steps
    )
    return outcomes._replace(faults=outcomes.faults | faults)


_run_compiled = jax.jit(_run, static_argnums=(0, 1, 2))


def rollout(
    bandit: Bandit,
    policy: str | Policy,
    params: Any,
    key: PRNGKeyArray,
    arms: Any = 100,
    steps: int = 1000,
    *,
    initial: Initial | Array = "uniform",
    trace: bool | Sequence[str] = False,
) -> Rollout:
    """One run of a policy on one instance, as a pure function. `simulate` takes the same steps.

    The bandit, `params`, `key`, `initial` and, unless the policy is per-arm, `arms` may be traced.
    Only `lp-update` calls the host. Outside `jit`, a policy's fault is an error rather than NaN.

    Args:
        params: from `prepare`, which may have been given another model to plan on.
        initial: as in `simulate`. If traced, it holds probabilities, or integer counts.
        trace: as in `simulate`.
    """
    bandit, chosen = one_instance(bandit, "rollout"), resolve(policy)
    steps = whole_number("steps", steps, 1, MAX_STEPS)
    count = checked_arms(arms, chosen)
    if count is not None:
        chosen = chosen.for_size(count, bandit.num_states)
    elif chosen.per_arm:
        try:
            chosen = chosen.for_size(MAX_ARMS, bandit.num_states)
        except PolicyUndefined:
            raise InputError(
                f"{name_of(chosen)} keeps a list of arms, so arms cannot be traced."
            ) from None

    form, arms = form_of(bandit), count or jnp.asarray(arms, int)
    params, defined, rank = params if isinstance(params, Guarded) else (params, True, None)
    if rank is None and not is_traced(form.rewards) and forbids(form):
        rank = np.arange(bandit.num_states)
    ((mover, _),) = choose_movers(chosen, form.transitions[None], count, rank is not None)
    engine = Engine(
        chosen, mover, trace if isinstance(trace, bool) else tuple(np.atleast_1d(trace).tolist())
    )
    budgets = _counted(form.budgets) if is_traced(form.budgets) else form.budgets
    allowed = allowance(form._replace(budgets=budgets), arms)
    run = Run(params, tables_of(mover, form), allowed, None, rules_of(form, rank, rank is not None))
    listed = count if count and chosen.per_arm else 0
    visits, faults, records = (_run_compiled if is_frozen(chosen) else _run)(
        engine,
        steps,
        listed,
        jax.tree.map(jnp.asarray, run),
        start_of(initial, bandit, count),
        key,
    )

    if not is_traced(faults) and (wrong := np.flatnonzero(faults)).size:
        raise Fault(int(faults[wrong[0]])).error(chosen, f"at step {wrong[0]}")
    sound = jnp.arange(steps) < jnp.where(faults > 0, jnp.arange(steps), steps).min()
    reward = jnp.where(
        sound & defined & is_runnable(form, arms), reward_of(visits, form.rewards, arms), jnp.nan
    )
    return Rollout(reward, visits.sum(-1), visits[..., 1], records)
