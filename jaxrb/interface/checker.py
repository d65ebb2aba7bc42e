"""`check_policy`, which tells the author of a policy what is wrong with it."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxrb.engine.assembly import Run, assemble, in_precision
from jaxrb.engine.audit import Fault
from jaxrb.engine.choice import mover_for, needs_float64, policy_for
from jaxrb.engine.preparation import prepare_policy
from jaxrb.engine.shared import Shared
from jaxrb.engine.step import Engine, leaf_on_host
from jaxrb.interface.registry import resolve
from jaxrb.model.arguments import Sizes
from jaxrb.model.arrays import HostOrDevice, all_in
from jaxrb.model.base import Model, flattened, on_host, spec_of
from jaxrb.model.budgets import AT_MOST, EXACT
from jaxrb.model.catalogue.examples import example
from jaxrb.model.errors import OK, InputError, whole_number
from jaxrb.model.population import apportion
from jaxrb.policies.protocol import (
    Policy,
    PolicyError,
    PolicyUndefined,
    is_same,
    name_of,
    observes,
)
from jaxrb.results.settings import arm_counts
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.lp import relax

_TRACING_ERRORS = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.UnexpectedTracerError,
)


@contextlib.contextmanager
def _blaming(who: str) -> Iterator[None]:
    """Turn any error in a user's method into a `PolicyError` that names the method."""
    try:
        yield
    except (PolicyError, InputError):
        raise
    except _TRACING_ERRORS as error:
        raise PolicyError(
            f"{who} does not work under jit: it uses a traced array where Python or NumPy needs a "
            f"value. Use jax.numpy, and jnp.where in place of if. ({str(error).splitlines()[0]})"
        ) from error
    except Exception as error:
        raise PolicyError(f"{who} raised {type(error).__name__}: {error}") from error


def _same(first: PyTree, second: PyTree) -> bool:
    def close(one: HostOrDevice, other: HostOrDevice) -> bool:
        one = leaf_on_host(one)
        other = leaf_on_host(other)
        tolerance = 1e-4 if one.dtype.kind == "f" else 0
        return np.allclose(one, other, tolerance, tolerance, equal_nan=True)

    return all(map(close, jax.tree.leaves(first), jax.tree.leaves(second)))


class _Trial:
    """An engine's functions, each traced twice and once more under `vmap`, to see that they agree."""

    def __init__(self, engine: Engine) -> None:
        self.versions = {
            name: [jax.jit(functools.partial(function)) for _ in range(2)]
            + [jax.jit(jax.vmap(function))]
            for name, function in (
                ("init", engine.start),
                ("step", engine.decide),
                ("observe", engine.observe),
            )
        }
        self.engine = engine
        self.name = name_of(engine.policy)

    def call(self, method: str, *arguments: object) -> PyTree:
        who = f"{self.name}.{method}"
        once, again, batched = self.versions[method]
        with _blaming(who):
            answer = once(*arguments)
            repeat = again(*arguments)
            pair = batched(*jax.tree.map(lambda x: jax.numpy.stack([x, x]), arguments))
        if not _same(answer, repeat):
            raise PolicyError(
                f"{who} is not pure: the same arguments gave different answers. Take randomness from "
                "`key`, and keep what changes in `memory`."
            )
        if not _same(answer, jax.tree.map(lambda x: x[1], pair)):
            raise PolicyError(f"{who} is not pure: it gives another answer under vmap.")
        return answer


@jax.jit(static_argnums=(0, 1))
def _move(mover: Any, in_view: bool, tables: PyTree, *given: object) -> Any:
    return (
        mover.move_in_view(tables, *given) if in_view else (mover.move(tables, *given[:-1]), None)
    )


def _check_finite(who: str, memory: PyTree) -> None:
    if any(np.isnan(x).any() for x in jax.tree.leaves(memory) if x.dtype in ("f4", "f8")):
        raise PolicyError(f"{who} put NaN in its memory.")


def _check_runs(
    trial: _Trial, run: Run, first: np.ndarray, steps: int, rng: np.random.Generator
) -> None:
    engine = trial.engine
    arms = int(run.quota.arms)
    state, faults = trial.call("init", run, first)
    if faults:
        raise PolicyError(
            f"{trial.name}.init did not conserve the arms: {first} became {state.population}."
        )
    shared = Shared.first(run)
    for step in range(steps):
        pair, move_pair = map(tuple, rng.integers(2**32, size=(2, 2), dtype=np.uint32))
        context = shared.context(run, np.asarray(step, first.dtype))
        (actions, memory), (taken, faults, *_), budget = trial.call(
            "step", run, state, pair, context
        )
        shared = shared.after(run, jnp.asarray(taken), pair)
        if Fault(int(faults)).is_unmeetable_budget:
            return
        problem = Fault(int(faults)).describe()
        if engine.policy.traits.splits_one_state and (np.min(taken, 1) > 0).sum() > 1:
            problem = problem or "split more than one state, against its traits"
        if problem:
            raise PolicyError(
                f"{trial.name}.step {problem}. With N={arms} and a budget of "
                f"{'exactly' if budget.exact else 'at most'} {budget.pulls}, from the population "
                f"{state.population.tolist()!s:.300}, it pulled {taken[:, 1:].squeeze().tolist()!s:.300} and "
                f"rested {taken[:, 0].tolist()!s:.300} in each state."
            )
        _check_finite(f"{trial.name}.step", memory)
        population, moves = _move(
            engine.mover,
            observes(engine.policy),
            run.at(context).tables,
            state.population,
            actions,
            move_pair,
            budget.arms,
        )
        state = state._replace(population=population, memory=memory)
        if observes(engine.policy):
            state = trial.call("observe", run.at(context), state, moves)
            _check_finite(f"{trial.name}.observe", state.memory)


def _check_instance(
    trials: list[_Trial], policy: Policy, bandit: Model, lp: AnyRelaxation, arms: int, steps: int
) -> bool:
    """Run a batch of one from three starts. Return False if the policy is undefined on it."""
    with _blaming(f"{name_of(policy)}.prepare"):
        plan = prepare_policy(policy, bandit, lp).take(0)
    if plan.status != OK:
        return False
    spec = spec_of(bandit)[0]
    float64 = needs_float64(policy, arms)
    rng = np.random.default_rng(arms)
    # A mover that is chosen without N serves every N, and so is compiled only once.
    mover = mover_for(policy, spec, arms if policy.per_arm else None, True)
    if (
        not trials
        or not is_same(trials[-1].engine.policy, policy)
        or trials[-1].engine.mover != mover
    ):
        trials[:] = [_Trial(Engine(policy, mover))]
    run = assemble(spec, arms, mover, plan.params, plan.rank, plan.pace, overrules=spec.forbids)
    run = in_precision(run, float64)
    size = spec.num_states
    members = apportion(spec.weights, arms)
    with jax.enable_x64(float64):
        for law in (np.full(size, 1 / size), all_in(0, size), all_in(size - 1, size)):
            first = mover.populate(
                rng.multinomial(members, law).ravel(), jax.random.key(rng.integers(2**31))
            )
            seed = tuple(rng.integers(2**32, size=2, dtype=np.uint32))
            _check_runs(trials[-1], run.seeded(seed), in_precision(first, float64), steps, rng)
    return True


def check_policy(
    policy: str | Policy, bandit: Model | None = None, arms: Sizes = (1, 7, 30), steps: int = 20
) -> None:
    """Test a policy against the protocol, on short runs from spread-out and from crowded starts.

    It checks shapes and types, the budget, that no arm appears or vanishes, and that the policy
    gives the same answers when it is traced again or mapped with `vmap`. If it has an
    `observe` method, that is checked too.

    Args:
        policy: A policy's name, or a `Policy`.
        bandit: The instance or batch to run on. By default it is "three-state", with each kind of
            budget.
        arms: The numbers of arms to try.
        steps: The length of each run.

    Raises:
        PolicyError: If the policy breaks the protocol. The message gives an example.
        PolicyUndefined: If the policy is undefined on every instance, so that nothing was checked.

    Examples:
        >>> jaxrb.check_policy("lp-index", arms=10, steps=2)
    """
    chosen = resolve(policy)
    steps = whole_number("steps", steps, 1, 10**5)
    given = (
        [example("three-state").replace(budget=kind) for kind in (EXACT, AT_MOST)]
        if bandit is None
        else [bandit]
    )
    batches = [flattened(on_host(each, "check_policy")) for each in given]
    trials: list[_Trial] = []
    ran = False
    instances = [batch[i : i + 1] for batch in batches for i in range(len(spec_of(batch)))]
    for count, (one, lp) in itertools.product(
        arm_counts(arms), [(one, relax(spec_of(one))) for one in instances]
    ):
        ran |= _check_instance(
            trials,
            policy_for(chosen, one, count),
            one,
            lp,
            count,
            min(steps, one.objective.most_steps(steps)),
        )
    if not ran:
        raise PolicyUndefined(
            f"{name_of(chosen)} is undefined on the instance, so nothing was checked."
        )
