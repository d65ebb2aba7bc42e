"""Give a model to an arm that was not in the history, from its features or from the pooled rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrb.control.ledger import Id
from jaxrb.model.additions import Grouping
from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, fields_of, has_types, spec_without_rules, with_arrays
from jaxrb.model.errors import InputError, warn
from jaxrb.model.fields import FIELD_BY_NAME, Role
from jaxrb.model.labels import type_labels
from jaxrb.model.notes import Feature, design_of, predicted
from jaxrb.model.spec import Spec
from jaxrb.model.transformations.floors import feature_with, floored_groups


def _values(feature: Feature, given: object, rows: list[int], count: int) -> np.ndarray:
    """Return the newcomers' values of a feature, and warn of those that cannot be used."""
    try:
        values = np.asarray(given, str if feature.levels else float)
    except (TypeError, ValueError):
        raise InputError(f"The feature {feature.title!r} must be a number for each arm.") from None
    if values.shape != (count,):
        raise InputError(
            f"There are {count:,} ids, but the feature {feature.title!r} has shape {values.shape}."
        )
    values = values[rows]
    if feature.levels:
        spelt = {level.casefold(): level for level in feature.levels}
        values = np.array([spelt.get(value.casefold(), "") for value in values.tolist()])
    if unusable := int((values == "" if feature.levels else np.isnan(values)).sum()):
        warn(
            f"The feature {feature.title!r} is blank or unknown for {unusable:,} of the "
            "newcomers, which count as average in it."
        )
    if not feature.levels and (far := int((abs(feature.encoded(values)) > 5).sum())):
        warn(
            f"The feature {feature.title!r} is far outside the history's range for {far:,} of the newcomers."
        )
    return values


def _costs(spec: Spec, features: tuple[Feature, ...], values: dict[str, np.ndarray]) -> np.ndarray:
    """Return the newcomers' costs, which count towards the floors of their own groups."""
    usual = spec.stages.by_type(spec.budgets.costs)[..., :1, :, :, :]
    if not (groups := floored_groups(spec)):
        return usual
    feature = feature_with(features, groups)
    levels = values[feature.title] if feature else np.array([""])
    counts_towards = np.c_[np.ones(len(levels)), levels[:, None] == np.array(groups)]
    return usual[..., :1] * counts_towards[:, None, None]


def _in_each_phase(model: Model, moves: np.ndarray, rewards: np.ndarray) -> dict[str, np.ndarray]:
    """Change the newcomers' moves and rewards in each phase as that phase changes the other arms' mean."""
    if model.phase_names:
        of_phases = model.transitions.mean(1, keepdims=True)
        tilted = (moves + 1e-12) * of_phases / np.maximum(of_phases.mean(0), 1e-300)
        moves = tilted / tilted.sum(-1, keepdims=True)
        rewards = rewards + model.rewards.mean(1, keepdims=True) - model.rewards.mean((0, 1))
    return {"transitions": moves, "rewards": rewards}


def _with_groups_of_newcomers(
    groups: Grouping, values: dict[str, np.ndarray], count: int
) -> Grouping:
    """Put each newcomer in the group that its feature of the same title names, if there is one."""
    named = values.get(groups.title, np.full(count, "")).tolist()
    labels = [label if label in groups.levels else "" for label in named]
    return Grouping.of(groups.title, [*groups.labels, *labels])


def with_newcomers(model: Model, ids: list[Id], features: Mapping[str, Any] | None) -> Model:
    """Add a type for each id that a fleet which was fitted by id does not have."""
    regression = model._notes.regression
    known = set(type_labels(model))
    rows = [k for k, name in enumerate(ids) if str(name) not in known]
    if regression is None or not has_types(model) or not rows:
        return model
    given = dict(features or {})
    if missing := [feature.title for feature in regression.features if feature.title not in given]:
        raise InputError(
            f"The id {ids[rows[0]]!r} is not in the history, so its model needs the feature {missing[0]!r}."
        )
    values = {x.title: _values(x, given[x.title], rows, len(ids)) for x in regression.features}
    moves = predicted(regression.coefficients, design_of(regression.features, values, len(rows)))
    source = "their features" if regression.features else "all the other arms"
    warn(
        f"{len(rows):,} of the ids are not in the history, such as {ids[rows[0]]!r}. Their models "
        f"come from {source}."
    )

    spec = spec_without_rules(model)

    def longer(array: HostOrDevice, new: Numbers, axis: int) -> HostOrDevice:
        shape = (*array.shape[:axis], len(rows), *array.shape[axis + 1 :])
        return np.concatenate([array, np.broadcast_to(new, shape)], axis)

    known_of_newcomers = _in_each_phase(model, moves, regression.rewards)
    known_of_newcomers["costs"] = _costs(spec, regression.features, values)
    changes: dict[str, Any] = {
        "weights": None,
        "types": [*type_labels(model), *(str(ids[k]) for k in rows)],
    }
    for name, array in fields_of(model, Role.ARRAY).items():
        axes = FIELD_BY_NAME[name].axes
        # Of any other array by type, such as the start, a newcomer gets the mean.
        if array is not None and "TS" in axes:
            new = known_of_newcomers[name] if name in known_of_newcomers else array.mean(0)
            changes[name] = longer(array, new, len(spec.phase_axis) * axes.startswith("P"))
    if model.fairness is not None:
        groups = _with_groups_of_newcomers(model.fairness.groups, values, len(rows))
        changes["fairness"] = model.fairness._replace(groups=groups)
    extended = model.replace(**changes)
    seen = None if model._moves_seen is None else longer(model._moves_seen, 0, len(spec.phase_axis))
    return with_arrays(extended, _moves_seen=seen, _notes=model._notes)
