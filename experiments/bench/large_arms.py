"""The wall time and the peak memory of large sparse arms. Each case has a process of its own.

Run it as `python -m experiments.bench.large_arms`.
"""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jaxrb

LONGEST_QUEUE = 99_999
MOST_TOSSES = 200


def _queue_step(length: int, served: int) -> Any:
    leaves = 0.7 * served * (length > 0)
    nexts = [min(length + 1, LONGEST_QUEUE), length - 1, length]
    return nexts, [0.15, leaves, 0.85 - leaves], -(length**1.5) - 0.1 * served


def _coin_step(record: tuple[int, int], tossed: int) -> Any:
    wins, losses = record
    chance = (wins + 1) / (wins + losses + 2)
    if not tossed or wins + losses == MOST_TOSSES:
        return [record], [1], tossed * chance
    return [(wins + 1, losses), (wins, losses + 1)], [chance, 1 - chance], chance


def _queue(**objective: Any) -> jaxrb.Bandit:
    return jaxrb.explore(_queue_step, 0, 0.3, "at-most", **objective)


CASES = {
    "A queue of 100,000 states: the long-run bound": lambda: jaxrb.solve_lp(_queue()).value,
    "Its bound over 30 steps": lambda: jaxrb.solve_lp(_queue(horizon=30)).value,
    "Its bound at a discount of 0.95": lambda: jaxrb.solve_lp(_queue(discount=0.95)).value,
    "Four runs of `lp-index` on 1,000 such queues, for 2,000 steps": lambda: jaxrb.simulate(
        _queue(), "lp-index", 1000, 2000, 4, 500
    ).reward[0],
    "A coin of 20,301 states at 0.99: `analyze`, and a new coin's index": lambda: jaxrb.analyze(
        jaxrb.explore(_coin_step, (0, 0), 0.2, discount=0.99)
    ).whittle_index[0],
}


def _row(case: str) -> str:
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        answer = CASES[case]()
    seconds = time.perf_counter() - start
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return f"| {case} | {answer:.4f} | {seconds:.1f} | {megabytes:.0f} |"


def table() -> Iterator[str]:
    yield "\n| Case | Answer | Seconds | Peak memory, MB |\n|---|--:|--:|--:|"
    spawning = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawning, max_tasks_per_child=1) as pool:
        yield from pool.map(_row, CASES)


if __name__ == "__main__":
    for line in table():
        print(line, flush=True)
