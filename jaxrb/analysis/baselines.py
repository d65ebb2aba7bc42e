"""What a policy's reward should be set against: doing nothing, and having one more unit of a budget."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxrb.interface.simulating import compare
from jaxrb.model.base import budget_field
from jaxrb.model.errors import OK, InputError, JaxrbWarning
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.priority import Priority
from jaxrb.results.result import Comparison, Result


class Estimate(NamedTuple):
    value: float
    ci95: float


class Baselines(NamedTuple):
    """At one N. None where it cannot be run.

    Attributes:
        nothing: the reward for each arm when only the pulls that the model forces are made.
        one_more: for each budget, what one more unit at every step adds over all the arms.
    """

    nothing: Estimate | None
    one_more: list[Estimate | None]


def baselines(model: Any, policy: Any, arms: int, **settings: Any) -> Baselines:
    """`settings` are those of `compare`, so that every run has the same random numbers."""

    def run(changes: dict[str, Any], policy: Any, name: str) -> Result | None:
        try:
            with warnings.catch_warnings(action="ignore", category=JaxrbWarning):
                result = compare(model.replace(**changes), {name: policy}, arms, **settings)[name]
        except InputError:  # such as a budget beyond the arms
            return None
        return result if result.status[0] == OK else None

    if isinstance(model, Fleet):
        idle = run({"budgets": 0 * model.budgets}, "random", "nothing")
    else:
        idle = run({"budget": "at-most"}, Priority([]), "nothing")
    amounts, name = form_of(model).budgets, budget_field(model)
    richer = [{name: amounts + unit.squeeze() / arms} for unit in np.eye(model.num_budgets)]
    now, one_more = run({}, policy, "now"), []
    for changes in richer:
        more = run(changes, policy, "more")
        gain = Comparison([more, now]).difference("more", "now") if more and now else None
        one_more.append(gain and Estimate(arms * gain.reward[0], arms * gain.reward_ci95[0]))
    return Baselines(Estimate(idle.reward[0], idle.reward_ci95[0]) if idle else None, one_more)
