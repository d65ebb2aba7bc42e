"""The compiled programs that start a tile of runs and advance it by a chunk of steps.

Everything that differs between runs is traced, N and the number of steps included. Arguments have
the runs on their first axis.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from jaxrb.model.errors import known_name
from jaxrb.policies.protocol import Diagnostics, Policy, State, name_of
from jaxrb.sampling import noise
from jaxrb.simulation.counts import Bands
from jaxrb.simulation.step import Allowance, Fault, audit, decide, first_state, move

RECORDS_PER_CHUNK = 256
_INIT, _SECOND_WORD, _BUDGET, _POLICY, _MOVE = range(10, 15)


class Run(NamedTuple):
    """What stays fixed during a run."""

    params: Any
    tables: Any
    allowance: Allowance
    seed: noise.Words


class Chunk(NamedTuple):
    """What a chunk of steps reports. Rewards follow from `visits` on the host, so no sum drifts."""

    visits: Int[Array, "S 2"]
    faults: Int[Array, ""]
    records: Diagnostics


def _key(pair: noise.Words, purpose: int) -> Array:
    return noise.as_key(noise.branch(pair, purpose))


def _step_words(seed: noise.Words, time: Int[Array, ""]) -> noise.Words:
    time = jnp.broadcast_to(time, seed[0].shape)
    return noise.bits(seed, time), noise.bits(noise.branch(seed, _SECOND_WORD), time)


@dataclasses.dataclass(frozen=True)
class Rollout:
    """What a compiled program depends on, apart from array shapes."""

    policy: Policy
    size: int
    traced: Sequence[str] | bool
    # Implied by the shapes too; named here so that the cache below bounds the programs kept.
    bands: Bands

    def start(self, run: Run, population: Array) -> tuple[State, Array]:
        """The first states, and the faults of `init`."""

        def one(run: Run, population: Array) -> tuple[State, Array]:
            state = first_state(self.policy, run.params, population, _key(run.seed, _INIT))
            kept = state.population if self.policy.per_arm else state.population.sum(0)
            return state, jnp.where((kept != population).any(), int(Fault.NOT_CONSERVED), 0)

        return jax.vmap(one)(run, population)

    def _step(self, run: Run, state: State, pair: noise.Words) -> tuple[State, Chunk]:
        budget = run.allowance.draw(_key(pair, _BUDGET))
        decision, diagnostics = decide(self.policy, run.params, state, budget, _key(pair, _POLICY))
        visits, faults = audit(state.population, decision.actions, budget, self.size)
        population = move(
            run.tables,
            state.population,
            decision.actions,
            _key(pair, _MOVE),
            self.policy._splits_one_state,
        )

        diagnostics = diagnostics | {"counts": visits.sum(1), "pulls": visits[:, 1]}
        if self.traced is True:
            names = [name for name in diagnostics if name != "follows"]
        else:
            kind = f"{name_of(self.policy)} diagnostic"
            names = [known_name(name, diagnostics, kind) for name in self.traced or ()]
        records = {name: jnp.asarray(diagnostics[name]) for name in names}
        return State(population, decision.memory), Chunk(visits, faults, records)

    def advance(self, run: Run, state: State, times: Int[Array, " 3"]) -> tuple[State, Chunk]:
        """Run steps `times[0]` to `times[1] - 1`, recording at the multiples of `times[2]`."""
        begin, end, every = times
        # The longest axis goes last, for the vector units: arms if there are arms, else runs.
        axis = 0 if self.policy.per_arm else -1
        run, state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), (run, state))
        step = jax.jit(jax.vmap(self._step, in_axes=axis, out_axes=axis))

        def body(
            time: Array, carry: tuple[State, Chunk, noise.Words]
        ) -> tuple[State, Chunk, noise.Words]:
            state, chunk, pair = carry
            state, new = step(run, state, pair)
            slot = jnp.where(time % every == 0, (time - begin) // every, RECORDS_PER_CHUNK)
            records = jax.tree.map(lambda kept, x: kept.at[slot].set(x), chunk.records, new.records)
            chunk = Chunk(chunk.visits + new.visits, chunk.faults | new.faults, records)
            return state, chunk, _step_words(run.seed, time + 1)

        pair = _step_words(run.seed, begin)
        empty = jax.tree.map(jnp.zeros_like, step.eval_shape(run, state, pair)[1])
        slots = jax.tree.map(
            lambda x: jnp.zeros((RECORDS_PER_CHUNK + 1, *x.shape), x.dtype), empty.records
        )
        state, chunk, _ = jax.lax.fori_loop(
            begin, end, body, (state, empty._replace(records=slots), pair)
        )
        records = jax.tree.map(lambda x: jnp.moveaxis(x, axis or 1, 0), chunk.records)
        state, chunk = jax.tree.map(
            lambda x: jnp.moveaxis(x, axis, 0), (state, chunk._replace(records={}))
        )
        return state, chunk._replace(records=records)


class Programs(NamedTuple):
    start: Any
    advance: Any
    placement: Any  # a device or a sharding, for `jax.device_put`


def _build(rollout: Rollout, devices: tuple[Any, ...]) -> Programs:
    if len(devices) == 1:
        # Fresh closures, since `jit` would remember a bound method by its object's equality.
        start = functools.partial(rollout.start)
        advance = functools.partial(rollout.advance)
        return Programs(jax.jit(start), jax.jit(advance), devices[0])
    mesh, runs = Mesh(np.array(devices), ("runs",)), PartitionSpec("runs")

    def spread(function: Callable[..., Any], *specs: PartitionSpec) -> Any:
        # Each device loops on its own runs, and none waits for another.
        return jax.jit(
            jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)
        )

    return Programs(
        spread(functools.partial(rollout.start), runs, runs),
        spread(functools.partial(rollout.advance), runs, runs, PartitionSpec()),
        NamedSharding(mesh, runs),
    )


_cached = functools.lru_cache(maxsize=48)(_build)


def is_frozen(policy: Policy) -> bool:
    """Whether equal policies must behave alike, so that they can share a program."""
    settings = vars(type(policy)).get("__dataclass_params__")
    try:
        hash(policy)
    except TypeError:
        return False
    return settings is not None and settings.frozen


def programs(rollout: Rollout, devices: tuple[Any, ...]) -> Programs:
    """Jitted programs. A policy that may have been edited since the last call gets new ones."""
    return (_cached if is_frozen(rollout.policy) else _build)(rollout, devices)
