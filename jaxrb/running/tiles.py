"""Take tiles of runs through their compiled program.

A tile is the runs that advance together, and a chunk is the steps that they take in one call.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree, UInt64

from jaxrb.engine.assembly import Run, assemble, in_precision
from jaxrb.engine.audit import Fault
from jaxrb.engine.preparation import Preparation
from jaxrb.engine.quota import quota_for
from jaxrb.engine.start import Start, is_drawn, start_at
from jaxrb.engine.step import TOTAL_REWARD, Engine, Outcome
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import PolicyUndefined, observes
from jaxrb.results.settings import Settings
from jaxrb.running import tiling
from jaxrb.running.populations import Runs, cell_seeds, first_counts, listed_arms, run_seeds
from jaxrb.running.programs import Programs, one_step, programs

# These count pairs of a place and an action, for a policy that calls the host. It gets threads only if
# one run has more than 64 pairs, and then one thread for every 1,024 pairs of all the runs together.
_HOST_ELEMENTS = 64
_HOST_ELEMENTS_FOR_A_THREAD = 1024
_MAX_SLOTS = 256
_RECORD_BYTES_IN_A_RUN = 2**22
# Spans are powers of a base, since each has a program of its own.
_JUMPS_IN_A_SPAN = 200
_SPANS_IN_A_RUN = 200
_SPAN_BASE = 8


def _bytes(tree: PyTree) -> int:
    return sum(8 * math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def _first_shape(leaf: HostOrDevice) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _span(spec: Spec, group: tiling.Group, settings: Settings) -> int:
    """Return how many units of time to take in one step, so that slow rates cost no more than fast ones.

    A policy decides afresh as each unit begins. That may be skipped only if it would decide the same.
    """
    fastest = spec.kernel.fastest
    if (
        fastest is None
        or spec.objective.discount
        or settings.sees_every_step
        or not group.policy.traits.memoryless
    ):
        return 1
    instance, column = group.cells.T
    arms = np.array(settings.arms)[column]
    if quota_for(spec.budgets[instance], arms, spec.forces_spending).chance.any():
        return 1
    longest = _JUMPS_IN_A_SPAN / max((arms * fastest[instance]).max(), 1e-300)
    return _SPAN_BASE ** int(
        math.log(max(min(longest, settings.steps / _SPANS_IN_A_RUN), 1), _SPAN_BASE)
    )


class Needs(NamedTuple):
    """What one run takes.

    Attributes:
        elements: Its numbers in a kernel.
        memory: Its bytes.
        indexed: The size of the largest array into which a kernel computes indices.
        slots: The records that a chunk has room for.
        records: The shape of each record.
    """

    elements: int
    memory: int
    indexed: int
    slots: int
    records: dict[str, tuple[int, ...]]


class Tiles:
    """Starts and advances the runs of one `Group`. A budget that cannot be met is marked in `status`."""

    def __init__(
        self,
        spec: Spec,
        group: tiling.Group,
        plan: Preparation,
        law: np.ndarray,
        settings: Settings,
        status: np.ndarray,
    ) -> None:
        self.spec = spec
        self.group = group
        self.plan = plan
        self.law = law
        self.settings = settings
        self.status = status
        self.span = _span(spec, group, settings)
        mover = dataclasses.replace(group.mover, span=self.span) if self.span > 1 else group.mover  # type: ignore[call-arg]
        self.engine = Engine(group.policy, mover, settings.trace, settings.metrics)
        self._last_fixed: dict[tuple, tuple[Run, Start]] = {}

    def _fixed(self, cells: tuple[tuple[int, int], ...]) -> tuple[Run, Start]:
        """Keep the last tile's fixed inputs, since successive tiles usually ask for the same ones.

        A cache around the bound method would be a cycle, and keep the tables until a garbage collection.
        """
        fixed = self._last_fixed.get(cells) or self._fixed_inputs(cells)
        self._last_fixed = {cells: fixed}
        return fixed

    def _fixed_inputs(self, cells: tuple[tuple[int, int], ...]) -> tuple[Run, Start]:
        """Build the inputs that all replications share."""
        instance, column = np.transpose(cells)
        arms = np.array(self.settings.arms)[column]
        params, rank, _, pace = self.plan.take(instance)
        pays = observes(self.group.policy) or self.settings.trace == (TOTAL_REWARD,)
        spec = self.spec
        run = assemble(
            spec,
            arms,
            self.group.mover,
            params,
            rank,
            pace,
            overrules=spec.forbids,
            pays=pays,
            instances=instance,
        )
        drawn = is_drawn(self.settings.initial, spec)
        start = start_at(self.law[instance], drawn, spec.weights[instance], arms)
        return in_precision(run, self.group.float64), start

    def _populations(
        self, seeds: UInt64[np.ndarray, " cells"], starts: Start, by_cell: list[np.ndarray]
    ) -> Int[np.ndarray, "T _"]:
        """Draw the first populations, given each cell's seed, start and replications."""
        policy = self.group.policy
        drawn: dict[tuple, np.ndarray] = {}  # Instances that share their noise often start alike.
        populations = []
        for cell, (seed, replications) in enumerate(zip(seeds.tolist(), by_cell, strict=True)):
            start = Start(*(None if field is None else field[cell] for field in starts))
            key = (seed, *(x.tobytes() for x in (replications, *start) if x is not None))
            if key not in drawn:
                drawn[key] = first_counts(seed, replications, start)
                if policy.per_arm:
                    arms = listed_arms(seed, replications, drawn[key], not policy.ignores_ids)
                    padding = self.group.mover.capacity - arms.shape[1]
                    drawn[key] = np.pad(arms, ((0, 0), (0, padding)))
            populations.append(drawn[key])
        return np.concatenate(populations)

    def inputs(self, runs: Runs, accelerator: jax.Device | None = None) -> tuple[Run, PyTree]:
        """Build the arguments of `start`.

        The host could not keep an `accelerator` busy. So that gets each cell's arrays once, copies them for
        the runs, and draws their populations itself.
        """
        is_first = np.r_[True, (runs[1:, :2] != runs[:-1, :2]).any(1)]
        cells = runs[is_first, :2]
        copies = is_first.cumsum() - 1
        run, starts = self._fixed(tuple(map(tuple, cells.tolist())))
        seeds = cell_seeds(self.settings, cells)
        if accelerator is None:
            run = jax.tree.map(lambda leaf: leaf[copies], run)
            by_cell = np.split(runs[:, 2], np.flatnonzero(is_first)[1:])
            first = in_precision(self._populations(seeds, starts, by_cell), self.group.float64)
        else:
            arrays = (copies, run, in_precision(starts, self.group.float64))
            copies_there, *shared = jax.device_put(arrays, accelerator)
            run, first = jax.tree.map(lambda leaf: leaf[copies_there], shared)
        return run.seeded(tuple(run_seeds(seeds[copies], runs[:, 2]))), first

    def _shapes_of_a_run(self) -> tuple[Run, PyTree]:
        with jax.enable_x64(self.group.float64):
            run, population = self.inputs(np.c_[self.group.cells[:1], [0]])
            start = programs(self.engine, 0, self.settings.devices[:1]).start
            state = jax.tree.map(_first_shape, start.eval_shape(run, population)[0])
        return jax.tree.map(_first_shape, run), state

    def trace_a_step(self, engine: Engine) -> Outcome:
        """Trace one step of one run without compiling it, and return the shapes of its outcome."""
        run, state = self._shapes_of_a_run()
        with jax.enable_x64(self.group.float64):
            step = functools.partial(one_step, engine)
            return jax.eval_shape(step, run, state, run.seed, run.quota.arms)[1]

    @functools.cached_property
    def needs(self) -> Needs:
        run, state = self._shapes_of_a_run()
        records = self.trace_a_step(self.engine).records if self.settings.trace else {}
        population, *_ = state
        elements, working = self.group.mover.work(population.shape)
        recorded = _bytes(records)
        slots = int(np.clip(_RECORD_BYTES_IN_A_RUN // recorded, 1, _MAX_SLOTS)) if recorded else 0
        memory = 8 * working + _bytes((run, state)) + 2 * (slots + 1) * recorded
        arrivals = math.prod(population.shape) + self.group.mover.size
        if observes(self.group.policy):
            arrivals *= self.group.mover.choices * self.group.mover.size
        indexed = max(arrivals, *(math.prod(table.shape) for table in jax.tree.leaves(run.tables)))
        return Needs(
            elements, memory, indexed, slots, {name: x.shape for name, x in records.items()}
        )

    @functools.cached_property
    def programs(self) -> Programs:
        return programs(self.engine, self.needs.slots, self.settings.devices)

    def best_width(self, runs: int, workers: int, is_alone: bool = True) -> int:
        """Return how many of so many runs should advance together. Other programs may share the workers.

        Raises:
            PolicyUndefined: If a single run needs too much memory.
        """
        elements = self.needs.elements
        mover = self.group.mover
        in_lanes = mover.runs_axis == -1
        if in_lanes and not is_alone and runs <= tiling.FEWEST_LANES:
            workers = 1
        # The callback takes the runs one by one, in Python.
        if self.group.policy.traits.calls_host:
            elements = max(elements, mover.places * mover.choices)
            # Quick calls from two threads would only wait for Python's lock.
            workers = workers if elements > _HOST_ELEMENTS else 1
            # A few small runs do better to share one call than to have a thread each.
            workers = min(workers, math.ceil(runs * elements / _HOST_ELEMENTS_FOR_A_THREAD))
            elements = max(elements, _HOST_ELEMENTS)
            in_lanes = False
        devices = self.settings.devices
        asked = self.settings.tile

        def width_for(run_bytes: int) -> int:
            sizes = (elements, run_bytes, self.needs.indexed)
            return tiling.tile_width(runs, *sizes, in_lanes, workers, devices, asked)

        width = width_for(self.needs.memory)
        if devices[0].platform == "cpu":
            return width
        # The estimate knows nothing of a policy's own work. A tile is meant to fill a quarter of the
        # device, so a small excess is not worth compiling again.
        compiled = self.compiled_bytes(width)
        return width_for(compiled) if compiled > 2 * self.needs.memory else width

    def compiled_bytes(self, width: int) -> int:
        """Compile the program for tiles of a width, and return XLA's count of the bytes of one run."""
        run, state = self.start(np.c_[self.group.cells[:1], [0]], width)
        with jax.enable_x64(self.group.float64):
            arguments = (run, state, self.earlier_sums(run), np.zeros(3, np.int32))
            found = self.programs.advance.lower(*arguments).compile().memory_analysis()
        if found is None:  # Not every back end reports it.
            return self.needs.memory
        total = found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes
        return total * len(self.settings.devices) // width

    def start(self, runs: Runs, width: int) -> tuple[Run, PyTree]:
        """Return a tile's inputs and first state. A short tile repeats its last run to fill the width."""
        padded = runs[np.minimum(np.arange(width), len(runs) - 1)]
        device = self.settings.devices[0]
        with jax.enable_x64(self.group.float64):
            inputs = self.inputs(padded, None if device.platform == "cpu" else device)
            run, population = jax.device_put(inputs, self.programs.placement)
            state, faults = self.programs.start(run, population)
        self._check(runs, np.asarray(faults)[: len(runs)], "in init")
        return run, state

    @property
    def has_fractional_visits(self) -> bool:
        """Whether visits are discounted or are lengths of time, so that their sums are rounded."""
        return self.spec.objective.discount is not None or self.spec.objective.is_continuous

    @property
    def has_rounded_sums(self) -> bool:
        """Whether the device sums fractions, whose rounding depends on where the sums begin and end."""
        return self.has_fractional_visits or self.settings.metrics is not None

    def earlier_sums(self, run: Run, earlier: Outcome | None = None) -> PyTree:
        """Return the visits and the metrics to which a chunk adds its own: the `earlier` ones, or zeros."""
        if not self.has_rounded_sums:
            return None
        width = len(run.seed[0])
        mover = self.group.mover
        metrics = self.settings.metrics
        number = float if self.has_fractional_visits else int
        visits = np.zeros((width, *self.spec.phase_axis, mover.places, mover.choices), number)
        measured = None if metrics is None else np.zeros((width, len(metrics.functions)))
        if earlier is not None:
            visits[: len(earlier.visits)] = earlier.visits
        if earlier is not None and measured is not None:
            measured[: len(earlier.measured)] = earlier.measured
        return in_precision((visits, measured), self.group.float64)

    def advance(
        self,
        runs: Runs,
        run: Run,
        state: PyTree,
        begin: int,
        end: int,
        earlier: Outcome | None = None,
    ) -> tuple[PyTree, Outcome]:
        """Take a tile from step `begin` to step `end`. Return its state, and the chunk's totals.

        Sums that are rounded carry on, step by step, from the `earlier` totals.
        """
        times = np.array([begin, end, self.settings.trace_every], np.int32)
        sums = self.earlier_sums(run, earlier)
        with jax.enable_x64(self.group.float64):
            state, totals = self.programs.advance(run, state, sums, times)
        chunk = Outcome(*jax.tree.map(lambda leaf: np.asarray(leaf)[: len(runs)], totals))
        self._check(runs, chunk.faults, f"between steps {begin} and {end - 1}")
        return state, chunk

    def terminal_rewards(self, runs: Runs, state: PyTree) -> Float[np.ndarray, "T C"] | None:
        """Return what the arms of each run are paid in each place after the last step, if anything."""
        if (terminal := self.spec.terminal) is None:
            return None
        arms = np.array(self.settings.arms)[runs[:, 1]]
        counts = np.array(list(map(self.group.mover.census, np.asarray(state[0]), arms)))
        return self.spec.objective.terminal_weight * counts * terminal[runs[:, 0]]

    def _check(self, runs: Runs, faults: Int[np.ndarray, " T"], when: str) -> None:
        """Raise a policy's fault as an error. A budget that cannot be met only marks its own cell."""
        for lane in np.flatnonzero(faults):
            instance, column, _ = runs[lane]
            place = f"{when}, with N={self.settings.arms[column]}"
            place += f" on instance {instance}" if len(self.status) > 1 else ""
            error = Fault(int(faults[lane])).error(self.group.policy, place, self.spec)
            if not isinstance(error, PolicyUndefined):
                raise error
            self.status[instance, column] = str(error).replace(place, "on some step")
