"""Simulate what a policy should be compared with: doing nothing, and one more unit of each budget."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxrb.analysis.phases import with_phases_alike
from jaxrb.interface.registry import resolve
from jaxrb.interface.simulating import compare
from jaxrb.model.base import Model, spec_of, with_additions, with_amounts
from jaxrb.model.budgets import AT_MOST
from jaxrb.model.errors import OK, InputError, JaxrbWarning
from jaxrb.policies.indices import LPIndex
from jaxrb.policies.priority import Priority
from jaxrb.policies.protocol import Policy
from jaxrb.results.comparison import Comparison
from jaxrb.results.result import Result


class Estimate(NamedTuple):
    """A mean, and the half-width of its 95% interval."""

    value: float
    ci95: float


class Baselines(NamedTuple):
    """The comparisons at one N. Each is None if it cannot be run.

    Attributes:
        nothing: The reward per arm if only the pulls that the model forces are made.
        one_more: For each budget, what one more unit at every step adds to the reward of all the arms.
        without_phases: With phases, the reward per arm if the policy is planned on their mean.
        by_phases: What all the arms gain over that, on the same random numbers.
    """

    nothing: Estimate | None
    one_more: list[Estimate | None]
    without_phases: Estimate | None = None
    by_phases: Estimate | None = None


def baselines(
    model: Model, policy: str | Policy, arms: int, now: Result | None, **settings: Any
) -> Baselines:
    """Run the comparisons, with the `settings` of `compare`, so that all share their random numbers.

    `now` is the policy's own result at this N alone, if that is known already.
    """
    budgets = spec_of(model).budgets

    def run(
        make: Callable[[], Model], policy: str | Policy, name: str, believed: Model | None = None
    ) -> Result | None:
        try:
            with warnings.catch_warnings(action="ignore", category=JaxrbWarning):
                result = compare(make(), {name: policy}, arms, believed=believed, **settings)[name]
        except InputError:  # The larger budget may exceed the number of arms, for example.
            return None
        return result if result.status[0] == OK else None

    free = with_additions(model, rules=None, fairness=None)
    if budgets.counts_pulls:
        idle = run(lambda: free.replace(budget=AT_MOST), Priority([]), "nothing")
    else:
        ceilings = free.replace(budget=[AT_MOST] * model.num_budgets)
        idle = run(lambda: with_amounts(ceilings, 0 * budgets.amounts), "random", "nothing")
    now = dataclasses.replace(now, policy="now") if now else run(lambda: model, policy, "now")

    def lead(better: Result | None, worse: Result | None) -> Estimate | None:
        if not (better and worse):
            return None
        gain = Comparison([better, worse]).difference(better.policy, worse.policy)
        return Estimate(arms * gain.reward[0], arms * gain.reward_ci95[0])

    # Two fair plans settle their ties differently, which can matter more than one unit does.
    keeps_its_plan = model.fairness and isinstance(resolve(policy), LPIndex)
    same_plan = model if keeps_its_plan and not budgets.is_total.any() else None
    one_more = []
    for unit, has_ceiling in zip(np.eye(model.num_budgets), budgets.has_ceiling, strict=True):
        richer = functools.partial(with_amounts, model, budgets.amounts + unit / arms)
        one_more.append(lead(run(richer, policy, "more", same_plan), now) if has_ceiling else None)
    blind = (
        run(lambda: model, policy, "blind", with_phases_alike(model)) if model.phase_names else None
    )
    return Baselines(_mean(idle), one_more, _mean(blind), lead(now, blind))


def _mean(result: Result | None) -> Estimate | None:
    return Estimate(result.reward[0], result.reward_ci95[0]) if result else None
