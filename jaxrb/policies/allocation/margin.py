"""Solve the knapsack of many listed arms, by working only on those whose choice is in doubt.

A step's prices are close to the LP's, so most arms take the action that is best at the LP's prices. Fix
those, and solve the knapsack of the arms at the margin. If its prices move so far that a fixed arm might
change its mind, move the margin there and solve again.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.policies.allocation.knapsack import (
    FORBIDDEN,
    Items,
    demand_of,
    searched,
    whole_actions,
    within_budgets,
)
from jaxrb.policies.allocation.one_budget import lowest_ranks
from jaxrb.sampling import split, uniform
from jaxrb.sampling.folds import fold_max, fold_min, fold_sum
from jaxrb.sampling.lanes import stored
from jaxrb.sampling.selection import WORD, running_count

_MAX_ROUNDS = 40
# Ties are broken by noise of this size, in typical reduced costs, so that the margin can pass through them.
_JITTER = 1e-3
_DROPPED_BITS = 21  # A distance is ranked by its exponent and the first two bits of its mantissa.


def margin_size(arms: int, budgets: int) -> int:
    """Return how many arms to leave undecided. A step's demand varies by about sqrt(N) arms."""
    return WORD * math.ceil(3 * math.sqrt(arms * budgets) / WORD)


def _best_actions(net: Float[Array, "A I"]) -> Bool[Array, "A I"]:
    number = jax.lax.broadcasted_iota(jnp.int32, net.shape, 0)
    return number == fold_min(jnp.where(net == fold_max(net)[None], number, len(net)))[None]


class _Margin(NamedTuple):
    """Each arm's best action at some prices, and the arms in doubt with their own knapsack and its shares."""

    is_best: Bool[Array, "A I"]
    chosen: Int[Array, " M"]
    items: Items
    shares: Float[Array, "A M"]


class _Round(NamedTuple):
    """The change of the prices so far, whether the last margin held the answer, and that margin."""

    shift: Float[Array, " K"]
    is_done: Bool[Array, ""]
    margin: _Margin
    number: Int[Array, ""]


def choose_at_the_margin(
    key: PRNGKeyArray,
    items: Items,
    advantages: Float[Array, "A I"],
    prices: Float[Array, " K"],
    units: Float[Array, " K"],
) -> Int[Array, "A I"]:
    """Return each listed arm's action, as a column with a single 1. The arguments are the knapsack's."""
    jitter_key, lot_key, rounding_key = split(key, 3)
    count = len(items.counts)
    size = margin_size(count, len(prices))
    costs = items.costs / units[:, None, None]
    jitter = _JITTER * uniform(jitter_key, (count,)).astype(advantages.dtype)
    advantages = stored(
        advantages
        + jitter[None] * (jnp.arange(len(advantages)) - 1.0)[:, None].astype(jitter.dtype)
    )

    def solve_near(shift: Array) -> tuple[Array, Array, _Margin]:
        net = stored(advantages - fold_sum(shift[:, None, None] * costs))
        is_best = _best_actions(net)
        best_costs = fold_sum(jnp.where(is_best[None], costs, 0), 1)
        # An arm's distance is how far the prices must move before another action is as good.
        cost_gaps = fold_sum((costs - best_costs[:, None]) ** 2)
        distances = jnp.where(
            is_best | (net <= FORBIDDEN),
            jnp.inf,
            (fold_max(net)[None] - net) ** 2 / (cost_gaps + 1e-30),
        )
        distance = stored(
            jnp.where(items.counts > 0, fold_min(distances), jnp.inf).astype(jnp.float32)
        )
        rank = jax.lax.bitcast_convert_type(distance, jnp.int32) >> _DROPPED_BITS
        is_open = stored(
            lowest_ranks(lot_key, rank, jnp.array(size), 2 ** (31 - _DROPPED_BITS) - 1)
        )
        slot = jnp.where(is_open, running_count(is_open) - 1, size)
        chosen = (
            jnp.zeros(size + 1, jnp.int32)
            .at[slot]
            .set(jnp.arange(count, dtype=jnp.int32), mode="promise_in_bounds")[:size]
        )

        def of_open(array: Array) -> Array:
            return stored(array.at[..., chosen].get(mode="promise_in_bounds"))

        fixed_spending = (
            jnp.where((~is_open & (items.counts > 0))[None], best_costs, 0).sum(1) * units
        )
        margin = items._replace(counts=of_open(items.counts), costs=of_open(items.costs))
        open_net = of_open(net)
        demand = demand_of(margin, open_net, 0 * open_net, prices + shift, units, fixed_spending)
        shares, change, _ = searched(margin, demand)
        reach = jnp.sqrt(of_open(distance).max()).astype(change.dtype)
        length = jnp.sqrt((change**2).sum())
        return (
            change * jnp.minimum(1, 1.5 * reach / (length + 1e-30)),
            length <= 1.2 * reach,
            _Margin(is_best, chosen, margin.less(fixed_spending), shares),
        )

    def next_round(last: _Round) -> _Round:
        change, is_done, margin = solve_near(last.shift)
        return _Round(last.shift + change, is_done, margin, last.number + 1)

    solve_near = jax.jit(solve_near, inline=True)  # Its shapes and the loop then share one trace.
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve_near, prices)[2])
    first = _Round(0 * prices, jnp.array(False), nothing, jnp.array(0))
    last = jax.lax.while_loop(
        lambda now: ~now.is_done & (now.number < _MAX_ROUNDS), next_round, first
    )
    is_best, chosen, margin, shares = last.margin
    own = advantages[:, chosen]
    gains = jnp.where(
        own > FORBIDDEN, own + fold_sum((prices / units)[:, None, None] * margin.costs), FORBIDDEN
    )
    decided = whole_actions(rounding_key, margin, shares, gains)
    actions = (
        jnp.where(is_best, items.counts[None], 0)
        .at[:, chosen]
        .set(decided, unique_indices=True, mode="promise_in_bounds")
    )
    return within_budgets(rounding_key, items, advantages, stored(actions))
