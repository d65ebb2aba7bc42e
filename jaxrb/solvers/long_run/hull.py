"""Solve the long-run LP of identical arms exactly, starting from a guess at its vertex.

Each recurrent class of a deterministic policy is a point (pull rate, reward), and the LP's value is the
upper hull of those points at alpha. Keep a point on each side of alpha, and charge their slope as the
price. Replace one of them by the best class at that price, until no class lies above their line. A good
guess ends this in one round. Arrays have one batch axis, and hold the numbers of a `PricedArms`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.solvers.arms.priced import ACCURACY, PolicyValues, PricedArms, optimal_policy

Occupancy = Shaped[np.ndarray, "B S 2"]
Numbers = Shaped[np.ndarray, " B"]
Pulls = Bool[np.ndarray, "B S"]

_MAX_ROUNDS = 200
_PULL = np.array([0, 1])


class Optimum(NamedTuple):
    """The solution, where it is `accurate`. Where it is not `feasible`, the class nearest to alpha."""

    occupancy: Occupancy
    price: Numbers
    bias: Shaped[np.ndarray, "B S"]
    advantage: Shaped[np.ndarray, "B S"]  # It is exactly 0 at a tie.
    at_kink: Bool[np.ndarray, " B"]
    accurate: Bool[np.ndarray, " B"]
    feasible: Bool[np.ndarray, " B"]


class _Chord(NamedTuple):
    """A segment of the hull: its two ends, an optimal policy at its slope, and that slope with its error."""

    low: Occupancy
    high: Occupancy
    pull: Pulls
    price: Numbers
    price_error: Numbers


def rate(occupancy: Occupancy) -> Numbers:
    """Return the share of the time that an occupancy pulls."""
    return occupancy[..., 1].sum(-1)


def mixture(one: Occupancy, other: Occupancy, target: Numbers) -> Occupancy:
    """Mix two occupancies so that the pull rate is `target`."""
    near, far = (abs(target - rate(point))[:, None, None] for point in (one, other))
    return (far * one + near * other) / (near + far)


def _earned(occupancy: Occupancy, net_rewards: Shaped[np.ndarray, "B S 2"]) -> Numbers:
    return (occupancy * net_rewards).sum((1, 2))


def _charged(arms: PricedArms, price: Numbers) -> Shaped[np.ndarray, "B S 2"]:
    return arms.rewards - price[:, None, None] * _PULL


def _index(
    arms: PricedArms, policy_values: PolicyValues, price: Numbers, price_error: Numbers
) -> tuple[Shaped[np.ndarray, "B S"], Bool[np.ndarray, " B"]]:
    """Return the advantage of pulling in each state, and whether its digits can be trusted."""
    advantage, error = policy_values.at(price, price_error)
    scale = (abs(price) + arms.reward_resolution)[:, None]
    accurate = (error <= ACCURACY * (abs(advantage) + scale)).all(-1)
    index, certain = arms.in_the_limit(
        np.where(abs(advantage) <= error + arms.resolution * scale, 0, advantage)
    )
    return index, accurate & certain


def extreme(
    arms: PricedArms, side: int, within: Bool[np.ndarray, "S 1"] | bool = True
) -> tuple[Occupancy, Bool[np.ndarray, " B"]]:
    """Find the class `within` a closed set that pulls least (-1) or most (+1), and say if that is certain."""
    pull = arms.permitted(side > 0)
    price = 0 * arms.reward_resolution - side
    certain = (pull == (side > 0)).all(-1)
    if not certain.all():
        pull, policy_values = optimal_policy(arms, pull, price, 0 * price, reward_weight=0)
        certain |= (policy_values.error[..., 1] < arms.resolution * 1000).all(-1)
    return arms.best_class(pull, 0 * arms.rewards + side * _PULL + 2 * within), certain


def _chord(
    arms: PricedArms, target: Numbers, low: Occupancy, high: Occupancy, pull: Pulls
) -> _Chord:
    """Find the segment of the hull above `target`, from two points whose rates lie on either side of it."""
    found = _Chord(low.copy(), high.copy(), pull.copy(), 0 * target, 0 * target)
    live = np.arange(len(target))
    for _ in range(_MAX_ROUNDS):
        some = arms[live]
        low, high, pull = (field[live] for field in found[:3])
        run = rate(high) - rate(low)
        price = _earned(high - low, some.rewards) / run
        rounding_error = _earned(low + high, abs(some.rewards) + abs(price)[:, None, None] * _PULL)
        rounding_error = rounding_error * some.rounding
        pull, policy_values = optimal_policy(some, pull, price, rounding_error / run)
        net_rewards = _charged(some, price)
        best = some.best_class(pull, net_rewards)
        above = _earned(best - low, net_rewards) > rounding_error + some.rounding * _earned(
            best, abs(net_rewards)
        )
        leftward = rate(best) <= target[live]

        # An action can be wrong in a state whose mass is too small to move the point.
        index, accurate = _index(some, policy_values, price, rounding_error / run)
        wrong = np.stack([index > 0, index < 0], -1)
        going = above.copy()
        for point, replaced in ((low, above & leftward), (high, above & ~leftward)):
            point[replaced] = best[replaced]
            stale = np.flatnonzero(~above & accurate & (wrong & (point > 0)).any((1, 2)))
            if len(stale):
                mended = np.where(index == 0, point[..., 1] > 0, pull)
                point[stale] = some[stale].best_class(mended[stale], net_rewards[stale])
                going[stale] = True
        for field, new in zip(found, (low, high, pull, price, rounding_error / run), strict=True):
            field[live] = new
        if not len(live := live[going & (rate(low) < rate(high))]):
            break
    return found


def _slopes_beside(
    arms: PricedArms, point: Occupancy, pull: Pulls
) -> tuple[list[Numbers], Numbers]:
    """Return the hull's slopes to the left and right of a point (NaN at its ends), and their error."""
    slopes = []
    error = 0 * rate(point)
    for side in (-1, 1):
        end = extreme(arms, side)[0]
        target = rate(point) * (1 + side * arms.resolution)
        slopes.append(rate(point) * np.nan)
        if len(rows := np.flatnonzero(side * (rate(end) - target) > 0)):
            low, high = (point[rows], end[rows])[::side]
            chord = _chord(arms[rows], target[rows], low, high, pull[rows])
            slopes[-1][rows] = chord.price
            error[rows] += chord.price_error
    return slopes, error


def _spend_exactly(
    arms: PricedArms, alpha: Numbers, exact: bool, guesses: tuple[Pulls, Pulls]
) -> tuple[Occupancy, Pulls, Numbers, Numbers, Bool[np.ndarray, " B"], Bool[np.ndarray, " B"]]:
    """Solve the LP with an exact budget.

    Return the occupancy, an optimal policy, the price, the price's error, whether alpha is at a kink of
    the hull, and whether the budget can be met.
    """
    pull = guesses[0].copy()
    price = 0 * alpha
    error = 0 * alpha
    one, other = (arms.best_class(guess, arms.rewards) for guess in guesses)
    swapped = (rate(one) > rate(other))[:, None, None]
    low = np.where(swapped, other, one)
    high = np.where(swapped, one, other)
    certain = np.ones(len(alpha), bool)
    for side, point in ((-1, low), (1, high)):
        if len(rows := np.flatnonzero(~(side * (rate(point) - alpha) > 0))):
            point[rows], certain[rows] = extreme(arms[rows], side)
    between = (rate(low) <= alpha) & (alpha <= rate(high)) & (rate(low) < rate(high))
    if len(rows := np.flatnonzero(between)):
        chord = _chord(arms[rows], alpha[rows], low[rows], high[rows], pull[rows])
        low[rows], high[rows], pull[rows], price[rows], error[rows] = chord

    # A class that spends alpha to within the rounding of the input is taken to spend it exactly.
    nearest = np.where((alpha - rate(low) < rate(high) - alpha)[:, None, None], low, high)
    miss = abs(rate(nearest) - alpha)
    rounding = 100 * arms.resolution
    alone = miss <= rounding * np.minimum(alpha, 1 - alpha)
    alone &= miss * abs(price) <= rounding * _earned(
        nearest, abs(arms.rewards) + arms.reward_resolution[:, None, None]
    )
    occupancy = np.where((between & ~alone)[:, None, None], mixture(low, high, alpha), nearest)
    at_kink = np.zeros(len(alpha), bool)
    if len(rows := np.flatnonzero(alone)):
        (left, right), error[rows] = _slopes_beside(arms[rows], nearest[rows], pull[rows])
        right = right if exact else np.where(right > 0, right, 0)
        left, right = (
            np.where(a == a, a, np.where(b == b, b, 0)) for a, b in ((left, right), (right, left))
        )
        price[rows] = (left + right) / 2
        at_kink[rows] = left - right > error[rows] + arms.resolution * (
            abs(left) + arms.reward_resolution[rows]
        )
    error = np.where(between | alone | certain, error, np.inf)
    return occupancy, pull, price, error, at_kink, between | alone


def solve(
    arms: PricedArms, alpha: Float[np.ndarray, " B"], exact: bool, guesses: tuple[Pulls, Pulls]
) -> Optimum:
    """Solve a flat batch. The `guesses` are the two policies that each optimum is thought to mix."""
    budget = arms.numbers(alpha)
    first, second = map(arms.permitted, guesses)
    occupancy = 0 * arms.rewards
    pull = first.copy()
    price = 0 * budget
    error = 0 * budget
    at_kink = np.zeros(len(alpha), bool)
    feasible = np.ones(len(alpha), bool)

    rows = np.arange(len(alpha))
    if not exact:  # The budget is slack if the best class fits it when pulls are free.
        pull, policy_values = optimal_policy(arms, pull, price, error)
        occupancy = arms.best_class(pull, arms.rewards)
        fits = rate(occupancy) < budget * (1 - 100 * arms.resolution)
        rows = np.flatnonzero(~(fits & _index(arms, policy_values, price, error)[1]))
    if len(rows):
        spent = _spend_exactly(arms[rows], budget[rows], exact, (first[rows], second[rows]))
        occupancy[rows], pull[rows], price[rows], error[rows], at_kink[rows], feasible[rows] = spent

    price = np.where(abs(price) <= error, 0 * price, price)
    _, policy_values = optimal_policy(arms, pull, price, error)
    index, accurate = _index(arms, policy_values, price, error)
    accurate = (accurate | ~feasible) & (error <= ACCURACY * (abs(price) + arms.reward_resolution))
    # Check complementary slackness, which the duality gap cannot see in a state of tiny mass.
    accurate &= ~feasible | ~(np.stack([index > 0, index < 0], -1) & (occupancy > 0)).any((1, 2))
    accurate &= feasible | exact | (rate(occupancy) > budget)
    bias = policy_values.bias[..., 0] - price[:, None] * policy_values.bias[..., 1]
    return Optimum(occupancy, price, bias, index, at_kink, accurate, feasible)
