"""A sweep of the paper's random family, from drawing the instances to the summary.

Run it as `python -m experiments.bench.study [INSTANCES [STEPS]]`. Each sweep has a process of its own, so
that its peak memory is its own.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from typing import Any
from unittest import mock

import jaxrb
from jaxrb.sweep import filling, part
from jaxrb.sweep.workers import LocalWorkers

ARMS = 500
PART = 1024


def _sweep(folder: str, instances: int, steps: int, **more: Any) -> jaxrb.Sweep:
    with warnings.catch_warnings(action="ignore"):
        family = jaxrb.RandomFamily(instances)
        sweep = jaxrb.run_sweep(family, folder, "lp-index", ARMS, steps, 1, part_size=PART, **more)
        sweep.summary()
    return sweep


def whole(instances: int, steps: int, workers: int) -> tuple[float, float]:
    """Return the seconds of a sweep and its summary, and the caller's peak memory in MB."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as held:
        executor = held.enter_context(LocalWorkers(workers)) if workers else None
        _sweep(folder, instances, steps, executor=executor)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def stages(steps: int) -> dict[str, float]:
    """Return each stage's seconds for one instance, when the stages take turns and all is compiled."""
    seconds: Counter[str] = Counter()

    def timed(stage: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            start = time.perf_counter()
            found = function(*arguments)
            seconds[stage] += time.perf_counter() - start
            return found

        return call

    def in_turn(
        job: part.Job, tasks: Iterator[part.Task], save: Callable[..., None], _: object
    ) -> None:
        for task in tasks:
            recipes = [timed("drawing", recipe) for recipe in task.recipes]
            run = timed("planning", part.PartRun)(job, task._replace(recipes=recipes))
            timed("steps", run.run)()
            timed("writing", save)(run.part, timed("intervals", run.data)())

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(filling, "run_here", in_turn):
        _sweep(f"{folder}/compiling", PART, 100)
        seconds.clear()
        _sweep(f"{folder}/timed", 2 * PART, steps)
        with warnings.catch_warnings(action="ignore"):
            timed("reading and summary", lambda: jaxrb.load_sweep(f"{folder}/timed").summary())()
    seconds["planning"] -= seconds["drawing"]
    return {stage: total / (2 * PART) for stage, total in seconds.items()}


def _apart(function: Callable[..., Any], *arguments: int) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def table(instances: int = 100_000, steps: int = 20_000) -> Iterator[str]:
    each = _apart(stages, steps)
    yield f"| Stage, for runs of {steps:,} steps | ms for an instance |\n|---|--:|"
    yield from (f"| {stage} | {1000 * seconds:.3f} |" for stage, seconds in each.items())
    yield "\n| Instances | Where | Seconds | Over the steps alone | The caller's peak, MB |"
    yield "|--:|---|--:|--:|--:|"
    few = 4 * PART
    for count, workers in ((few, 0), (few, 1), (few, 2), (instances, 0)):
        seconds, memory = _apart(whole, count, steps, workers)
        where = ("in the process", "one worker", "two workers")[workers]
        ratio = seconds / (count * each["steps"])
        yield f"| {count:,} | {where} | {seconds:.0f} | {ratio:.2f} | {memory:.0f} |"


if __name__ == "__main__":
    for line in table(*map(int, sys.argv[1:])):
        print(line, flush=True)
