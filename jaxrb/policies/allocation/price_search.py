"""Search for the prices at which a softmax over each item's actions keeps one step's budgets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrb.sampling.folds import fold_max, fold_sum
from jaxrb.sampling.lanes import stored
from jaxrb.sampling.linear import solve_without_pivoting

FORBIDDEN = -1e30
# The temperatures are in units of a typical reduced cost, and the longest step of the prices is in
# temperatures.
_HOT = 0.1
COLD = 1e-3
_COOLING = 0.25
_WARMING = 1.6
_STRIDE = 4.0
_MAX_ITERATIONS = 100
_HOTTEST = 1e5  # Budgets that cannot be met would otherwise heat the search until it overflows.


class Demand(NamedTuple):
    """The knapsack's LP, for each arm and in the units of the search.

    Attributes:
        mass: Each item's share of the arms.
        costs: What each action takes of each budget.
        advantages: Each action's gain, less its costs at the first prices.
        tie_weights: Ties are split in proportion to the exponentials of these.
        limits: The budgets.
        lowest: The lowest change of each price that leaves it a valid sign.
        highest: The highest such change.
    """

    mass: Float[Array, "I *lanes"]
    costs: Float[Array, "K A I *lanes"]
    advantages: Float[Array, "A I *lanes"]
    tie_weights: Float[Array, "A I *lanes"] | float
    limits: Float[Array, "K *lanes"]
    lowest: Float[Array, "K *lanes"]
    highest: Float[Array, "K *lanes"]


class Found(NamedTuple):
    """Each item's shares of the actions, the change of the prices, and the last temperature."""

    shares: Float[Array, "A I"]
    shift: Float[Array, " K"]
    temperature: Float[Array, ""]


class _Search(NamedTuple):
    """The state of Newton's method. `shift` is the change of the prices from the LP's."""

    shift: Float[Array, " K"]
    last_step: Float[Array, " K"]
    temperature: Float[Array, ""]
    stride: Float[Array, ""]
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


def search_prices(
    demand: Demand,
    negligible: Float[Array, ""] | float,
    coldest: float = 0.0,
    steps: int | None = None,
) -> Found:
    """Move the prices by Newton's method until the budgets hold, while the softmax's temperature falls.

    The temperature falls only as fast as the prices can follow, to `COLD` or below, but never below
    `coldest`. A miss that is `negligible` ends the search. With a fixed number of `steps`, an accelerator
    never waits for the host, and a hard search ends warmer.
    """
    mass, costs, advantages, tie_weights, limits, lowest, highest = demand
    identity = jnp.eye(len(limits), dtype=advantages.dtype)

    def at(search: _Search) -> tuple[Array, Array]:
        net = advantages - fold_sum(search.shift[:, None, None] * costs)
        net = jnp.maximum(net - fold_max(net)[None], -60 * search.temperature)
        odds = jnp.where(advantages > FORBIDDEN, jnp.exp(net / search.temperature + tie_weights), 0)
        odds = stored(odds)
        return stored(odds / fold_sum(odds)[None]), net

    def improve(search: _Search) -> _Search:
        shares, net = at(search)
        temperature = search.temperature
        # The dual's gradient is the overspend, and its Hessian the covariance of the costs over T.
        mean = fold_sum(shares[None] * costs, 1)
        centred = costs - mean[:, None]
        weighted = centred * (shares * mass[None])[None]
        excess = (mean * mass[None]).sum(1) - limits
        free = ((excess > 0) | (search.shift > lowest)) & ((excess < 0) | (search.shift < highest))
        excess = jnp.where(free, excess, 0)  # A price of 0 stays there while its budget is slack.
        moments = fold_sum(weighted[:, None] * jnp.concatenate([centred, net[None]])[None], 2).sum(
            2
        )
        miss = jnp.sqrt((excess**2).sum())
        # This bounds the step where the spending is flat.
        damping = (miss + negligible) / search.stride
        system = jnp.where(free[:, None] & free[None], moments[:, :-1], 0) + damping * identity
        sides = jnp.stack([temperature * excess, jnp.where(free, moments[:, -1], 0)], 1)
        correction, drift = solve_without_pivoting(system, sides).T

        length = jnp.sqrt((correction**2).sum()) / temperature
        turn = (correction * search.last_step).sum()
        long = length > 0.3 * search.stride
        cold = temperature <= 1.001 * COLD
        # A long step that swings back halves the stride, as in a bisection. Long steps that go on
        # in one direction lengthen it, and then raise the temperature.
        stride = search.stride * jnp.where(long & (turn < 0), 0.5, 1.3)
        stuck = (length > 0.6 * _STRIDE) & (turn > 0)
        factor = jnp.where(
            ~cold & (~long & (length < 0.7) | (miss < negligible)),
            _COOLING,
            jnp.where(stuck, _WARMING, 1.0),
        )
        factor = jnp.maximum(factor, coldest / temperature)
        # The prices that keep the split items as they are lie on a line in the temperature.
        step = factor * correction + (1 - factor) * jnp.clip(
            drift, -16 * temperature, 16 * temperature
        )
        shift = jnp.clip(search.shift + step, lowest, highest)
        done = cold & ((length < 0.03 * search.stride) | (miss < negligible))
        return _Search(
            shift,
            correction,
            jnp.minimum(factor * temperature, _HOTTEST),
            jnp.minimum(stride, _STRIDE),
            search.iteration + 1,
            done,
        )

    temperature, stride = jnp.array([_HOT, _STRIDE], advantages.dtype)
    no_shift = jnp.zeros_like(lowest)
    first = _Search(no_shift, no_shift, temperature, stride, jnp.array(0), jnp.array(False))
    if steps is None:
        last = jax.lax.while_loop(
            lambda s: ~s.done & (s.iteration < _MAX_ITERATIONS), improve, first
        )
    else:
        last = jax.lax.fori_loop(0, steps, lambda _, search: improve(search), first)
    return Found(at(last)[0], last.shift, last.temperature)
