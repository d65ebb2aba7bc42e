"""Check a device against known answers and against the CPU, for `jaxrb doctor`."""

import time
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from scipy import stats

from jaxrb.backends import has_cpu
from jaxrb.interface.simulating import simulate
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model
from jaxrb.model.catalogue.examples import example
from jaxrb.model.catalogue.generators import random_bandits
from jaxrb.model.fleet import Fleet
from jaxrb.running.evaluation import Progress
from jaxrb.running.threads import ThreadPool

_ARMS = 100
_THREADS = 4
# Two estimates agree if they are within this many 95% half-widths of their difference.
_WIDTHS = 2.5


class Case(NamedTuple):
    """A policy, a model, and the range in which the ratio to the LP's bound is known to lie."""

    policy: str
    kind: str
    model: Model
    low: float
    high: float


class Verdict(NamedTuple):
    """One case's ratio on the device and on the CPU, or the error that stopped it."""

    policy: str
    kind: str
    low: float
    high: float
    on_device: float | None
    on_cpu: float | None
    passed: bool
    error: str | None


def _closed_forms() -> Iterator[Case]:
    """Each arm is ready with chance 0.3 whatever is done, and pulling a ready arm earns 1.

    With 30 pulls, the best policy earns E[min(X, 30)] for X ~ Binomial(100, 0.3), and the LP 30.
    """
    ready = np.arange(_ARMS + 1)
    ratio = float(stats.binom.pmf(ready, _ARMS, 0.3) @ np.minimum(ready, 30)) / 30
    moves = np.broadcast_to([0.7, 0.3], (2, 2, 2))
    bandit = Bandit(moves, [[0, 0], [0, 1]], 0.3, "at-most", initial=[0.7, 0.3])
    in_continuous_time = bandit.replace(rates=moves * (1 - np.eye(2))[:, None])
    over_five_steps = (1 + 4 * ratio) / 5  # Exactly 30 arms are ready at the first step.
    fleet = Fleet.from_bandits([bandit] * 2)
    yield Case("lp-index", "a horizon", bandit.replace(horizon=5), over_five_steps, over_five_steps)
    yield Case("lp-index", "continuous time", in_continuous_time, ratio, ratio)
    yield Case("lp-index", "a fleet", fleet, ratio, ratio)
    yield Case("id", "a fleet", fleet, ratio, ratio)
    yield Case("look-ahead", "a fleet", fleet, ratio, ratio)
    yield Case("lp-update", "identical arms", bandit, ratio, ratio)
    yield Case("random", "identical arms", bandit, 0.3, 0.3)


def cases() -> list[Case]:
    """Return a case for each family of policies, and for each way of moving the arms."""
    # These ranges are from the results and the simulator that Hong, Xie, Chen and Wang published.
    published = {
        "lp-index": (0.9304, 0.9344),
        "id": (0.9588, 0.9660),
        "set-expansion": (0.9462, 0.9910),
        "ftva": (0.9521, 0.9593),
    }
    paper = example("three-state")
    known = [Case(name, "identical arms", paper, *limits) for name, limits in published.items()]
    # No policy beats the bound, and on this model none of these should trail the index policies.
    others = [
        Case(name, "identical arms", paper, 0.93, 1)
        for name in ("set-optimization", "align-and-steer")
    ]
    return [*known, *others, *_closed_forms()]


def _ratio(case: Case, device: jax.Device) -> tuple[float, float]:
    length = {} if case.model.length else {"steps": 500, "burn_in": 100, "replications": 8}
    result = simulate(case.model, case.policy, _ARMS, devices=[device], **length)  # type: ignore[arg-type]
    return float(result.ratio[0]), float(result.ratio_ci95[0])


def _check(case: Case, device: jax.Device) -> Verdict:
    """Run a case on a device, and on the CPU too if that is another device."""
    described = case.policy, case.kind, case.low, case.high
    try:
        ratio, width = _ratio(case, device)
        passed = case.low - _WIDTHS * width <= ratio <= case.high + _WIDTHS * width
        on_cpu = None
        if device.platform != "cpu" and has_cpu():
            on_cpu, cpu_width = _ratio(case, jax.local_devices(backend="cpu")[0])
            passed &= bool(abs(ratio - on_cpu) <= _WIDTHS * np.hypot(width, cpu_width))
    except Exception as error:  # The report is for exactly this.
        return Verdict(*described, None, None, False, f"{type(error).__name__}: {error!s:.300}")
    return Verdict(*described, ratio, on_cpu, passed, None)


def check(device: jax.Device, progress: Progress) -> list[Verdict]:
    """Run every case. Several compile at once, since compiling is most of the work."""
    with warnings.catch_warnings(action="ignore"), ThreadPool(_THREADS) as pool:
        running = [pool.submit(_check, case, device) for case in cases()]
        verdicts = []
        for future in running:
            verdicts.append(pool.result(future))
            progress(len(verdicts) / len(running))
    return verdicts


def steps_per_second(device: jax.Device) -> float:
    """Time `lp-index` on 256 ten-state instances of 500 arms, leaving out planning and compiling."""
    bandits = random_bandits(256, concentration=0.3)
    replications = 1 if device.platform == "cpu" else 64

    def seconds(steps: int) -> float:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            simulate(bandits, "lp-index", 500, steps, replications, devices=[device])
        return time.perf_counter() - start

    _, short, long = map(seconds, (100, 100, 4100))
    return 256 * replications * 4000 / max(long - short, 1e-9)
