"""Add up what one policy's runs visit. The axes are the instance, the number of arms and the run."""

import dataclasses
import math
import threading
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import OK, InputError
from jaxrb.model.labels import resource_labels, type_labels
from jaxrb.model.population import apportion
from jaxrb.model.spec import Spec
from jaxrb.results import phases, rare_events, slow_mixing
from jaxrb.results.control_variate import Control, control_of
from jaxrb.results.rare_events import Exposure
from jaxrb.results.result import ByType, Result
from jaxrb.results.settings import Settings
from jaxrb.results.truncation import remainder, run_lengths
from jaxrb.solvers.answers.solution import Solution

MAX_TRACE_BYTES = 2**31
_NEGLIGIBLE_FLOOR = 0.2


def _control(spec: Spec, solution: Solution) -> Control:
    return control_of(solution) if spec.schedule is None else phases.control_variate(spec, solution)


class RewardSums:
    """The sums that one policy's runs add to, and the `Result` that they make."""

    def __init__(self, spec: Spec, settings: Settings, solutions: Sequence[Solution]) -> None:
        """Prepare for a flat batch, given the LP's solution at each number of arms."""
        self.spec = spec
        self.settings = settings
        self._solutions = solutions
        self.bounds = bounds = np.stack([solution.value for solution in solutions], 1)
        self._controls = controls = [
            _control(spec, x) for x in solutions if settings.reduce_variance
        ]
        self.starts: dict[int, np.ndarray] = {}  # The law of the first states, for each arm count.
        self._rewards = solutions[0].rewards
        self._weight = spec.objective.total_weight
        self.shape = (*bounds.shape, settings.replications)
        self.status = np.full(bounds.shape, OK, object)
        self.steps = np.stack(
            [
                run_lengths(spec, x, settings, n)
                for x, n in zip(solutions, settings.arms, strict=True)
            ],
            1,
        )
        self.means = np.zeros((*self.shape, len(settings.batches)))
        self.controls = self.means.copy() if controls else None
        self._metrics = list(settings.metrics.functions) if settings.metrics else []
        self._measured = np.zeros((*self.means.shape, len(self._metrics)))
        self._visits = np.zeros((*bounds.shape, *self._rewards.shape[1:]))
        # These sum the terminal rewards.
        self._at_the_end = np.zeros((*bounds.shape, spec.num_types))
        self.traces: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()

    def reserve_traces(self, shapes: dict[str, tuple[int, ...]]) -> None:
        """Allocate the traces, given the shape of one record of each, or refuse if they are too large."""
        records = math.ceil(self.settings.steps / self.settings.trace_every)
        full = {name: (*self.shape, records, *shape) for name, shape in shapes.items()}
        size = 8 * sum(map(math.prod, full.values()))
        if size > MAX_TRACE_BYTES:
            raise InputError(
                f"The trace would take {size / 2**30:.1f} GiB; the limit is {MAX_TRACE_BYTES >> 30}. "
                "Raise trace_every, or trace fewer diagnostics or runs."
            )
        with self._lock:
            for name, shape in full.items():
                if name not in self.traces:
                    self.traces[name] = np.full(shape, np.nan)
                elif self.traces[name].shape != shape:
                    raise InputError(
                        f"The shape of {name!r} depends on N: trace one arm count at a time."
                    )

    def record(self, runs: Int[np.ndarray, "T 3"], begin: int, end: int, records: dict) -> None:
        """Store the diagnostics that some runs recorded from step `begin` to step `end`."""
        low, high = (-(-step // self.settings.trace_every) for step in (begin, end))
        for name, values in records.items():
            self.traces[name][*runs.T, low:high] = values[:, : high - low]

    def clear(self, cells: Int[np.ndarray, "cells 2"]) -> None:
        """Forget the sums of the instances and numbers of arms that are about to run again."""
        self.means[*cells.T] = self._visits[*cells.T] = self._at_the_end[*cells.T] = 0
        self._measured[*cells.T] = 0

    def pay(
        self,
        runs: Int[np.ndarray, "T 3"],
        batch: int,
        visits: Shaped[np.ndarray, "T ... C A"],
        episodes: int,
    ) -> None:
        """Add the rewards of some runs' visits to one batch mean of their replications.

        A replication is the mean of so many `episodes`, and run k belongs to replication k mod R.
        """
        instance, column, number = runs.T

        flat = visits.reshape(len(runs), -1)
        arm_steps = flat.sum(1)

        def mean(tables: Float[np.ndarray, "T ... C A"]) -> Float[np.ndarray, " T"]:
            paid = tables.reshape(flat.shape)
            if not np.isfinite(paid).all():  # A forbidden action that nobody takes earns 0.
                paid[flat == 0] = 0
            paid *= flat
            return paid.sum(1) / arm_steps

        if self.controls is not None:
            cases = zip(instance.tolist(), column.tolist(), strict=True)
            values = np.stack([self._controls[c].values[i] for i, c in cases])
            self.controls[*runs.T, batch] = mean(values)
        earned = mean(self._rewards[instance]) * (self._weight / episodes)
        # The runs of one instance and arm count are next to one another.
        firsts = np.flatnonzero(np.diff(instance * self.shape[1] + column, prepend=-1))
        by_case = flat if len(firsts) == len(runs) else np.add.reduceat(flat, firsts)
        with self._lock:
            np.add.at(self.means, (instance, column, number % self.shape[2], batch), earned)
            self._visits[instance[firsts], column[firsts]] += by_case.reshape(-1, *visits.shape[1:])

    def measure(
        self,
        runs: Int[np.ndarray, "T 3"],
        batch: int,
        means: Float[np.ndarray, "T M"],
        episodes: int,
    ) -> None:
        """Add some runs' means of the metrics to one batch of their replications, as `pay` does."""
        instance, column, number = runs.T
        with self._lock:
            place = (instance, column, number % self.shape[2], batch)
            np.add.at(self._measured, place, means / episodes)

    def pay_at_the_end(
        self, runs: Int[np.ndarray, "T 3"], rewards: Float[np.ndarray, "T C"], episodes: int
    ) -> None:
        """Add the terminal rewards that some runs' arms were paid in each place."""
        instance, column, number = runs.T
        per_arm = rewards.sum(1) / np.array(self.settings.arms)[column]
        with self._lock:
            np.add.at(self.means, (instance, column, number % self.shape[2], 0), per_arm / episodes)
            np.add.at(
                self._at_the_end,
                (instance, column),
                rewards.reshape(len(runs), self.spec.num_types, -1).sum(2),
            )

    def _widening(
        self, column: int, half_width: Float[np.ndarray, " B"]
    ) -> Float[np.ndarray, " B"]:
        """Return what the model says must be added, in quadrature, to the batch means' half-width."""
        spec = self.spec
        arms = self.settings.arms[column]
        solution = self._solutions[column]
        visits = self._visits[:, column]
        lengths = 1.0 * self.steps[:, column]
        runs = np.full(len(visits), 1.0 * self.settings.replications)
        interval_floor = (rare_events if spec.schedule is None else phases).interval_floor
        if spec.objective.length:
            episodes = np.maximum(lengths / spec.objective.length, 1)
            exposure = Exposure(visits, arms, runs * episodes, lengths / episodes)
            cut_off = remainder(spec, solution, self.steps[:, column])
            return np.hypot(interval_floor(spec, solution, exposure), cut_off)
        exposure = Exposure(
            visits, arms, runs, visits.reshape(len(runs), -1).sum(1) / (arms * runs)
        )
        # A learner is judged on its whole run, so its start is no source of error.
        if self.settings.learning:
            return interval_floor(spec, solution, exposure)
        beginning = (self.starts[column], lengths - exposure.steps)
        if spec.schedule is None:
            memory = slow_mixing.memory_of(spec, solution.policy[:, 0], exposure, *beginning)
        else:
            memory = phases.memory_of(spec, solution, exposure, *beginning)
        # Correlated batches hide this multiple of the variance; between replications they hide none.
        batches = self.means.shape[-1]
        hidden = 2 * memory.correlation_time * batches / np.maximum(exposure.steps, 1)
        hidden = np.minimum(hidden, batches if self.settings.replications > 1 else np.inf)
        rare = interval_floor(spec, solution, exposure)
        return np.sqrt(rare**2 + (2 * memory.start_bias) ** 2 + hidden * half_width**2)

    def _types(self) -> ByType | None:
        spec = self.spec
        if not spec.has_types:
            return None
        arms = np.stack(
            [apportion(spec.weights, np.full(len(spec.weights), n)) for n in self.settings.arms],
            1,
        )
        # The axis p has the phases, of which there may be only one.
        cells = (-1, *spec.cell_shape)
        visits = self._visits.reshape(*self.bounds.shape, *cells)
        rewards = spec.finite_rewards.reshape(len(spec), *cells)
        costs = spec.budgets.costs.reshape(*rewards.shape, -1)
        arm_steps = visits.sum((2, -2, -1))
        counted = np.where((self.status == OK)[..., None] & (arm_steps > 0), arm_steps, np.nan)
        reward = (np.einsum("bnptsa,bptsa->bnt", visits, rewards) + self._at_the_end) / counted
        spending = np.einsum("bnptsa,bptsak->bntk", visits, costs) / counted[..., None]
        return ByType(
            type_labels(spec), resource_labels(spec), arms, self._weight * reward, spending
        )

    def result(self, name: str, batch_shape: tuple[int, ...]) -> Result:
        def shaped(array: HostOrDevice) -> HostOrDevice:
            return (
                array.reshape((*batch_shape, *array.shape[1:]))[()]
                if isinstance(array, np.ndarray)
                else array
            )

        settings = self.settings
        types = self._types() if settings.judges_runs else None
        for array in (self.means, self._measured, *self.traces.values()):
            array[self.status != OK] = np.nan
        trace = {name: shaped(array) for name, array in self.traces.items()}
        if trace:
            trace["step"] = np.arange(0, settings.steps, settings.trace_every)
        floors = [
            control.floor(arms, steps * settings.replications)
            for control, arms, steps in zip(
                self._controls, settings.arms, self.steps.T, strict=False
            )
        ]
        bound = self.bounds[:, np.argmax(settings.arms)]
        alike = np.array_equal(
            self.bounds, np.broadcast_to(bound[:, None], self.bounds.shape), equal_nan=True
        )
        result = Result(
            name,
            settings.arms,
            shaped(bound),
            shaped(self.status),
            shaped(self.means),
            trace,
            None if settings.precision else settings.batch_lengths,
            shaped(self.steps),
            shaped(self.controls),
            shaped(np.stack(floors, 1)) if floors else None,
            None if alike else shaped(self.bounds),
            self.spec.objective.measure,
            types and ByType._make(map(shaped, types)),
            _measured={
                metric: shaped(self._measured[..., k]) for k, metric in enumerate(self._metrics)
            },
        )
        if not settings.judges_runs:
            return result
        # A floor that would hardly show leaves the interval as Student's, and is not stored.
        widths = result.reward_ci95.reshape(self.bounds.shape).T
        floor = shaped(np.stack([self._widening(*pair) for pair in enumerate(widths)], 1))
        matters = floor > _NEGLIGIBLE_FLOOR * result.reward_ci95 + 1e-12 * abs(result.reward)
        if not matters.any():
            return result
        return dataclasses.replace(result, _widening=np.where(matters, floor, 0))
