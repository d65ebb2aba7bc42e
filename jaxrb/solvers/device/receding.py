"""Improve the prices of the next few steps, by a fixed number of Newton steps.

The LP of a window of H steps from today's arms has only H K prices in its dual. With
temperature * logsumexp(Q / temperature) in place of the maximum, that dual is smooth. Its gradient is the
unspent budget. Its Hessian is the sum, over the steps and the places, of

    mass * covariance over the actions of (dQ / d prices) / temperature.

Everything is measured from a solution of the whole LP. The rewards are that solution's advantages, so its
values are the terminal values, and the unknowns are the shifts of the prices from its own. These numbers are
small, which suits 32 bits.

The arrays may have further axes last, one for each `vmap`, as `lanes.lanewise` provides.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.model.sparse import SparseMoves
from jaxrb.sampling.folds import fold_max, fold_sum
from jaxrb.sampling.lanes import at_step, lanewise, short_scan
from jaxrb.sampling.linear import solve_without_pivoting
from jaxrb.solvers.newton import FIRST_STRIDE, newton_step

_LOWEST_EXPONENT = -30.0
_NEGLIGIBLE = 1e-6
_MOST_TERMS_WRITTEN_OUT = 16
# So many types fill a CPU's vectors by themselves. With fewer, the runs of a batch do.
_TYPES_IN_A_VECTOR = 16
Prices = Float[Array, "H K *lanes"]


class StepBudgets(NamedTuple):
    """The budgets of some steps, and the range in which their prices may shift.

    Attributes:
        amounts: Each step's budgets, for each arm.
        lowest: The lowest shift that leaves each price with a valid sign.
        highest: The highest such shift.
    """

    amounts: Prices
    lowest: Prices
    highest: Prices


class Window(NamedTuple):
    """The LP of the coming steps. The types are on the last axis, where a CPU's vector units want them.

    The moves and the costs have a first axis with an entry for each step, or one for all.

    Attributes:
        moves: The chance of each next state (the second axis), after each action in each state. A sparse
            arm's moves are constants of the compiled program.
        costs: What each action takes of each budget.
        advantages: What each action is worth at each step, at the whole LP's prices and values.
        budgets: Each step's budgets.
        discounts: The weight of each step relative to the one before. It is 0 once a horizon has ended.
        start: The share of all the arms that is in each place today.
        switching: Under a signal, its chain. The axis T then has the types of each phase in turn.
    """

    moves: Float[Array, "#H S A S T *lanes"] | SparseMoves
    costs: Float[Array, "#H K A S T *lanes"]
    advantages: Float[Array, "H A S T *lanes"]
    budgets: StepBudgets
    discounts: Float[Array, "H *lanes"]
    start: Float[Array, "S T *lanes"]
    switching: Float[Array, "P P *lanes"] | None = None


class Improved(NamedTuple):
    """The prices of a window, and what follows from them for today.

    Attributes:
        shifts: The shifts of the prices.
        q_values: What each of today's actions is worth, once it has paid.
        miss: The most by which the plan missed any step's budget, before the last Newton step.
    """

    shifts: Prices
    q_values: Float[Array, "A S T *lanes"]
    miss: Float[Array, "*lanes"]


class _Choices(NamedTuple):
    """How the arms choose at each step. The last two fields are those that `_contrasts` returns."""

    policy: Array
    spreads: Array
    contrasts: Array


def _sum_of_products(left: Array, right: Array) -> Array:
    """Sum a product over its first axis. A few terms are written out, which XLA makes one kernel."""
    if len(left) > _MOST_TERMS_WRITTEN_OUT:
        return (left * right).sum(0)
    return functools.reduce(jnp.add, map(jnp.multiply, left, right))


def _listed(moves: SparseMoves, like: Array, axes: int) -> tuple[np.ndarray, Array]:
    """Return the next states, and their chances with so many further axes."""
    targets, chances = moves.padded
    return targets, jnp.asarray(chances.reshape(chances.shape + (1,) * axes), like.dtype)


def _across_phases(window: Window, array: Array, is_forward: bool) -> Array:
    """Take the mean over a signal's next phase or, going forward, move the mass to it."""
    if window.switching is None:
        return array
    lanes = window.switching.shape[2:]
    axis = array.ndim - len(lanes) - 1
    by_phase = array.reshape(*array.shape[:axis], len(window.switching), 1, -1, *lanes)
    chances = window.switching if is_forward else window.switching.swapaxes(0, 1)
    chances = jnp.expand_dims(chances, (*range(1, axis + 1), axis + 2))
    return _sum_of_products(chances, jnp.moveaxis(by_phase, axis, 0)).reshape(array.shape)


def _expected(
    window: Window, step: Array, later: Float[Array, "S *axes"]
) -> Float[Array, "A S *axes"]:
    """Return the mean over the next state, after each action in each state."""
    if isinstance(window.moves, SparseMoves):
        targets, chances = _listed(window.moves, later, later.ndim - 1)
        return _sum_of_products(chances, later[targets])
    of_prices = range(3, 3 + later.ndim - window.start.ndim)
    moves = at_step(window.moves, step)
    later = _across_phases(window, later, is_forward=False)
    return _sum_of_products(jnp.expand_dims(moves, of_prices), later[:, None, None])


def _arriving(
    window: Window, step: Array, occupancy: Float[Array, "A S T *lanes"]
) -> Float[Array, "S T *lanes"]:
    if isinstance(window.moves, SparseMoves):
        targets, chances = _listed(window.moves, occupancy, occupancy.ndim - 2)
        return jnp.zeros_like(occupancy[0]).at[targets].add(chances * occupancy[None])
    moves_by_source = jnp.moveaxis(at_step(window.moves, step), (2, 1), (0, 1))
    moved = fold_sum(_sum_of_products(moves_by_source, occupancy.swapaxes(0, 1)[:, :, None]))
    return _across_phases(window, moved, is_forward=True)


def softmax(
    q_values: Float[Array, "A *places"], temperature: Float[Array, ""] | float
) -> tuple[Float[Array, "A *places"], Float[Array, "*places"]]:
    """Return the chance of each action, and the smoothed maximum of the Q-values."""
    best = fold_max(q_values)
    odds = jnp.exp(jnp.maximum((q_values - best[None]) * (1 / temperature), _LOWEST_EXPONENT))
    total = fold_sum(odds)
    return odds / total[None], best + temperature * jnp.log(total)


def _solve(matrix: Array, side: Array) -> Array:
    return solve_without_pivoting(matrix, side[:, None])[:, 0]


def shifted(
    shifts: Prices,
    budgets: StepBudgets,
    unspent: Prices,
    curvature: Float[Array, "prices prices *lanes"],
    temperature: Float[Array, ""] | float,
) -> tuple[Prices, Float[Array, "*lanes"]]:
    """Take one Newton step. Return the new shifts, and the largest miss of a budget that could be mended.

    The `curvature` is the dual's Hessian times the temperature.
    """
    may_fall = (unspent < 0) | (shifts > budgets.lowest)
    may_rise = (unspent > 0) | (shifts < budgets.highest)
    is_free = may_fall & may_rise
    damping = (abs(jax.lax.stop_gradient(unspent)) + _NEGLIGIBLE) / FIRST_STRIDE
    step = temperature * newton_step(curvature, unspent, is_free, damping, _solve)
    miss = abs(jnp.where(is_free, unspent, 0)).max((0, 1))
    return jnp.clip(shifts + step, budgets.lowest, budgets.highest), miss


def _contrasts(policy: Array, uses: Array) -> tuple[Array, Array, Array]:
    """Return the mean of the actions' `uses`, and their covariance as A - 1 weights and contrasts.

    Each contrast sets one action against the mean of those before it. The covariance is the weighted
    sum of the contrasts' squares.
    """
    chance = policy[0]
    mean = uses[0]
    weights = []
    contrasts = []
    for action in range(1, len(policy)):
        share = policy[action] / (chance + policy[action])
        contrasts.append(uses[action] - mean)
        weights.append(chance * share)
        mean = mean + share[:, None] * contrasts[-1]
        chance = chance + policy[action]
    return mean, jnp.stack(weights), jnp.stack(contrasts)


class _Worth(NamedTuple):
    """What one step is worth at some prices, and how that depends on them.

    A use is what an arm will spend of one step's budget, which is the slope of its value in that price.

    Attributes:
        values: The value of each place, discounted to the step before.
        uses: The uses from each place, discounted likewise.
        q_values: The value of each action.
        action_uses: The uses after each action.
    """

    values: Float[Array, "S T *lanes"]
    uses: Float[Array, "S prices T *lanes"]
    q_values: Float[Array, "A S T *lanes"]
    action_uses: Float[Array, "A S prices T *lanes"]


def _backward(
    window: Window, shifts: Prices, temperature: Float[Array, ""]
) -> tuple[_Worth, _Choices]:
    """Solve each type's smoothed MDP. Return the worth of today, and the choices of every step."""
    steps, kinds, *lanes = shifts.shape
    step_of_price = jnp.arange(steps).repeat(kinds).reshape(1, 1, -1, 1, *(1 for _ in lanes))
    by_price = jnp.broadcast_to(window.costs, (steps, *window.costs.shape[1:]))
    own_costs = jnp.moveaxis(by_price.reshape(-1, *window.costs.shape[2:]), 0, 2)

    def back_up(later: _Worth, now: tuple[Array, ...]) -> tuple[_Worth, _Choices]:
        step, advantages, shift, discount = now
        q_values = advantages - fold_sum(shift[:, None, None, None] * at_step(window.costs, step))
        q_values += _expected(window, step, later.values)
        uses = _expected(window, step, later.uses)
        uses = jnp.where(step_of_price == step, own_costs, uses)
        policy, values = softmax(q_values, temperature)
        mean_uses, spreads, contrasts = _contrasts(policy, uses)
        worth = _Worth(discount * values, discount * mean_uses, q_values, uses)
        return worth, _Choices(policy, spreads, contrasts)

    like = _Worth(window.start, own_costs[0], window.advantages[0], own_costs)
    by_step = (jnp.arange(steps), window.advantages, shifts, window.discounts)
    return short_scan(back_up, jax.tree.map(jnp.zeros_like, like), by_step, reverse=True)


def _curvature(window: Window, choices: _Choices) -> Float[Array, "prices prices *lanes"]:
    """Move the arms forwards, and add up the covariances of their uses."""
    prices, *types_and_lanes = choices.contrasts.shape[3:]

    def advance(
        earlier: tuple[Array, Array], now: tuple[Array, _Choices, Array]
    ) -> tuple[tuple, None]:
        mass, curvature = earlier
        step, (policy, spreads, contrasts), discount = now
        mass = discount * mass
        weighted = (mass[None] * spreads)[:, :, None] * contrasts
        weighted = weighted.reshape(-1, 1, prices, *types_and_lanes)
        curvature += _sum_of_products(weighted, contrasts.reshape(-1, prices, 1, *types_and_lanes))
        return (_arriving(window, step, mass[None] * policy), curvature), None

    flat = jnp.zeros((prices, prices, *types_and_lanes), window.start.dtype)
    by_step = (jnp.arange(len(window.discounts)), choices, window.discounts)
    (_, curvature), _ = short_scan(advance, (window.start, flat), by_step)
    return curvature.sum(2)


def _improved(window: Window, shifts: Prices, temperatures: tuple[float, ...]) -> Improved:
    budgets = window.budgets
    weighted_amounts = jnp.cumprod(window.discounts, 0)[:, None] * budgets.amounts

    def improve(last: Improved, temperature: Array) -> tuple[Improved, None]:
        today, choices = _backward(window, last.shifts, temperature)
        spending = _sum_of_products(window.start[:, None], today.uses).sum(1)
        unspent = weighted_amounts - spending.reshape(shifts.shape)
        curvature = _curvature(window, choices)
        moved, miss = shifted(last.shifts, budgets, unspent, curvature, temperature)
        # The Q-values follow the prices to first order, which spares another backward pass.
        change = (moved - last.shifts).reshape(len(spending), 1, 1, 1, *shifts.shape[2:])
        charges = _sum_of_products(jnp.moveaxis(today.action_uses, 2, 0), change)
        return Improved(moved, today.q_values - charges, miss), None

    shifts = jnp.clip(shifts, budgets.lowest, budgets.highest)
    first = Improved(shifts, window.advantages[0], shifts[0, 0])
    return jax.lax.scan(improve, first, jnp.array(temperatures, shifts.dtype))[0]


_improved_in_lanes = lanewise(_improved)


def improved(window: Window, shifts: Prices, temperatures: tuple[float, ...]) -> Improved:
    """Take one Newton step from the `shifts` at each of the temperatures."""
    has_few_types = window.start.shape[1] < _TYPES_IN_A_VECTOR
    kernel = _improved_in_lanes if has_few_types else _improved
    return kernel(window, shifts, temperatures=temperatures)


def cooling(hottest: float, coldest: float, steps: int) -> tuple[float, ...]:
    """Return so many temperatures, each the same share of the one before."""
    return tuple(np.geomspace(hottest, coldest, steps).tolist())
