"""Say who gets what, by each of the features and groups that a fleet has."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.model.additions import MAX_GROUPS, Grouping
from jaxrb.model.base import Model, spec_without_rules
from jaxrb.model.transformations.floors import groups_of_types
from jaxrb.reporting.formatting import RewardTerms, TextTable, number
from jaxrb.results.result import ByType

_NOTABLE = 0.05  # A group's share of the budget is pointed out if it is this far from its share of the arms.


class Shares(NamedTuple):
    """A table by one feature, and a sentence on its most uneven group, which may be empty."""

    table: TextTable
    text: str


def groupings_of(fleet: Model) -> list[Grouping]:
    """List the distinct ways in which the user has grouped a fleet's types."""
    found = [x for x in fleet._notes.groupings if len(x.codes) == fleet.num_types]
    found += [fleet.fairness.groups] if fleet.fairness else []
    own = groups_of_types(spec_without_rules(fleet))
    if len(set(own)) <= MAX_GROUPS:
        found.append(Grouping.of(fleet._notes.group_column or "group", own))
    distinct: dict[str, Grouping] = {}
    for grouping in found:
        distinct.setdefault(grouping.codes, grouping)
    return [x for x in distinct.values() if len(set(x.codes)) > 1]


def shares_by(grouping: Grouping, by_type: ByType, column: int) -> Shares:
    """Compare each group's share of the first budget with its share of the arms, at one N."""
    labels = [*grouping.levels, "all the others"]

    def summed(each: Float[np.ndarray, " T"]) -> Float[np.ndarray, " G"]:
        totals = by_type.arms[column] * np.nan_to_num(each)
        return np.bincount(grouping.numbers % len(labels), totals, len(labels))

    arms = summed(np.ones(len(grouping.codes)))
    spent = summed(by_type.spending[column, :, 0])
    reward = summed(by_type.reward[column]) / np.maximum(arms, 1)
    of_arms = arms / arms.sum()
    of_budget = spent / (spent.sum() or 1)
    terms = RewardTerms.of(reward[arms > 0].min(), reward[arms > 0].max())
    budget = (
        "the pulls" if by_type.resources[0] in ("the budget", "pulls") else by_type.resources[0]
    )
    rows = [
        [labels[g], f"{of_arms[g]:.0%}", f"{of_budget[g]:.0%}", number(terms.sign * reward[g])]
        for g in np.flatnonzero(arms)
    ]
    header = [grouping.title, "share of the arms", f"share of {budget}", terms.noun]
    most = int((of_budget - of_arms).argmax())
    text = (
        f"By {grouping.title}, {labels[most]!r} has {of_arms[most]:.0%} of the arms and gets "
        f"{of_budget[most]:.0%} of {budget}."
    )
    is_notable = of_budget[most] - of_arms[most] >= _NOTABLE
    return Shares(TextTable(header, rows, (grouping.title,)), text if is_notable else "")


def who_gets_what(fleet: Model, by_type: ByType | None, column: int) -> list[Shares]:
    return [] if by_type is None else [shares_by(x, by_type, column) for x in groupings_of(fleet)]
