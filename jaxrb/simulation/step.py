"""One step of one run: the policy decides, the decision is audited, the arms move."""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import warn
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyError,
    State,
    name_of,
)
from jaxrb.relaxation.cautions import where
from jaxrb.sampling import alias, noise
from jaxrb.sampling.lanes import histogram, stored, stored_lanewise
from jaxrb.simulation import counts


class Fault(enum.IntFlag):
    NEGATIVE = 1
    NOT_CONSERVED = 2
    BUDGET = 4

    def describe(self) -> str:
        texts = {
            Fault.NEGATIVE: "gave an action to a negative number of arms (or pulled more than a state holds)",
            Fault.NOT_CONSERVED: "did not conserve the arms: each state's actions must add up to its count",
            Fault.BUDGET: "broke the budget",
        }
        return " and ".join(text for fault, text in texts.items() if fault in self)


class Allowance(NamedTuple):
    """The budget of every step: `whole` pulls, and one more with probability `fraction`."""

    whole: Int[Array, "*B"]
    fraction: Float[Array, "*B"]
    arms: Int[Array, "*B"]
    exact: Bool[Array, "*B"]

    def draw(self, key: PRNGKeyArray) -> Budget:
        extra = noise.uniform(key) < self.fraction.astype(jnp.float32)
        return Budget(self.whole + extra.astype(self.whole.dtype), self.arms, self.exact)


def allowance(alpha: Any, arms: Any, budget: str) -> Allowance:
    """Round alpha N at random if the budget is exact, keeping its mean; down if it is at-most."""
    mean = np.asarray(alpha, float) * arms
    mean = np.where(np.abs(mean - np.rint(mean)) <= 1e-14 * arms, np.rint(mean), mean)
    whole, exact = np.floor(mean).astype(np.int64), budget == "exact"
    return Allowance._make(np.broadcast_arrays(whole, (mean - whole) * exact, arms, exact))


def warn_of_no_pulls(bandit: Bandit, arms: int) -> None:
    allowed = allowance(np.ravel(bandit.alpha), arms, bandit.budget)
    if (none := allowed.whole + allowed.fraction == 0).any():
        share = np.ravel(bandit.alpha)[none][0]
        warn(
            f"At most {100 * share:.4g}% of {arms:,} arms is no pull at all{where(none)}, so every "
            f"policy does nothing. One pull needs {math.ceil(1 / share - 1e-9):,} arms."
        )


def _outline(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: f"{jnp.result_type(leaf)}{list(jnp.shape(leaf))}", tree)


def first_state(policy: Policy, params: Any, population: Array, key: PRNGKeyArray) -> State:
    """`policy.init`, with the shapes of its answer checked as it is traced."""
    state = policy.init(params, population, key)
    who = f"{name_of(policy)}.init"
    if not isinstance(state, State):
        raise PolicyError(f"{who} must return a jaxrb.State, not {type(state).__name__}.")
    shape = jnp.shape(state.population)
    fits = (shape if policy.per_arm else shape[1:]) == population.shape
    if not fits or jnp.result_type(state.population) != population.dtype:
        groups = "" if policy.per_arm else "groups, "
        raise PolicyError(
            f"{who} must return a population of {population.dtype}[{groups}{len(population)}], "
            f"not {_outline(state.population)}."
        )
    return jax.tree.map(jnp.asarray, state)


def decide(
    policy: Policy, params: Any, state: State, budget: Budget, key: PRNGKeyArray
) -> tuple[Decision, Diagnostics]:
    """`policy.step`, with the shapes of its answer checked as it is traced."""
    answer = policy.step(params, state, budget, key)
    who = f"{name_of(policy)}.step"
    if not (
        isinstance(answer, tuple)
        and len(answer) == 2
        and isinstance(answer[0], Decision)
        and isinstance(answer[1], dict)
    ):
        raise PolicyError(f"{who} must return a jaxrb.Decision and a dict of diagnostics.")
    (actions, memory), diagnostics = answer
    shape, dtype = state.population.shape, state.population.dtype
    if not policy.per_arm and jnp.issubdtype(jnp.result_type(actions), jnp.integer):
        actions = jnp.asarray(actions, dtype)
    wanted = f"bool{list(shape)}" if policy.per_arm else f"{dtype}{[*shape, 2]}"
    if _outline(actions) != wanted:
        raise PolicyError(f"{who} must return actions of shape {wanted}, not {_outline(actions)}.")
    if _outline(memory) != _outline(state.memory):
        raise PolicyError(
            f"{who} must return a memory like the one it was given, {_outline(state.memory)}, "
            f"not {_outline(memory)}."
        )
    # The audit and the move both read the actions, and XLA would compute them once for each.
    actions = stored(actions) if policy.per_arm else stored_lanewise(actions)
    return Decision(actions, memory), diagnostics


def audit(
    population: Array, actions: Array, budget: Budget, size: int
) -> tuple[Int[Array, "S 2"], Int[Array, ""]]:
    """Arms by state and action, and the `Fault`s of the decision."""
    negative: Array | bool
    lost: Array | bool
    if population.ndim == 1:
        cells = 2 * population + actions.astype(population.dtype)
        cells = jnp.where(jnp.arange(len(cells)) < budget.arms, cells, 2 * size)
        taken = histogram(cells, 2 * size + 1)[:-1].reshape(size, 2)
        negative = False
        lost = False
    else:
        taken, negative, lost = counts.tally(population, actions)
    pulls = taken[:, 1].sum()
    broken = jnp.where(budget.exact, pulls != budget.pulls, pulls > budget.pulls)
    flags = {Fault.NEGATIVE: negative, Fault.NOT_CONSERVED: lost, Fault.BUDGET: broken}
    return taken, sum(
        (jnp.where(flag, int(fault), 0) for fault, flag in flags.items()), jnp.array(0)
    )


def move(
    tables: Any, population: Array, actions: Array, key: PRNGKeyArray, one_split: bool = False
) -> Array:
    """The population after one transition."""
    if population.ndim == 1:
        return alias.categorical(key, tables, 2 * population + actions.astype(population.dtype))
    return counts.move(noise.words(key), actions, tables, one_split=one_split)


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def leaf_on_host(leaf: Array) -> np.ndarray:
    """An array of a policy's memory as NumPy; a random key as its words."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def leaf_like(fresh: Array, kept: np.ndarray) -> Any:
    """Undo `leaf_on_host`, to the type of `fresh`."""
    return (
        jax.random.wrap_key_data(jnp.asarray(kept), impl=jax.random.key_impl(fresh))
        if _is_key(fresh)
        else kept.astype(fresh.dtype)
    )
