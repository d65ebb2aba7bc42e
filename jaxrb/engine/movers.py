"""Movers, which hold the population of one run and move it from step to step.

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
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrb.engine import counts
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import Decision, State, by_action
from jaxrb.sampling import alias, noise, take_lowest
from jaxrb.sampling.lanes import histogram, lookup, stored, stored_lanewise
from jaxrb.sampling.selection import count_marked, running_count

# This is a function from a state and random words to a decision and its outcome.
Decide = Callable[[State, noise.Words], tuple[Decision, PyTree]]
MOVE = 14  # This is the number of the random stream that moves the arms.


@dataclasses.dataclass(frozen=True)
class Mover(abc.ABC):
    """The interface of a mover, for C `places` in types of `size` states, with A `choices` of action."""

    places: int
    choices: int
    size: int
    capacity: int = 0  # The number of arms that it has room for, if it handles them one by one.

    # The axis on which runs are batched, since the longest axis must be last.
    runs_axis: ClassVar[int]

    @property
    def gathers(self) -> bool:
        """Whether much of a step is spent looking up arms in tables."""
        return self.capacity > 0

    def rows(self, kernel: Any) -> Float[HostOrDevice, "*B C A S"]:
        """Return the transitions, in the form that `tables` takes."""
        return kernel.rows

    def tables(self, transitions: Float[HostOrDevice, "B C A S"]) -> PyTree:
        """Precompute what `move` needs from each instance's transitions."""
        return alias.alias_table(transitions.reshape(len(transitions), -1, transitions.shape[-1]))

    @abc.abstractmethod
    def populate(self, first: Int[HostOrDevice, " C"], key: PRNGKeyArray) -> Any:
        """Build the population that a policy's `init` receives. The key orders any list of arms."""

    @abc.abstractmethod
    def ungrouped(self, population: Array) -> Array:
        """Return a state's population in the shape that `populate` gives."""

    @abc.abstractmethod
    def census(self, population: HostOrDevice, arms: Integer) -> HostOrDevice:
        """Count the arms in each place, on the host or on the device."""

    @abc.abstractmethod
    def as_actions(self, given: object, population: Array) -> tuple[Any, str]:
        """Cast a policy's actions to their usual type where possible, and describe that type and shape."""

    @abc.abstractmethod
    def stored(self, actions: Array) -> Array:
        """Write the actions to memory, since XLA would compute them again for each kernel that reads them."""

    @abc.abstractmethod
    def tally(
        self, population: Array, actions: Array, arms: Array
    ) -> tuple[Int[Array, "C A"], Any, Any]:
        """Count the arms by place and action, and say if any count is negative or any arm was lost."""

    @abc.abstractmethod
    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        """Return the population after one transition."""

    @abc.abstractmethod
    def move_in_view(
        self, tables: PyTree, population: Array, actions: Array, pair: noise.Words, arms: Array
    ) -> tuple[Array, Int[Array, "C A S"]]:
        """Do the same as `move`, on the same random numbers, and also count the moves."""

    def spent(
        self,
        costs: Float[HostOrDevice, "K cells"],
        population: Array,
        actions: Array,
        visits: Int[Array, "C A"],
        arms: Array,
    ) -> Array:
        """Return what a decision spends of each of a fleet's budgets."""
        return (visits.reshape(1, -1).astype(costs.dtype) * costs).sum(1)

    def pulls(self, actions: Array, visits: Int[Array, "C A"], arms: Array) -> Int[Array, ""]:
        """Return the number of identical arms that a decision pulls."""
        return visits[:, 1].sum()

    def advance(
        self, tables: PyTree, decide: Decide, state: State, pair: noise.Words
    ) -> tuple[State, PyTree]:
        """Decide and move. Return the next state, and the outcome of the decision."""
        (actions, memory), outcome = decide(state, pair)
        population = self.move(tables, state.population, actions, noise.branch(pair, MOVE))
        return State(population, memory), outcome

    @abc.abstractmethod
    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        """Replace the actions that are not allowed by the first that is."""

    @abc.abstractmethod
    def switch(self, population: Array, actions: Array, arms: Array, rule: "Switch") -> Array:
        """Give some arms the other of two actions, as the `rule` says."""

    @abc.abstractmethod
    def still_following(self, follows: Array, before: Array, after: Array) -> Array:
        """Update the diagnostic `follows` after `switch` has changed the actions."""

    @abc.abstractmethod
    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        """Estimate how many numbers one run has in a kernel, and how many it keeps in memory."""


@dataclasses.dataclass(frozen=True)
class Switch:
    """How to correct a decision that takes forbidden actions.

    Attributes:
        pulled: The places whose arms must all be pulled.
        rested: The places whose arms must all rest.
        extra: How many more of the other arms to pull; fewer, if it is negative.
        rank: The order of the places, from the one that gains most by a pull.
    """

    pulled: Bool[Array, " C"]
    rested: Bool[Array, " C"]
    extra: Int[Array, ""]
    rank: Int[Array, " C"]


@dataclasses.dataclass(frozen=True)
class CountMover(Mover):
    """Holds counts by group and place, and moves them with one draw for each arm."""

    runs_axis = -1

    def populate(self, first: Int[HostOrDevice, " C"], key: PRNGKeyArray) -> Any:
        return first

    def ungrouped(self, population: Array) -> Array:
        return population.sum(0)

    def census(self, population: HostOrDevice, arms: Integer) -> HostOrDevice:
        return population.sum(0)

    def as_actions(self, given: object, population: Array) -> tuple[Any, str]:
        if jnp.issubdtype(jnp.result_type(given), jnp.integer):
            given = jnp.asarray(given, population.dtype)
        return given, f"{population.dtype}{[*population.shape, self.choices]}"

    def stored(self, actions: Array) -> Array:
        return stored_lanewise(actions)

    def tally(
        self, population: Array, actions: Array, arms: Array
    ) -> tuple[Int[Array, "C A"], Any, Any]:
        return counts.tally(population, actions)

    def _arrivals(self, tables: PyTree, actions: Array, pair: noise.Words, pooled: int) -> Array:
        return counts.move_by_arms(
            pair, actions, tables, size=self.size, pooled=pooled, capacity=self.capacity
        )

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        return self._arrivals(tables, actions, pair, self.size * self.choices)

    def move_in_view(
        self, tables: PyTree, population: Array, actions: Array, pair: noise.Words, arms: Array
    ) -> tuple[Array, Int[Array, "C A S"]]:
        moves = stored_lanewise(self._arrivals(tables, actions, pair, 1))
        by_type = moves.reshape(len(moves), -1, self.size * self.choices, self.size)
        return by_type.sum(2).reshape(population.shape), moves.sum(0).reshape(
            self.places, self.choices, -1
        )

    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        kept = jnp.where(allowed[None], actions, 0)
        is_first = jnp.arange(self.choices)[None] == allowed.argmax(1)[:, None]
        return kept + jnp.where(is_first[None], (actions - kept).sum(-1, keepdims=True), 0)

    def switch(self, population: Array, actions: Array, arms: Array, rule: Switch) -> Array:
        """Switch the first groups first, so that the arms outside a focus set give way."""
        present = actions.sum(-1)
        adding = rule.extra > 0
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
    """Holds the same counts, and moves them by chains of binomials over dense or sparse rows."""

    one_split: bool = False
    bands: counts.Bands = ()

    @property
    def draws(self) -> int:
        """The number of binomial draws that a step takes for each group."""
        rows = self.places + 1 if self.one_split else self.places * self.choices
        return sum(count * width for count, width in self.bands) or rows * (self.size - 1)

    def packed(self, transitions: Float[np.ndarray, "B C A S"]) -> "BinomialChainMover":
        rows = transitions.reshape(len(transitions), -1, self.size)
        return dataclasses.replace(self, bands=counts.choose_bands(rows, self.draws))

    def tables(self, transitions: Float[HostOrDevice, "B C A S"]) -> PyTree:
        rows = transitions.reshape(len(transitions), -1, self.size)
        return counts.sparse_tables(rows, self.bands) if self.bands else counts.dense_table(rows)

    def _arrivals(self, tables: PyTree, actions: Array, pair: noise.Words, pooled: int) -> Array:
        if self.bands:
            return counts.move_sparse(pair, actions, tables, size=self.size, pooled=pooled)
        if self.one_split and pooled > 1:
            return counts.move_one_split(pair, actions, tables)
        return counts.move_dense(pair, actions, tables, pooled=pooled)

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        cells = int(np.prod(population)) * (1 if self.one_split else self.choices)
        return cells, 3 * self.draws * population[0] + 8 * cells


@dataclasses.dataclass(frozen=True)
class ArmListMover(Mover):
    """Holds each arm's place, in order of ID. The entries from N on are padding."""

    numbered: bool = False  # Whether actions are numbers, as in a fleet, rather than booleans.
    flat_costs: bool = False  # Whether an action is known to cost the same in every place.
    runs_axis = 0

    def populate(self, first: Int[HostOrDevice, " C"], key: PRNGKeyArray) -> Any:
        ends = jnp.cumsum(first)
        arm = jnp.arange(self.capacity)
        is_present = arm < ends[-1]
        places = jnp.where(is_present, jnp.searchsorted(ends, arm, side="right"), 0)
        tickets = jnp.where(is_present, noise.bits(noise.words(key), arm), np.uint32(2**32 - 1))
        return jax.lax.sort_key_val(tickets, places)[1]

    def ungrouped(self, population: Array) -> Array:
        return population

    def census(self, population: HostOrDevice, arms: Integer) -> HostOrDevice:
        if isinstance(population, np.ndarray):
            return np.bincount(population[:arms], minlength=self.places)
        return histogram(population, self.places, jnp.arange(len(population)) < arms)

    def as_actions(self, given: object, population: Array) -> tuple[Any, str]:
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
        total = self.places * self.choices
        present = jnp.arange(len(population)) < arms
        taken = histogram(self._cells(population, actions), total, present)
        visits = taken.reshape(self.places, self.choices)
        if not self.numbered:
            return visits, False, False
        is_unknown = present & ((actions < 0) | (actions >= self.choices))
        return visits, False, count_marked(is_unknown) > 0

    def spent(
        self,
        costs: Float[HostOrDevice, "K cells"],
        population: Array,
        actions: Array,
        visits: Int[Array, "C A"],
        arms: Array,
    ) -> Array:
        if visits.size < self.capacity:
            return Mover.spent(self, costs, population, actions, visits, arms)
        present = jnp.arange(len(population)) < arms
        if self.flat_costs:
            taking = (count_marked(present & (actions == a)) for a in range(1, self.choices))
            return sum(costs[:, a] * n.astype(costs.dtype) for a, n in enumerate(taking, 1))  # type: ignore[return-value]
        cells = self._cells(population, actions)
        return jnp.stack([jnp.where(present, lookup(own, cells), 0).sum() for own in costs])

    def pulls(self, actions: Array, visits: Int[Array, "C A"], arms: Array) -> Int[Array, ""]:
        if visits.size < self.capacity:
            return Mover.pulls(self, actions, visits, arms)
        return count_marked(actions & (jnp.arange(len(actions)) < arms))

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        state = alias.draw(pair, tables, self._cells(population, actions))
        if self.places == self.size:
            return state
        return (
            population - jax.lax.rem(population, jnp.asarray(self.size, population.dtype)) + state
        )

    def move_in_view(
        self, tables: PyTree, population: Array, actions: Array, pair: noise.Words, arms: Array
    ) -> tuple[Array, Int[Array, "C A S"]]:
        moved = stored(self.move(tables, population, actions, pair))
        total = self.places * self.choices * self.size
        move = self._cells(population, actions) * self.size + jax.lax.rem(
            moved, jnp.asarray(self.size, moved.dtype)
        )
        moves = stored(histogram(move, total, jnp.arange(len(moved)) < arms))
        return moved, moves.reshape(self.places, self.choices, self.size)

    def forbid(self, population: Array, actions: Array, allowed: Bool[Array, "C A"]) -> Array:
        return jnp.where(
            lookup(allowed.ravel(), self._cells(population, actions)),
            actions,
            lookup(allowed.argmax(1), population).astype(actions.dtype),
        )

    def switch(self, population: Array, actions: Array, arms: Array, rule: Switch) -> Array:
        """Switch the last IDs first."""
        pulled = lookup(rule.pulled, population)
        rested = lookup(rule.rested, population)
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
