"""`with_floors`: promise each group of a fleet a least share of the pulls."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrb.model.base import AnyModel, Model, fields_of, has_types, on_host, spec_without_rules
from jaxrb.model.budgets import AT_LEAST
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.fleet import FLOOR
from jaxrb.model.labels import resource_labels, type_labels
from jaxrb.model.limits import MAX_BUDGETS
from jaxrb.model.notes import Feature
from jaxrb.model.spec import Spec
from jaxrb.model.validation import as_floats


def _without_floors(fleet: Any) -> Any:
    budgets = spec_without_rules(fleet).budgets
    kept = ~budgets.is_group_floor
    if kept.all():
        return fleet
    return fleet.replace(
        costs=fleet.costs[..., kept],
        budgets=fleet.budgets[..., kept],
        budget=np.array(budgets.kinds)[kept].tolist(),
        resources=fleet.resources and np.array(fleet.resources)[kept].tolist(),
    )


def floored_groups(spec: Spec) -> list[str]:
    """Name the group of each floor."""
    return [group for group in spec.budgets.groups if group is not None]


def feature_with(features: Sequence[Feature], groups: Collection[str]) -> Feature | None:
    """Return the first feature that has all these groups among its levels, whatever their case."""
    wanted = {group.casefold() for group in groups}
    having = (x for x in features if wanted and wanted <= {k.casefold() for k in x.levels})
    return next(having, None)


def groups_of_types(spec: Spec) -> Sequence[str]:
    """Return each type's group, or "" for none. Each type is a group unless the floors say otherwise."""
    types = type_labels(spec)
    groups = floored_groups(spec)
    if set(groups) <= set(types):
        return types
    costs = spec.stages.by_type(spec.budgets.costs)[..., spec.budgets.is_group_floor]
    is_member = costs.any((*range(costs.ndim - 4), -3, -2))
    return [groups[row.argmax()] if row.any() else "" for row in is_member]


def _usual_groups(fleet: Model, floors: object) -> Sequence[str]:
    """Return the types' groups by a fitted feature whose levels the floors name, or else as they stand."""
    own = groups_of_types(spec_without_rules(fleet))
    named = {str(label).casefold() for label in floors} if isinstance(floors, Mapping) else set()
    if named <= set(map(str.casefold, own)):
        return own
    having = (x for x in fleet._notes.groupings if named <= set(map(str.casefold, x.levels)))
    return next((x.labels for x in having if len(x.codes) == fleet.num_types), own)


def _known_group(label: str, names: list[str], fleet: Model) -> str:
    spelt = {name.casefold(): name for name in names} | dict(zip(names, names, strict=True))
    if (known := spelt.get(label, spelt.get(label.casefold()))) is not None:
        return known
    regression = fleet._notes.regression
    if regression and (feature := feature_with(regression.features, [label])):
        raise InputError(
            f"The model does not record each arm's {feature.title!r}, so give the floor for "
            f"{label!r} to jaxrb fit. Later commands can then change its share."
        )
    return known_name(label, names, "group")


def with_floors(
    fleet: AnyModel, floors: float | Mapping[str, float], groups: Sequence[str] | None = None
) -> AnyModel:
    """Give each group of arms at least a share of the fleet's first budget, at every step.

    Each floor becomes an at-least budget, named as in "floor for north", which counts what the group's
    arms spend of the first budget. The floors replace any earlier ones, and keep their shares when the
    other budgets are changed.

    Args:
        fleet: A `Fleet`, or a `Phased` model of fleets.
        floors: Each group's least share by its label, or one share for every group.
        groups: The group of each type, or "" for none. By default these are the groups of any
            earlier floors, or else each type is a group.

    Returns:
        The fleet with a budget more for each floor.

    Raises:
        InputError: If the model is not a fleet, a group is unknown, or the shares sum to more than 1.

    Examples:
        >>> fair = jaxrb.with_floors(jaxrb.example("outreach"), {"steady": 0.25})
        >>> fair.resources[-1], fair.budget[-1], fair.budgets
        ('floor for steady', 'at-least', array([0.12, 0.03, 0.03]))
    """
    if not has_types(fleet := on_host(fleet, "with_floors")):
        raise InputError(
            "Floors are for the groups of a fleet, and these arms are identical. jaxrb fit --by "
            "makes a fleet."
        )
    of_type = np.array(_usual_groups(fleet, floors) if groups is None else groups, str)
    fleet = _without_floors(fleet)
    if of_type.shape != (fleet.num_types,):
        raise InputError(f"groups must name a group for each of the {fleet.num_types:,} types.")
    names = list(filter(None, dict.fromkeys(of_type.tolist())))
    given = floors if isinstance(floors, Mapping) else dict.fromkeys(names, floors)
    if len(given) + fleet.num_budgets > MAX_BUDGETS:
        raise InputError(
            f"{len(given):,} floors would pass the limit of {MAX_BUDGETS} budgets. Name fewer groups."
        )
    labels = [_known_group(str(label), names, fleet) for label in given]
    shares = as_floats("floors", list(given.values()))
    if shares.ndim != 1 or not (shares >= 0).all() or shares.sum() > 1 + 1e-9:
        raise InputError(
            f"The floors must be shares of the budget that sum to at most 1, not {shares.tolist()!s:.200}."
        )
    is_member = (of_type[:, None] == np.array(labels, str))[:, None, None]
    own = resource_labels(fleet) if fleet.resources or fleet.num_budgets > 1 else ("pulls",)
    costs, budgets = (fields_of(fleet)[name] for name in ("costs", "budgets"))
    return fleet.replace(
        costs=np.concatenate([costs, costs[..., :1] * is_member], -1),
        budgets=np.concatenate([budgets, budgets[..., :1] * shares], -1),
        budget=[*spec_without_rules(fleet).budgets.kinds, *[AT_LEAST] * len(labels)],
        floor_groups=[*[None] * fleet.num_budgets, *labels],
        resources=[*own, *(FLOOR + label for label in labels)],
    )
