"""The settings of a simulation, checked."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import UInt64

from jaxrb.engine.devices import usual_devices
from jaxrb.engine.metrics import Metrics
from jaxrb.engine.start import Initial
from jaxrb.model.errors import InputError, seed_number, warn, whole_number
from jaxrb.model.spec import Spec
from jaxrb.model.validation import as_floats
from jaxrb.policies.protocol import MAX_ARMS, Policy, observes

MAX_STEPS = 2 * 10**9
MAX_RUNS = 20_000_000
BATCHES = 4
_BATCHES_IN_ALL = 20
DEFAULT_STEPS = 20_000
DEFAULT_CAP = 2_000_000

# A run with a horizon or a discount gives only one number, so many are needed. With `precision`,
# each replication may be the mean of many episodes.
REPLICATIONS = 5
REPLICATIONS_OF_A_TOTAL = 1000
_MAX_EPISODES = 2**21
# In continuous time a run is, by default, as long as an arm needs for this many jumps.
_USUAL_JUMPS = 1000
_JUMPS_OF_ALL = 100_000  # Few arms are noisy but cheap, so they run for longer.


def arm_counts(arms: Any) -> tuple[int, ...]:
    """Check one number of arms or several, and return them as a tuple."""
    listed = arms if isinstance(arms, list | tuple | range) else np.atleast_1d(arms)
    whole_number("the number of arm counts", len(listed), 1, 10_000)
    return tuple(whole_number("arms", count, 1, MAX_ARMS) for count in listed)


@dataclasses.dataclass(frozen=True)
class Settings:
    """The checked arguments of `simulate`, which documents them."""

    arms: Any  # It becomes a tuple.
    steps: Any  # None stands for the default.
    replications: Any
    burn_in: int
    seed: Any  # It becomes a whole number.
    initial: Initial = None
    trace: Sequence[str] | bool = False
    trace_every: int = 1
    tile: int | None = None
    devices: Any = None
    reduce_variance: bool | None = None
    precision: float | None = None
    episode: int | None = None  # The steps of one run, if the reward is their total.
    cycle: int | None = None  # The steps after which the phases repeat, in a long-run average.
    may_pass_the_bound: bool = False  # A policy that is less fair than the plan may earn more.
    learning: bool | None = None  # Whether some policy learns, so that a run is not stationary.
    # Without this only the rewards are wanted: no interval is widened, and no type is told apart.
    judges_runs: bool = True
    metrics: Metrics | None = None
    # This numbers each instance's own stream of random numbers. Without it, they share one.
    streams: UInt64[np.ndarray, " B"] | None = dataclasses.field(default=None, compare=False)
    unsaid: tuple[str, ...] | None = None  # The settings that the user left to their defaults.

    def __post_init__(self) -> None:
        precision = self.precision
        unsaid = self.unsaid
        if unsaid is None:
            unsaid = tuple(
                k for k in ("steps", "replications", "reduce_variance") if vars(self)[k] is None
            )
        if precision is not None:
            if (
                np.ndim(precision)
                or not 1e-9 <= (precision := float(as_floats("precision", precision))) < 1
            ):
                raise InputError(
                    f"precision must be a number from 1e-9 to 1, not {self.precision!r}."
                )
            if self.trace:
                raise InputError(
                    "A trace needs a fixed number of steps, so it cannot go with precision."
                )
        usual = DEFAULT_STEPS if precision is None else DEFAULT_CAP
        steps = whole_number("steps", usual if self.steps is None else self.steps, 1, MAX_STEPS)
        burn_in = whole_number("burn_in", self.burn_in, 0, MAX_STEPS)
        if burn_in >= steps:
            raise InputError(
                f"burn_in ({burn_in:,}) must be less than steps ({steps:,}), which includes it."
            )
        trace = [self.trace] if isinstance(self.trace, str) else self.trace
        if self.devices is not None and not len(self.devices):
            raise InputError("devices is empty.")
        vars(self).update(
            arms=arm_counts(self.arms),
            steps=steps,
            precision=precision,
            reduce_variance=bool(
                precision if self.reduce_variance is None else self.reduce_variance
            ),
            devices=usual_devices() if self.devices is None else tuple(self.devices),
            burn_in=burn_in,
            replications=whole_number(
                "replications",
                REPLICATIONS if self.replications is None else self.replications,
                1,
                MAX_RUNS,
            ),
            unsaid=unsaid,
            seed=seed_number(self.seed),
            trace=trace if isinstance(trace, bool) else tuple(trace),
            trace_every=whole_number("trace_every", self.trace_every, 1, MAX_STEPS),
            tile=None if self.tile is None else whole_number("tile", self.tile, 1, 2**20),
        )

    def __getstate__(self) -> dict[str, object]:
        # Devices cannot be sent to another process, which uses its own.
        return vars(self) | {"devices": None}

    def __setstate__(self, fields: dict[str, object]) -> None:
        vars(self).update(fields, devices=usual_devices())

    def suited_to(self, spec: Spec) -> "Settings":
        """Fill in the defaults that depend on the model. A horizon or a discount settles the length."""
        if spec.fairness and not self.may_pass_the_bound:
            return dataclasses.replace(self, may_pass_the_bound=True).suited_to(spec)
        said = {"steps", "replications", "reduce_variance"} - set(self.unsaid or ())
        if spec.objective.is_continuous and not spec.objective.length and "steps" not in said:
            exits = (1 - spec.kernel.staying).max(-1) * spec.kernel.ticks[..., None]
            jumps = max(_USUAL_JUMPS, _JUMPS_OF_ALL / max(self.arms))
            steps = jumps / np.median(exits[exits > 0]) if exits.any() else 1
            steps = max(steps, 20, 2 * self.burn_in) * (100 if self.precision else 1)
            return dataclasses.replace(self, steps=int(min(steps, MAX_STEPS)))
        if not (length := spec.objective.length):
            return self._in_whole_cycles(spec.objective.period, "steps" in said)
        if self.episode is None:
            if self.burn_in or ("steps" in said and self.steps != length and not self.precision):
                warn(
                    f"The model settles the length of a run, {length:,} steps: steps and burn_in "
                    "are not used."
                )
            if "reduce_variance" in said and self.reduce_variance:
                warn("The control variate is for long-run averages: a total is the plain mean.")
        count = self.replications if "replications" in said else REPLICATIONS_OF_A_TOTAL
        episodes = (
            int(np.clip(self.steps // length, 1, max(_MAX_EPISODES // count, 1)))
            if self.precision
            else 1
        )
        return dataclasses.replace(
            self,
            steps=episodes * length,
            replications=count,
            burn_in=0,
            reduce_variance=False,
            episode=length,
        )

    def _in_whole_cycles(self, cycle: int, has_own_steps: bool) -> "Settings":
        """Measure whole cycles of the phases, since a part of one would favour some of them."""
        if cycle == 1:
            return self
        steps = (
            self.steps if has_own_steps else max(self.steps, self.burn_in + (BATCHES + 1) * cycle)
        )
        if steps - self.burn_in < cycle:
            raise InputError(
                f"The phases repeat after {cycle:,} steps, so a long-run average needs at least as many "
                f"after the burn-in, not {steps - self.burn_in:,}. For a shorter run, give a horizon."
            )
        return dataclasses.replace(self, steps=steps, cycle=cycle)

    def for_policies(self, policies: Iterable[Policy]) -> "Settings":
        """Note whether any of the policies learns."""
        return dataclasses.replace(self, learning=any(map(observes, policies)) or None)

    @property
    def sees_every_step(self) -> bool:
        """Whether a trace or a metric needs each step to be taken, and to be taken by itself."""
        return bool(self.trace or self.metrics)

    @property
    def episodes(self) -> int:
        """The number of runs whose mean total is one replication."""
        return self.steps // self.episode if self.episode else 1

    def check_runs(self, instances: int) -> None:
        runs = instances * len(self.arms) * self.replications
        if runs > MAX_RUNS:
            raise InputError(
                f"{runs:,} runs (instances x arm counts x replications) is more than the limit of "
                f"{MAX_RUNS:,} for one call. Use jaxrb.run_sweep."
            )

    @property
    def batches(self) -> list[tuple[int, int]]:
        """The stretches of steps whose mean rewards give the confidence interval."""
        if self.episode:
            return [(0, self.episode)]
        cycle = self.cycle or 1
        cycles = (self.steps - self.burn_in) // cycle
        # A regression, or a width that decides when to stop, needs more than one replication's four.
        wanted = (
            -(-_BATCHES_IN_ALL // self.replications)
            if self.reduce_variance or self.precision
            else 0
        )
        # What a learner happens to learn lasts, so only whole replications are independent.
        usual = 1 if self.learning and self.replications > 1 else BATCHES
        count = min(max(usual, wanted), cycles)
        first = self.steps - cycles * cycle
        return list(
            itertools.pairwise(first + cycle * (cycles * k // count) for k in range(count + 1))
        )

    @property
    def batch_lengths(self) -> tuple[int, ...]:
        return tuple(end - begin for begin, end in self.batches)
