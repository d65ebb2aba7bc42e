"""Warn of settings and results of a simulation that may not mean what they seem to."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.engine.step_budgets import step_budgets_for
from jaxrb.model.base import Model, allowed_actions
from jaxrb.model.errors import warn
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.model.population import apportion
from jaxrb.relaxation.cautions import warn_of_instances, where
from jaxrb.results.precision import shortfall
from jaxrb.results.result import Result
from jaxrb.results.settings import Settings


def warn_of_no_pulls(model: Any, arms: int) -> None:
    """Warn if the budget of a flat batch is too small for N arms to take any action but 0."""
    if isinstance(model, Fleet):
        limits = arms * model.budgets.reshape(len(model.costs), -1, 1, 1, 1, model.num_budgets).max(
            1
        )
        fits = ((model.costs <= limits * (1 + 1e-9)).all(-1) & allowed_actions(model))[..., 1:]
        if (none := ~fits.any((1, 2, 3))).any():
            warn(
                f"With {arms:,} arms no action but 0 fits the budgets{where(none)}, so every "
                "policy does nothing."
            )
        return
    allowed = step_budgets_for(form_of(model), arms)
    shares = model.alpha.reshape(len(model.alpha), -1).max(1)
    if (
        none := ~(allowed.whole + allowed.fraction).reshape(len(shares), -1).any(1) & (shares > 0)
    ).any():
        share = shares[none][0]
        warn(
            f"At most {100 * share:.4g}% of {arms:,} arms is no pull at all{where(none)}, so every "
            f"policy does nothing. One pull needs {math.ceil(1 / share - 1e-9):,} arms."
        )


def _warn_of_shares(weights: Float[np.ndarray, "B T"], arms: int) -> None:
    """Warn if the types' shares of N arms are not whole numbers."""
    members = apportion(weights, np.full(len(weights), arms))
    if (rounded := abs(members / arms - weights).max(-1) > 1e-12).any():
        first = members[rounded][0]
        listed = ", ".join(map(str, first[:12])) + ", ..." * (len(first) > 12)
        absent = f" ({(first == 0).sum():,} of the types have none)" * bool((first == 0).any())
        warn(
            f"The types' shares do not divide N = {arms:,}{where(rounded)}: the arms were apportioned as "
            f"{listed}{absent}, and the bound at that N is this fleet's."
        )


def warn_of_settings(model: Model, lp: Any, settings: Settings) -> None:
    warn_of_instances(model, lp, settings.steps)
    for arms in settings.arms:
        warn_of_no_pulls(model, arms)
        _warn_of_shares(form_of(model).weights, arms)
    of_costs = (lp.value < 0) & (model.rewards <= 0).reshape(len(lp.value), -1).all(1)
    if (odd := (lp.value <= 0) & ~of_costs).any():
        warn(
            f"The LP's value is not positive{where(odd)}, so there is no ratio, only the gap to it."
        )


def _doubts(result: Result, settings: Settings) -> Iterator[tuple[np.ndarray, str]]:
    """Yield each reason to doubt a result: where it holds, and what to do about it."""
    if settings.precision:
        yield (
            shortfall(result, settings.precision) > 1,
            f"the precision {settings.precision} was not reached, or the runs had not settled, "
            f"at the cap of {settings.steps:,} steps. Raise steps or replications.",
        )
    if result._widening is not None:
        yield (
            result._widening > np.maximum(0.9 * result.reward_ci95, 1e-3 * np.abs(result.reward)),
            "the runs are too short for the model's rare and costly events, or to forget their "
            "start, so the interval was widened. More steps, more replications or a burn-in will "
            "narrow it, and precision (--precision) chooses them.",
        )
    too_good = -result.gap > result.reward_ci95 + 1e-9 * np.abs(result.reward)
    yield (
        too_good,
        "the reward is above the LP's bound by more than its interval, so the interval has missed "
        "the true value. The runs were lucky, or too short to forget their start.",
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
    """Warn of doubtful results. Policies with the same doubt share one warning."""
    policies: dict[str, list[str]] = {}
    for result in results:
        for marked, problem in _doubts(result, settings):
            if (marked := marked.reshape(-1, len(result.arms))).any():
                arms = ", ".join(str(count) for count in np.array(result.arms)[marked.any(0)])
                doubt = f"at N = {arms}{where(marked.any(1))}, {problem}"
                policies.setdefault(doubt, []).append(result.policy)
    for doubt, names in policies.items():
        warn(f"{', '.join(names)}: {doubt}")
