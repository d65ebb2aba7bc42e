"""The stored format of simulation results."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrb.files import storage
from jaxrb.model.errors import InputError
from jaxrb.model.objective import AVERAGE

VERSION = 4
_ARRAYS = ("upper_bound", "batch_means", "steps", "_controls", "_floor", "_bounds")
_BY_TYPE = ("arms", "reward", "spending")


def write(path: storage.PathLike, results: Sequence[Any]) -> None:
    described: list[dict[str, Any]] = []
    arrays: dict[str, Any] = {}
    for number, result in enumerate(results):
        statuses, codes = np.unique(result.status, return_inverse=True)
        described.append(
            {
                "policy": result.policy,
                "arms": result.arms,
                "batch_lengths": result._batch_lengths,
                "statuses": statuses.tolist(),
                "traces": list(result.trace),
            }
        )
        own = {name.lstrip("_"): getattr(result, name) for name in _ARRAYS}
        if result.measure != AVERAGE:
            described[-1]["measure"] = result.measure
        if result.by_type is not None:
            described[-1] |= {"types": result.by_type.types, "resources": result.by_type.resources}
            own |= {f"type_{name}": getattr(result.by_type, name) for name in _BY_TYPE}
        if result._setting is not None:
            described[-1]["setting"] = [result._setting.policy, result._setting.labels]
        if result._measured:
            described[-1]["metrics"] = list(result._measured)
            own |= {f"metric_{k}": means for k, means in enumerate(result._measured.values())}
        own |= {"widening": result._widening}
        own |= {"status": codes.reshape(result.status.shape)}
        own |= {f"trace_{k}": values for k, values in enumerate(result.trace.values())}
        arrays |= {f"{number}_{name}": array for name, array in own.items() if array is not None}
    if 8 * sum(array.size for array in arrays.values()) > storage.MAX_UNPACKED_BYTES:
        raise InputError(f"{path} would be too large to load again. Save fewer results or traces.")
    newer = any(r.measure != AVERAGE or r.by_type or r._bounds is not None for r in results)
    version = 2 if newer else 1
    if any(r._widening is not None for r in results):
        version = 3
    if any(r._setting or r._measured for r in results):
        version = 4
    storage.write_record(path, "results", version, {"results": described}, arrays)


def read(
    path: storage.PathLike,
    make: Callable[..., Any],
    by_type: Callable[..., Any],
    setting: Callable[..., Any],
) -> list[Any]:
    """Read results. The functions are the classes `Result`, `ByType` and `Setting`, of higher layers."""
    results = []
    with storage.open_record(path, "results", VERSION) as (header, arrays):
        for number, described in enumerate(header["results"]):
            means = arrays[f"{number}_batch_means"]
            codes = arrays[f"{number}_status"]
            lengths = described["batch_lengths"]
            if (
                means.shape[:-2] != codes.shape
                or not np.isin(codes, range(len(described["statuses"]))).all()
            ):
                raise InputError("it is damaged: its arrays do not fit together.")
            results.append(
                make(
                    described["policy"],
                    tuple(described["arms"]),
                    arrays[f"{number}_upper_bound"][()],
                    np.array(described["statuses"], object)[codes],
                    means,
                    {
                        name: arrays[f"{number}_trace_{k}"]
                        for k, name in enumerate(described["traces"])
                    },
                    lengths and tuple(lengths),
                    *(arrays.get(f"{number}_{name.lstrip('_')}") for name in _ARRAYS[2:]),
                    described.get("measure", AVERAGE),
                    by_type(
                        tuple(described["types"]),
                        tuple(described["resources"]),
                        *(arrays[f"{number}_type_{name}"] for name in _BY_TYPE),
                    )
                    if "types" in described
                    else None,
                    arrays.get(f"{number}_widening"),
                    {
                        name: arrays[f"{number}_metric_{k}"]
                        for k, name in enumerate(described.get("metrics", ()))
                    },
                    setting(*described["setting"]) if "setting" in described else None,
                )
            )
    return results
