"""The population as an environment, for people who train their own agents."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.backends import refuse_if_forked
from jaxrb.engine.choice import mover_for
from jaxrb.engine.movers import Mover
from jaxrb.engine.start import Initial, Start
from jaxrb.engine.step_budgets import StepBudgets, step_budgets_for
from jaxrb.interface import pure
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, is_scheduled
from jaxrb.model.errors import InputError
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.knapsack import (
    FORBIDDEN,
    Items,
    best_shares_and_prices,
    whole_actions,
)
from jaxrb.policies.priority import Order, pull_in_order
from jaxrb.policies.protocol import Budget, Policy, by_action
from jaxrb.sampling import noise

if TYPE_CHECKING:
    from gymnasium import Env
else:  # The package gymnasium is optional.
    Env = Any

_PROBLEMS = (
    "the counts do not sum to the arms",
    "a number is negative, or a state has fewer arms than pulls (in a fleet: not as many as actions)",
    "that breaks the budget",
    "an action is forbidden",
    "the time is outside the horizon",
)


@jax.jit(static_argnums=(0, 1))
def _step(
    mover: Mover,
    horizon: int | None,
    fixed: tuple[Any, ...],
    key: PRNGKeyArray,
    counts: Array,
    cells: Array,
    time: Integer,
) -> tuple[Array, Array, Array]:
    tables, allowed, members, rewards, terminal = fixed
    allowed, present = allowed.at(time), counts.ravel()
    # Where an exact budget is not whole, either neighbour will do.
    rounded_up = (allowed.fraction > 0) & (cells[:, 1].sum() > allowed.whole.sum().astype(int))
    budget = Budget(
        allowed.whole + rounded_up.astype(allowed.whole.dtype), allowed.arms, allowed.exact
    )
    if (floors := allowed.floors) is not None:
        budget = budget._replace(
            pulls=allowed.whole + jnp.where(floors.fraction > 0, floors.unit, 0), least=floors.least
        )
    faults = jnp.stack(
        [
            (present.reshape(len(members), -1).sum(1) != members).any(),
            (cells < 0).any() | (cells.sum(1) != present).any(),
            allowed.broken_by(allowed.spent(cells), budget),
            ((cells > 0) & (rewards == -jnp.inf)).any(),
            (time < 0) | (time >= (horizon or np.iinfo(np.int32).max)),
        ]
    )
    moved = mover.move(tables, present[None], cells[None], noise.words(noise.split(key)[1]))[0]
    reward = allowed.discounted(pure.reward_of(cells, rewards, allowed.arms), time)
    if terminal is not None:
        last_rewards, last_step = terminal
        reward += pure.reward_at_the_end(allowed, moved, last_rewards, last_step, time)
    return jnp.where(faults.any(), counts, moved.reshape(counts.shape)), reward, faults


@jax.jit
def _best_actions(
    key: PRNGKeyArray, items: Items, scores: Float[Array, "A C"], allowed: Array
) -> Int[Array, "A C"]:
    advantages = scores - jnp.where(allowed, scores, -jnp.inf).max(0, keepdims=True)
    scale = -jnp.where(allowed, advantages, 0).mean()
    advantages = jnp.where(allowed, advantages / jnp.where(scale > 0, scale, 1), FORBIDDEN)
    units = jnp.where(items.costs.any((1, 2)), items.costs.mean((1, 2)), 1)
    return whole_actions(
        key,
        items,
        best_shares_and_prices(items, advantages, jnp.zeros_like(advantages), 0 * units, units)[0],
        advantages,
    )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Environment:
    """N arms as an environment for your own agent, whose state is the number of arms in each state.

    Its methods are pure, and it is a pytree. In a fleet the counts have the shape (T, S), and an action
    counts the arms of each type and state that take each action, (T, S, A). With rates, a step is one
    tick of a Poisson clock, at which at most one arm jumps.

    Actions are whole numbers of arms, so `jax.grad` of a reward in an agent's scores is 0. For that
    gradient use `jaxrb.diff.sampled_reward`, `jaxrb.diff.gaussian` or `jaxrb.diff.mean_field`.

    Args:
        bandit: One instance, which may be traced.
        arms: The number of arms, which may be traced.
        initial: The first states, as in `rollout`.

    Attributes:
        bandit: The instance.
        arms: The number of arms.

    Raises:
        InputError: If the model is a batch.

    Examples:
        >>> env, key = jaxrb.Environment(jaxrb.example("three-state"), arms=100), jax.random.key(0)
        >>> counts = env.reset(key)
        >>> pulls = env.allocate(key, counts, scores=jnp.array([2.0, 1.0, 0.0]))
        >>> counts, reward = env.step(key, counts, pulls)
        >>> int(pulls.sum()), int(counts.sum())
        (40, 100)
    """

    bandit: Any
    arms: Any
    _start: Start
    _tables: Any
    _step_budgets: StepBudgets
    _mover: Mover

    _LEAVES = ("bandit", "arms", "_start", "_tables", "_step_budgets")

    def __init__(self, bandit: Model, arms: Any = 100, *, initial: Initial | Array = None) -> None:
        bandit, count = pure.one_instance(bandit, "Environment"), pure.checked_arms(arms, Policy())
        if bandit.rates is not None and bandit.discount:
            raise InputError(
                "With rates, an Environment steps by ticks, so it needs the long-run average reward."
            )
        form, arms = form_of(bandit), count or arms
        mover = mover_for(Policy(), form, count)
        leaves = (
            bandit,
            arms,
            pure.start_of(initial, bandit, arms),
            pure.tables_of(mover, form),
            step_budgets_for(form, arms),
        )
        vars(self).update(zip(self._LEAVES, leaves, strict=True), _mover=mover)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Mover]:
        return tuple(vars(self)[name] for name in self._LEAVES), self._mover

    @classmethod
    def tree_unflatten(cls, mover: Mover, leaves: Any) -> "Environment":
        environment = object.__new__(cls)
        vars(environment).update(zip(cls._LEAVES, leaves, strict=True), _mover=mover)
        return environment

    def _time(self, time: Integer | None) -> Int[Array, ""]:
        if time is None and (
            self.bandit.discount or is_scheduled(self.bandit) or self.bandit.terminal is not None
        ):
            raise InputError(
                "This model has a discount, a terminal reward or a budget that changes: give the step's time."
            )
        return jnp.asarray(0 if time is None else time, int)

    def reset(self, key: PRNGKeyArray) -> Int[Array, "*T S"]:
        """Draw the first counts.

        Args:
            key: A JAX key.

        Returns:
            The number of arms in each state.
        """
        refuse_if_forked()
        return pure.first_counts(key, self._start).reshape(self.bandit.rewards.shape[:-1])

    def budget(self, key: PRNGKeyArray, time: Integer | None = None) -> Budget:
        """Look up a step's budget.

        Args:
            key: A JAX key. If the budget is exact and alpha N is not whole, the key rounds it at
                random.
            time: The step's number, from 0. It is needed with a discount, or a budget that changes.

        Returns:
            What may be spent.
        """
        return jax.tree.map(jnp.asarray, self._step_budgets).draw(
            noise.split(key)[0], self._time(time)
        )

    def allocate(
        self, key: PRNGKeyArray, counts: Any, scores: Any, time: Integer | None = None
    ) -> Int[Array, "..."]:
        """Spend the budget by scores, to make an action that `step` accepts.

        Args:
            key: A JAX key.
            counts: The number of arms in each state.
            scores: A score for each state. The highest are pulled first, and an at-most budget
                skips those below 0. A fleet has a score for each type, state and action, whose sum
                over the arms is maximised.
            time: The step's number, as in `budget`.

        Returns:
            The pulls in each state; in a fleet, the arms that take each action.
        """
        allowed = jnp.asarray(form_of(self.bandit).rewards) != -jnp.inf
        budget = self.budget(key, time)
        scores, counts = jnp.nan_to_num(jnp.asarray(scores, float)), jnp.asarray(counts)
        if scores.shape != (wanted := self._action_shape):
            raise InputError(f"scores must have shape {wanted}, not {scores.shape}.")
        if isinstance(self.bandit, Fleet):
            items = Items(
                counts.ravel(),
                jnp.asarray(form_of(self.bandit).costs, float).T,
                budget.pulls,
                budget.least,
            )
            chosen = _best_actions(
                noise.split(key)[0], items, scores.reshape(allowed.shape).T, allowed.T
            )
            return chosen.T.reshape(wanted)
        may_rest, may_pull = allowed.T
        scores = jnp.where(may_rest & may_pull, scores, jnp.where(may_pull, jnp.inf, -jnp.inf))
        return pull_in_order(Order(jnp.argsort(jnp.argsort(-scores)), scores >= 0), counts, budget)

    @property
    def _action_shape(self) -> tuple[int, ...]:
        return self.bandit.rewards.shape[: None if isinstance(self.bandit, Fleet) else -1]

    def step(
        self, key: PRNGKeyArray, counts: Any, pulls: Any, time: Integer | None = None
    ) -> tuple[Int[Array, "*T S"], Float[Array, ""]]:
        """Apply an action, and move the arms.

        An action that breaks the budget, exceeds the counts or is forbidden leaves the counts as
        they were and earns NaN. Where an exact alpha N is not whole, either neighbour is accepted.

        Args:
            key: A JAX key.
            counts: The number of arms in each state.
            pulls: The number of them to pull; in a fleet, the number that take each action.
            time: The step's number, as in `budget`.

        Returns:
            The next counts, and the reward per arm, which is discounted if the model is.

        Raises:
            InputError: Outside `jit`, in place of a reward of NaN.
        """
        counts, pulls, form = jnp.asarray(counts), jnp.asarray(pulls), form_of(self.bandit)
        for name, array, shape in (
            ("counts", counts, self.bandit.rewards.shape[:-1]),
            ("pulls", pulls, self._action_shape),
        ):
            if array.shape != shape or array.dtype.kind not in "iu":
                raise InputError(
                    f"{name} must be {' x '.join(map(str, shape))} integers, not "
                    f"{array.dtype}{list(array.shape)}."
                )
        counts, pulls, time = counts.astype(int), pulls.astype(int), self._time(time)
        cells = (
            pulls.reshape(form.rewards.shape)
            if isinstance(self.bandit, Fleet)
            else by_action(counts - pulls, pulls)
        )
        fixed = (
            self._tables,
            self._step_budgets,
            self._start.members,
            jnp.asarray(form.rewards, float),
            pure.terminal_of(self.bandit),
        )
        moved, reward, faults = _step(
            self._mover, self.bandit.horizon, fixed, key, counts, cells, time
        )
        if not is_traced(faults) and np.any(faults):
            now = self._step_budgets.at(time)
            kind = (
                "exactly"
                if now.exact
                else "at most"
                if now.floors is None
                else "limited by floors, and by"
            )
            limit = ", ".join(f"{x:.5g}" for x in np.ravel(now.whole + now.fraction))
            raise InputError(
                f"Cannot pull {pulls.tolist()!s:.200} of {counts.tolist()!s:.200}: "
                f"{_PROBLEMS[np.argmax(faults)]}. There "
                f"are {self.arms} arms, and the budget is {kind} {limit}."
            )
        return moved, jnp.where(
            ~faults.any() & pure.is_runnable(self.bandit, self.arms), reward, jnp.nan
        )

    def to_gymnasium(self, max_steps: int | None = None) -> Env:
        """Wrap the environment for Gymnasium.

        The agent observes each state's share of the arms, and gives the scores for `allocate`. With
        a horizon or a discount, it also observes the share of the steps that have passed, and the
        last step ends the episode.

        Args:
            max_steps: The number of steps after which an episode is cut off.

        Returns:
            A `gymnasium.Env`.

        Raises:
            ImportError: If Gymnasium is not installed.
        """
        try:
            from jaxrb.interface.gym import PopulationEnv
        except ModuleNotFoundError as error:
            raise ImportError("to_gymnasium needs Gymnasium: pip install gymnasium") from error
        return PopulationEnv(self, self._action_shape, max_steps)
