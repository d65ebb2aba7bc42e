"""Choose some of the types of a single fleet, as a sample that stands for very many members."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.additions import Grouping
from jaxrb.model.base import AnyModel, fields_of, spec_without_rules, with_arrays
from jaxrb.model.fields import FIELD_BY_NAME, Role
from jaxrb.model.labels import type_labels
from jaxrb.model.spec import Spec
from jaxrb.model.validation import frozen

_STEPS_AT_REST = 20


def of_types(
    fleet: Any, types: Int[np.ndarray, " kept"], weights: Float[np.ndarray, " kept"] | None = None
) -> Any:
    """Return the fleet of some types, which may repeat. By default their shares are equal."""
    phase_axes = int(bool(fleet.phase_names))
    arrays = {}
    for name, array in fields_of(fleet, Role.ARRAY).items():
        axes = FIELD_BY_NAME[name].axes
        if array is not None and "T" in axes:
            arrays[name] = frozen(array.take(types, phase_axes if axes.startswith("P") else 0))
    arrays["weights"] = frozen(np.full(len(types), 1 / len(types)) if weights is None else weights)

    def kept(grouping: Grouping) -> Grouping:
        return grouping._replace(codes="".join(map(grouping.codes.__getitem__, types.tolist())))

    groupings = (kept(x) for x in fleet._notes.groupings if len(x.codes) == fleet.num_types)
    turnover = fleet.turnover and fleet.turnover._make(
        rows if len(rows) == 1 else tuple(map(rows.__getitem__, types)) for rows in fleet.turnover
    )
    is_lacking = ~spec_without_rules(fleet).is_real[types]
    return with_arrays(
        fleet,
        **arrays,
        types=tuple(np.array(type_labels(fleet), object)[types]),
        padding=tuple(map(tuple, np.argwhere(is_lacking).tolist())),
        turnover=turnover,
        fairness=fleet.fairness and fleet.fairness._replace(groups=kept(fleet.fairness.groups)),
        _moves_seen=None
        if fleet._moves_seen is None
        else fleet._moves_seen.take(types, phase_axes),
        _notes=dataclasses.replace(fleet._notes, groupings=tuple(groupings)),
    )


def _reward_at_rest(spec: Spec) -> Float[np.ndarray, " T"]:
    """Return what each type earns over some steps without a pull."""
    values = np.zeros(spec.num_places)
    for _ in range(_STEPS_AT_REST):
        values = (spec.finite_rewards + spec.kernel.expected(values))[:, 0]
    return (spec.start * spec.by_type(values)).sum(-1)


def representatives(fleet: AnyModel, count: int) -> AnyModel:
    """Draw a systematic sample of about so many types, from the worst-off to the best-off.

    Each group that has a floor is sampled by itself, and keeps its share of the arms.
    """
    spec = spec_without_rules(fleet).averaged()
    order = np.argsort(_reward_at_rest(spec), kind="stable")
    has_floor = spec.by_type(spec.budgets.costs)[..., spec.budgets.is_group_floor].any((1, 2))
    strata = has_floor @ 2 ** np.arange(has_floor.shape[1])
    weights = np.zeros(spec.num_types)
    for stratum in np.unique(strata[spec.weights > 0]):
        members = order[strata[order] == stratum]
        running = spec.weights[members].cumsum()
        wanted = max(round(count * running[-1]), 2)
        marks = (np.arange(wanted) + 0.5) / wanted * running[-1]
        np.add.at(weights, members[np.searchsorted(running, marks)], running[-1] / wanted)
    types = order[weights[order] > 0]
    return of_types(fleet, types, weights[types] / weights.sum())


def sampling_error(weights: Float[np.ndarray, " T"], by_type: Float[np.ndarray, " T"]) -> float:
    """Return the 95% half-width of a mean over `representatives`, from the differences between neighbours."""
    return 1.96 * float(np.sqrt((weights[1:] * weights[:-1]) @ np.diff(by_type) ** 2 / 2))
