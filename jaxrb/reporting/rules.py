"""Put a model's rules in words: what they are, what they cost, and where one decided an arm's action."""

import functools
import math
from typing import NamedTuple

from jaxrb.control.situation import Step
from jaxrb.model.additions import Fairness, Rules
from jaxrb.model.base import Model, spec_of, with_additions
from jaxrb.model.counters import Counter, is_too_early
from jaxrb.model.errors import OK
from jaxrb.reporting.formatting import counted, number
from jaxrb.solvers.lp import relax


def rule_in_words(name: str, value: float) -> str:
    """Describe one of the rules of `with_rules`."""
    if name == "switching_cost":
        return f"a switching cost of {number(value, 3)}"
    if name == "max_pulls":
        return f"a cap of {counted(int(value), 'pull')}"
    kind = "cooldown" if name == "cooldown" else "longest wait"
    return f"a {kind} of {counted(int(value), 'step')}"


def rules_in_words(rules: Rules) -> str:
    return " and ".join(rule_in_words(name, value) for name, value in rules.given.items())


def aim_in_words(fairness: Fairness) -> str:
    aims = {"maximin": ["the worst-off group"], "nash": ["the groups' Nash welfare"], None: []}
    floors = ["floors on the groups' rewards"] if fairness.floors else []
    return " and ".join(aims[fairness.aim] + floors)


def cost_of_rules(model: Model, bound: float, arms: int) -> list[str]:
    """Say by how much the LP's value would rise without each rule, and without all of them."""
    assert model.rules is not None
    if math.isnan(bound):
        return ["The rules could not be priced, since there is no bound."]
    given = model.rules.given
    lifted = {rule_in_words(name, value).capitalize(): [name] for name, value in given.items()}
    if len(given) > 1:
        lifted["Keeping all the rules together"] = list(given)
    objective = model.objective
    sentences = []
    for subject, names in lifted.items():
        others = Rules(**{name: value for name, value in given.items() if name not in names})
        lp = relax(spec_of(with_additions(model, rules=others if others.given else None)).flat)
        cost = lp.value[0] - bound
        if lp.status[0] != OK:
            sentences.append(f"{subject} could not be priced: without it, {lp.status[0]}.")
        elif cost <= 1e-6 * abs(bound):
            sentences.append(f"{subject} costs nothing on average.")
        else:
            sentences.append(
                f"{subject} costs {number(cost, 3)} {objective.measure}, which is "
                f"{cost / abs(lp.value[0] or bound):.1%} of the best without that, or "
                f"{number(cost * arms, 3)} {objective.for_all_arms} for {counted(arms, 'arm')}."
            )
    beside = ", and each rule is lifted while the others stay" if len(given) > 1 else ""
    return [*sentences, f"Those costs are for very many arms{beside}."]


class ByRule(NamedTuple):
    """What a rule adds to the reason for an action. If the rule `decides`, no other reason is given."""

    text: str = ""
    decides: bool = False


def _by_counter(rules: Rules, counter: Counter, is_pulled: bool) -> ByRule:
    if counter.pulls == rules.max_pulls:
        return ByRule(
            f"By the rule max_pulls, this arm has had all its {counted(counter.pulls, 'pull')}.",
            True,
        )
    if counter.resting:
        later = (
            f" and for {counted(counter.resting - 1, 'more step')}" if counter.resting > 1 else ""
        )
        return ByRule(
            f"By the rule of a cooldown, this arm rests today{later} after its last pull.", True
        )
    if counter.waited + 1 == rules.max_wait and is_pulled:
        return ByRule(
            f"By the rule max_wait, this arm is due, after resting for {counted(counter.waited, 'step')}.",
            True,
        )
    if is_too_early(rules, counter):
        return ByRule(
            "By the rules max_pulls and max_wait, this arm must save its pulls for later.", True
        )
    if rules.switching_cost and not counter.follows:
        return ByRule(f" That counts {rule_in_words('switching_cost', rules.switching_cost)}.")
    return ByRule()


def reasons_of_rules(step: Step) -> list[ByRule]:
    """Say for each arm what the rules had to do with its action."""
    if step.ruled is None:
        return [ByRule()] * len(step.ids)
    counters, counter, crowd = step.ruled
    pressed = None if crowd is None else crowd.pressed(step.actions > 0)
    # With very many members, the arms that must be pulled early were chosen first, and may not rest.
    was_picked = ~step.spec.allowed[0, step.places, 0] & (crowd is not None)
    is_in_the_crowd = [False] * len(counter)
    if crowd is not None and pressed:
        is_in_the_crowd = (crowd.may_rest_for <= pressed).tolist()

    @functools.cache
    def reason(number: int, is_pulled: bool, is_due_soon: bool, is_picked: bool) -> ByRule:
        found = _by_counter(counters.rules, counters.values[number], is_pulled)
        if is_picked and not found.decides:
            return ByRule(
                "By the rule max_wait, some arms must be pulled early, and this is one.", True
            )
        if found.decides or not pressed or is_pulled != is_due_soon:
            return found
        crowded = f"so many arms fall due within {counted(pressed + 1, 'step')} that"
        if is_pulled:
            return ByRule(
                f"By the rule max_wait, {crowded} some must be pulled today. This is one of them.",
                True,
            )
        return ByRule(f"{found.text} By the rule max_wait, {crowded} they came first.")

    return list(
        map(
            reason,
            counter.tolist(),
            (step.actions > 0).tolist(),
            is_in_the_crowd,
            was_picked.tolist(),
        )
    )
