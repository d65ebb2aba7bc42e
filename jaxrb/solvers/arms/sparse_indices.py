"""Compute the Whittle indices of a sparse arm, by following its optimal policy as the price rises.

The dense method updates an S by S inverse whenever a state turns passive. Here that is done only among a
block of the states that are next in line. After each block the policy is evaluated afresh, and the block
counts only if the policy is then optimal in every state. So indexability is tested at the blocks' ends.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.spec import Spec
from jaxrb.solvers import progress
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.arms.sparse_arm import Chain, Pulls, SparseArm

_BLOCK = 128
_MOST_OPERATIONS = 10**11
_TIE = 1e-8  # An advantage is checked to this share of what the price takes off it.
# If the price matters less than this to a state's advantage, its index is lost in rounding or diverges.
_LEAST_SLOPE = 1e-7


class NotIndexable(Exception):
    """A state that rests at one price is pulled at a higher one."""


class _Lines(NamedTuple):
    """A policy, and the advantage of a pull in each state as `intercept - price * slope`."""

    pull: Pulls
    chain: Chain
    intercept: Float[np.ndarray, " S"]
    slope: Float[np.ndarray, " S"]
    intercept_noise: Float[np.ndarray, " S"]
    slope_noise: Float[np.ndarray, " S"]

    def beaten_at(self, price: float) -> Bool[np.ndarray, " S"]:
        """Mark the states in which the other action is better beyond doubt."""
        advantage = self.intercept - price * self.slope
        noise = self.intercept_noise + abs(price) * (self.slope_noise + _TIE * abs(self.slope))
        return np.where(self.pull, -advantage, advantage) > noise


def _lines(arm: SparseArm, spec: Spec, pull: Pulls) -> _Lines:
    chain = arm.chain(pull)
    is_free = spec.allowed.all(1)
    advantages = []
    noises = []
    for rewards in (spec.finite_rewards, spec.budgets.costs[..., 0]):
        values = chain.values(arm.taken(rewards, pull))
        advantages.append(np.diff(arm.q_values(rewards, values))[:, 0] * is_free)
        noises.append(100 * arm.noise(rewards, values))
    return _Lines(pull, chain, *advantages, *noises)


def _influence(
    arm: SparseArm, chain: Chain, states: Int[np.ndarray, " k"]
) -> Float[np.ndarray, "k k"]:
    """Return the derivative of each of these states' advantages in each one's reward."""
    rewards = np.zeros((len(chain.law), len(states) + 1), order="F")
    rewards[states, np.arange(len(states))] = 1
    rewards[:, -1] = 1
    effect = arm.generator[2 * states] - arm.generator[2 * states + 1]
    touched = np.unique(effect.indices)
    changes = effect[:, touched] @ chain.before_the_root(rewards)[touched]
    return changes[:, :-1] - np.outer(changes[:, -1], chain.law[states])


def _next_passive(
    arm: SparseArm, lines: _Lines, crossings: Float[np.ndarray, " S"]
) -> tuple[list[int], list[float]]:
    """Predict the states that turn passive next, in order, and the prices at which they do."""
    in_line = np.argsort(crossings, kind="stable")[: _BLOCK + 1]
    limit = crossings[in_line[_BLOCK]] if len(in_line) > _BLOCK else np.inf
    block = in_line[:_BLOCK][crossings[in_line[:_BLOCK]] < np.inf]
    count = len(block)
    # The two last columns are the states' lines, which change by the same rule as the influences.
    table = np.c_[_influence(arm, lines.chain, block), lines.intercept[block], lines.slope[block]]
    is_active = np.ones(count, bool)
    states: list[int] = []
    prices: list[float] = []
    for _ in block:
        intercept, slope = table[:, count:].T
        own = np.where(is_active & (slope > _LEAST_SLOPE), intercept / slope, np.inf)
        first = int(own.argmin())
        is_wanted_again = ~is_active & (intercept - own[first] * slope > _TIE * abs(intercept))
        if own[first] == np.inf or (states and own[first] > limit) or is_wanted_again.any():
            break
        states.append(int(block[first]))
        prices.append(float(own[first]))
        is_active[first] = False
        table -= np.outer(table[:, first] / (1 + table[first, first]), table[first])
    return states, prices


def _at_the_lowest_price(arm: SparseArm, spec: Spec) -> Pulls:
    """Return the policy that is pulled most. Unless an action is forbidden, it pulls everywhere."""
    return arm.best(np.where(spec.allowed, [0.0, 1.0], -np.inf)).pull


def _checked_block(
    arm: SparseArm, spec: Spec, lines: _Lines, states: list[int], prices: list[float]
) -> tuple[_Lines, int]:
    """Make as many of the states passive as a fresh evaluation bears out. Return it, and their number."""
    count = len(states)
    while True:
        pull = lines.pull.copy()
        pull[states[:count]] = False
        after = _lines(arm, spec, pull)
        price = prices[count - 1]
        is_beaten = after.beaten_at(price)
        last = states[count - 1]
        ties = not after._replace(pull=~pull).beaten_at(price)[last]
        if ties and not is_beaten.any():
            return after, count
        if count == 1:
            raise SolverError("an index is lost in rounding")
        count //= 2


@np.errstate(divide="ignore", invalid="ignore")
def indices_of(spec: Spec, discount: float) -> Float[np.ndarray, " S"]:
    """Return one instance's indices.

    Raises:
        NotIndexable: If it has none.
        SolverError: If they cannot be trusted, or would take too long.
    """
    arm = SparseArm(spec, discount)
    lines = _lines(arm, spec, _at_the_lowest_price(arm, spec))
    if spec.num_states * lines.chain.factors.work > _MOST_OPERATIONS:
        raise SolverError("it is too large for an index in every state")
    index = np.where(lines.pull, np.inf, -np.inf)
    while (is_approaching := lines.pull & (lines.slope > _LEAST_SLOPE)).any():
        crossings = np.where(is_approaching, lines.intercept / lines.slope, np.inf)
        states, prices = _next_passive(arm, lines, crossings)
        if (lines.beaten_at(prices[0]) & ~lines.pull).any():
            raise NotIndexable
        lines, count = _checked_block(arm, spec, lines, states, prices)
        index[states[:count]] = prices[:count]
        progress.report(1 - float(lines.pull.mean()))
    if (~lines.pull & (lines.slope < -_LEAST_SLOPE - lines.slope_noise)).any():
        raise NotIndexable
    if (lines.pull & spec.allowed.all(1) & (lines.slope > -_LEAST_SLOPE)).any():
        raise SolverError("an index diverges, or is lost in rounding; a discount would mend that")
    return index
