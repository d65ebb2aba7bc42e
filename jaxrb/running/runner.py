"""Run a group's tiles from their start to their end, and add what they earn to the sums."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from jaxrb.engine.assembly import Run
from jaxrb.model.errors import OK
from jaxrb.policies.protocol import PolicyUndefined
from jaxrb.results.settings import Settings
from jaxrb.results.sums import RewardSums
from jaxrb.running.populations import Runs
from jaxrb.running.threads import ThreadPool
from jaxrb.running.tiles import Tiles

_CHUNK_SECONDS = 0.25
# The device sums fractions over stretches of this fixed length. The clock chooses where chunks
# end, and rounding must not depend on that.
_STEPS_IN_A_SUM = 1024
# So many steps of unused lanes take about as long as compiling a narrower program.
_LANES_WORTH_A_PROGRAM = 10**6


class Runner:
    """Runs the tiles of one `Group`, in as many rounds as a precision takes."""

    def __init__(self, tiles: Tiles, sums: RewardSums) -> None:
        self.tiles = tiles
        self.group = tiles.group
        self.sums = sums
        self._width = 0
        # This is the length of a chunk, which is adjusted as the tiles run.
        self._length = 1.0 if tiles.spec.objective.is_continuous else 8.0

    def launch(
        self,
        pool: ThreadPool,
        workers: int,
        is_alone: bool,
        cells: np.ndarray,
        settings: Settings,
        report: Callable[[float], None],
    ) -> None:
        """Compile the program, and then hand the tiles of these cells to the pool."""
        count = settings.replications * settings.episodes
        total = len(cells) * count
        self.sums.clear(cells)
        self.sums.reserve_traces(self.tiles.needs.records)
        try:
            width = self.tiles.best_width(total, workers, is_alone)
        except PolicyUndefined as reason:
            self.sums.status[*cells.T] = str(reason)
            return
        is_near = (self._width - width) * settings.steps <= _LANES_WORTH_A_PROGRAM
        self._width = width = (
            self._width if self._width and is_near and not settings.episode else width
        )

        def runs_from(place: int) -> Runs:
            cell, replication = np.divmod(np.arange(place, min(place + width, total)), count)
            return np.c_[cells[cell], replication]

        def run_tile(place: int) -> None:
            runs = runs_from(place)
            begun = self.tiles.start(runs, width) if place else first
            self._finish(runs, *begun, settings, pool, report)

        first = self.tiles.start(runs_from(0), width)
        # This call compiles the program once, before the threads would race to do so.
        self.tiles.advance(runs_from(0), *first, 0, 0)
        for place in range(0, total, width):
            pool.submit(run_tile, place)

    def _finish(
        self,
        runs: Runs,
        run: Run,
        state: PyTree,
        settings: Settings,
        pool: ThreadPool,
        report: Callable[[float], None],
    ) -> None:
        # A chunk's visits must fit its integers, and its records their buffer.
        most_arms = max(settings.arms[column] for column in runs[:, 1])
        longest = (2**62 if self.group.float64 else 2**31 - 1) // most_arms
        if settings.trace:
            longest = min(longest, self.tiles.needs.slots * settings.trace_every)
        stretches = np.array([(0, settings.batches[0][0]), *settings.batches]) // self.tiles.span
        wide = np.float64 if self.tiles.has_fractional_visits else np.int64
        for batch, (begin, end) in enumerate(stretches.tolist(), -1):
            now = begin
            visits: Any = 0
            measured: Any = 0
            open_sum = None
            while now < end:
                if pool.stopped.is_set() or (self.sums.status[*runs.T[:2]] != OK).all():
                    return
                sum_ends = end
                if self.tiles.has_rounded_sums:
                    sum_ends = min(now - now % _STEPS_IN_A_SUM + _STEPS_IN_A_SUM, end)
                until = min(now + min(int(self._length), longest), sum_ends)
                clock = time.perf_counter()
                state, chunk = self.tiles.advance(runs, run, state, now, until, open_sum)
                open_sum = chunk if self.tiles.has_rounded_sums and until < sum_ends else None
                if open_sum is None:
                    visits += chunk.visits.astype(wide)
                if open_sum is None and settings.metrics:
                    measured += chunk.measured.astype(float)
                self.sums.record(runs, now, until, chunk.records)
                report(len(runs) * (until - now) * self.tiles.span)
                self._length = max(
                    (until - now) * _CHUNK_SECONDS / (time.perf_counter() - clock), 1
                )
                now = until
            if batch >= 0:
                self.sums.pay(runs, batch, visits, settings.episodes)
            if batch >= 0 and settings.metrics:
                self.sums.measure(runs, batch, measured / (end - begin), settings.episodes)
        if (at_the_end := self.tiles.terminal_rewards(runs, state)) is not None:
            self.sums.pay_at_the_end(runs, at_the_end, settings.episodes)
