"""Compute the Whittle indices of a sparse arm, by following its optimal policy as the price rises.

The dense method updates an S by S inverse whenever a state turns passive. Here that is done only among a
block of the states that are next in line. After each block the policy is evaluated afresh, and the block
counts only if the policy is then optimal in every state. So indexability is tested at the blocks' ends.

Where the states that are next in line lie together, as in a queue, thousands of them are first cut out as an
arm of their own. Then the whole arm is evaluated only once for all of them.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.spec import Spec
from jaxrb.solvers import progress
from jaxrb.solvers.arms.censoring import Paid, censored
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.arms.sparse_arm import LONG_RUN_LEAK, Chain, Pulls, SparseArm

_BLOCK = 128
_CUT_OUT = 2048
_MOST_OPERATIONS = 5e10  # These take some minutes.
_TIE = 1e-8  # An advantage is checked to this share of what the price takes off it.
# If the price matters less than this to a state's advantage, its index is lost in rounding or diverges.
_LEAST_SLOPE = 1e-7
_HUGE = 1e-5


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


class _Block(NamedTuple):
    """Some states that turn passive, in order, and the prices at which they do."""

    states: list[int]
    prices: list[float]


def _lines(paid: Paid, pull: Pulls) -> _Lines:
    arm = paid.arm
    chain = arm.chain(pull)
    is_free = arm.allowed.all(1)
    advantages = []
    noises = []
    for rewards in (paid.rewards, paid.costs):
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


def _next_in_line(
    crossings: Float[np.ndarray, " S"], count: int
) -> tuple[Int[np.ndarray, " k"], float]:
    """Return so many states whose advantages would reach 0 first, and the price at which the next does."""
    in_line = np.argsort(crossings, kind="stable")[: count + 1]
    limit = crossings[in_line[count]] if len(in_line) > count else np.inf
    return in_line[:count][crossings[in_line[:count]] < np.inf], float(
        limit + _TIE * abs(limit) / 2
    )


def _by_updates(arm: SparseArm, lines: _Lines, crossings: Float[np.ndarray, " S"]) -> _Block:
    """Predict a block, by the dense method among its states alone."""
    block, limit = _next_in_line(crossings, _BLOCK)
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
    return _Block(states, prices)


def _by_cutting_out(paid: Paid, lines: _Lines, crossings: Float[np.ndarray, " S"]) -> _Block | None:
    """Predict a long block, from the arm that is watched only in its states."""
    block, limit = _next_in_line(crossings, _CUT_OUT)
    kept = np.r_[block[block != lines.chain.root], lines.chain.root]
    part = censored(paid, lines.pull, kept) if len(crossings) > 2 * _CUT_OUT else None
    if part is None:
        return None
    found = _Block([], [])
    # The whole arm has the last word on any failure.
    with contextlib.suppress(NotIndexable, SolverError):
        for _, (states, prices) in _blocks(part, _lines(part, lines.pull[kept])):
            count = int(np.searchsorted(prices, limit, "right"))
            found.states.extend(kept[states[:count]].tolist())
            found.prices.extend(prices[:count])
            if count < len(states):
                break
    return found if found.states else None


def _at_the_lowest_price(arm: SparseArm, spec: Spec) -> Pulls:
    """Return the policy that is pulled most. Unless an action is forbidden, it pulls everywhere."""
    return arm.best(np.where(spec.allowed, [0.0, 1.0], -np.inf)).pull


def _checked(paid: Paid, lines: _Lines, block: _Block) -> tuple[_Lines, _Block] | None:
    """Make as many of the states passive as a fresh evaluation bears out. Return it, and those states."""
    states, prices = block
    count = len(states)
    while count:
        pull = lines.pull.copy()
        pull[states[:count]] = False
        after = _lines(paid, pull)
        price = prices[count - 1]
        ties = not after._replace(pull=~pull).beaten_at(price)[states[count - 1]]
        if ties and not after.beaten_at(price).any():
            return after, _Block(states[:count], prices[:count])
        count //= 2
    return None


def _blocks(paid: Paid, lines: _Lines) -> Iterator[tuple[_Lines, _Block]]:
    """Raise the price until no more states turn passive. Yield each block, with the policy after it."""
    lengths = [_BLOCK] * 3
    while (is_approaching := lines.pull & (lines.slope > _LEAST_SLOPE)).any():
        crossings = np.where(is_approaching, lines.intercept / lines.slope, np.inf)
        if (lines.beaten_at(crossings.min()) & ~lines.pull).any():
            raise NotIndexable
        long_block = _by_cutting_out(paid, lines, crossings)
        found = long_block and _checked(paid, lines, long_block)
        pace = max(np.mean(lengths[-20:]), len(found[1].states) if found else 0)
        if lines.pull.sum() / pace * _BLOCK * lines.chain.factors.work > _MOST_OPERATIONS:
            raise SolverError("it is too large for an index in every state")
        found = found or _checked(paid, lines, _by_updates(paid.arm, lines, crossings))
        if not found:
            raise SolverError("an index is lost in rounding")
        lines = found[0]
        lengths.append(len(found[1].states))
        yield found


@np.errstate(divide="ignore", invalid="ignore")
def indices_of(spec: Spec, discount: float) -> Float[np.ndarray, " S"]:
    """Return one instance's indices.

    Raises:
        NotIndexable: If it has none.
        SolverError: If they cannot be trusted, or would take too long.
    """
    arm = SparseArm.of(spec, discount)
    paid = Paid(arm, spec.finite_rewards, spec.budgets.costs[..., 0])
    lines = _lines(paid, _at_the_lowest_price(arm, spec))
    index = np.where(lines.pull, np.inf, -np.inf)
    for after, block in _blocks(paid, lines):
        lines = after
        index[block.states] = block.prices
        progress.report(1 - float(lines.pull.mean()), progress.INDICES)
    if (~lines.pull & (lines.slope < -_LEAST_SLOPE - lines.slope_noise)).any():
        raise NotIndexable
    is_unfinished = lines.pull & spec.allowed.all(1) & (lines.slope > -_LEAST_SLOPE)
    # An index that diverges in the long run comes out of the order of 1 / leak.
    is_huge = np.isfinite(index) & (abs(index) * LONG_RUN_LEAK > _HUGE * abs(paid.rewards).max())
    if is_unfinished.any() or (discount == 1 and is_huge.any()):
        raise SolverError("an index diverges, or is lost in rounding; a discount would mend that")
    return index
