"""Solve a discount in continuous time, as the long run of arms that now and then start afresh.

Discounting at the rate rho is the same as restarting from the first distribution at that rate, and dividing
the long-run reward by rho. The budgets then hold only on their discounted average, so the bound is valid,
but it need not be reached as N grows.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.solution import Solution


def solve(solve_long_run: Callable[[Spec], Solution], spec: Spec) -> Solution:
    """Solve a flat batch, with the solver that would serve it without its discount."""
    weight = spec.objective.total_weight
    start = spec.start
    assert not isinstance(spec.kernel, FactoredKernel)  # Rules need discrete time.
    restarting = spec.replace(kernel=spec.kernel.restarting(start / weight))
    solution = solve_long_run(restarting.with_objective(discount=None))
    # The long run gives each type's values only up to a constant, which its net reward settles.
    by_type = (len(start), spec.num_types, -1)
    net = (
        (solution.occupancy * (solution.rewards[:, None] - solution.charges))
        .reshape(by_type)
        .sum(-1)
    )
    values = solution.values.reshape(by_type)
    start = start.reshape(by_type)
    level = weight * net - (start * np.where(start > 0, values, 0)).sum(-1)
    values = (values + level[..., None]).reshape(solution.values.shape)
    return dataclasses.replace(solution, value=weight * solution.value, values=values)
