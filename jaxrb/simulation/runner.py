"""Sending a group of runs through its program, tile by tile and chunk by chunk."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError
from jaxrb.policies.protocol import PolicyError, name_of
from jaxrb.sampling.alias import alias_table
from jaxrb.simulation import counts, tiling
from jaxrb.simulation.rollout import RECORDS_PER_CHUNK, Rollout, Run, programs
from jaxrb.simulation.settings import Settings
from jaxrb.simulation.step import Fault, allowance

MAX_TRACE_BYTES = 2**31
_CHUNK_SECONDS = 0.25


class Totals:
    """Where the tiles put what they measure. Axes: instance, arm count, replication."""

    def __init__(self, instances: int, settings: Settings) -> None:
        self.shape = (instances, len(settings.arms), settings.replications)
        self.records = math.ceil(settings.steps / settings.trace_every)
        self.reward = np.full((*self.shape, len(settings.batches)), np.nan)
        self.traces: dict[str, np.ndarray] = {}

    def reserve_traces(self, shapes: dict[str, tuple[int, ...]]) -> None:
        full = {name: (*self.shape, self.records, *shape) for name, shape in shapes.items()}
        size = 8 * sum(map(math.prod, full.values()))
        if size > MAX_TRACE_BYTES:
            raise InputError(
                f"The trace would take {size / 2**30:.1f} GiB; the limit is {MAX_TRACE_BYTES >> 30}. "
                "Raise trace_every, or trace fewer diagnostics or runs."
            )
        for name, shape in full.items():
            if name not in self.traces:
                self.traces[name] = np.full(shape, np.nan)
            elif self.traces[name].shape != shape:
                raise InputError(
                    f"The shape of {name!r} depends on N: trace one arm count at a time."
                )


def narrowed(tree: Any, float64: bool) -> Any:
    """Host arrays in the program's precision."""
    kinds = {"f": np.float64, "i": np.int64} if float64 else {"f": np.float32, "i": np.int32}

    def narrow(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)


class Runner:
    """The runs of one `Group`: its instances x its arm counts x the replications."""

    def __init__(
        self,
        bandit: Bandit,
        group: tiling.Group,
        params: Any,
        instances: Int[np.ndarray, " I"],
        initial: np.ndarray,
        settings: Settings,
    ) -> None:
        self.bandit = bandit
        self.group = group
        self.params = params
        self.instances = instances
        self.initial, self.settings = initial, settings
        self.runs = len(instances) * len(group.columns) * settings.replications
        self.devices = tuple(settings.devices or jax.local_devices())
        self.bands = (
            ()
            if group.capacity
            else counts.choose_bands(bandit.transitions, group.policy._splits_one_state)
        )
        rollout = Rollout(group.policy, bandit.num_states, settings.trace, self.bands)
        self.programs = programs(rollout, self.devices)
        self.stopped = threading.Event()

    def _locate(self, runs: Int[np.ndarray, " T"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The instance, the column of `arms` and the replication of each run."""
        shape = (len(self.instances), len(self.group.columns), self.settings.replications)
        instance, column, replication = np.unravel_index(runs, shape)
        return self.instances[instance], np.array(self.group.columns)[column], replication

    def _begin(self, instance: int, arms: int, replication: int) -> tuple[np.ndarray, np.ndarray]:
        """A run's seed and first population. The seed ignores the instance and its neighbours."""
        entropy = np.random.SeedSequence(self.settings.seed, spawn_key=(arms, replication))
        rng = np.random.default_rng(entropy)
        seed, law = rng.integers(2**32, size=2, dtype=np.uint32), self.initial[instance]
        first = law if law.dtype.kind == "i" else rng.multinomial(arms, law / law.sum())
        if self.group.capacity:
            listed = np.zeros(self.group.capacity, np.int32)
            listed[:arms] = rng.permutation(np.repeat(np.arange(len(first), dtype=np.int32), first))
            return seed, listed
        return seed, first

    def inputs(self, runs: Int[np.ndarray, " T"]) -> tuple[Run, np.ndarray]:
        """The arguments of `start`, on the host."""
        instance, column, replication = self._locate(runs)
        arms = np.array(self.settings.arms)[column]
        begun = map(self._begin, instance.tolist(), arms.tolist(), replication.tolist())
        seeds, populations = map(np.stack, zip(*begun, strict=True))

        distinct, copies = np.unique(instance, return_inverse=True)
        transitions = self.bandit.transitions[distinct]
        if self.group.capacity:
            tables = alias_table(transitions.reshape(len(distinct), -1, self.bandit.num_states))
        else:
            tables = narrowed(counts.tables(transitions, self.bands), self.group.float64)
        run = Run(
            jax.tree.map(lambda leaf: leaf[instance], self.params),
            jax.tree.map(lambda leaf: leaf[copies], tables),
            allowance(self.bandit.alpha[instance], arms, self.bandit.budget),
            tuple(seeds.T),
        )
        return narrowed((run, populations), self.group.float64)

    def _times(self, begin: int, end: int) -> Int[np.ndarray, " 3"]:
        return np.array([begin, end, self.settings.trace_every], np.int32)

    def _width(self) -> int:
        run, population = self.inputs(np.zeros(len(self.devices), int))
        state, _ = self.programs.start.eval_shape(run, population)
        elements = state.population.size // len(self.devices)
        working = 16 * elements
        if not self.group.capacity:
            draws = sum(rows * width for rows, width in self.bands) or 2 * self.bandit.num_states**2
            working = 3 * draws * state.population.shape[1]
            elements *= 1 if self.group.policy._splits_one_state else 2
        run_bytes = 8 * working + 2 * sum(leaf.nbytes for leaf in jax.tree.leaves(run))
        return tiling.tile_width(
            self.group, self.runs, elements, run_bytes, self.devices, self.settings.tile
        )

    def _start(self, first: int, width: int) -> tuple[Run, Any]:
        # A short last tile repeats its last run, so that it needs no program of its own.
        runs = np.minimum(np.arange(first, first + width), self.runs - 1)
        run, population = jax.device_put(self.inputs(runs), self.programs.placement)
        state, faults = self.programs.start(run, population)
        self._check(runs, np.asarray(faults), "in init")
        return run, state

    def _check(self, runs: Int[np.ndarray, " T"], faults: Int[np.ndarray, " T"], when: str) -> None:
        if faults.any():
            lane = np.flatnonzero(faults)[0]
            instance, column, _ = self._locate(runs[lane])
            where = f" on instance {instance}" if len(self.bandit.alpha) > 1 else ""
            raise PolicyError(
                f"Policy {name_of(self.group.policy)!r} {Fault(int(faults[lane])).describe()} {when}, "
                f"with N={self.settings.arms[column]}{where}. jaxrb.check_policy shows an example."
            )

    def _finish(
        self, first: int, run: Run, state: Any, totals: Totals, report: Callable[[float], None]
    ) -> None:
        settings = self.settings
        runs = np.arange(first, min(first + len(run.seed[0]), self.runs))
        place, every = self._locate(runs), settings.trace_every
        # A chunk's visits must fit its integers, and its records their buffer.
        most_arms = max(settings.arms[column] for column in self.group.columns)
        longest = (2**62 if self.group.float64 else 2**31 - 1) // most_arms
        longest = min(longest, RECORDS_PER_CHUNK * every) if settings.trace else longest
        length = 8.0
        for batch, (now, end) in enumerate([(0, settings.burn_in), *settings.batches], -1):
            visits = np.zeros((len(runs), self.bandit.num_states, 2), np.int64)
            while now < end and not self.stopped.is_set():
                until = min(now + min(int(length), longest), end)
                clock = time.perf_counter()
                state, chunk = self.programs.advance(run, state, self._times(now, until))
                chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(runs)], chunk)
                self._check(runs, chunk.faults, f"between steps {now} and {until - 1}")
                visits += chunk.visits
                low, high = -(-now // every), -(-until // every)
                for name, records in chunk.records.items():
                    totals.traces[name][(*place, slice(low, high))] = records[:, : high - low]
                report(len(runs) * (until - now))
                length = max((until - now) * _CHUNK_SECONDS / (time.perf_counter() - clock), 1)
                now = until
            if batch >= 0 and not self.stopped.is_set():
                totals.reward[(*place, batch)] = _mean_reward(visits, self.bandit.rewards[place[0]])

    def run(self, totals: Totals, report: Callable[[float], None]) -> None:
        """Fill in `totals`, telling `report` of each run-step done."""
        with jax.enable_x64(self.group.float64):
            width = self._width()
            # Compile here, once, before the threads race to.
            ready = {0: self._start(0, width)}
            _, chunk = self.programs.advance(*ready[0], self._times(0, 0))
        totals.reserve_traces({name: records.shape[2:] for name, records in chunk.records.items()})

        def work(first: int) -> None:
            with jax.enable_x64(self.group.float64):  # the setting is local to a thread
                self._finish(
                    first, *(ready.pop(first, None) or self._start(first, width)), totals, report
                )

        pool = ThreadPoolExecutor(tiling.dispatchers(self.devices))
        try:
            tiles = [pool.submit(work, first) for first in range(0, self.runs, width)]
            for tile in wait(tiles, return_when=FIRST_EXCEPTION).done:
                tile.result()
        finally:
            self.stopped.set()
            pool.shutdown(cancel_futures=True)


def _mean_reward(
    visits: Int[np.ndarray, "T S 2"], rewards: Float[np.ndarray, "T S 2"]
) -> Float[np.ndarray, " T"]:
    return (visits * rewards).reshape(len(visits), -1).sum(1) / visits.sum((1, 2))
