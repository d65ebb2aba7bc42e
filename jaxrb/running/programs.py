"""The compiled programs that start a tile of runs and advance it by a chunk of steps.

Everything that differs between runs is traced, N and the number of steps included. Arguments have
the runs on their first axis.
"""

import functools
import operator
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int, PyTree

from jaxrb.engine.assembly import Run
from jaxrb.engine.shared import Shared
from jaxrb.engine.start import Start, first_counts
from jaxrb.engine.step import Engine, Outcome
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.protocol import State, context_at, is_frozen
from jaxrb.running import archive
from jaxrb.sampling.lanes import expecting_lanes
from jaxrb.sampling.noise import Words, as_key, branch, split, step_words

# An accelerator waits for the host at every turn of a loop whose length is traced.
_STEPS_BETWEEN_WAITS = 16
_ARMS_WORTH_THREADS = 2**17
_FIRST_POPULATION = 9  # This is the number of a random stream.


# The tiles keep the cores busy already, so XLA need not split their kernels.
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# Where the processor has wide vectors, they run a fifth faster.
_WIDE = {"xla_cpu_prefer_vector_width": 512}
# The older emitters compile twice as fast, but gather slowly.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
# LLVM's higher levels compile for longer and run no faster, and splitting its work gains nothing.
_LEVEL = {"xla_backend_optimization_level": 1, "xla_cpu_parallel_codegen_split_count": 1}
# The library to which XLA hands large reductions takes ten times as long if the axis is short.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": ""}


@functools.cache
def _known_options() -> dict[str, Any]:
    """Return the compiler options that this version of XLA accepts, and XLA_FLAGS leaves open."""

    def accepts(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda: None, compiler_options=options).lower().compile()
        except Exception:
            return False
        return True

    wanted: list[dict[str, Any]] = [_LEVEL, _ONE_CORE, _WIDE, _QUICK, _OWN_SUMS]
    if not accepts(functools.reduce(operator.or_, wanted)):
        wanted = list(filter(accepts, wanted))
    flags = os.environ.get("XLA_FLAGS", "")
    options: dict[str, Any] = functools.reduce(operator.or_, wanted, {})
    return {name: value for name, value in options.items() if f"--{name}=" not in flags}


def _cpu_options(engine: Engine) -> dict[str, object]:
    arms = engine.mover.capacity
    unwanted = [
        *(_QUICK if engine.mover.gathers else ()),
        *(_ONE_CORE if arms >= _ARMS_WORTH_THREADS else ()),
    ]
    return {name: value for name, value in _known_options().items() if name not in unwanted}


def _start(engine: Engine, run: Run, first: Array | Start) -> tuple[Any, Array]:
    """Start each run from its population or, if the host has not drawn that, from its `Start`.

    A run's state is its population, its policy's memory and what its arms share.
    """

    def draw_and_start(run: Run, start: Start) -> tuple[State, Array]:
        counts_key, order_key = split(as_key(branch(run.seed, _FIRST_POPULATION)))
        return engine.start_from(run, first_counts(counts_key, start), order_key)

    with expecting_lanes(len(run.seed[0])):
        if isinstance(first, Start):
            state, faults = jax.vmap(draw_and_start)(run, first)
        else:
            state, faults = jax.vmap(engine.start)(run, first)
    return (*state, jax.vmap(Shared.first)(run)), faults


def _repeat(
    body: Callable[[Array, PyTree], PyTree], begin: Array, end: Array, carry: PyTree, blocks: bool
) -> PyTree:
    """Run a loop from `begin` to `end`; in `blocks` of fixed length, if that spares waits for the host.

    The last block may pass the `end`. A second loop for the last steps would double the time to compile.
    """
    if not blocks:
        return jax.lax.fori_loop(begin, end, body, carry)

    def block(number: Array, carry: PyTree) -> PyTree:
        first = begin + number * _STEPS_BETWEEN_WAITS
        return jax.lax.fori_loop(0, _STEPS_BETWEEN_WAITS, lambda k, c: body(first + k, c), carry)

    count = -((begin - end) // _STEPS_BETWEEN_WAITS)
    return jax.lax.fori_loop(jnp.zeros_like(count), count, block, carry)


def one_step(
    engine: Engine, run: Run, state: PyTree, pair: Words, time: Array
) -> tuple[PyTree, Outcome]:
    """Take one run through one step, and move on what its arms share."""
    *seen, shared = state
    moved, outcome = engine.step(run, State(*seen), pair, shared.context(run, time))
    return (*moved, shared.after(run, outcome.visits, pair)), outcome


def _with_visits(total: Array, visits: Array, phase: HostOrDevice, axis: int) -> Array:
    """Add a tile's visits to its flat total. With phases, that has a row for each."""
    if phase is None:
        return total + visits.ravel()
    if not phase.ndim:
        return total.at[phase].add(visits.ravel())
    by_phase = total.reshape(-1, *visits.shape)
    if axis == 0:
        return by_phase.at[phase, jnp.arange(len(phase))].add(visits).reshape(total.shape)
    is_now = (jnp.arange(len(total))[:, None] == phase[None])[:, None, None]
    return (by_phase + jnp.where(is_now, visits[None], 0)).reshape(total.shape)


def _advance(
    engine: Engine,
    slots: int,
    blocks: bool,
    run: Run,
    state: PyTree,
    earlier: tuple[Array, Array | None] | None,
    times: Int[Array, " 3"],
) -> tuple[PyTree, PyTree]:
    """Run steps `times[0]` to `times[1] - 1`, recording at the multiples of `times[2]`.

    The steps' visits and metrics are added to any `earlier` ones.
    """
    begin, end, every = times
    axis = engine.mover.runs_axis
    run, state = jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), (run, state))
    schedule = run.schedule
    phase_axis = () if schedule is None else (schedule.count,)
    # In a chunk's totals, the phases come before the runs.
    totals_axis = axis or len(phase_axis)
    batched = jax.vmap(functools.partial(one_step, engine), (axis, axis, axis, None), axis)
    step = jax.jit(expecting_lanes(len(run.seed[0]))(batched))

    def body(time: Array, carry: tuple[PyTree, Outcome, PyTree]) -> tuple[PyTree, Outcome, PyTree]:
        # The words are carried, or every kernel would compute them again.
        state, total, pair = carry
        moved, new = step(run, state, pair, time.astype(int))
        phase = None if schedule is None else context_at(schedule, time, state[-1].history).phase
        slot = jnp.where(time % every == 0, (time - begin) // every, slots)
        if blocks:  # A step past the end leaves no mark.
            unchanged = (state, jax.tree.map(jnp.zeros_like, new), jnp.full_like(slot, slots))
            if_in_time = functools.partial(jax.lax.select, time < end)
            moved, new, slot = jax.tree.map(if_in_time, (moved, new, slot), unchanged)
        records = jax.tree.map(lambda kept, x: kept.at[slot].set(x), total.records, new.records)
        measured = jax.tree.map(jnp.add, total.measured, new.measured)
        visits = _with_visits(total.visits, new.visits, phase, axis)
        total = Outcome(visits, total.faults | new.faults, records, measured)
        return moved, total, step_words(run.seed, time + 1)

    pair = step_words(run.seed, begin)
    empty = jax.tree.map(jnp.zeros_like, step.eval_shape(run, state, pair, begin.astype(int))[1])
    visits = jnp.broadcast_to(empty.visits, (*phase_axis, *empty.visits.shape))
    if earlier is not None:
        visits = jnp.moveaxis(earlier[0], 0, totals_axis)
        empty = empty._replace(
            measured=jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), earlier[1])
        )
    buffers = jax.tree.map(lambda x: jnp.zeros((slots + 1, *x.shape), x.dtype), empty.records)
    # The visits are carried flat, since XLA then counts listed arms straight into them.
    first = empty._replace(visits=visits.reshape(*phase_axis, -1), records=buffers)
    state, total, _ = _repeat(body, begin, end, (state, first, pair), blocks)
    visits = jnp.moveaxis(total.visits.reshape(visits.shape), totals_axis, 0)
    records = jax.tree.map(lambda x: jnp.moveaxis(x, axis or 1, 0), total.records)
    state, faults, measured = jax.tree.map(
        lambda x: jnp.moveaxis(x, axis, 0), (state, total.faults, total.measured)
    )
    return state, (visits, faults, records, measured)


class Programs(NamedTuple):
    """The compiled `start` and `advance`, and the device or sharding on which their inputs belong."""

    start: Any
    advance: Any
    placement: Any


def _build(engine: Engine, slots: int, devices: tuple[jax.Device, ...]) -> Programs:
    on_cpu = devices[0].platform == "cpu"
    jit = functools.partial(jax.jit, compiler_options=_cpu_options(engine) if on_cpu else None)
    start = functools.partial(_start, engine)
    in_blocks = not on_cpu and not engine.policy.traits.calls_host
    advance = functools.partial(_advance, engine, slots, in_blocks)
    if len(devices) == 1:
        kept = [archive.ArchivedProgram(function, devices[0], jit) for function in (start, advance)]
        return Programs(kept[0], kept[1], devices[0])
    mesh = Mesh(np.array(devices), ("runs",))
    runs = PartitionSpec("runs")

    def spread(function: Callable[..., PyTree], *specs: PartitionSpec) -> Callable[..., PyTree]:
        # Each device loops on its own runs, and none waits for another.
        return jit(
            jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=runs, check_vma=False)
        )

    return Programs(
        spread(start, runs, runs),
        spread(advance, runs, runs, runs, PartitionSpec()),
        NamedSharding(mesh, runs),
    )


_cached = functools.lru_cache(maxsize=48)(_build)


def programs(engine: Engine, slots: int, devices: tuple[jax.Device, ...]) -> Programs:
    """Return the programs, with room for `slots` records in a chunk.

    They are cached, unless the policy is an object that may have been changed.
    """
    return (_cached if is_frozen(engine.policy) else _build)(engine, slots, devices)
