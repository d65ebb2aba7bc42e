"""Simulate one part of a sweep, whose instances may differ in size."""

import dataclasses
import hashlib
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import UInt64

from jaxrb.engine.start import with_start
from jaxrb.interface.simulating import belief_of
from jaxrb.model.base import Model, fields_of, spec_of, stacked
from jaxrb.model.errors import InputError
from jaxrb.model.fields import Role
from jaxrb.model.sparse import SparseMoves
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.policies.protocol import Policy
from jaxrb.policies.tuned import Setting
from jaxrb.results.precision import pilot
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.running.evaluation import Progress, run_trials, share_of_progress
from jaxrb.running.trials import Solved, Trial, families, trials_of
from jaxrb.solvers.cautions import assumption_by_type
from jaxrb.solvers.lp import relax
from jaxrb.sweep.folder import PartData
from jaxrb.sweep.layout import Part, Span
from jaxrb.sweep.sources import Entry, Recipe, digests

# This maps the arrays that only some parts have to the fields of `Result` that they become.
EXTRAS = {"steps": "steps", "controls": "_controls", "floor": "_floor", "widening": "_widening"}


class Job(NamedTuple):
    """What all the parts of a sweep share.

    Attributes:
        policies: The policies, by name.
        grid_settings: The settings of those that come from grids.
        settings: The settings of the runs. Each part has its own numbers of arms.
        measure: The kind of reward, which is that of the sweep's first instance.
        common_noise: Whether the instances share their random numbers.
    """

    policies: dict[str, Policy]
    grid_settings: dict[str, Setting]
    settings: Settings
    measure: str
    common_noise: bool


class Task(NamedTuple):
    """A part, the recipe for each of its spans, and whether its policies count as learners."""

    part: Part
    recipes: list[Recipe]
    learning: bool


def _kind(model: Model | None) -> object:
    """Return a key that is equal for the instances that can be stacked into one batch."""
    if model is None:
        return None
    shapes = tuple(getattr(x, "shape", None) for x in fields_of(model, Role.ARRAY).values())
    settings = tuple(fields_of(model, Role.SETTING, Role.MEANING, Role.ADDITION).values())
    moves: object = model.transitions
    if model.rules is not None and isinstance(kernel := spec_of(model).kernel, SparseKernel):
        moves = kernel.moves
    shared = moves if isinstance(moves, SparseMoves) else None
    return type(model), shapes, settings, model.states, model.phase_names, shared


def _streams(span: Span, count: int) -> UInt64[np.ndarray, " count"]:
    """Number the streams of random numbers by cell and draw, so that they stay the same as a sweep grows."""
    of_cell = int.from_bytes(hashlib.sha256(span.cell.encode(errors="replace")).digest()[:7])
    first = span.numbers.start + (of_cell if span.cell else 0)
    return np.uint64(first) + np.arange(count, dtype=np.uint64)


def solved_batch(entries: Sequence[Entry], settings: Settings) -> tuple[Solved, Any, Settings]:
    """Stack entries of one kind. Return them solved, their LP, and the settings that suit them."""
    models: list[Any] = [entry.bandit for entry in entries]
    batch = with_start(stacked(models), settings.initial, settings.arms)
    belief = None
    if (first := entries[0].believed) is not None:
        beliefs: list[Any] = [entry.believed for entry in entries]
        is_shared = all(believed is first for believed in beliefs)
        batch, belief = belief_of(batch, stacked([first] if is_shared else beliefs), settings)
    lp = relax(spec_of(batch))
    own = settings.suited_to(spec_of(batch)) if batch.length else settings
    return Solved.of(batch, lp, own, belief), lp, own


class _Prepared(NamedTuple):
    rows: list[int]
    trial: Trial
    settings: Settings


class PartRun:
    """One part on its way to its file. Making it solves the LPs and prepares the policies, on the host."""

    def __init__(self, job: Job, task: Task) -> None:
        self.part = task.part
        self._job = job
        by_span = [recipe() for recipe in task.recipes]
        entries = [entry for own in by_span for entry in own]
        self._header: dict[str, Any] = {"names": [entry.name for entry in entries]}
        spans = list(map(digests, by_span))
        self._header |= spans[0] if len(spans) == 1 else {"spans": spans}
        self._settings = dataclasses.replace(
            job.settings, arms=task.part.arms, learning=task.learning or None
        )
        self._places = {name: place for place, name in enumerate(task.part.policies)}
        self._status = np.empty((len(self._places), len(entries), len(task.part.arms)), object)
        self._bounds = np.full(self._status.shape[1:], np.nan)
        self._holds = np.zeros(len(entries), bool)
        self._prepared: list[_Prepared] = []
        streams = np.concatenate(list(map(_streams, task.part.spans, map(len, by_span))))
        for rows in self._alike(entries):
            own = None if job.common_noise else streams[rows]
            self._prepare(rows, [entries[row] for row in rows], own)

    def _alike(self, entries: list[Entry]) -> list[list[int]]:
        """Sort the instances into batches, and mark those that cannot run."""
        alike = defaultdict(list)
        for row, (_, model, believed) in enumerate(entries):
            if not isinstance(model, Model):
                self._status[:, row] = model
            elif (measure := model.objective.measure) != self._job.measure:
                self._status[:, row] = (
                    f"its reward is {measure}, and that of the sweep's first instance {self._job.measure}"
                )
            else:
                alike[_kind(model), _kind(believed)].append(row)
        return list(alike.values())

    def _prepare(self, rows: list[int], entries: list[Entry], streams: np.ndarray | None) -> None:
        try:
            solved, lp, settings = solved_batch(
                entries, dataclasses.replace(self._settings, streams=streams)
            )
        except InputError as error:
            self._status[:, rows] = str(error)
            return
        self._holds[rows] = assumption_by_type(spec_of(solved.model), lp.solution).all(-1)
        for variant in solved.variants:
            self._bounds[np.ix_(rows, variant.columns)] = variant.lp.value[:, None]
        policies = {name: self._job.policies[name] for name in self._places}
        for family in families(policies, self._job.grid_settings):
            try:
                trials = trials_of(solved, family, self._job.grid_settings, settings)
                self._prepared += [_Prepared(rows, trial, settings) for trial in trials]
            # An order or a start may name a state that these instances lack, for example.
            except InputError as error:
                self._mark(list(family), rows, error)

    def _mark(self, names: Sequence[str], rows: list[int], error: InputError) -> None:
        self._status[np.ix_([self._places[name] for name in names], rows)] = str(error)

    def run(self, progress: Progress | None = None) -> None:
        """Take the steps, on the device."""
        finished = []
        for done, prepared in enumerate(self._prepared):
            share = share_of_progress(progress, done, len(self._prepared))
            try:
                run_trials([prepared.trial], prepared.settings, share)
                finished.append(prepared)
            except InputError as error:
                self._mark(prepared.trial.names, prepared.rows, error)
        self._prepared = finished

    def _blank_arrays(self) -> dict[str, np.ndarray]:
        settings = self._settings
        shape = self._status.shape
        means = np.full((*shape, settings.replications, len(pilot(settings).batches)), np.nan)
        arrays = {"batch_means": means, "widening": np.zeros(shape)}
        if settings.precision or settings.episode:
            arrays["steps"] = np.zeros(shape, int)
        if settings.reduce_variance:
            arrays |= {"controls": means.copy(), "floor": np.full(shape, np.nan)}
        for number in range(len(settings.metrics.functions) if settings.metrics else 0):
            arrays[f"metric_{number}"] = means.copy()
        return arrays

    def data(self) -> PartData:
        """Work out the results, and return the header and the arrays of the part's file."""
        arrays = self._blank_arrays()
        for rows, trial, _ in self._prepared:
            for result in trial.results():
                place = self._places[result.policy]
                self._status[place, rows] = result.status
                for name, values in _arrays_of(result).items():
                    if name in arrays and values is not None:
                        arrays[name][place, rows] = values
        if not arrays["widening"].any():
            del arrays["widening"]
        bound = self._bounds[:, np.argmax(self.part.arms)]
        if (abs(self._bounds - bound[:, None]) > 0).any():
            arrays["bounds"] = np.broadcast_to(self._bounds, self._status.shape)
        statuses, codes = np.unique(self._status, return_inverse=True)
        arrays |= {"upper_bound": bound, "assumption_holds": self._holds}
        arrays["status"] = codes.reshape(self._status.shape)
        return self._header | {"statuses": statuses.tolist()}, arrays


def _arrays_of(result: Result) -> dict[str, np.ndarray | None]:
    arrays = {name: getattr(result, field) for name, field in EXTRAS.items()}
    arrays |= {f"metric_{k}": means for k, means in enumerate(result._measured.values())}
    return arrays | {"batch_means": result.batch_means}
