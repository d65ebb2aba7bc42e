"""Spend a fleet's single budget in an order that is known before the run, with no search for a price.

A place's actions that are best at some price form a ladder of rising cost. Each rung has the highest
price at which it is worth taking. The knapsack's LP takes the rungs of all the arms in order of that
price, until the budget runs out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.allocation.knapsack import Items
from jaxrb.sampling import uniform
from jaxrb.sampling.folds import fold_max
from jaxrb.sampling.lanes import array_module, stored
from jaxrb.sampling.selection import WORD, count_marked, running_count

NEVER = 2**30  # This is the rank of an action that is on no ladder.
_LEAST_SHARE = 1e-3
_HIGHEST = 1e30
# Prices that change during a run are ranked by their leading bits, which needs no sort.
RANK_BITS = 20
# With so many items the runs go one by one, and a loop would cost as much as the counts inside it.
_ITEMS_TO_UNROLL = 2048


class Ladders(NamedTuple):
    """Each action's rung. The items are the places or, once looked up, the arms.

    Attributes:
        rank: Its position in the order of prices, from 0 for the highest. Equal prices share a rank.
        extra_cost: What it costs beyond the rung below.
        wanted_cost: The same, or 0 if only a floor would make the rung worth taking. A rung that is merely
            due is wanted in its planned share. It is None if every rung is wanted in full.
        planned: The share of the arms on the rung below that the LP takes up to this one.
    """

    rank: Int[HostOrDevice, "*B A I"]
    extra_cost: Float[HostOrDevice, "*B A I"]
    wanted_cost: Float[HostOrDevice, "*B A I"] | None
    planned: Float[HostOrDevice, "*B A I"]


def _ranks_with_ties(
    prices: Float[HostOrDevice, "*B n"], tolerance: float
) -> Int[HostOrDevice, "*B n"]:
    xp = array_module(prices)
    order = xp.argsort(-prices, axis=-1)
    falling = xp.take_along_axis(prices, order, -1)
    before = xp.concatenate([falling[..., :1], falling[..., :-1]], -1)
    in_order = xp.cumsum(falling < before - tolerance * abs(before), -1)
    if xp is jnp:
        return jnp.put_along_axis(in_order, order, in_order, -1, inplace=False)
    ranks = np.empty_like(in_order)
    np.put_along_axis(ranks, order, in_order, -1)
    return ranks


def _ranks_by_bits(prices: Float[Array, "*B n"]) -> Int[Array, "*B n"]:
    bits = jax.lax.bitcast_convert_type(prices.astype(jnp.float32), jnp.int32)
    # These integers are in the floats' order.
    rising = jnp.where(bits < 0, bits ^ 0x7FFFFFFF, bits)
    return 2 ** (RANK_BITS - 1) - 1 - (rising >> (32 - RANK_BITS))


@np.errstate(all="ignore")
def ladders_of(
    gains: Float[HostOrDevice, "*B A C"],
    costs: Float[HostOrDevice, "*#B A C"],
    policy: Float[HostOrDevice, "*B A C"],
    tolerance: float | None,
    has_floor: bool = False,
    is_due: Bool[HostOrDevice, "*B A C"] | None = None,
) -> Ladders:
    """Build the ladders from each action's gain over resting, which is -inf if it is forbidden.

    Prices that agree to the relative `tolerance` tie, or in `RANK_BITS` bits if that is None. The
    `policy` says how the LP splits a tie. Under a floor, rungs may have negative prices.
    """
    xp = array_module(gains, costs)
    if xp is np:  # NumPy's loops run along the axis that is last in memory.
        gains, costs, policy = map(np.ascontiguousarray, (gains, costs, policy))
    number = np.arange(gains.shape[-2])[:, None]
    highest = xp.full(gains.shape, _HIGHEST)
    lowest = xp.full(gains.shape, -np.inf if has_floor else 0.0)
    for other in range(len(number)):
        lead, dearer = (x - x[..., other : other + 1, :] for x in (gains, costs))
        is_rival = gains[..., other : other + 1, :] > -np.inf
        # An action is never compared with itself: XLA may round two copies of its gain differently.
        own = np.broadcast_to(number, gains.shape)
        is_beaten = (dearer == 0) & (own != other) & ((lead < 0) | ((lead == 0) & (own > other)))
        highest = xp.where(is_rival & (dearer > 0), xp.minimum(highest, lead / dearer), highest)
        lowest = xp.where(is_rival & (dearer < 0), xp.maximum(lowest, lead / dearer), lowest)
        lowest = xp.where(is_beaten, np.inf, lowest)
    is_rung = (highest > lowest) & (gains > -np.inf) & xp.broadcast_to(number > 0, gains.shape)

    cost_below = xp.zeros(gains.shape)
    reaching = xp.zeros(gains.shape)
    for other in range(1, len(number)):
        cost, is_used, chance = (x[..., other : other + 1, :] for x in (costs, is_rung, policy))
        cost_below = xp.where(is_used & (cost < costs), xp.maximum(cost_below, cost), cost_below)
        reaching = reaching + xp.where(cost >= costs, chance, 0)
    # Resting is on no ladder, so it is left out of the sort.
    prices = xp.where(is_rung, highest, 0)[..., 1:, :]
    flat = prices.reshape(*gains.shape[:-2], -1)
    rank = _ranks_by_bits(flat) if tolerance is None else _ranks_with_ties(flat, tolerance)
    rank = rank.reshape(prices.shape)
    rank = xp.where(is_rung, xp.concatenate([rank[..., :1, :], rank], -2), NEVER)
    planned = xp.clip(reaching, _LEAST_SHARE, 1 - _LEAST_SHARE)
    extra_cost = xp.where(is_rung, costs - cost_below, 0)
    wanted_cost = xp.where(highest > 0, extra_cost, 0)
    if is_due is not None:
        return Ladders(rank, extra_cost, xp.where(is_due, planned, 1) * wanted_cost, planned)
    return Ladders(rank, extra_cost, wanted_cost if has_floor else None, planned)


def _cut(is_within: HostOrDevice, ranks: int, items: int) -> Int[Array, ""]:
    """Find by bisection the highest cut for which the rungs of lower rank are within the budget."""
    depth = ranks.bit_length()
    cut = jnp.zeros((), jnp.int32)

    def refine(power: Integer, cut: Array) -> Array:
        stride = jnp.asarray(2 ** (depth - 1) >> power, cut.dtype)
        return cut + jnp.where(is_within(cut + stride), stride, 0)

    if items < _ITEMS_TO_UNROLL:
        return jax.lax.fori_loop(0, depth, refine, cut)
    for power in range(depth):
        cut = refine(power, cut)
    return cut


def wanted_spending(items: Items, ladders: Ladders) -> Float[Array, ""]:
    """Return what the items would spend if there were no budget and no floor."""
    assert ladders.wanted_cost is not None
    return (ladders.wanted_cost * items.counts.astype(items.costs.dtype)[None]).sum()


def shares_in_order(items: Items, ladders: Ladders, ranks: int) -> Float[Array, "A I"]:
    """Return the share of each item's arms that takes each action, in the knapsack's LP.

    Rungs that tie at the cut are filled up to the LP's own shares before any is filled further.
    """
    (costs,) = items.costs
    (limit,) = items.limits
    rank = ladders.rank
    asked = stored(ladders.extra_cost * items.counts.astype(costs.dtype)[None])
    if items.least is not None and ladders.wanted_cost is not None:
        limit = jnp.minimum(jnp.maximum(wanted_spending(items, ladders), items.least[0]), limit)
    cut = _cut(lambda cut: jnp.where(rank < cut, asked, 0).sum() <= limit, ranks, len(items.counts))
    room = limit - jnp.where(rank < cut, asked, 0).sum()
    tied = jnp.where(rank == cut, asked, 0)
    first = (tied * ladders.planned).sum()
    further = (tied * (1 - ladders.planned)).sum()
    of_first = jnp.clip(room / jnp.maximum(first, 1e-30), 0, 1)
    of_further = jnp.clip((room - first) / jnp.maximum(further, 1e-30), 0, 1)
    at_cut = of_first * ladders.planned + of_further * (1 - ladders.planned)
    reaching = jnp.where(rank == cut, at_cut, (rank < cut).astype(costs.dtype))
    going_on = fold_max(jnp.where(costs[:, None] > costs[None], reaching[:, None], 0))
    shares = jnp.maximum(reaching - going_on, 0)[1:]
    return jnp.concatenate([1 - fold_max(reaching)[None], shares])


def _first_left_out(rank: Int[Array, " N"], quota: Int[Array, ""]) -> Int[Array, ""]:
    beyond = jnp.sort(rank, stable=False).at[quota].get(mode="fill", fill_value=NEVER)
    return jnp.minimum(beyond, NEVER - 1).astype(jnp.int32)


def lowest_ranks(
    key: PRNGKeyArray, rank: Int[Array, " N"], quota: Int[Array, ""], ranks: int
) -> Bool[Array, " N"]:
    """Mark up to `quota` arms of the lowest ranks. Each arm that ties at the cut has the same chance."""
    if len(rank) <= WORD:  # For so few arms, comparing every pair is faster than a search.
        at_or_before = (rank[None] <= rank[:, None]).sum(1, dtype=jnp.uint32).astype(quota.dtype)
        cut = stored(
            jnp.where(stored(at_or_before) > quota, jnp.minimum(rank, NEVER - 1), NEVER - 1).min()
        )
    else:
        # A sort is slow on a CPU. On an accelerator it is one launch, where a bisection takes dozens.
        cut = jax.lax.platform_dependent(
            cpu=lambda: _cut(lambda cut: count_marked(rank < cut) <= quota, ranks, len(rank)),
            default=lambda: _first_left_out(rank, quota),
        )
    is_tied = rank == cut
    left = quota - count_marked(rank < cut)
    tied = count_marked(is_tied)
    # The lot falls on a stretch of the tied arms, which begins anywhere and wraps around.
    turn = running_count(is_tied) - 1 - (uniform(key) * tied.astype(jnp.float32)).astype(jnp.int32)
    return (rank < cut) | is_tied & (
        jnp.where(turn < 0, turn + tied.astype(turn.dtype), turn) < left.astype(turn.dtype)
    )
