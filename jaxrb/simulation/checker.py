"""`check_policy`: tells the author of a policy what is wrong with it."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxrb.model.bandit import BUDGETS, Bandit, flattened, on_host
from jaxrb.model.errors import OK, InputError, whole_number
from jaxrb.model.examples import example
from jaxrb.policies.protocol import Policy, PolicyError, PolicyUndefined, name_of
from jaxrb.policies.registry import resolve
from jaxrb.relaxation.lp import relax
from jaxrb.sampling.alias import alias_table
from jaxrb.simulation import counts, tiling
from jaxrb.simulation.runner import narrowed
from jaxrb.simulation.settings import arm_counts
from jaxrb.simulation.step import (
    Allowance,
    Fault,
    allowance,
    audit,
    decide,
    first_state,
    leaf_on_host,
    move,
)

_TRACING_ERRORS = (
    jax.errors.JAXTypeError,
    jax.errors.JAXIndexError,
    jax.errors.UnexpectedTracerError,
)


@contextlib.contextmanager
def _blaming(who: str) -> Iterator[None]:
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


def _same(first: Any, second: Any) -> bool:
    def close(one: Any, other: Any) -> bool:
        one, other = leaf_on_host(one), leaf_on_host(other)
        tolerance = 1e-4 if one.dtype.kind == "f" else 0
        return np.allclose(one, other, tolerance, tolerance, equal_nan=True)

    return all(map(close, jax.tree.leaves(first), jax.tree.leaves(second)))


class _Trial:
    """A policy's two functions, each traced twice and once more under vmap, to compare."""

    def __init__(self, policy: Policy) -> None:
        self.versions = {
            name: [jax.jit(functools.partial(function, policy)) for _ in range(2)]
            + [jax.jit(jax.vmap(functools.partial(function, policy)))]
            for name, function in (
                ("init", first_state),
                ("step", lambda *given: decide(*given)[0]),
            )
        }
        self.policy, self.name = policy, name_of(policy)

    def call(self, method: str, *arguments: Any) -> Any:
        who = f"{self.name}.{method}"
        once, again, batched = self.versions[method]
        with _blaming(who):
            answer, repeat = once(*arguments), again(*arguments)
            pair = batched(*jax.tree.map(lambda x: jax.numpy.stack([x, x]), arguments))
        if not _same(answer, repeat):
            raise PolicyError(
                f"{who} is not pure: the same arguments gave different answers. Take randomness from "
                "`key`, and keep what changes in `memory`."
            )
        if not _same(answer, jax.tree.map(lambda x: x[1], pair)):
            raise PolicyError(f"{who} is not pure: it gives another answer under vmap.")
        return answer


def _check_runs(trial: _Trial, bandit: Bandit, arms: int, steps: int) -> bool:
    """Run from three starts. False if the policy is undefined here."""
    policy = trial.policy
    with _blaming(f"{trial.name}.prepare"):
        params, status = policy._prepare_batch(bandit, relax(bandit))
    if status[0] != OK:
        return False
    size, rng = bandit.num_states, np.random.default_rng(arms)
    rows = bandit.transitions.reshape(1, -1, size)
    tables = alias_table(rows) if policy.per_arm else counts.tables(bandit.transitions, ())
    fixed = jax.tree.map(
        lambda x: x[0], (params, tables, allowance(bandit.alpha, arms, bandit.budget))
    )
    narrow = functools.partial(narrowed, float64=tiling.needs_float64(policy, arms))
    params, tables, allowed = narrow(fixed)

    for law in (np.full(size, 1 / size), *np.eye(size)[[0, -1]]):
        first = (
            rng.choice(size, tiling.whole_words(arms), p=law)
            if policy.per_arm
            else rng.multinomial(arms, law)
        )
        keys = iter(jax.random.split(jax.random.key(int(rng.integers(2**31))), 1 + 3 * steps))
        state = trial.call("init", params, narrow(first), next(keys))
        if (first != (state.population if policy.per_arm else state.population.sum(0))).any():
            raise PolicyError(
                f"{trial.name}.init did not conserve the arms: {first} became {state.population}."
            )
        for _ in range(steps):
            budget = _draw(allowed, next(keys))
            actions, memory = trial.call("step", params, state, budget, next(keys))
            taken, faults = _audit(state.population, actions, budget, size)
            if faults:
                raise PolicyError(
                    f"{trial.name}.step {Fault(int(faults)).describe()}. With N={arms} and a budget of "
                    f"{'exactly' if budget.exact else 'at most'} {budget.pulls}, from the population "
                    f"{state.population.tolist()}, it pulled {taken[:, 1].tolist()} and rested "
                    f"{taken[:, 0].tolist()} in each state."
                )
            if any(np.isnan(x).any() for x in jax.tree.leaves(memory) if x.dtype in ("f4", "f8")):
                raise PolicyError(f"{trial.name}.step put NaN in its memory.")
            population = _move(tables, state.population, actions, next(keys))
            state = state._replace(population=population, memory=memory)
    return True


_draw = jax.jit(Allowance.draw)
_audit = jax.jit(audit, static_argnums=3)
_move = jax.jit(move)


def check_policy(
    policy: str | Policy, bandit: Bandit | None = None, arms: Any = (1, 7, 30), steps: int = 20
) -> None:
    """Raise `PolicyError`, with an example, if a policy breaks the protocol.

    Checks shapes and types, the budget, the conservation of arms, and purity under `jit` and `vmap`,
    over short runs from spread-out and from concentrated starts. The default instance is
    `three-state`, with each kind of budget.
    """
    chosen, steps = resolve(policy), whole_number("steps", steps, 1, 10**5)
    given = (
        [example("three-state").replace(budget=kind) for kind in BUDGETS]
        if bandit is None
        else [bandit]
    )
    batches = [flattened(on_host(each, "check_policy")) for each in given]
    trial = None
    ran = False
    for count in arm_counts(arms):
        form = chosen._for_size(count, batches[0].num_states)
        if trial is None or trial.policy is not form:
            trial = _Trial(form)
        with jax.enable_x64(tiling.needs_float64(form, count)):
            for batch in batches:
                for i in range(len(batch.alpha)):
                    ran |= _check_runs(trial, batch[i : i + 1], count, steps)
    if not ran:
        raise PolicyUndefined(
            f"{name_of(chosen)} is undefined on the instance, so nothing was checked."
        )
