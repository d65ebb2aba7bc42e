"""The mover for continuous time, where a step is a unit of time in which arms jump one by one.

Each cell has an exponential clock at its arms' total rate, and the first to ring moves one of them
(Gillespie's method). The policy then decides afresh. Nothing is discretised, and the cost grows with N.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxrb.engine.movers import CountMover, Decide
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import State
from jaxrb.sampling import alias, noise
from jaxrb.sampling.lanes import array_module, lanewise, positions

_DESTINATION = 20


@lanewise
def _race(pair: noise.Words, rates: Float[Array, "clocks ..."]) -> tuple[Array, Int[Array, "..."]]:
    """Return the time until the first of some exponential clocks rings, and that clock's number."""
    clock = positions(rates.shape[:1], pair[0])
    draws = -jnp.log1p(-noise.unit(noise.bits(pair, clock))).astype(rates.dtype)
    waits = jnp.where(rates > 0, draws / rates, jnp.inf)
    wait = waits.min(0)
    return wait, jnp.where(waits <= wait[None], clock, len(rates) - 1).min(0)


def _one(shape: tuple[int, ...], number: Array) -> Int[Array, "..."]:
    """Return an array with a single 1, at the flat position `number`."""
    return (positions(shape, number) == number).astype(int)


class _Span(NamedTuple):
    """How far one span of time has come.

    Attributes:
        state: The arms and the policy's memory.
        left: The time that remains.
        events: The number of events so far.
        words: The random words of the next event.
        visits: The time that arms have spent in each place under each action.
        faults: The bits of any faults.
    """

    state: State
    left: Float[Array, ""]
    events: Int[Array, ""]
    words: noise.Words
    visits: Float[Array, "C A"]
    faults: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class JumpMover(CountMover):
    """Moves counts in continuous time. One call of `advance` takes `span` units of it.

    Within that span, time is weighted by exp(`decay` t).
    """

    span: int = 1
    decay: float = 0.0

    def _weight(self, begin: Array, length: Array) -> Array:
        if not self.decay:
            return length
        return jnp.exp(self.decay * begin) * jnp.expm1(self.decay * length) / self.decay

    def tables(self, transitions: Float[HostOrDevice, "B C A S"]) -> PyTree:
        exits = transitions.sum(-1)
        return exits, super().tables(
            transitions / array_module(exits).where(exits > 0, exits, 1)[..., None]
        )

    def _destination(self, pair: noise.Words, tables: PyTree, cell: Array) -> Array:
        return alias.draw(pair, tables, cell[None])[0]

    def _jump(
        self, tables: PyTree, actions: Array, others: Array, pair: noise.Words
    ) -> tuple[Array, Array, Array]:
        """Race the cells' clocks against some `others`.

        Return the population that follows if a cell's clock rings first, the wait, and the winner's
        position among the others, which is negative if a cell won.
        """
        exits, destinations = tables
        wait, winner = _race(
            pair, jnp.concatenate([(actions.astype(exits.dtype) * exits[None]).ravel(), others])
        )
        cell = jax.lax.rem(winner, jnp.int32(exits.size))
        target = self._destination(noise.branch(pair, _DESTINATION), destinations, cell)
        shape = actions.shape[:2]
        group = winner // exits.size
        target += cell // (self.size * self.choices) * self.size  # An arm keeps its type.
        change = _one(shape, group * self.places + target) - _one(shape, winner // self.choices)
        return actions.sum(-1) + change, wait, winner - actions.size

    def move(self, tables: PyTree, population: Array, actions: Array, pair: noise.Words) -> Array:
        """Take one tick of a clock that is as fast as all the arms could be, so at most one arm jumps."""
        rates = actions.astype(tables[0].dtype) * tables[0][None]
        idle = actions.sum().astype(rates.dtype) * tables[0].max() - rates.sum()
        moved, wait, other = self._jump(tables, actions, idle[None], pair)
        return jnp.where((other < 0) & (wait < jnp.inf), moved, actions.sum(-1))

    def advance(
        self, tables: PyTree, decide: Decide, state: State, pair: noise.Words
    ) -> tuple[State, PyTree]:
        """Run one span of time. The visits are times spent, and the records are of the first decision."""

        def event(now: _Span) -> _Span:
            (actions, memory), outcome = decide(now.state, now.words)
            regrouping = outcome.records.get("regrouping")
            others = jnp.zeros(0) if regrouping is None else regrouping.ravel()
            words = noise.branch(now.words, _DESTINATION + 1)
            moved, wait, other = self._jump(tables, actions, others.astype(now.left.dtype), words)
            stayed = actions.sum(-1)
            if regrouping is not None:
                source, group = jnp.divmod(other, len(stayed))
                target = group * self.places + source % self.places
                regrouped = stayed + _one(stayed.shape, target) - _one(stayed.shape, source)
                moved = jnp.where(other < 0, moved, regrouped)
            duration = self._weight(self.span - now.left, jnp.minimum(wait, now.left))
            return _Span(
                state=State(jnp.where(wait < now.left, moved, stayed), memory),
                left=jnp.where(outcome.faults > 0, 0, now.left - wait),
                events=now.events + 1,
                words=noise.step_words(pair, now.events + 1),
                visits=now.visits + duration * outcome.visits.astype(now.left.dtype),
                faults=now.faults | outcome.faults,
            )

        words = noise.step_words(pair, 0)
        _, first = decide(state, words)
        start = _Span(
            state=state,
            left=jnp.full((), self.span, float),
            events=jnp.array(0),
            words=words,
            visits=jnp.zeros(first.visits.shape),
            faults=jnp.zeros_like(first.faults),
        )
        end = jax.lax.while_loop(lambda now: now.left > 0, event, start)
        return end.state, first._replace(visits=end.visits, faults=end.faults)

    def work(self, population: tuple[int, ...]) -> tuple[int, int]:
        cells = population[0] * self.places * self.choices
        return cells, 16 * cells * population[0]
