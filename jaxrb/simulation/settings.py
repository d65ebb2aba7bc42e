"""The settings of a simulation, checked."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.bandit import Bandit, state_labels, state_number
from jaxrb.model.errors import InputError, known_name, seed_number, whole_number
from jaxrb.model.validation import as_floats
from jaxrb.policies.protocol import MAX_ARMS
from jaxrb.simulation.crew import usual_devices

MAX_STEPS = 2 * 10**9
MAX_RUNS = 20_000_000
BATCHES, _BATCHES_IN_ALL = 4, 20
DEFAULT_STEPS, DEFAULT_CAP = 20_000, 2_000_000

Initial = str | int | Sequence[float] | np.ndarray


def arm_counts(arms: Any) -> tuple[int, ...]:
    listed = arms if isinstance(arms, list | tuple | range) else np.atleast_1d(arms)
    whole_number("the number of arm counts", len(listed), 1, 10_000)
    return tuple(whole_number("arms", count, 1, MAX_ARMS) for count in listed)


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `simulate`."""

    arms: Any  # becomes a tuple
    steps: Any  # None for the default
    replications: int
    burn_in: int
    seed: Any  # becomes a whole number
    initial: Initial = "uniform"
    trace: Sequence[str] | bool = False
    trace_every: int = 1
    tile: int | None = None
    devices: Any = None
    reduce_variance: bool | None = None
    precision: float | None = None

    def __post_init__(self) -> None:
        precision = self.precision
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
            replications=whole_number("replications", self.replications, 1, MAX_RUNS),
            seed=seed_number(self.seed),
            trace=trace if isinstance(trace, bool) else tuple(trace),
            trace_every=whole_number("trace_every", self.trace_every, 1, MAX_STEPS),
            tile=None if self.tile is None else whole_number("tile", self.tile, 1, 2**20),
        )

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
        measured = self.steps - self.burn_in
        # A regression, or a width that decides when to stop, needs more than one replication's four.
        wanted = (
            -(-_BATCHES_IN_ALL // self.replications)
            if self.reduce_variance or self.precision
            else 0
        )
        count = min(max(BATCHES, wanted), measured)
        return list(
            itertools.pairwise(self.burn_in + measured * k // count for k in range(count + 1))
        )

    @property
    def batch_lengths(self) -> tuple[int, ...]:
        return tuple(end - begin for begin, end in self.batches)


def initial_law(
    initial: Initial, bandit: Bandit, stationary: Float[np.ndarray, "B S"], arms: Sequence[int]
) -> Float[np.ndarray, "B S"] | Int[np.ndarray, "B S"]:
    """Each instance's distribution of first states or, as integers, its first counts."""
    size = bandit.num_states
    if isinstance(initial, str):
        known_name(initial, ("uniform", "stationary", *state_labels(bandit)), "initial state")
        if initial in ("uniform", "stationary"):
            return stationary if initial == "stationary" else np.full(stationary.shape, 1 / size)
    if np.ndim(initial) == 0:
        return np.broadcast_to(np.eye(size)[state_number(bandit, initial)], stationary.shape)
    given = as_floats("initial", initial)
    if given.shape not in ((size,), (*bandit.batch_shape, size)):
        raise InputError(
            f"initial must have one entry for each of the {size} states, not shape {given.shape}."
        )
    if not (np.isfinite(given) & (given >= 0)).all():
        raise InputError("initial has a negative or NaN entry.")
    given = np.broadcast_to(given.reshape(-1, size), stationary.shape)
    totals = given.sum(-1, keepdims=True)
    if np.allclose(totals, 1, atol=1e-6):
        return given / totals
    if (given % 1 == 0).all() and (totals == np.array(arms)).all():
        return given.astype(np.int64)
    raise InputError(
        "initial must be probabilities that sum to 1, or whole counts that sum to the number of arms "
        f"({', '.join(map(str, arms))}); it sums to {totals[0, 0]:g}."
    )
