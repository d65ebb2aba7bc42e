"""Timing one step of one run."""

import contextlib
import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable

import numpy as np

import jaxrb

_ENDLESS = 10**9


class _Enough(Exception):
    pass


def baseline_seconds(run: Callable[[int], object], runs: int, seconds: float) -> float:
    run(1)
    steps = 1
    while True:
        start = time.perf_counter()
        run(steps)
        if (elapsed := time.perf_counter() - start) > seconds / 2:
            return elapsed / steps / runs
        steps = int(steps * min(20, max(2, seconds / elapsed)))


def jaxrb_seconds(
    bandits: jaxrb.Bandit | jaxrb.Fleet,
    policy: object,
    arms: int,
    replications: int,
    seconds: float,
) -> tuple[float, float]:
    """Seconds for a step of a run, and before the first step, read off an endless run's progress."""
    reports: dict[int, list[tuple[float, float]]] = defaultdict(list)
    start, last, runs = time.perf_counter(), 0.0, replications * math.prod(bandits.batch_shape)

    def watch(fraction: float) -> None:
        nonlocal last
        mine = reports[threading.get_ident()]
        mine.append((time.perf_counter(), (fraction - last) * runs * _ENDLESS))
        last = fraction
        if all(len(seen) > 2 and seen[-1][0] - seen[0][0] > seconds for seen in reports.values()):
            raise _Enough

    with contextlib.suppress(_Enough):
        jaxrb.compare(bandits, [policy], arms, _ENDLESS, replications, progress=watch)
        return np.nan, np.nan  # it ended, so the policy is undefined here
    rate = sum(
        sum(work for _, work in seen[1:]) / (seen[-1][0] - seen[0][0])
        for seen in reports.values()
        if len(seen) > 1
    )
    return 1 / rate, min(seen[0][0] for seen in reports.values()) - start


def second_call_seconds(call: Callable[[], object]) -> float:
    call()
    start = time.perf_counter()
    call()
    return time.perf_counter() - start
