"""Solve the long-run LP of identical arms.

cvxpy names a vertex, `hull` recomputes and improves it, and the certificate judges the result. An
instance that fails goes through the last two steps again in more digits.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from jaxrb.model.errors import OK
from jaxrb.model.records import joined, overwrite
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import Answer, Arithmetic, Floors, certify
from jaxrb.solvers.answers.solution import Outcome, Solution
from jaxrb.solvers.arms.precise import solve_in_more_digits
from jaxrb.solvers.arms.priced import FloatPricedArms, PricedArms, SolverError, in_parts
from jaxrb.solvers.long_run import face, hull
from jaxrb.solvers.long_run.program import guess_policies

Guesses = tuple[Bool[np.ndarray, "B S"], Bool[np.ndarray, "B S"]]


def _with_ties_settled(
    spec: Spec, arms: PricedArms, optimum: hull.Optimum
) -> tuple[hull.Optimum, Bool[np.ndarray, " B"]]:
    """Say which solutions are unique. For a single instance, pick the best of several."""
    exact = spec.budgets.all_exact
    is_split = (optimum.occupancy > 0).all(-1)
    unique = ((optimum.advantage == 0) == is_split).all(-1)
    unique &= is_split.sum(-1) <= (exact | (optimum.price > 0))
    unique &= not arms.handles_several_classes
    if len(unique) > 1 or unique[0] or not (optimum.accurate[0] and optimum.feasible[0]):
        return optimum, unique
    occupancy, unique[0], components = face.examine(arms, optimum, arms.numbers(spec.alpha), exact)
    accurate = optimum.accurate & (components == 1 or arms.handles_several_classes)
    return optimum._replace(occupancy=occupancy, accurate=accurate), unique


def _why_infeasible(pull_rate: float, alpha: float) -> str:
    return (
        "with its forbidden actions, an arm is pulled at "
        f"{'most' if pull_rate < alpha else 'least'} {100 * pull_rate:.6g}% of the time in the long "
        f"run, and alpha is {100 * alpha:.6g}%"
    )


def _solve_in(spec: Spec, guesses: Guesses, arms: PricedArms) -> Solution:
    """Solve in the arithmetic of `arms`, and take each instance's status from its certificate."""
    optimum = hull.solve(arms, spec.alpha, spec.budgets.all_exact, guesses)
    optimum, unique = _with_ties_settled(spec, arms, optimum)
    occupancy = optimum.occupancy
    price = optimum.price[:, None, None]
    earned = occupancy * arms.numbers(spec.finite_rewards)
    size = abs(earned).sum((1, 2))
    certificate = certify(
        spec,
        Answer(occupancy[:, None], price, optimum.bias[:, None]),
        Floors(reward=np.where(size > 0, 0, arms.reward_resolution)),
        Arithmetic(arms.numbers, arms.rounding, arms.bits),
    )
    failures = certificate.failures()
    failures[~optimum.accurate] = "its price or index is lost in rounding"
    outcome = np.full(len(spec), Outcome.SOLVED, object)
    outcome[failures != ""] = Outcome.UNCERTIFIED
    for i in np.flatnonzero(optimum.accurate & ~optimum.feasible):
        outcome[i] = Outcome.INFEASIBLE
        failures[i] = _why_infeasible(float(hull.rate(occupancy)[i]), spec.alpha[i])
    status = np.array(list(map(Outcome.because, outcome, failures)), object)
    # Gains and costs that cancel must give 0, or a ratio would divide by rounding noise.
    value = earned.sum((1, 2))
    value = np.where(abs(value) < 100 * arms.rounding * size, 0, value)
    bias = optimum.bias - (occupancy.sum(-1) * optimum.bias).sum(-1, keepdims=True)
    bias = np.where(bias > -arms.infinite, bias, -np.inf).astype(float)
    pull = face.pull_probability(occupancy, arms.allowed)
    index = optimum.advantage.astype(float)
    return dataclasses.replace(
        Solution.blank(spec),
        value=value.astype(float),
        occupancy=occupancy.astype(float)[:, None],
        policy=np.stack([1 - pull, pull], -1)[:, None],
        prices=price.astype(float),
        spending=hull.rate(occupancy).astype(float)[:, None, None],
        reduced_costs=np.maximum(np.stack([index, -index], -1), 0)[:, None] + 0.0,
        values=(bias / spec.kernel.ticks[:, None])[:, None],
        unique=unique,
        certificate=certificate,
        outcome=outcome,
        status=status,
    )


def _certified(spec: Spec, guesses: Guesses, arms: PricedArms) -> Solution:
    solution = _solve_in(spec, guesses, arms)
    if np.all(solution.outcome == Outcome.UNCERTIFIED):
        raise SolverError(solution.status[0])
    return solution


def _solve_part(spec: Spec) -> Solution:
    guesses = guess_policies(spec)
    # What float64 cannot do becomes NaN, and fails its certificate.
    with np.errstate(all="ignore"):
        solution = _solve_in(spec, guesses, FloatPricedArms(spec))
    several = len(solution.value) > 1
    for i in np.flatnonzero((solution.status != OK) | (several & ~solution.unique)):
        # The instance is solved again alone, so that its ties fall the same way in any batch.
        one = spec[i : i + 1]
        solve_one = functools.partial(_certified, one, guess_policies(one) if several else guesses)
        try:
            if not solution.is_infeasible[i]:
                overwrite(solution, [i], solve_in_more_digits(one, solve_one, floats=several))
        except SolverError as error:
            solution.outcome[i] = Outcome.UNCERTIFIED
            solution.status[i] = str(error)
        if solution.status[i] != OK:
            failed = solution[[i]]
            blank = dataclasses.replace(
                Solution.blank(one),
                certificate=failed.certificate,
                outcome=failed.outcome,
                status=failed.status,
            )
            overwrite(solution, [i], blank)
    return solution


def solve(spec: Spec) -> Solution:
    """Solve a flat batch."""
    return joined([_solve_part(part) for part in in_parts(spec)])
