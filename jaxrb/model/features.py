"""The features by which a policy or a function says which models it serves."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrb.model.errors import InputError, known_name
from jaxrb.model.sparse import NEEDS_DENSE
from jaxrb.model.spec import Spec


class Condition(NamedTuple):
    """A test of a model, and the words that follow "needs" when a model is refused for it."""

    holds: Callable[[Spec], bool]
    need: str


# These are the ways in which a model can depart from identical arms with a long-run average.
FEATURES = {
    "fleet": Condition(lambda spec: spec.has_types, "identical arms, and this is a fleet"),
    "horizon": Condition(
        lambda spec: spec.objective.horizon is not None,
        "the long-run average reward, and the model has a horizon",
    ),
    "discount": Condition(
        lambda spec: spec.objective.discount is not None,
        "the long-run average reward, and the model has a discount",
    ),
    "rates": Condition(
        lambda spec: spec.objective.is_continuous, "discrete time, and the model has rates"
    ),
    "sparse": Condition(lambda spec: spec.kernel.is_sparse, NEEDS_DENSE.removeprefix("needs ")),
    "phases": Condition(
        lambda spec: spec.schedule is not None,
        "a model that never changes, and this one has phases",
    ),
    "total": Condition(
        lambda spec: bool(spec.budgets.is_total.any()),
        "a budget for each step, and this model has one for the whole horizon",
    ),
    "fairness": Condition(
        lambda spec: spec.fairness is not None,
        "a model that aims at the total reward, and this one aims at fairness",
    ),
}
# These are what code may further ask of a model whose features it serves.
NEEDS = {
    "two actions": Condition(lambda spec: spec.num_actions == 2, "two actions"),
    "one budget": Condition(lambda spec: spec.num_budgets == 1, "one budget"),
    "no forced spending": Condition(
        lambda spec: not spec.forces_spending, "at-most budgets and no forced action"
    ),
}


def features(spec: Spec) -> list[str]:
    """List how a model departs from identical arms with a long-run average in discrete time."""
    return [name for name, feature in FEATURES.items() if feature.holds(spec)]


def unmet_need(spec: Spec, served: Sequence[str], needs: Sequence[str] = ()) -> str | None:
    """Say in words why a model does not suit code that has these `needs` and serves these features."""
    for name in features(spec):
        if name == "horizon" and name not in served and "discount" in served:
            return "needs an endless run, and the model has a horizon"
        if name not in served:
            return f"needs {FEATURES[name].need}"
    conditions = [NEEDS[known_name(name, NEEDS, "need")] for name in needs]
    if all(condition.holds(spec) for condition in conditions):
        return None
    return "needs " + " and ".join(condition.need for condition in conditions)


def require(spec: Spec, caller: str, *served: str) -> None:
    """Refuse a model that has any feature but the `served` ones."""
    if reason := unmet_need(spec, served):
        raise InputError(f"{caller} {reason}.")
