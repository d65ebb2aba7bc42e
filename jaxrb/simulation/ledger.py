"""Where one policy's tiles put what they measure. Axes: instance, arm count, replication."""

import math
import threading
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.errors import OK, InputError
from jaxrb.model.form import Form
from jaxrb.simulation.control_variate import Control
from jaxrb.simulation.result import Result
from jaxrb.simulation.settings import Settings

MAX_TRACE_BYTES = 2**31


class Ledger:
    def __init__(self, form: Form, settings: Settings, control: Control | None) -> None:
        self.settings, self.control = settings, control
        self.rewards = np.where(form.rewards == -np.inf, 0, form.rewards)
        self.shape = (len(self.rewards), len(settings.arms), settings.replications)
        self.status = np.full(self.shape[:2], OK, object)
        self.steps = np.full(self.shape[:2], settings.steps)
        self.means = np.full((*self.shape, len(settings.batches)), np.nan)
        self.controls = None if control is None else self.means.copy()
        self.traces: dict[str, np.ndarray] = {}
        self._lock = threading.Lock()

    def reserve_traces(self, shapes: dict[str, tuple[int, ...]]) -> None:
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
        low, high = (-(-step // self.settings.trace_every) for step in (begin, end))
        for name, values in records.items():
            self.traces[name][*runs.T, low:high] = values[:, : high - low]

    def pay(
        self, runs: Int[np.ndarray, "T 3"], batch: int, visits: Int[np.ndarray, "T C A"]
    ) -> None:
        def mean(worth: Float[np.ndarray, "B C A"]) -> Float[np.ndarray, " T"]:
            earned = visits * np.where(visits > 0, worth[runs[:, 0]], 0)
            return earned.reshape(len(runs), -1).sum(1) / visits.sum((1, 2))

        self.means[*runs.T, batch] = mean(self.rewards)
        if self.control is not None and self.controls is not None:
            self.controls[*runs.T, batch] = mean(self.control.values)

    def result(
        self, name: str, bound: Float[np.ndarray, " B"], batch_shape: tuple[int, ...]
    ) -> Result:
        def shaped(array: np.ndarray) -> Any:
            return array.reshape((*batch_shape, *array.shape[1:]))[()]

        settings = self.settings
        for array in (self.means, *self.traces.values()):
            array[self.status != OK] = np.nan
        trace = {name: shaped(array) for name, array in self.traces.items()}
        if trace:
            trace["step"] = np.arange(0, settings.steps, settings.trace_every)
        controls = floor = None
        if self.control is not None and self.controls is not None:
            controls = shaped(self.controls)
            floor = shaped(self.control.floor(settings.arms, self.steps * settings.replications))
        return Result(
            name,
            settings.arms,
            shaped(bound),
            shaped(self.status),
            shaped(self.means),
            trace,
            None if settings.precision else settings.batch_lengths,
            shaped(self.steps),
            controls,
            floor,
        )
