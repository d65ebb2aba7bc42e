"""Read a sweep's results back from its folder."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.files.storage import PathLike
from jaxrb.model.errors import InputError, warn
from jaxrb.model.objective import AVERAGE
from jaxrb.results.result import Comparison, Result
from jaxrb.results.settings import Settings
from jaxrb.sweep.folder import parts_begun, read_manifest, read_part
from jaxrb.sweep.part import EXTRAS

NOT_RUN = "not run yet"


class Sweep(Comparison):
    """A `Comparison` over the I instances of a sweep.

    Attributes:
        names: Each instance's file name or own name, or "" if it has none.
        upper_bound: Each instance's LP value.
        assumption_holds: Whether each instance meets Assumption 1, in every type. It is False with
            a horizon or a discount.
        manifest: The sweep's settings, and the versions of the libraries.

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
    ) -> None:
        super().__init__(results)
        self.names = names
        self.assumption_holds = assumption_holds
        self.manifest = manifest
        self.upper_bound: Float[np.ndarray, " I"] = results[0].upper_bound

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        for columns in super()._columns():
            instance = columns["instance"]
            yield (
                {"instance": instance, "name": self.names[instance]}
                | columns
                | {
                    "upper_bound": columns.get("upper_bound", self.upper_bound[instance]),
                    "assumption_holds": self.assumption_holds[instance],
                }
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
    folder = Path(folder)
    manifest = read_manifest(folder)
    stored = manifest["settings"]
    size = manifest["part_size"]
    settings = Settings(
        *(stored[name] for name in ("arms", "steps", "replications", "burn_in", "seed")),
        **{
            name: stored.get(name)
            for name in ("reduce_variance", "precision", "episode", "learning")
        },
    )
    count = manifest["count"] or size * parts_begun(folder)
    if not count:
        raise InputError(f"{folder} holds no results yet.")

    shape = (len(stored["policies"]), count, len(settings.arms))
    means = np.full((*shape, settings.replications, len(settings.batches)), np.nan)
    status = np.empty(shape, object)
    names = np.full(count, "", object)
    status[:] = NOT_RUN
    bound = np.full(count, np.nan)
    holds = np.zeros(count, bool)
    missing = 0
    extras = {"steps": np.full(shape, settings.steps)}
    for number in range(math.ceil(count / size)):
        if (part := read_part(folder, number, manifest)) is None:
            missing += 1
            continue
        header, arrays = part
        rows = slice(number * size, number * size + len(header["names"]))
        names[rows] = header["names"]
        for name in EXTRAS.keys() & arrays.keys():
            blank = np.full(
                (*shape, *arrays[name].shape[3:]), 0.0 if name == "widening" else np.nan
            )
            extras.setdefault(EXTRAS[name], blank)[:, rows] = arrays[name]
        bound[rows] = arrays["upper_bound"]
        holds[rows] = arrays["assumption_holds"]
        means[:, rows] = arrays["batch_means"]
        status[:, rows] = np.array(header["statuses"], object)[arrays["status"]]
    if missing or manifest["count"] is None:
        message = f"The sweep in {folder} is unfinished or has damaged parts. Run it again to complete it."
        warn(message)
    if "_bounds" in extras:  # Only the parts in which the bounds vary with N keep them.
        extras["_bounds"] = np.where(np.isnan(extras["_bounds"]), bound[:, None], extras["_bounds"])
    lengths = None if settings.precision else settings.batch_lengths
    results = [
        Result(
            name,
            settings.arms,
            bound,
            status[p],
            means[p],
            {},
            lengths,
            measure=stored.get("measure", AVERAGE),
            **{k: x[p] for k, x in extras.items()},
        )
        for p, name in enumerate(stored["policies"])
    ]
    return Sweep(results, names, holds, manifest)
