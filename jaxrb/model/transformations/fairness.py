"""`with_fairness`: let a fleet's plan care for what each group earns, and not only for the total."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxrb.model.additions import AIMS, Fairness, Grouping
from jaxrb.model.base import AnyModel, Model, has_types, with_additions
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.labels import type_labels
from jaxrb.model.validation import as_floats


def _grouping(fleet: Model, groups: Sequence[str] | str | None) -> Grouping:
    if isinstance(groups, str):
        known = {x.title.casefold(): x for x in fleet._notes.groupings}
        if groups.casefold() == (fleet._notes.group_column or "type").casefold():
            return _grouping(fleet, None)
        if not known:
            raise InputError(
                f"The model does not record each type's {groups!r}. Fit it with that among its features, "
                "or list a group for each type."
            )
        return known[known_name(groups.casefold(), known, "feature")]
    if groups is None:
        return Grouping.of(fleet._notes.group_column or "type", type_labels(fleet))
    if np.shape(groups) != (fleet.num_types,):
        raise InputError(f"groups must name a group for each of the {fleet.num_types:,} types.")
    return Grouping.of("group", map(str, groups))


def with_fairness(
    fleet: AnyModel,
    aim: str | None = None,
    groups: Sequence[str] | str | None = None,
    *,
    floors: float | Mapping[str, float] | None = None,
) -> AnyModel:
    """Plan a fleet for fair outcomes between its groups.

    A group's reward is the mean of its arms', measured as the bound is. The plan is found again whenever the
    model changes. Results still report real rewards, and the LP's `value` is the real reward of the fair
    plan, which a policy that is less fair may pass. "lp-index" and "id" follow the plan.

    Args:
        fleet: A `Fleet`, or a `Phased` model of fleets.
        aim: "maximin" raises the reward of the worst-off group, then that of the next, and so on. "nash"
            maximises the sum of each group's share times the logarithm of its reward, which must be
            positive. None maximises the total within the `floors`.
        groups: The group of each type, or "" for none; or the name of a feature that the fleet was fitted
            with. By default each type is a group. There may be up to 62.
        floors: The least reward of some groups by their labels, or one for every group.

    Returns:
        A model with the same arrays, in place of any earlier aim and floors.

    Raises:
        InputError: If the model is not a fleet, or the aim or a group is unknown.

    Examples:
        >>> fair = jaxrb.with_fairness(jaxrb.example("outreach"), "maximin")
        >>> print(jaxrb.analyze(fair).type_reward.round(2))
        [0.89 0.68 0.68]
    """
    if not isinstance(fleet, Model) or not has_types(fleet):
        raise InputError("Fairness is between the groups of a fleet. jaxrb fit --by makes one.")
    if aim is None and floors is None:
        raise InputError(f"with_fairness needs an aim, {' or '.join(AIMS)}, or else floors.")
    grouping = _grouping(fleet, groups)
    if not grouping.levels:
        raise InputError("groups puts no type in any group.")
    if not isinstance(floors, Mapping):
        floors = {} if floors is None else dict.fromkeys(grouping.levels, floors)
    rewards = as_floats("floors", list(floors.values()))
    if rewards.ndim != 1 or not np.isfinite(rewards).all():
        raise InputError("Each of the floors must be one finite number.")
    labels = [known_name(str(label), grouping.levels, "group") for label in floors]
    aim = aim and known_name(aim, AIMS, "aim")
    least = tuple(zip(labels, rewards.tolist(), strict=True))
    return with_additions(fleet, fairness=Fairness(aim, grouping, least))
