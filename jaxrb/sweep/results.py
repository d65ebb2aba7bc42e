"""Read a sweep's results back from its folder."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.files.storage import PathLike
from jaxrb.model.errors import InputError, warn
from jaxrb.model.objective import AVERAGE
from jaxrb.policies.tuned import Setting
from jaxrb.results.comparison import Comparison
from jaxrb.results.design import Design
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.sweep.folder import Folder
from jaxrb.sweep.layout import Part
from jaxrb.sweep.part import EXTRAS

NOT_RUN = "not run yet"


class Sweep(Comparison):
    """A `Comparison` over the I instances of a sweep.

    Attributes:
        names: Each instance's file name or own name, or "" if it has none.
        upper_bound: Each instance's LP value.
        assumption_holds: Whether each instance meets Assumption 1, in every type. It is False with
            a horizon or a discount.
        factors: The values of each factor of the grid of models, if there is one. The instances are in
            order of their cells, with the last factor varying fastest, and then of their draws.
        failures: The causes of the parts that failed on an executor, in the call that returned this.
        manifest: The settings of the sweep's first run, and the versions of the libraries.

    Examples:
        >>> sweep = jaxrb.run_sweep(jaxrb.RandomFamily(4, states=3), "runs", ["lp-index"], 100, 500)
        >>> sweep["lp-index"].ratio.shape
        (4, 1)
    """

    def __init__(
        self,
        results: list[Result],
        names: Shaped[np.ndarray, " I"],
        assumption_holds: Bool[np.ndarray, " I"],
        manifest: dict[str, Any],
        _design: Design | None = None,
    ) -> None:
        super().__init__(results)
        self.names = names
        self.assumption_holds = assumption_holds
        self.manifest = manifest
        self.failures: list[str] = []
        self.upper_bound: Float[np.ndarray, " I"] = results[0].upper_bound
        self._design = _design or self._design
        self.factors = self._design.factors

    def _instance_columns(self, instances: Int[np.ndarray, " rows"]) -> dict[str, np.ndarray]:
        columns = {"instance": instances, "name": self.names[instances]}
        if self.factors:
            columns |= self._design.columns(instances) | {"draw": self._design.draws[instances]}
        return columns

    def _by_instance(self) -> dict[str, np.ndarray]:
        found = {"instance": np.arange(len(self.names)), "assumption_holds": self.assumption_holds}
        return found | ({"name": self.names} if any(self.names) else {})

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        for columns in super()._columns():
            instance = columns["instance"]
            yield columns | {
                "upper_bound": columns.get("upper_bound", self.upper_bound[instance]),
                "assumption_holds": self.assumption_holds[instance],
                "draw": self._design.draws[instance],
            }


class _Gathered:
    """The arrays of one policy over all the instances, which fill up as the parts are read."""

    def __init__(self, name: str, folder: Folder, count: int) -> None:
        stored = folder.manifest["settings"]
        self._name = name
        self._record = folder.layout.policies[name]
        self._metrics = stored.get("metrics", [])
        self._measure = stored.get("measure", AVERAGE)
        self._settings = Settings(
            folder.layout.arms,
            stored["steps"],
            stored["replications"],
            stored["burn_in"],
            stored["seed"],
            reduce_variance=stored.get("reduce_variance"),
            precision=stored.get("precision"),
            episode=stored.get("episode"),
            cycle=stored.get("cycle"),
            learning=self._record["learning"],
        )
        shape = (count, len(self._settings.arms))
        self.status = np.empty(shape, object)
        self.status[:] = NOT_RUN
        self._arrays = {"steps": np.full(shape, self._settings.steps)}
        batches = (self._settings.replications, len(self._settings.batches))
        for key in ["batch_means", *(f"metric_{k}" for k in range(len(self._metrics)))]:
            self._arrays[key] = np.full((*shape, *batches), np.nan)

    def add(self, cases: tuple[np.ndarray, ...], arrays: dict[str, np.ndarray]) -> None:
        for key, values in arrays.items():
            if key not in self._arrays:
                blank = 0.0 if key == "widening" else np.nan
                self._arrays[key] = np.full((*self.status.shape, *values.shape[2:]), blank)
            self._arrays[key][cases] = values

    def result(
        self, bound: Float[np.ndarray, " I"], bounds: Float[np.ndarray, "I A"] | None
    ) -> Result:
        settings = self._settings
        setting = self._record.get("setting")
        return Result(
            self._name,
            settings.arms,
            bound,
            self.status,
            self._arrays["batch_means"],
            _batch_lengths=None if settings.precision else settings.batch_lengths,
            _bounds=bounds,
            measure=self._measure,
            _measured={name: self._arrays[f"metric_{k}"] for k, name in enumerate(self._metrics)},
            _setting=setting and Setting(*setting),
            **{field: self._arrays.get(key) for key, field in EXTRAS.items()},  # type: ignore[arg-type]
        )


def _design_of(folder: Folder) -> tuple[Design, dict[str, int]]:
    """Return the places of the instances in the grid, and the number of each cell's first instance."""
    layout = folder.layout
    cells = layout.cells_in_order()
    counts = [layout.cells[key]["count"] for _, key in cells]
    if layout.count is None:
        counts = [max((part.spans[-1].numbers.stop for part in folder.known_parts()), default=0)]
    if not sum(counts):
        raise InputError(f"{folder.path} holds no results yet.")
    firsts = np.cumsum([0, *counts[:-1]])
    numbers = np.repeat(np.arange(len(cells)), counts)
    levels = np.array([levels for levels, _ in cells], int).reshape(len(cells), -1)
    design = Design(
        layout.factors, levels[numbers], numbers, np.arange(len(numbers)) - firsts[numbers]
    )
    return design, {key: first for (_, key), first in zip(cells, firsts.tolist(), strict=True)}


def _bounds_of(
    found: Float[np.ndarray, "I A"], arms: list[int]
) -> tuple[Float[np.ndarray, " I"], Float[np.ndarray, "I A"] | None]:
    """Return the bound at the largest N that has been run, and all the bounds if they vary with N."""
    bound = found[np.arange(len(found)), np.where(np.isnan(found), 0, arms).argmax(1)]
    bounds = np.where(np.isnan(found), bound[:, None], found)
    return bound, bounds if (abs(bounds - bound[:, None]) > 0).any() else None


def read_sweep(folder: Folder, failures: Mapping[Part, str]) -> Sweep:
    """Gather a sweep's parts. Those that are missing are marked, with the causes of any `failures`."""
    layout = folder.layout
    design, firsts = _design_of(folder)
    count = len(design.draws)
    gathered = {name: _Gathered(name, folder, count) for name in layout.policies}
    names = np.full(count, "", object)
    bounds = np.full((count, len(layout.arms)), np.nan)
    holds = np.zeros(count, bool)
    causes = {(part.block, part.number): cause for part, cause in failures.items()}
    for part in folder.known_parts():
        rows = np.concatenate([firsts[cell] + np.array(numbers) for cell, numbers in part.spans])
        columns = np.flatnonzero(np.isin(layout.arms, part.arms))
        own = [part.arms.index(layout.arms[k]) for k in columns]
        if (data := folder.read_part(part)) is None:
            for name in part.policies:
                cause = causes.get((part.block, part.number), NOT_RUN)
                gathered[name].status[np.ix_(rows, columns)] = cause
            continue
        header, arrays = data
        rows = rows[: len(header["names"])]
        cases = np.ix_(rows, columns)
        names[rows] = header["names"]
        holds[rows] = arrays.pop("assumption_holds")
        bounds[cases] = arrays.pop("upper_bound")[:, None]
        if "bounds" in arrays:
            bounds[cases] = arrays.pop("bounds")[0][:, own]
        statuses = np.array(header["statuses"], object)[arrays.pop("status")]
        for place, name in enumerate(part.policies):
            gathered[name].status[cases] = statuses[place][:, own]
            gathered[name].add(cases, {key: x[place][:, own] for key, x in arrays.items()})
    bound_and_bounds = _bounds_of(bounds, layout.arms)
    results = [own.result(*bound_and_bounds) for own in gathered.values()]
    sweep = Sweep(results, names, holds, folder.manifest, design)
    sweep.failures = list(failures.values())
    return sweep


def is_unfinished(sweep: Sweep) -> bool:
    is_counted = sweep.manifest["count"] is not None
    return not is_counted or any((result.status == NOT_RUN).any() for result in sweep.values())


def warn_if_unfinished(sweep: Sweep, folder: Path) -> None:
    if is_unfinished(sweep):
        warn(
            f"The sweep in {folder} is unfinished or has damaged parts. To complete it, run it again "
            "with all its instances, policies and sizes, and with extend=True if it has grown."
        )


def load_sweep(folder: PathLike) -> Sweep:
    """Read the results of a sweep, finished or not.

    Args:
        folder: The sweep's folder.

    Returns:
        The results. Instances that have not run yet are marked in `status`, with a warning.

    Raises:
        InputError: If the folder holds no sweep, or no results yet.

    Examples:
        >>> done = jaxrb.run_sweep(jaxrb.RandomFamily(4, states=3), "runs", ["lp-index"], 100, 500)
        >>> jaxrb.load_sweep("runs").rows() == done.rows()
        True
    """
    sweep = read_sweep(Folder.read(Path(folder)), {})
    warn_if_unfinished(sweep, Path(folder))
    return sweep
