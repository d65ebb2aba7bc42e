"""Solve the long-run LP of a sparse arm, by a search for the price of a pull.

The best gain is convex and piecewise linear in the price. The search keeps one optimal policy that pulls too
often and one that does not, and moves to the price at which the two earn the same (Kelley's cutting planes).
Once no policy beats them there, the LP's solution is their mixture.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.model.spec import Spec
from jaxrb.solvers import progress
from jaxrb.solvers.answers.certificate import Answer, Floors, certify
from jaxrb.solvers.answers.solution import Infeasible, Outcome, Solution, concluded
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.arms.sparse_arm import Best, SparseArm
from jaxrb.solvers.blas import one_blas_thread

_MAX_PRICES = 200
_GROWTH = 8
_SAME = 1e-12
# A policy that earns no more than this share above the two may owe that to the leak alone.
_LEAST_RISE = 2e-9
_TOKEN_PRICE = 1e-7
_NEGLIGIBLE_MASS = 1e-20


class _Optimal(NamedTuple):
    """A policy that is best at some price, and its long-run occupancy, reward and share of pulls."""

    price: float
    best: Best
    occupancy: Float[np.ndarray, "S 2"]
    reward: float
    pulls: float


def _charged(spec: Spec, price: float) -> Float[np.ndarray, "S 2"]:
    return spec.rewards - [0, price]


def _optimal(arm: SparseArm, spec: Spec, price: float, near: _Optimal | None = None) -> _Optimal:
    best = arm.best(_charged(spec, price), near and near.best.pull)
    occupancy = best.chain.stationary()[:, None] * np.c_[~best.pull, best.pull]
    reward = (occupancy * spec.finite_rewards).sum()
    return _Optimal(price, best, occupancy, float(reward), float(occupancy[:, 1].sum()))


def _size(spec: Spec, found: _Optimal) -> float:
    """Return the size of the rewards in the states that a policy visits, under either action."""
    return float(found.occupancy.sum(1) @ abs(spec.finite_rewards).max(1)) or 1.0


def _bracket(arm: SparseArm, spec: Spec, free: _Optimal) -> tuple[_Optimal, _Optimal]:
    """Move the price away from 0 until the pulls pass alpha. Return the policies on its two sides."""
    side = 1.0 if free.pulls > spec.alpha else -1.0
    if spec.forbids:
        indifferent = spec.replace(rewards=np.where(spec.allowed, 0, -np.inf))
        if side * ((pulls := _optimal(arm, indifferent, side).pulls) - spec.alpha) > _SAME:
            raise Infeasible(
                f"with its forbidden actions, an arm is pulled at {'least' if side > 0 else 'most'} "
                f"{100 * pulls:.6g}% of the time in the long run, and alpha is {100 * spec.alpha:.6g}%"
            )
    inner = free
    price = side * _size(spec, free)
    for _ in range(_MAX_PRICES):
        outer = _optimal(arm, spec, price, inner)
        if side * (outer.pulls - spec.alpha) <= _SAME:
            return (inner, outer) if side > 0 else (outer, inner)
        inner = outer
        price *= _GROWTH
    raise SolverError("no price was found at which the budget is met")


def _searched(arm: SparseArm, spec: Spec) -> tuple[_Optimal, Float[np.ndarray, "S 2"]]:
    """Return a policy that is best at the LP's price, and the LP's occupancy."""
    last = _optimal(arm, spec, 0.0)
    if not spec.budgets.all_exact:  # A pull that gains nothing would only use up the spare budget.
        last = _optimal(arm, spec, 0.0, _optimal(arm, spec, _TOKEN_PRICE * _size(spec, last), last))
    unspent = spec.alpha - last.pulls
    if abs(unspent) <= _SAME or (unspent > 0 and not spec.budgets.all_exact):
        return last, last.occupancy
    more, fewer = _bracket(arm, spec, last)
    for count in range(_MAX_PRICES):
        progress.report(count / (count + 8))
        price = (more.reward - fewer.reward) / (more.pulls - fewer.pulls)
        last = _optimal(arm, spec, float(np.clip(price, more.price, fewer.price)), more)
        rise = (last.reward - more.reward) - last.price * (last.pulls - more.pulls)
        if rise <= _LEAST_RISE * (abs(last.reward) + abs(last.price) * last.pulls):
            share = np.clip((spec.alpha - fewer.pulls) / (more.pulls - fewer.pulls), 0, 1)
            return last, share * more.occupancy + (1 - share) * fewer.occupancy
        more, fewer = (last, fewer) if last.pulls > spec.alpha else (more, last)
    raise SolverError("its price did not settle")


def _provable_values(arm: SparseArm, spec: Spec, found: _Optimal) -> Float[np.ndarray, " S"]:
    """Return relative values for the certificate.

    Far from the busy states the values are so large that their rounding alone would spoil the proof. So
    they are made a little too low there, which the leak does by itself wherever they are negative.
    Elsewhere what leaks is paid back. That can change the policy if two of its classes earn the same.
    """
    pull, chain, values = found.best
    leaked = np.where((values > 0) | (chain.law > _NEGLIGIBLE_MASS), arm.leak * values, 0)
    rewards = _charged(spec, found.price)
    return arm.best(rewards + (leaked + 0.05 * arm.noise(rewards, values))[:, None], pull).values


def solve(batch: Spec) -> Solution:
    """Solve a batch of one."""
    spec = batch[0]
    arm = SparseArm.of(spec)
    try:
        with one_blas_thread():
            found, occupancy = _searched(arm, spec)
            values = _provable_values(arm, spec, found)
    except Infeasible as reason:
        return Solution.blank(batch, Outcome.INFEASIBLE, str(reason))
    except SolverError as error:
        return Solution.blank(batch, Outcome.UNCERTIFIED, str(error))
    prices = np.array([[found.price]])
    size = _size(spec, found) + abs(found.price) * spec.alpha
    floors = Floors(reward=1e-3 * size, flow=1e-6 / spec.num_states)
    certificate = certify(
        batch, Answer(occupancy[None, None], prices[None], values[None, None]), floors
    )
    if failure := certificate.failures()[0]:
        return Solution.blank(batch, Outcome.UNCERTIFIED, failure)
    rewards = _charged(spec, found.price)
    q_values = arm.q_values(rewards, values)
    reduced_costs = q_values.max(1, keepdims=True) - q_values
    is_tied = reduced_costs <= arm.noise(rewards, values)[:, None]
    is_tied |= occupancy * reduced_costs.clip(max=1e300) < 1e-9 * size * occupancy
    values = (values - occupancy.sum(1) @ values) / spec.kernel.ticks
    earned = float((occupancy * spec.finite_rewards).sum())
    spending = np.array([[occupancy[:, 1].sum()]])
    by_step = (reduced_costs[None], values[None], is_tied[None])
    return concluded(batch, certificate, earned, occupancy[None], prices, spending, *by_step)
