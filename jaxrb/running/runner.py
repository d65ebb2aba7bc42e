"""Send a group of runs through its program.

A tile is the runs that advance together, and a chunk is the steps that they take in one call.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree, UInt32

from jaxrb.engine.preparation import Preparation, forbidden_actions_of, forbids
from jaxrb.engine.start import Start, is_drawn, start_at
from jaxrb.engine.step import Engine, Fault, Outcome, Run
from jaxrb.engine.step_budgets import in_precision, step_budgets_for
from jaxrb.model.form import Form
from jaxrb.policies.protocol import PolicyUndefined, State
from jaxrb.results.settings import Settings
from jaxrb.results.sums import RewardSums
from jaxrb.running import tiling
from jaxrb.running.programs import programs
from jaxrb.running.threads import ThreadPool

_CHUNK_SECONDS, _HOST_ELEMENTS = 0.25, 64
_MAX_SLOTS, _RECORD_BYTES_IN_A_RUN = 256, 2**22
# So many steps of unused lanes take about as long as compiling a narrower program.
_LANES_WORTH_A_PROGRAM = 10**6
# Spans are powers of a base, since each has a program of its own.
_JUMPS_IN_A_SPAN, _SPANS_IN_A_RUN, _SPAN_BASE = 200, 200, 8

Runs = Int[np.ndarray, "T 3"]  # Each run is an instance, a position in `arms` and a replication.


def _bytes(tree: PyTree) -> int:
    return sum(8 * math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def _first_shape(leaf: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype)


def _seeds(
    seed: int, arms: Int[np.ndarray, " T"], replication: Int[np.ndarray, " T"]
) -> UInt32[np.ndarray, "T 2"]:
    """Derive each run's seed from the user's seed, N and the replication alone, by SplitMix64."""
    distinct, copies = np.unique(arms, return_inverse=True)
    streams = [
        np.random.SeedSequence(seed, spawn_key=(n,)).generate_state(1, np.uint64)
        for n in distinct.tolist()
    ]
    x = np.concatenate(streams)[copies] + replication.astype(np.uint64) * np.uint64(
        0x9E3779B97F4A7C15
    )
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(multiplier)
    return np.stack([x >> np.uint64(32), x], 1).astype(np.uint32)


def _span(form: Form, group: tiling.Group, settings: Settings) -> int:
    """Return how many units of time to take in one step, so that slow rates cost no more than fast ones.

    A policy decides afresh as each unit begins. That may be skipped only if it would decide the same.
    """
    if form.fastest is None or settings.trace or not group.policy._is_memoryless:
        return 1
    instance, column = group.cells.T
    arms = np.array(settings.arms)[column]
    if step_budgets_for(jax.tree.map(lambda leaf: leaf[instance], form), arms).fraction.any():
        return 1
    longest = _JUMPS_IN_A_SPAN / max((arms * form.fastest[instance]).max(), 1e-300)
    return _SPAN_BASE ** int(
        math.log(max(min(longest, settings.steps / _SPANS_IN_A_RUN), 1), _SPAN_BASE)
    )


class Runner:
    """Runs one `Group`, and adds what it measures to the sums."""

    def __init__(
        self, form: Form, group: tiling.Group, plan: Preparation, law: np.ndarray, sums: RewardSums
    ) -> None:
        self.form, self.group, self.plan = form, group, plan
        self.law, self.sums, self.settings = law, sums, sums.settings
        self.span = _span(form, group, self.settings)
        mover = dataclasses.replace(group.mover, span=self.span) if self.span > 1 else group.mover  # type: ignore[call-arg]
        self.engine = Engine(group.policy, mover, self.settings.trace)
        self.overruled, self.width = forbids(form), 0
        self._fixed = functools.lru_cache(maxsize=1)(self._fixed_inputs)

    def _fixed_inputs(self, cells: tuple[tuple[int, int], ...]) -> tuple[Run, Start]:
        """Build the inputs that all replications share. Successive tiles usually ask for the same ones."""
        instance, column = np.transpose(cells)
        arms = np.array(self.settings.arms)[column]
        distinct, copies = np.unique(instance, return_inverse=True)
        tables = self.group.mover.tables(self.form.transitions[distinct])
        form = jax.tree.map(lambda leaf: leaf[instance], self.form._replace(transitions=None))
        params, rank, _ = self.plan.take(instance)
        rules = forbidden_actions_of(form, rank, self.overruled)
        drawn = is_drawn(self.settings.initial, self.sums.model)
        run = Run(
            params,
            jax.tree.map(lambda leaf: leaf[copies], tables),
            step_budgets_for(form, arms),
            None,
            rules,
        )
        return in_precision(run, self.group.float64), start_at(
            self.law[instance], drawn, form.weights, arms
        )

    def _population(self, seed: np.ndarray, law: np.ndarray, members: np.ndarray) -> np.ndarray:
        rng = np.random.default_rng(seed)
        first = (
            law
            if law.dtype.kind == "i"
            else rng.multinomial(members, law / law.sum(-1, keepdims=True))
        )
        return self.group.mover.populate(first.ravel(), lambda: rng.permutation(members.sum()))

    def inputs(self, runs: Runs) -> tuple[Run, np.ndarray]:
        """Build the arguments of `start` on the host."""
        cells, copies = np.unique(runs[:, :2], axis=0, return_inverse=True)
        run, start = jax.tree.map(
            lambda leaf: leaf[copies], self._fixed(tuple(map(tuple, cells.tolist())))
        )
        seeds = _seeds(self.settings.seed, run.step_budgets.arms, runs[:, 2])
        # There is nothing to draw.
        if start.law.dtype.kind == "i" and not self.group.policy.per_arm:
            populations = start.law.reshape(len(runs), -1)
        else:
            populations = np.stack(list(map(self._population, seeds, *start)))
        return run._replace(seed=tuple(seeds.T)), in_precision(populations, self.group.float64)

    @functools.cached_property
    def _needs(self) -> tuple[int, int, int]:
        """Return one run's numbers in a kernel, its bytes in memory, and the records that a chunk keeps."""
        run, population = self.inputs(np.c_[self.group.cells[:1], [0]])
        start = programs(self.engine, 0, self.settings.devices[:1]).start
        state = State(*jax.tree.map(_first_shape, start.eval_shape(run, population)[0]))
        run = jax.tree.map(_first_shape, run)
        elements, working = self.group.mover.work(state.population.shape)
        slots = recorded = 0
        if self.settings.trace:
            records = jax.eval_shape(self.engine.step, run, state, run.seed, run.step_budgets.arms)[
                1
            ].records
            self.sums.reserve_traces({name: record.shape for name, record in records.items()})
            recorded = _bytes(records)
            slots = int(np.clip(_RECORD_BYTES_IN_A_RUN // recorded, 1, _MAX_SLOTS))
        return elements, 8 * working + _bytes((run, state)) + 2 * (slots + 1) * recorded, slots

    def launch(
        self,
        pool: ThreadPool,
        workers: int,
        cells: np.ndarray,
        settings: Settings,
        report: Callable[[float], None],
    ) -> None:
        """Compile the program, and then hand the tiles of these cells to the pool."""
        count, devices = settings.replications * settings.episodes, settings.devices
        total = len(cells) * count

        def runs_from(place: int) -> Runs:
            cell, replication = np.divmod(np.arange(place, min(place + width, total)), count)
            return np.c_[cells[cell], replication]

        self.sums.clear(cells)
        with jax.enable_x64(self.group.float64):
            elements, run_bytes, slots = self._needs
            in_lanes = self.group.mover.runs_axis == -1
            # The callback takes the runs one by one, in Python.
            if self.group.policy.traits.calls_host:
                elements = max(elements, self.group.mover.places * self.group.mover.choices)
                # Quick calls from two threads would only wait for Python's lock.
                workers = workers if elements > _HOST_ELEMENTS else 1
                elements, in_lanes = max(elements, _HOST_ELEMENTS), False
            try:
                width = tiling.tile_width(
                    total, elements, run_bytes, in_lanes, workers, devices, settings.tile
                )
            except PolicyUndefined as reason:
                self.sums.status[*cells.T] = str(reason)
                return
            if (
                self.width
                and not settings.episode
                and (self.width - width) * settings.steps <= _LANES_WORTH_A_PROGRAM
            ):
                width = self.width
            self.width = width
            tile = _Tile(self, width, slots, settings, pool, report)
            first = tile.start(runs_from(0))
            tile.programs.advance(
                *first, tile.times(0, 0)
            )  # This call compiles the program once, before the threads would race to do so.
        for place in range(0, total, width):
            pool.submit(
                lambda place: tile.finish(runs_from(place), None if place else first), place
            )


class _Tile:
    """Takes tiles of one width from their start to their end."""

    def __init__(
        self,
        runner: Runner,
        width: int,
        slots: int,
        settings: Settings,
        pool: ThreadPool,
        report: Callable[[float], None],
    ) -> None:
        self.runner, self.slots, self.settings, self.width = runner, slots, settings, width
        self.programs = programs(runner.engine, slots, settings.devices)
        # This is the length of a chunk, which is adjusted as the tiles run.
        self.length = 8.0 if runner.form.fastest is None else 1.0
        self.stopped, self.report = pool.stopped, report

    def times(self, begin: int, end: int) -> Int[np.ndarray, " 3"]:
        return np.array([begin, end, self.settings.trace_every], np.int32)

    def start(self, runs: Runs) -> tuple[Run, Any]:
        # A short tile repeats its last run, so that it needs no program of its own.
        padded = runs[np.minimum(np.arange(self.width), len(runs) - 1)]
        run, population = jax.device_put(self.runner.inputs(padded), self.programs.placement)
        state, faults = self.programs.start(run, population)
        self._check(runs, np.asarray(faults)[: len(runs)], "in init")
        return run, state

    def _check(self, runs: Runs, faults: Int[np.ndarray, " T"], when: str) -> None:
        """Raise a policy's fault as an error. A budget that cannot be met only marks its own cell."""
        status = self.runner.sums.status
        for lane in np.flatnonzero(faults):
            instance, column, _ = runs[lane]
            place = f"{when}, with N={self.settings.arms[column]}" + f" on instance {instance}" * (
                len(status) > 1
            )
            error = Fault(int(faults[lane])).error(self.runner.group.policy, place)
            if not isinstance(error, PolicyUndefined):
                raise error
            status[instance, column] = str(error).replace(place, "on some step")

    def finish(self, runs: Runs, begun: tuple[Run, Any] | None) -> None:
        settings, group, sums = self.settings, self.runner.group, self.runner.sums
        # A chunk's visits must fit its integers, and its records their buffer.
        longest = (2**62 if group.float64 else 2**31 - 1) // max(
            settings.arms[c] for c in runs[:, 1]
        )
        if settings.trace:
            longest = min(longest, self.slots * settings.trace_every)
        with jax.enable_x64(group.float64):
            run, state = begun or self.start(runs)
            stretches = np.array([(0, settings.burn_in), *settings.batches]) // self.runner.span
            for batch, (now, end) in enumerate(stretches.tolist(), -1):
                visits: Any = 0
                while now < end:
                    if self.stopped.is_set():
                        return
                    until = min(now + min(int(self.length), longest), end)
                    clock = time.perf_counter()
                    state, totals = self.programs.advance(run, state, self.times(now, until))
                    chunk = Outcome(
                        *jax.tree.map(lambda leaf: np.asarray(leaf)[: len(runs)], totals)
                    )
                    self._check(runs, chunk.faults, f"between steps {now} and {until - 1}")
                    visits += chunk.visits.astype(
                        float if chunk.visits.dtype.kind == "f" else np.int64
                    )
                    sums.record(runs, now, until, chunk.records)
                    self.report(len(runs) * (until - now) * self.runner.span)
                    self.length = max(
                        (until - now) * _CHUNK_SECONDS / (time.perf_counter() - clock), 1
                    )
                    now = until
                if batch >= 0:
                    sums.pay(runs, batch, visits, settings.episodes)
