"""Warn of settings and results of a simulation that may not mean what they seem to."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from jaxtyping import Float

from jaxrb.model.errors import OK, warn
from jaxrb.model.population import apportion
from jaxrb.model.spec import Spec
from jaxrb.results.precision import shortfall
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.cautions import warn_of_instances, where


def warn_of_no_pulls(spec: Spec, arms: int) -> None:
    """Warn if the budget of a flat batch is too small for N arms to take any action but 0."""
    if spec.schedule is not None:  # A budget is too small only if it is so in the richest phase.
        spec = spec.stages[np.arange(len(spec)), spec.alpha.argmax(1)]
    budgets = spec.budgets
    most = budgets.amounts.max(1)
    fits = ((budgets.costs <= arms * most[:, None, None] * (1 + 1e-9)) | ~budgets.has_ceiling).all(
        -1
    )
    can_act = (fits & spec.allowed)[..., 1:].any((1, 2))
    # An exact budget of less than one pull is met on average, by pulling on some of the steps.
    if not (none := ~can_act & ~budgets.has_floor.any(-1)).any():
        return
    if spec.has_types:
        warn(
            f"With {arms:,} arms no action but 0 fits the budgets{where(none)}, so every "
            "policy does nothing."
        )
    elif (none := none & (most[:, 0] > 0) & (arms * most[:, 0] < 1)).any():
        share = most[none][0, 0]
        warn(
            f"At most {100 * share:.4g}% of {arms:,} arms is no pull at all{where(none)}, so every "
            f"policy does nothing. One pull needs {math.ceil(1 / share - 1e-9):,} arms."
        )


def _warn_of_shares(weights: Float[np.ndarray, "B T"], arms: int) -> None:
    """Warn if the types' shares of N arms are not whole numbers."""
    members = apportion(weights, np.full(len(weights), arms))
    if (rounded := abs(members / arms - weights).max(-1) > 1e-12).any():
        first = members[rounded][0]
        listed = ", ".join(map(str, first[:12])) + (", ..." if len(first) > 12 else "")
        absent = f" ({(first == 0).sum():,} of the types have none)" if (first == 0).any() else ""
        warn(
            f"The types' shares do not divide N = {arms:,}{where(rounded)}: the arms were apportioned as "
            f"{listed}{absent}, and the bound at that N is this fleet's."
        )


def warn_of_population(spec: Spec, arms: int) -> None:
    """Warn if N arms cannot have the model's budgets or shares of types."""
    warn_of_no_pulls(spec, arms)
    _warn_of_shares(spec.weights, arms)


def warn_of_settings(spec: Spec, lp: AnyRelaxation, settings: Settings) -> None:
    warn_of_instances(spec, lp, settings.steps)
    for arms in settings.arms:
        warn_of_population(spec, arms)
    if (is_missing := (lp.status != OK) & ~lp.solution.is_infeasible).any():
        warn(
            f"There is no bound{where(is_missing)}, and so no ratio, because {lp.status[is_missing][0]}."
        )
    of_costs = (lp.value < 0) & (spec.rewards <= 0).reshape(len(lp.value), -1).all(1)
    if (odd := (lp.value <= 0) & ~of_costs).any():
        warn(
            f"The LP's value is not positive{where(odd)}, so there is no ratio, only the gap to it."
        )


def _doubts(result: Result, settings: Settings) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each reason to doubt a result: where it holds, and what to do about it."""
    if settings.precision:
        yield (
            shortfall(result, settings) > 1,
            f"the precision {settings.precision} was not reached, or the runs had not settled, "
            f"at the cap of {settings.steps:,} steps. Raise steps or replications.",
        )
    # A horizon or a discount settles the length of a run and its start, so only more runs can help.
    is_total = settings.episode is not None
    if result._widening is not None:
        if is_total:
            problem = (
                "the runs are too few for the model's rare and costly events, so the interval was widened. "
                "More replications will narrow it, and precision (--precision) chooses them."
            )
        else:
            problem = (
                "the runs are too short for the model's rare and costly events, or to forget their "
                "start, so the interval was widened. More steps, more replications or a burn-in will "
                "narrow it, and precision (--precision) chooses them."
            )
        noticeable = np.maximum(0.9 * result.reward_ci95, 1e-3 * np.abs(result.reward))
        yield result._widening > noticeable, problem
    too_good = -result.gap > result.reward_ci95 + 1e-9 * np.abs(result.reward)
    too_good &= not settings.may_pass_the_bound
    cause = "lucky" if is_total else "lucky, or too short to forget their start"
    yield (
        too_good,
        "the reward is above the LP's bound by more than its interval, so the interval has missed "
        f"the true value. The runs were {cause}.",
    )
    yield (
        result.drifts & ~too_good,
        "the first steps differ from the rest, so the start shows in the result. Use a longer "
        "burn-in (--burn-in), or let precision (--precision) choose one.",
    )
    yield (
        result.replications_disagree,
        "the replications disagree more than their batches explain, so the interval is too "
        "narrow. Use more steps or replications.",
    )


def warn_of_results(results: Iterable[Result], settings: Settings) -> None:
    """Warn of doubtful results. Policies with the same doubt share one warning, as do a grid's."""
    marks: dict[tuple[str, str], np.ndarray] = {}
    for result in results:
        name = (
            result.policy
            if result._setting is None
            else f"some settings of {result._setting.policy}"
        )
        for marked, problem in _doubts(result, settings):
            marks[name, problem] = marks.get((name, problem), False) | marked.reshape(
                -1, len(result.arms)
            )
    policies: dict[str, list[str]] = {}
    for (name, problem), marked in marks.items():
        if marked.any():
            arms = ", ".join(str(count) for count in np.array(settings.arms)[marked.any(0)])
            policies.setdefault(f"at N = {arms}{where(marked.any(1))}, {problem}", []).append(name)
    for doubt, names in policies.items():
        warn(f"{', '.join(names)}: {doubt}")
