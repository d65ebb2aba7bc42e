"""A mover holds a run's population, and moves it.

A policy sees counts or arms, as it asks. Counts can be moved by chains of binomials, which pay for
every entry of the matrix, or arm by arm; the law is the same. Code is written for one run.
"""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb.engine import counts
from jaxrb.engine.step_budgets import StepBudgets
from jaxrb.policies.protocol import Decision, State, by_action
from jaxrb.sampling import alias, noise, take_lowest
from jaxrb.sampling.lanes import array_module, histogram, lookup, stored, stored_lanewise
from jaxrb.sampling.selection import count_marked, running_count

# From a state and random words, a decision and its outcome.
Decide = Callable[[State, noise.Words], tuple[Decision, Any]]
_MOVE = 14


@dataclasses.dataclass(frozen=True)
class Mover(abc.ABC):
    """For C `places`, in types of `size` states, with A `choices` of action."""

    places: int
    choices: int
    size: int
    capacity: int = 0  # the arms that it has room for, if it handles them one by one

    runs_axis: ClassVar[int]  # where a batch of runs goes: the longest axis must be last

    def tables(self, transitions: Float[Any, "B C A S"]) -> Any:
        """What `move` needs, for each instance."""
        return alias.alias_table(transitions.reshape(len(transitions), -1, self.size))

    @abc.abstractmethod
    def populate(self, first: Int[Any, " C"], shuffle: Any) -> Any:
        """What a policy's `init` is given. `shuffle()` gives a random order of the N arms."""

    @abc.abstractmethod
    def ungrouped(self, population: Array) -> Array:
        """A state's population, in the shape that `populate` gives."""

    @abc.abstractmethod
    def as_actions(self, given: Any, population: Array) -> tuple[Any, str]:
        """A policy's actions in their usual type, if they have its kind; and that type's outline."""

    @abc.abstractmethod
    def stored(self, actions: Array) -> Array:
        """Several kernels read the actions, and XLA would compute them once for each."""

    @abc.abstractmethod
    def tally(
        self, population: Array, actions: Array, arms: Array
    ) -> tuple[Int[Array, "C A"], Any, Any]:
        """Arms by place and action; whether a count is negative; whether arms appeared or vanished."""

    @abc.abstractmethod
    def move(self, tables: Any, population: Array, actions: Array, pair: noise.Words) -> Array:
        """The population after one transition."""

    def spent(
        self,
        step_budgets: StepBudgets,
        population: Array,
        actions: Array,
        visits: Int[Array, "C A"],
    ) -> Array:
        return step_budgets.spent(visits)

    def advance(
        self, tables: Any, decide: Decide, state: State, pair: noise.Words
    ) -> tuple[State, Any]:
        """The state after one step, and the outcome of its decision."""
        (actions, memory), outcome = decide(state, pair)
        return State(
            self.move(tables, state.population, actions, noise.branch(pair, _MOVE)), memory
        ), outcome

    @abc.abstractmethod
    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        """`actions`, with action 0 in place of those that are not allowed."""

    @abc.abstractmethod
    def switch(self, population: Array, actions: Array, arms: Array, rule: "Switch") -> Array:
        """Two-action `actions`, with some arms given the other action."""

    @abc.abstractmethod
    def still_following(self, follows: Array, before: Array, after: Array) -> Array:
        """The diagnostic `follows`, once `switch` has changed the actions."""

    @abc.abstractmethod
    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        """For a population of this shape: the numbers in one kernel, and in memory at once."""


@dataclasses.dataclass(frozen=True)
class Switch:
    """Pull all the arms of `pulled` places, rest those of `rested`, and `extra` more of the others.

    `extra` may be negative. `rank` orders the places by how much they want a pull.
    """

    pulled: Bool[Array, " C"]
    rested: Bool[Array, " C"]
    extra: Int[Array, ""]
    rank: Int[Array, " C"]


@dataclasses.dataclass(frozen=True)
class CountMover(Mover):
    """Counts by group and place, moved arm by arm."""

    runs_axis = -1

    def populate(self, first: Int[Any, " C"], shuffle: Any) -> Any:
        return first

    def ungrouped(self, population: Array) -> Array:
        return population.sum(0)

    def as_actions(self, given: Any, population: Array) -> tuple[Any, str]:
        if jnp.issubdtype(jnp.result_type(given), jnp.integer):
            given = jnp.asarray(given, population.dtype)
        return given, f"{population.dtype}{[*population.shape, self.choices]}"

    def stored(self, actions: Array) -> Array:
        return stored_lanewise(actions)

    def tally(
        self, population: Array, actions: Array, arms: Array
    ) -> tuple[Int[Array, "C A"], Any, Any]:
        return counts.tally(population, actions)

    def move(self, tables: Any, population: Array, actions: Array, pair: noise.Words) -> Array:
        return counts.move_by_arms(pair, actions, tables, size=self.size, capacity=self.capacity)

    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        kept = jnp.where(allowed[None], actions, 0)
        return kept.at[..., 0].add((actions - kept).sum(-1))

    def switch(self, population: Array, actions: Array, arms: Array, rule: Switch) -> Array:
        """The first groups give way first, as those outside a focus set should."""
        present, adding = actions.sum(-1), rule.extra > 0
        fixed = (rule.pulled | rule.rested)[None]
        pulls = jnp.where(fixed, jnp.where(rule.pulled[None], present, 0), actions[..., 1])
        rank = jnp.where(adding, rule.rank, self.places - 1 - rule.rank)[None]
        rank += self.places * jnp.arange(len(present), dtype=rank.dtype)[:, None]
        candidates = jnp.where(fixed, 0, jnp.where(adding, present - pulls, pulls))
        pulls += jnp.sign(rule.extra) * take_lowest(candidates, rank, abs(rule.extra))
        return by_action(present - pulls, pulls)

    def still_following(self, follows: Array, before: Array, after: Array) -> Array:
        return jnp.minimum(follows, after)

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        return self.capacity // 4, 8 * self.capacity + 8 * self.choices * int(np.prod(population))


@dataclasses.dataclass(frozen=True)
class BinomialChainMover(CountMover):
    """The same counts, moved by chains of binomials over dense rows or over `bands` of sparse ones."""

    one_split: bool = False
    bands: counts.Bands = ()

    @property
    def draws(self) -> int:
        """For each group."""
        rows = self.places + 1 if self.one_split else self.places * self.choices
        return sum(count * width for count, width in self.bands) or rows * (self.size - 1)

    def packed(self, transitions: Float[np.ndarray, "B C A S"]) -> "BinomialChainMover":
        rows = transitions.reshape(len(transitions), -1, self.size)
        return dataclasses.replace(self, bands=counts.choose_bands(rows, self.draws))

    def tables(self, transitions: Float[Any, "B C A S"]) -> Any:
        rows = transitions.reshape(len(transitions), -1, self.size)
        return counts.sparse_tables(rows, self.bands) if self.bands else counts.dense_table(rows)

    def move(self, tables: Any, population: Array, actions: Array, pair: noise.Words) -> Array:
        if self.bands:
            return counts.move_sparse(pair, actions, tables, size=self.size)
        return (counts.move_one_split if self.one_split else counts.move_dense)(
            pair, actions, tables
        )

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        cells = int(np.prod(population)) * (1 if self.one_split else self.choices)
        return cells, 3 * self.draws * population[0] + 8 * cells


@dataclasses.dataclass(frozen=True)
class ArmListMover(Mover):
    """Each arm's place, in order of ID. Entries from N on are padding."""

    numbered: bool = False  # whether actions are numbers, as in a fleet, or booleans
    runs_axis = 0

    def populate(self, first: Int[Any, " C"], shuffle: Any) -> Any:
        order, xp = shuffle(), array_module(first)
        places = xp.searchsorted(xp.cumsum(first), order, side="right")
        return xp.pad(places, (0, self.capacity - len(order)))

    def ungrouped(self, population: Array) -> Array:
        return population

    def as_actions(self, given: Any, population: Array) -> tuple[Any, str]:
        if self.numbered and jnp.result_type(given).kind in ("iub" if self.choices == 2 else "iu"):
            given = jnp.asarray(given, population.dtype)
        return given, f"{population.dtype if self.numbered else 'bool'}{list(population.shape)}"

    def stored(self, actions: Array) -> Array:
        return stored(actions)

    def _cells(self, population: Array, actions: Array) -> Array:
        return self.choices * population + jnp.clip(
            actions.astype(population.dtype), 0, self.choices - 1
        )

    def tally(
        self, population: Array, actions: Array, arms: Array
    ) -> tuple[Int[Array, "C A"], Any, Any]:
        total, present = self.places * self.choices, jnp.arange(len(population)) < arms
        taken = histogram(jnp.where(present, self._cells(population, actions), total), total + 1)
        unknown = self.numbered and (present & ((actions < 0) | (actions >= self.choices))).any()
        return taken[:-1].reshape(self.places, self.choices), False, unknown

    def spent(
        self,
        step_budgets: StepBudgets,
        population: Array,
        actions: Array,
        visits: Int[Array, "C A"],
    ) -> Array:
        if step_budgets.costs is None or visits.size < self.capacity:
            return step_budgets.spent(visits)
        present = jnp.arange(len(population)) < step_budgets.arms
        cells = self._cells(population, actions)
        return jnp.stack(
            [jnp.where(present, lookup(costs, cells), 0).sum() for costs in step_budgets.costs]
        )

    def move(self, tables: Any, population: Array, actions: Array, pair: noise.Words) -> Array:
        state = alias.draw(pair, tables, self._cells(population, actions))
        if self.places == self.size:
            return state
        return (
            population - jax.lax.rem(population, jnp.asarray(self.size, population.dtype)) + state
        )

    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        return jnp.where(
            lookup(allowed.ravel(), self._cells(population, actions)),
            actions,
            jnp.zeros_like(actions),
        )

    def switch(self, population: Array, actions: Array, arms: Array, rule: Switch) -> Array:
        """The last IDs give way first."""
        pulled, rested = lookup(rule.pulled, population), lookup(rule.rested, population)
        candidates = (
            (jnp.arange(len(actions)) < arms) & ~pulled & ~rested & (actions != (rule.extra > 0))
        )
        later = count_marked(candidates) - running_count(candidates).astype(rule.extra.dtype)
        return pulled | ~rested & (actions ^ (candidates & (later < abs(rule.extra))))

    def still_following(self, follows: Array, before: Array, after: Array) -> Array:
        return follows & (before == after)

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        # Runs with large tables would push one another out of the cache.
        return max(
            self.capacity // 8, self.places * self.choices // 16
        ), 16 * self.capacity + 4 * self.places * self.choices
