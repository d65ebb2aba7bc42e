"""Say what a fleet's floors and its aim of fairness cost, and who gains by them, according to the LP."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.analysis.diagnosis import diagnosis_of
from jaxrb.analysis.phases import PhasedAnalysis
from jaxrb.analysis.plans import FleetAnalysis
from jaxrb.model.errors import OK
from jaxrb.model.spec import Spec
from jaxrb.model.transformations.floors import groups_of_types
from jaxrb.reporting.formatting import RewardTerms, TextTable, number, some
from jaxrb.solvers.lp import relax

_MAX_ROWS = 12


def has_floors(spec: Spec) -> bool:
    return not spec.budgets.has_ceiling.all()


def _at_scale(spec: Spec, scale: float) -> Spec:
    """Return a batch of one, with every at-least budget multiplied by `scale`."""
    budgets = spec.budgets
    return spec.with_budgets(amounts=budgets.amounts * np.where(budgets.has_ceiling, 1, scale)).flat


def floor_curve(spec: Spec) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Return multiples of the floors, up to twice or as far as they can be met, and the bound at each."""
    scales = np.linspace(0, 2, 17 if spec.rewards.size * spec.objective.steps < 10**5 else 5)
    bounds = []
    for scale in scales:
        if (lp := relax(_at_scale(spec, scale))).status[0] != OK:
            break
        bounds.append(lp.value[0])
    return scales[: len(bounds)], np.array(bounds)


class Fairness(NamedTuple):
    """A title, a paragraph on the cost, and a table of the groups that are affected most."""

    title: str
    text: str
    table: TextTable


class _Groups(NamedTuple):
    labels: list[str]
    reward: Float[np.ndarray, " groups"]
    share_of_pulls: Float[np.ndarray, " groups"]


def _by_group(spec: Spec, analysis: FleetAnalysis | PhasedAnalysis) -> _Groups:
    of_types = spec.fairness.groups.labels if spec.fairness else groups_of_types(spec)
    labels, group = np.unique(np.array(of_types), return_inverse=True)
    size, reward, spent = (
        np.bincount(group, spec.weights * np.nan_to_num(x))
        for x in (1.0, analysis.type_reward, analysis.type_spending[:, 0])
    )
    names = [str(label) or "all the others" for label in labels]
    return _Groups(names, reward / np.where(size > 0, size, 1), spent / (spent.sum() or 1))


def fairness(spec: Spec, floored: FleetAnalysis | PhasedAnalysis, arms: int) -> Fairness:
    """Compare the LP's plan under the floors and the aim with its plan without them."""
    batch = _at_scale(spec, 0).replace(fairness=None)
    subject, costs = ("fairness", "costs") if spec.fairness else ("the floors", "cost")
    noun = subject.removeprefix("the ")
    terms = RewardTerms.of(floored.upper_bound)
    free: Any = diagnosis_of(batch, relax(batch))[0]
    before = _by_group(spec, free)
    after = _by_group(spec, floored)
    cost = free.upper_bound - floored.upper_bound
    change = after.reward - before.reward
    noise = 1e-6 * abs(before.reward).max()
    if cost <= noise and spec.fairness:
        text = "Fairness costs nothing on average: a best plan is as fair as any."
    elif cost <= noise:
        text = "The floors cost nothing on average: the best plan meets them anyway."
    else:
        text = (
            f"With very many arms, {subject} {costs} {number(cost, 3)} {spec.objective.measure}, which is "
            f"{cost / abs(free.upper_bound or np.nan):.1%} of the best {terms.noun}, or "
            f"{number(cost * arms, 3)} {spec.objective.for_all_arms} for {arms:,} arms."
        )
        for verb, own in (("gain", change), ("lose", -change)):
            names = [
                f"{after.labels[g]!r} ({number(own[g], 2)} each)"
                for g in np.argsort(-own)
                if own[g] > noise
            ]
            text += f" Those who {verb} are {some(names)}." if names else ""
    rows = [
        [after.labels[g], *(f"{x.share_of_pulls[g]:.0%}" for x in (before, after))]
        + [number(terms.sign * x.reward[g]) for x in (before, after)]
        for g in np.argsort(-abs(change), kind="stable")[:_MAX_ROWS]
    ]
    header = [
        "group",
        f"share of the pulls without {noun}",
        f"with {noun}",
        f"{terms.noun} without {noun}",
        f"with {noun}",
    ]
    return Fairness(f"What {subject} {costs}", text, TextTable(header, rows, ("group",)))
