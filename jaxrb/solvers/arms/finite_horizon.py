"""Whittle indices under a horizon.

The index of a state at step t is the price at which pulling and resting are equally good there, if that
price is charged for every unit of cost from step t to the end (as in Mate et al., 2022).

An arm's value is piecewise linear in the price, and bends only at the indices of its own and later steps.
So one backward induction finds every index, if it carries the values at the indices found so far.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.indices import FREE, INDEXABLE, NON_INDEXABLE

TOO_LARGE = "too large for an index at every step"
# One instance takes about T S^3 H^2 operations.
_MOST_OPERATIONS = 10**9
_NUMBERS_AT_ONCE = 2**20
# Prices are sought up to this multiple of what all the steps' rewards can differ by.
_FURTHEST = 1e3
# An advantage below this share of the Q-values is a tie.
_TIE = 1e-11


def _between(
    values: Float[np.ndarray, "M points *each"],
    below: np.ndarray,
    share: Float[np.ndarray, "M S"],
) -> Float[np.ndarray, "M S *each"]:
    """Interpolate each arm's values, that `share` of the way from the point `below` to the next."""
    arm = np.arange(len(values))[:, None]
    share = share.reshape(share.shape + (1,) * (values.ndim - 2))
    return (1 - share) * values[arm, below] + share * values[arm, below + 1]


def _crossings(
    advantages: Float[np.ndarray, "M points S"], noise: Float[np.ndarray, "M points 1"]
) -> tuple[np.ndarray, Float[np.ndarray, "M S"], Bool[np.ndarray, " M"]]:
    """Find where each state's advantage first falls to 0, and whether it stays there or below."""
    is_resting = advantages <= noise
    has_rested = np.logical_or.accumulate(is_resting, 1)
    is_indexable = ~(has_rested & (advantages > 100 * noise)).any((1, 2))
    below = np.clip((~has_rested).sum(1) - 1, 0, advantages.shape[1] - 2)
    before, after = (np.take_along_axis(advantages, below[:, None] + k, 1)[:, 0] for k in (0, 1))
    share = before / np.where(before > after, before - after, np.inf)
    return below, np.clip(share, 0, 1), is_indexable


def _of_arms(arms: Spec) -> tuple[Float[np.ndarray, "M H S"], np.ndarray]:
    """Compute the indices and the statuses of a flat batch whose instances have one type."""
    count, size = arms.rewards.shape[:2]
    steps = arms.objective.steps
    allowed = arms.allowed[:, None]
    rewards = arms.finite_rewards[:, None]
    costs = arms.budgets.costs[:, None, ..., 0]
    moves = arms.objective.discount_factor * arms.kernel.dense.reshape(count, -1, size).swapaxes(
        1, 2
    )
    last = np.zeros((count, size)) if arms.terminal is None else arms.terminal

    stake = steps * np.ptp(rewards, axis=(1, 2, 3)) + np.ptp(last, axis=1)
    cheapest = np.where(costs > 0, costs, np.inf).min((1, 2, 3))
    furthest = _FURTHEST * np.where(stake > 0, stake, 1) / np.where(cheapest < np.inf, cheapest, 1)
    # The point at 0 makes the index of a pull that changes nothing exactly 0.
    prices = furthest[:, None] * np.array([-1.0, 0, 1])
    values = last[:, None].repeat(prices.shape[1], 1)
    index = np.empty((count, steps, size))
    is_indexable = np.ones(count, bool)
    for step in reversed(range(steps)):
        q_values = rewards - prices[..., None, None] * costs
        q_values += (values @ moves).reshape(q_values.shape)
        advantages = np.where(arms.allowed.all(-1)[:, None], q_values[..., 1] - q_values[..., 0], 0)
        noise = _TIE * abs(q_values).max((2, 3))[..., None]
        below, share, crosses_once = _crossings(advantages, noise)
        is_indexable &= crosses_once
        index[:, step] = _between(prices, below, share)

        prices = np.concatenate([prices, index[:, step]], 1)
        q_values = np.concatenate([q_values, _between(q_values, below, share)], 1)
        order = prices.argsort(1, kind="stable")
        prices = np.take_along_axis(prices, order, 1)
        best = np.maximum(*np.moveaxis(np.where(allowed, q_values, -np.inf), -1, 0))
        values = np.take_along_axis(best, order[..., None], 1)

    index = np.where(abs(index) < furthest[:, None, None], index, np.copysign(np.inf, index))
    index = np.where(allowed[..., 0], np.where(allowed[..., 1], index, -np.inf), np.inf)
    status = np.where(is_indexable, INDEXABLE, NON_INDEXABLE).astype(object)
    status[((costs[..., 1] == 0) & allowed[..., 1]).any((1, 2))] = FREE
    index[status != INDEXABLE] = np.nan
    return index, status


def whittle_by_step(spec: Spec) -> tuple[Float[np.ndarray, "B H T S"], np.ndarray]:
    """Return the indices for a unit of cost, and each type's status, of a flat batch with a horizon.

    The model must have two actions and one budget. If it is too large, there is one row of NaN.
    """
    arms = spec.types_apart()
    steps = spec.objective.steps
    size = spec.num_states
    shape = (len(spec), spec.num_types)
    if spec.kernel.is_sparse or spec.num_types * size**3 * steps**2 > _MOST_OPERATIONS:
        return np.full((len(spec), 1, *shape[1:], size), np.nan), np.full(shape, TOO_LARGE, object)
    width = max(_NUMBERS_AT_ONCE // (steps * size**2), 1)
    parts = [_of_arms(arms[first : first + width]) for first in range(0, len(arms), width)]
    index, status = map(np.concatenate, zip(*parts, strict=True))
    return index.reshape(*shape, steps, size).swapaxes(1, 2), status.reshape(shape)
