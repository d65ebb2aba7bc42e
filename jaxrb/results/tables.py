"""Lay out the results of a study by its factors: as a table of means, or as labelled arrays."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.files.results.rows import column_of, optional
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.grid import Label, text_of
from jaxrb.policies.tuned import Setting
from jaxrb.results.design import Design
from jaxrb.results.result import Result, paired_blocks
from jaxrb.results.summary import Sample, mean_and_half_width

_VARIABLES = ("reward", "reward_ci95", "ratio", "ratio_ci95", "gap", "status")
_MAX_DATASET_ENTRIES = 10**8


def setting_of(result: Result) -> Setting:
    return result._setting or Setting(result.policy, {})


def setting_factors(results: Sequence[Result]) -> dict[str, list[Label]]:
    """Return the labels of the policies' settings, by factor."""
    found: dict[str, dict[str, Label]] = {}
    for result in results:
        for name, label in setting_of(result).labels.items():
            found.setdefault(name, {}).setdefault(text_of(label), label)
    return {name: list(labels.values()) for name, labels in found.items()}


def _at(array: np.ndarray, result: Result, column: int) -> np.ndarray:
    """Take the entries of one N from an array of a result, with all the instances on one axis."""
    return array.reshape(-1, *array.shape[result.status.ndim - 1 :])[:, column]


def _sample(
    result: Result,
    column: int,
    values: Float[np.ndarray, "*B A"],
    blocks: Float[np.ndarray, "*B A R K"],
    widening: Float[np.ndarray, "*B A"],
) -> Sample:
    values, blocks, widening = (_at(x, result, column) for x in (values, blocks, widening))
    return Sample(values, blocks.reshape(len(values), -1), widening)


def _widening(result: Result) -> Float[np.ndarray, "*B A"]:
    return np.zeros(result.status.shape) if result._widening is None else result._widening


def samples_of(result: Result, rival: Result | None = None) -> Iterator[dict[str, Sample]]:
    """Yield, for each N, the quantities that a summary can average."""
    blocks = result._estimate[0]
    widening = _widening(result)
    metrics = result.metrics
    if rival is not None:
        lead = (result.reward - rival.reward, paired_blocks(result, rival))
        lead_widening = np.hypot(widening, _widening(rival)) * (result is not rival)
    for column in range(len(result.arms)):
        bound = _at(result.bounds, result, column)
        reward = _sample(result, column, result.reward, blocks, widening)
        gap = Sample(bound - reward.values, bound[:, None] - reward.blocks, reward.widening)
        found = {"ratio": reward.over(np.where(bound > 0, bound, np.nan))}
        if rival is not None:
            size = np.where(bound == 0, np.nan, abs(bound))
            found["lead"] = _sample(result, column, *lead, lead_widening).over(size)
        if (result.bounds < 0).any():
            found["excess"] = gap.over(np.where(bound < 0, -bound, np.nan))
        found |= {"reward": reward, "gap": gap}
        for name, means in metrics.items():
            found[name] = _sample(result, column, means, result._measured[name], 0 * widening)
        yield found


def summary_columns(
    results: Sequence[Result], design: Design, by: Sequence[str], rival: Result | None
) -> dict[str, np.ndarray]:
    """Return the columns of `Comparison.summary`."""
    settings = setting_factors(results)
    for name in by:
        known_name(name, [*design.factors, *settings, "policy", "arms"], "factor")
    groups = design.groups([name for name in dict.fromkeys(by) if name in design.factors])
    labels = design.columns(np.array([group[0] for group in groups]))
    rows: list[dict[str, Any]] = []
    for result in results:
        setting = setting_of(result)
        case = {"policy": setting.policy} | dict.fromkeys(settings, np.nan) | setting.labels
        for arms, samples in zip(result.arms, samples_of(result, rival), strict=True):
            for number, group in enumerate(groups):
                row = case | {"arms": arms}
                row |= {name: labels[name].item(number) for name in by if name in labels}
                row["instances"] = int(np.isfinite(samples["reward"].values[group]).sum())
                for name, sample in samples.items():
                    mean, width = mean_and_half_width(sample, group, design.cells, design.draws)
                    row |= {name: mean, f"{name}_ci95": width}
                rows.append(row)
    return {name: column_of([row.get(name, np.nan) for row in rows]) for name in rows[0]}


def _coordinate(labels: Sequence[Label]) -> np.ndarray:
    """Return a dimension's labels in a type that netCDF can store. Mixed ones become texts."""
    column = column_of(labels)
    return np.array(list(map(text_of, labels))) if column.dtype == object else column


def _blank(shape: Sequence[int], like: np.ndarray) -> np.ndarray:
    return np.full(shape, "", object) if like.dtype == object else np.full(shape, np.nan)


def as_dataset(
    results: Sequence[Result], design: Design, by_instance: dict[str, np.ndarray]
) -> Any:
    """Return the `Dataset` of `Comparison.to_xarray`."""
    xarray = optional("xarray", "to_xarray")
    settings = setting_factors(results)
    policies = list(dict.fromkeys(setting_of(result).policy for result in results))
    first = results[0]
    of_instances: dict[str, Any] = design.factors | {"draw": list(range(design.draws.max() + 1))}
    labels: dict[str, Any] = (
        of_instances | settings | {"policy": policies, "arms": list(first.arms)}
    )
    shape = [len(values) for values in labels.values()]
    if np.prod(shape, dtype=float) > _MAX_DATASET_ENTRIES:
        raise InputError(
            f"The arrays would have the shape {tuple(shape)}, and the limit is "
            f"{_MAX_DATASET_ENTRIES:,} entries. Use to_frame, which holds only what was run."
        )
    places = (*design.levels.T, design.draws)
    positions = {name: list(map(text_of, values)) for name, values in settings.items()}
    arrays: dict[str, np.ndarray] = {}
    for result in results:
        setting = setting_of(result)
        at: list[Any] = [slice(None)] * len(settings)
        for name, label in setting.labels.items():
            position = positions[name].index(text_of(label))
            at[list(settings).index(name)] = slice(position, position + 1)
        policy = policies.index(setting.policy)
        own = {name: getattr(result, name) for name in _VARIABLES} | result.metrics
        own["upper_bound"] = result.bounds
        if (result.bounds < 0).any():
            own["excess"] = result.excess
        for name, values in own.items():
            if name not in arrays:
                arrays[name] = _blank(shape, values)
            broadcast = values.reshape(-1, *[1] * len(settings), 1, len(first.arms))
            arrays[name][*places, *at, policy : policy + 1] = broadcast
    variables = {name: (list(labels), array) for name, array in arrays.items()}
    for name, values in by_instance.items():
        array = _blank(shape[: len(of_instances)], values)
        array[places] = values
        if array.size == len(
            values
        ):  # Nothing is missing, so whole numbers and truth values stay so.
            array = array.astype(values.dtype)
        variables[name] = (list(of_instances), array)
    coordinates = {name: _coordinate(values) for name, values in labels.items()}
    return xarray.Dataset(variables, coordinates, {"measure": first.measure})
