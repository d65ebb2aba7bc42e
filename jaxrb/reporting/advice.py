"""Describe the recommended policy in the model's own labels, and say what it is worth."""

from typing import NamedTuple

import numpy as np

from jaxrb.analysis.baselines import Baselines, Estimate
from jaxrb.analysis.phases import PhasedAnalysis
from jaxrb.interface.pure import GuardedParams, prepare
from jaxrb.model.base import Model, spec_of
from jaxrb.model.budgets import TOTAL
from jaxrb.model.errors import OK
from jaxrb.model.evidence import doubt_in_words, lacks_evidence, row_in_words, row_labels
from jaxrb.model.labels import action_labels, resource_labels, state_labels, type_labels
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.identical import Order
from jaxrb.policies.by_row import ByRow
from jaxrb.policies.indices import LPIndex, Ranked
from jaxrb.policies.look_ahead import LookAhead
from jaxrb.policies.priority import Priority
from jaxrb.policies.protocol import Policy, name_of
from jaxrb.policies.random import Random
from jaxrb.reporting import phases
from jaxrb.reporting.findings import mixture
from jaxrb.reporting.formatting import RewardTerms, counted, number, some
from jaxrb.reporting.rules import rules_in_words
from jaxrb.reporting.words import KINDS_IN_WORDS
from jaxrb.results.comparison import Comparison
from jaxrb.solvers.answers.solution import Solution

_MAX_ITEMS = 12


class Rule(NamedTuple):
    """A policy in words: an opening sentence, a list, and a closing sentence."""

    lead: str
    items: list[str]
    ordered: bool = False
    closing: str = ""


class Benchmark(NamedTuple):
    """One bar of the picture that sets the policy against doing nothing, chance and the bound."""

    label: str
    estimate: Estimate
    is_recommended: bool = False


def _what_is_spent(spec: Spec, k: int) -> str:
    """Return the words that follow the amount of a fleet's budget."""
    if (group := spec.budgets.groups[k]) is not None:
        return f" for {group}"
    if not spec.resources and spec.num_budgets == 1:
        return ""
    label = resource_labels(spec)[k]
    return " pulls" if label == "pulls" else f" of {label}"


def budget_in_words(model: Model, arms: int, phase: int = 0) -> str:
    spec = spec_of(model).stage(phase)
    budgets = spec.budgets
    if budgets.is_scheduled:
        return "that step's budget"
    if not budgets.counts_pulls:
        return " and ".join(
            f"{'its share of ' if kind == TOTAL else ''}{KINDS_IN_WORDS[kind]} "
            f"{number(budgets.amounts[0, k] * arms)}{_what_is_spent(spec, k)}"
            for k, kind in enumerate(budgets.kinds)
        )
    pulls = round(float(spec.alpha) * arms, 9)
    if not budgets.all_exact:
        return f"at most {int(pulls):,}"
    return f"{int(pulls):,}" if pulls % 1 == 0 else f"on average {number(pulls)}"


def _is_a_fixed_order(model: Model, policy: Policy) -> bool:
    form = policy.for_model(model)
    return isinstance(form, Priority | Ranked) and form.traits.memoryless


def _order(model: Model, policy: Policy) -> Order:
    order = prepare(model, policy)
    order = order.params if isinstance(order, GuardedParams) else order
    return order.rows if isinstance(order, ByRow) else order


def _by_order(model: Model, policy: Policy, arms: int) -> Rule:
    """Describe a policy that takes the states in a fixed order."""
    spec = spec_of(model)
    order = _order(model, policy)
    labels = state_labels(model)
    rest, pull = action_labels(model)
    used = (order.worth_pulling | (spec.budgets.all_exact)) & (spec.rewards[:, 1] > -np.inf)
    listed = [f"“{labels[s]}”" for s in np.argsort(order.rank) if used[s]]
    if not listed:
        return Rule(f"Always choose “{rest}”: “{pull}” never pays in this model.", [])
    when = model.objective.throughout.capitalize()
    never = [f"“{label}”" for label, use in zip(labels, used, strict=True) if not use]
    closing = "Where the budget runs out within a state, draw lots." + (
        f" Never choose it in {some(never)}." if never else ""
    )
    items = listed[:_MAX_ITEMS] + (
        [f"and so on: the table under Theory has all {len(labels):,} states"]
        if len(listed) > _MAX_ITEMS
        else []
    )
    return Rule(
        f"{when}, choose “{pull}” for {budget_in_words(model, arms)} of the {arms:,} arms, taking "
        "their states in this order:",
        items,
        True,
        closing,
    )


def _by_state(fleet: Model, mass: np.ndarray, policy: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Average the plan over a fleet's types, for each state that some arms are in."""
    return [
        (f"“{label}”", (mass * policy)[:, s].sum(0) / mass[:, s].sum())
        for s, label in enumerate(state_labels(fleet))
        if mass[:, s].any()
    ]


def _where_free(spec: Spec, mass: np.ndarray, policy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Average a plan over the counters at which the rules leave a choice, for each of the user's states."""
    assert spec.counters is not None
    has_a_choice = spec.allowed.reshape(policy.shape).sum(-1, keepdims=True) > 1
    # A state that no arm is in takes the plan of a newcomer there.
    weights = (
        mass * has_a_choice
        + 1e-30 * spec.counters.of_newcomers(np.ones(spec.plain_shape))[..., None]
    )
    totals = spec.counters.summed(weights, -2)
    return spec.counters.summed(mass, -2), spec.counters.summed(weights * policy, -2) / totals


def _by_plan(model: Model, first: Solution, name: str, arms: int) -> Rule:
    """Describe any other policy by what the LP does at its `first` step."""
    spec = spec_of(model)
    actions = action_labels(model)
    states = state_labels(model)
    best = np.arange(model.num_actions) == first.reduced_costs.argmin(-1)[..., None]
    plan = np.where(first.mass.any(-1, keepdims=True), first.policy, best)
    plan, gains = (x.reshape(spec.cell_shape) for x in (plan, first.gains))
    # Where the LP is indifferent it may spend a spare budget on nothing, which no policy here does.
    policy = np.where((gains > 0) | spec.budgets.has_floor.any(), plan, 0)
    policy[..., 0] = 1 - policy[..., 1:].sum(-1)
    mass = first.mass.reshape(policy.shape).sum(-1, keepdims=True)
    if spec.counters is not None:
        mass, policy = _where_free(spec, mass, policy)
    if spec.has_types:
        places = [
            (
                f"“{states[s]}”" + (f" ({type_labels(model)[t]})" if model.num_types > 1 else ""),
                policy[t, s],
            )
            for t, s in np.argwhere(spec.is_real[:, : model.num_states])
        ]
        lead = f"Each step, spend {budget_in_words(model, arms)} on the {arms:,} arms."
        if model.num_types > _MAX_ITEMS:
            places = _by_state(model, mass, policy)
            lead += " Within a state, it goes to those who gain most."
    else:
        places = [(f"“{label}”", chances) for label, chances in zip(states, policy, strict=True)]
        lead = f"Each step, choose “{actions[1]}” for {budget_in_words(model, arms)} of the {arms:,} arms."
    acted = [
        f"{place}: {mixture(chances, [f'“{action}”' for action in actions])}"
        for place, chances in places
        if chances[0] < 1 - 1e-6
    ]
    items = acted[:_MAX_ITEMS] + (
        [f"and {len(acted) - _MAX_ITEMS:,} more"] if len(acted) > _MAX_ITEMS else []
    )
    closing = f"Other arms get “{actions[0]}”. " if len(acted) < len(places) else ""
    if model.rules:
        closing += (
            f"The rules come first ({rules_in_words(model.rules)}), and this is for the rest. "
        )
    closing += f"The policy {name} fits this plan to each step's states and budget" + (
        ", and changes it as the steps pass" if model.length else ""
    )
    return Rule(
        f"{lead} {'At the first step' if model.length else 'On average'}, the plan is:",
        items,
        False,
        closing + ", so take the list from the command below.",
    )


def by_phases(model: Model, found: PhasedAnalysis, policy: Policy, arms: int) -> Rule:
    """Describe a policy by what the LP does in each phase."""
    if isinstance(policy, Random):
        return Rule("Spend each phase's budget on arms drawn by lot: nothing else did better.", [])
    budgets = [budget_in_words(model, arms, phase) for phase in range(len(found.phase_share))]
    return Rule(
        f"The rule for the {arms:,} arms changes with the phase. On average, these shares of each state's "
        "arms get an action:",
        phases.plan_in_words(model, found, budgets),
        False,
        f"The policy {name_of(policy)} fits this plan to each step's states, and to the phases that are "
        "coming, so take the list from the command below.",
    )


def harm(model: Model, first: Solution, policy: Policy) -> list[str]:
    """Say where the recommended policy may take an action that is worth less than resting.

    The solution is that of the first step or, with phases, of a typical step of each.
    """
    spec = spec_of(model)
    gains = first.gains.reshape(*spec.phase_axis, *spec.cell_shape)
    exact = spec.budgets.all_exact
    is_harmful = (gains < 0) & (gains > -np.inf)
    if not exact and _is_a_fixed_order(model, policy):
        is_harmful &= _order(model, policy).worth_pulling[..., None]
    elif spec.budgets.has_floor.any() and not exact:
        is_harmful &= first.mass.reshape(gains.shape) > 0
    elif not exact and isinstance(policy, LPIndex | LookAhead):
        return []
    rows = [
        row_in_words(row_labels(spec, row)) for row in map(tuple, np.argwhere(is_harmful).tolist())
    ]
    if not rows:
        return []
    advice = "If pulls may go unused, give --budget at-most." if exact else "lp-index never does."
    advice = "A floor demands that." if spec.budgets.has_floor.any() and not exact else advice
    who = "The budget is exact, so this rule" if exact else "This rule"
    return [f"{who} may choose {some(rows, most=5)}, which does more harm than good. {advice}"]


def rule(model: Model, first: Solution, policy: Policy, arms: int) -> Rule:
    """Describe what a policy does with this model and number of arms."""
    if _is_a_fixed_order(model, policy) and not model.rules:
        return _by_order(model, policy, arms)
    if isinstance(policy, Random):
        return Rule(
            f"Spend the budget, {budget_in_words(model, arms)}, on arms drawn by lot: nothing else "
            "did better.",
            [],
        )
    return _by_plan(model, first, name_of(policy), arms)


def benchmarks_of(
    comparison: Comparison, recommended: str, column: int, against: Baselines
) -> list[Benchmark]:
    """List the rewards to compare with, at position `column` of the numbers of arms."""

    def measured(name: str) -> Estimate:
        return Estimate(comparison[name].reward[column], comparison[name].reward_ci95[column])

    benchmarks = [Benchmark("Doing nothing", against.nothing)] if against.nothing else []
    if "random" in comparison and comparison["random"].status[column] == OK:
        benchmarks.append(Benchmark("Choosing at random", measured("random")))
    if against.without_phases:
        benchmarks.append(Benchmark("Ignoring the phases", against.without_phases))
    bound = Estimate(comparison[recommended].bounds[column], 0.0)
    return [
        *benchmarks,
        Benchmark("This rule", measured(recommended), True),
        Benchmark("The bound for this model", bound),
    ]


def what_it_is_worth(
    model: Model, benchmarks: list[Benchmark], against: Baselines, arms: int, measure: str
) -> list[str]:
    """Say what the policy earns against the benchmarks, and what one more unit of each budget would add."""
    spec = spec_of(model)
    *others, (_, own, _), (_, bound, _) = benchmarks
    terms = RewardTerms.of(bound.value)
    span = model.objective.for_all_arms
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
    if doubt_in_words(model) or lacks_evidence(model):
        text += " With so little data behind the model, a better rule may well exist."
    elif left > own.ci95 * arms:
        rivals = "rule that is as fair" if model.fairness else "rule"
        text += f" No {rivals} could improve on it by more than {number(left, 3)}."
    elif np.isfinite(bound.value):
        text += " It is within sampling error of the bound."
    sentences = [text]
    units = (
        ["pull" if name == "pulls" else f"unit of {name}" for name in resource_labels(model)]
        if spec.has_types
        else [f"“{action_labels(model)[1]}”"]
    )
    for unit, more, is_total in zip(units, against.one_more, spec.budgets.is_total, strict=True):
        if more is None:
            continue
        when = "for the whole horizon" if is_total else model.objective.throughout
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
            if more.value < 0 and spec.budgets.all_exact:
                sentences[-1] += (
                    " The budget is exact; if it need not all be used, give --budget at-most."
                )
    if len(sentences) > 1:
        sentences.append(
            f"That is simulated with your {counted(arms, 'arm')}, and is the figure to go by. The "
            "diagnosis gives the LP's price, which is the same thing for very many arms. The two "
            "can differ because the arms, by chance, need more than the budget on some steps and "
            "less on others."
        )
    return sentences
