"""Simulate what a policy should be compared with: doing nothing, and one more unit of each budget."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrb.interface.simulating import compare
from jaxrb.model.base import Model, budget_field, budget_sides
from jaxrb.model.errors import OK, InputError, JaxrbWarning
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.priority import Priority
from jaxrb.results.result import Comparison, Result


class Estimate(NamedTuple):
    """A mean, and the half-width of its 95% interval."""

    value: float
    ci95: float


class Baselines(NamedTuple):
    """The comparisons at one N. Each is None if it cannot be run.

    Attributes:
        nothing: The reward per arm if only the pulls that the model forces are made.
        one_more: For each budget, what one more unit at every step adds to the reward of all the arms.
    """

    nothing: Estimate | None
    one_more: list[Estimate | None]


def baselines(model: Model, policy: Any, arms: int, **settings: Any) -> Baselines:
    """Run the comparisons, with the `settings` of `compare`, so that all share their random numbers."""

    def run(changes: dict[str, Any], policy: Any, name: str) -> Result | None:
        try:
            with warnings.catch_warnings(action="ignore", category=JaxrbWarning):
                result = compare(model.replace(**changes), {name: policy}, arms, **settings)[name]
        except InputError:  # The larger budget may exceed the number of arms, for example.
            return None
        return result if result.status[0] == OK else None

    if isinstance(model, Fleet):
        idle = run(
            {"budgets": 0 * model.budgets, "budget": ["at-most"] * model.num_budgets},
            "random",
            "nothing",
        )
    else:
        idle = run({"budget": "at-most"}, Priority([]), "nothing")
    amounts, name = form_of(model).budgets, budget_field(model)
    richer = [{name: amounts + unit.squeeze() / arms} for unit in np.eye(model.num_budgets)]
    now, one_more = run({}, policy, "now"), []
    for changes, has_ceiling in zip(richer, budget_sides(model)[0], strict=True):
        more = run(changes, policy, "more") if has_ceiling else None
        gain = Comparison([more, now]).difference("more", "now") if more and now else None
        one_more.append(gain and Estimate(arms * gain.reward[0], arms * gain.reward_ci95[0]))
    return Baselines(Estimate(idle.reward[0], idle.reward_ci95[0]) if idle else None, one_more)
