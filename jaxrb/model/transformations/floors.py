"""`with_floors`: promise each group of a fleet a least share of the pulls."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from jaxrb.model.base import Model, budget_kinds, on_host
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.fleet import FLOOR, Fleet, floor_mask, resource_labels, type_labels
from jaxrb.model.limits import MAX_BUDGETS
from jaxrb.model.notes import Feature
from jaxrb.model.validation import as_floats


def _with_budgets(fleet: Fleet, kept: Bool[np.ndarray, " K"]) -> Fleet:
    """Keep only the marked budgets of a fleet."""
    if kept.all():
        return fleet
    resources = fleet.resources and np.array(fleet.resources)[kept].tolist()
    return fleet.replace(
        costs=fleet.costs[..., kept],
        budgets=fleet.budgets[..., kept],
        budget=np.array(budget_kinds(fleet))[kept].tolist(),
        resources=resources,
    )


def without_floors(fleet: Fleet) -> Fleet:
    """Drop a fleet's at-least budgets, unless it has no others."""
    kept = np.array(budget_kinds(fleet)) != "at-least"
    return _with_budgets(fleet, kept) if kept.any() else fleet


def _members_of_floors(fleet: Fleet) -> Bool[np.ndarray, "T floors"]:
    """Mark the types whose spending counts toward each floor."""
    costs = fleet.costs[..., floor_mask(fleet)]
    return costs.sum((*range(len(fleet.batch_shape)), -3, -2)) > 0


def floored_groups(fleet: Fleet) -> list[str]:
    """Name the group of each floor. A renamed floor for a single type is named after that type."""
    labels = np.array(resource_labels(fleet))[floor_mask(fleet)].tolist()
    groups = []
    for label, is_member in zip(labels, _members_of_floors(fleet).T, strict=True):
        if not label.startswith(FLOOR) and is_member.sum() == 1:
            label = type_labels(fleet)[is_member.argmax()]
        groups.append(label.removeprefix(FLOOR))
    return groups


def feature_with(features: Sequence[Feature], groups: Collection[str]) -> Feature | None:
    """Return the first feature that has all these groups among its levels, whatever their case."""
    wanted = {group.casefold() for group in groups}
    having = (x for x in features if wanted and wanted <= {k.casefold() for k in x.levels})
    return next(having, None)


def groups_of_types(fleet: Fleet) -> Sequence[str]:
    """Return each type's group, or "" for none. Each type is a group unless the floors say otherwise."""
    types, earlier = type_labels(fleet), floored_groups(fleet)
    if set(earlier) <= set(types):
        return types
    return [earlier[row.argmax()] if row.any() else "" for row in _members_of_floors(fleet)]


def _known_group(label: str, names: list[str], fleet: Fleet) -> str:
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
    fleet: Model, floors: float | Mapping[str, float], groups: Sequence[str] | None = None
) -> Fleet:
    """Give each group of arms at least a share of the fleet's first budget, at every step.

    Each floor becomes an at-least budget, named as in "floor for north", which counts what the group's
    arms spend of the first budget. The floors replace any earlier ones, and keep their shares when the
    other budgets are changed.

    Args:
        fleet: A `Fleet`.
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
    if not isinstance(fleet := on_host(fleet, "with_floors"), Fleet):
        raise InputError(
            "Floors are for the groups of a fleet, and these arms are identical. jaxrb fit --by "
            "makes a fleet."
        )
    of_type = np.array(groups_of_types(fleet) if groups is None else groups, str)
    fleet = _with_budgets(fleet, ~floor_mask(fleet))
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
    return fleet.replace(
        costs=np.concatenate([fleet.costs, fleet.costs[..., :1] * is_member], -1),
        budgets=np.concatenate([fleet.budgets, fleet.budgets[..., :1] * shares], -1),
        budget=[*budget_kinds(fleet), *["at-least"] * len(labels)],
        resources=[*own, *(FLOOR + label for label in labels)],
    )
