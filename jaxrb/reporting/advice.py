"""What to do: the recommended rule in the model's own labels, and what it is worth."""

from typing import Any, NamedTuple

import numpy as np

from jaxrb.analysis.baselines import Baselines, Estimate
from jaxrb.interface.pure import Guarded, prepare
from jaxrb.model.base import action_labels, is_scheduled, state_labels
from jaxrb.model.errors import OK
from jaxrb.model.fleet import Fleet, own_states, resource_labels, type_labels
from jaxrb.policies.priority import ByOrder
from jaxrb.policies.protocol import Policy, name_of
from jaxrb.reporting.findings import mixture
from jaxrb.reporting.sheets import Terms, counted, number, some
from jaxrb.simulation.result import Comparison

_MAX_ITEMS = 12


class Rule(NamedTuple):
    lead: str
    items: list[str]
    ordered: bool = False
    closing: str = ""


class Rung(NamedTuple):
    """One bar of the picture."""

    label: str
    estimate: Estimate
    is_recommended: bool = False


def budget_in_words(model: Any, arms: int) -> str:
    if is_scheduled(model):
        return "that step's budget"
    if isinstance(model, Fleet):
        names = (
            [f" of {name}" for name in model.resources]
            if model.resources
            else [f" of {name}" * (model.num_budgets > 1) for name in resource_labels(model)]
        )
        return "at most " + " and ".join(
            f"{number(limit * arms)}{name}"
            for limit, name in zip(model.budgets, names, strict=True)
        )
    pulls = round(float(model.alpha) * arms, 9)
    return (
        f"at most {int(pulls):,}"
        if model.budget == "at-most"
        else f"{int(pulls):,}"
        if pulls % 1 == 0
        else f"on average {number(pulls)}"
    )


def _by_order(model: Any, policy: Policy, arms: int) -> Rule:
    order = prepare(model, policy)
    order = order.params if isinstance(order, Guarded) else order
    labels, (rest, pull) = state_labels(model), action_labels(model)
    used = (order.worth_pulling | (model.budget == "exact")) & (model.rewards[:, 1] > -np.inf)
    listed = [f"“{labels[s]}”" for s in np.argsort(order.rank) if used[s]]
    if not listed:
        return Rule(f"Always choose “{rest}”: “{pull}” never pays in this model.", [])
    when = "At all times" if model.rates is not None else "Each step"
    never = [f"“{label}”" for label, use in zip(labels, used, strict=True) if not use]
    closing = (
        "Where the budget runs out within a state, draw lots."
        + f" Never choose it in {some(never)}." * bool(never)
    )
    items = listed[:_MAX_ITEMS] + [
        f"and so on: the table under Theory has all {len(labels):,} states"
    ] * (len(listed) > _MAX_ITEMS)
    return Rule(
        f"{when}, choose “{pull}” for {budget_in_words(model, arms)} of the {arms:,} arms, taking "
        "their states in this order:",
        items,
        True,
        closing,
    )


def _by_plan(model: Any, found: Any, name: str, arms: int) -> Rule:
    actions, states = action_labels(model), state_labels(model)
    policy = found.policy[0] if model.length else found.policy
    if isinstance(model, Fleet):
        places = [
            (f"“{states[s]}”" + f" ({type_labels(model)[t]})" * (model.num_types > 1), policy[t, s])
            for t, s in np.argwhere(own_states(model))
        ]
        lead = f"Each step, spend {budget_in_words(model, arms)} on the {arms:,} arms."
    else:
        mass = found.distribution[0] if model.length else found.stationary
        chances = np.where(
            mass > 0, policy, (found.lp_index[0] if model.length else found.lp_index) > 0
        )
        places = [
            (f"“{label}”", np.array([1 - chance, chance]))
            for label, chance in zip(states, chances, strict=True)
        ]
        lead = f"Each step, choose “{actions[1]}” for {budget_in_words(model, arms)} of the {arms:,} arms."
    acted = [
        f"{place}: {mixture(chances, [f'“{action}”' for action in actions])}"
        for place, chances in places
        if chances[0] < 1 - 1e-6
    ]
    items = acted[:_MAX_ITEMS] + [f"and {len(acted) - _MAX_ITEMS:,} more"] * (
        len(acted) > _MAX_ITEMS
    )
    closing = f"Other arms get “{actions[0]}”. " * (len(acted) < len(places))
    closing += (
        f"The policy {name} fits this plan to each step's states and budget"
        + ", and changes it as the steps pass" * bool(model.length)
    )
    return Rule(
        f"{lead} {'At the first step' if model.length else 'On average'}, the plan is:",
        items,
        False,
        closing + ", so take the list from the command below.",
    )


def rule(model: Any, found: Any, policy: Policy, arms: int) -> Rule:
    if isinstance(policy.for_model(model), ByOrder):
        return _by_order(model, policy, arms)
    if name_of(policy) == "random":
        return Rule(
            f"Spend the budget, {budget_in_words(model, arms)}, on arms drawn by lot: nothing else "
            "did better.",
            [],
        )
    return _by_plan(model, found, name_of(policy), arms)


def ladder(comparison: Comparison, recommended: str, column: int, against: Baselines) -> list[Rung]:
    def measured(name: str) -> Estimate:
        return Estimate(comparison[name].reward[column], comparison[name].reward_ci95[column])

    rungs = [Rung("Doing nothing", against.nothing)] if against.nothing else []
    if "random" in comparison and comparison["random"].status[column] == OK:
        rungs.append(Rung("Choosing at random", measured("random")))
    bound = Estimate(comparison[recommended].bounds[column], 0.0)
    return [
        *rungs,
        Rung("This rule", measured(recommended), True),
        Rung("The bound: no rule does better", bound),
    ]


def worth(model: Any, rungs: list[Rung], against: Baselines, arms: int, measure: str) -> list[str]:
    *others, (_, own, _), (_, bound, _) = rungs
    terms = Terms.of(bound.value)
    span = measure.replace("per arm and", "a").replace("per arm, ", "")
    text = (
        f"This rule {terms.verb} {number(terms.sign * own.value)} {measure}, or "
        f"{number(terms.sign * own.value * arms)} {span} for all {counted(arms, 'arm')}."
    )
    for label, (value, _), _ in others:
        better = "more" if terms.sign * (own.value - value) >= 0 else "less"
        text += (
            f" That is {number(abs(own.value - value) * arms, 3)} {better} than {label.lower()}."
        )
    left = (bound.value - own.value) * arms
    sentences = [
        text
        + (
            f" No rule could improve on it by more than {number(left, 3)}."
            if left > own.ci95 * arms
            else " It is within sampling error of the bound."
        )
    ]
    units = (
        [f"unit of {name}" for name in resource_labels(model)]
        if isinstance(model, Fleet)
        else [f"“{action_labels(model)[1]}”"]
    )
    for unit, more in zip(units, against.one_more, strict=True):
        if more is None:
            continue
        when = "at all times" if model.rates is not None else "every step"
        if abs(more.value) <= more.ci95:
            sentences.append(
                f"One more {unit} {when} would make no clear difference ({number(more.value, 2)} ± "
                f"{number(more.ci95, 2)} {span})."
            )
        else:
            change = ("add", "lose") if terms.sign > 0 else ("save", "cost")
            sentences.append(
                f"One more {unit} {when} would {change[int(more.value < 0)]} "
                f"{number(abs(more.value), 3)} ± {number(more.ci95, 2)} {span}, over all the arms."
            )
            if more.value < 0 and model.budget == "exact":
                sentences[-1] += (
                    " The budget is exact; if it need not all be used, give --budget at-most."
                )
    return sentences
