"""Choose one step's actions under several budgets, on the device.

An item is some arms in one place: either all of them, or a single one. Items are on the last axis, but
for any lanes, which `lanes.lanewise` puts after them.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.allocation.feasibility import made_feasible
from jaxrb.policies.allocation.price_search import FORBIDDEN, Demand, Found, search_prices
from jaxrb.sampling import uniform
from jaxrb.sampling.folds import fold_max, fold_min, fold_sum, running_sum
from jaxrb.sampling.lanes import Kernel, lanewise, positions, stored, until_settled
from jaxrb.sampling.selection import WORD, fitting_prefix


class Items(NamedTuple):
    """The number of arms in each item, the cost of each action, and what may and must be spent."""

    counts: Int[Array, "I *lanes"]
    costs: Float[Array, "K A I *lanes"]
    limits: Float[Array, "K *lanes"]
    least: Float[Array, "K *lanes"] | None = None  # It is None if resting always meets the budgets.

    def as_ceilings(self) -> "Items":
        """Write each floor as a ceiling on costs with their sign changed."""
        if self.least is None:
            return self
        return Items(
            self.counts,
            jnp.concatenate([self.costs, -self.costs]),
            jnp.concatenate([self.limits, -self.least]),
        )

    def less(self, spent: Float[Array, " K"]) -> "Items":
        """Take off the budgets what other arms have spent."""
        least = None if self.least is None else self.least - spent
        return self._replace(limits=jnp.maximum(self.limits - spent, 0), least=least)

    def spent(self, actions: Array) -> Float[Array, "K *lanes"]:
        return fold_sum(self.costs * actions.astype(self.costs.dtype)[None], 1).sum(1)


def in_lanes_if_few(kernel: Kernel) -> Kernel:
    """Under `vmap`, put the runs last if the items, the first argument, are too few to fill a vector."""
    in_lanes = lanewise(kernel)

    @functools.wraps(kernel)
    def call(items: Items, *arrays: Array, **static: object) -> Array:
        chosen = in_lanes if len(items.counts) <= WORD else kernel
        return chosen(*jax.lax.stop_gradient((items, *arrays)), **static)

    return cast(Kernel, call)


def demand_of(
    items: Items,
    advantages: Float[Array, "A I"],
    tie_weights: Float[Array, "A I"],
    prices: Float[Array, " K"],
    units: Float[Array, " K"],
    spent: Float[Array, " K"] | float = 0.0,
) -> Demand:
    """State the knapsack's LP for each arm.

    `advantages` are the actions' gains less their costs at `prices`, with the costs counted in
    `units`. Ties are split in proportion to exp(`tie_weights`). Other arms may have `spent` some of the
    budgets already.
    """
    arms = jnp.maximum(items.counts.sum(), 1).astype(advantages.dtype)
    mass = items.counts.astype(advantages.dtype) / arms
    costs = items.costs / units[:, None, None]
    limits = items.limits
    # These bound the change of the prices.
    lowest = -prices
    highest = jnp.full_like(prices, jnp.inf)
    if items.least is not None:
        is_floor = (items.least > 0) & (items.least < 0.9999 * limits)
        limits = jnp.where(is_floor, items.least, limits)
        lowest = jnp.where(items.least > 0, -jnp.inf, lowest)
        highest = jnp.where(is_floor, -prices, highest)
    limits = (limits - spent) / units / arms
    return Demand(mass, costs, advantages, tie_weights, limits, lowest, highest)


def searched(items: Items, demand: Demand) -> Found:
    """Solve the knapsack's LP by a search, until no budget is missed by a noticeable part of an arm."""
    arms = jnp.maximum(items.counts.sum(), 1).astype(demand.mass.dtype)
    return search_prices(demand, negligible=0.005 / arms + 1e-6)


@in_lanes_if_few
def _rounded(
    items: Items, shares: Float[Array, "A I *lanes"], offsets: Float[Array, "A *lanes"]
) -> Int[Array, "A I *lanes"]:
    """Round the shares systematically and without bias, so that alike items split in the right proportion."""
    left = items.counts
    taken = []
    for action in range(len(shares) - 1, 0, -1):
        wanted = (
            left.astype(shares.dtype)
            * shares[action]
            / jnp.maximum(fold_sum(shares[: action + 1]), 1e-30)
        )
        part = wanted - jnp.floor(wanted)
        marks = jnp.floor(running_sum(part) + offsets[action][None])
        extra = (jnp.diff(marks, axis=0, prepend=0) > 0) & (part > 0)
        taken.append(
            jnp.minimum(jnp.floor(wanted).astype(left.dtype) + extra.astype(left.dtype), left)
        )
        left = left - taken[-1]
    return jnp.stack([left, *taken[::-1]])


def _mended_once(
    items: Items,
    gains: Float[Array, "A I *lanes"],
    filling: bool,
    actions: Int[Array, "A I *lanes"],
) -> Int[Array, "A I *lanes"]:
    """Move some arms of one item to another action, to undo an overspend or else to use what is left."""
    slack = (items.limits - items.spent(actions))[:, None, None]
    short = jnp.maximum(-slack, 0)
    over = fold_min(slack) < 0
    strain = fold_sum(jnp.where(slack < 0, 1 / jnp.maximum(short, 1e-30), 0) * items.costs)
    # Each item offers the arms of one action: that which overspends most, or else gains least.
    number = jax.lax.broadcasted_iota(jnp.int32, actions.shape, 0)
    claim = jnp.where(actions > 0, jnp.where(over, strain, -gains), -jnp.inf)
    source = (
        number == fold_min(jnp.where(claim == fold_max(claim)[None], number, len(actions)))[None]
    )
    gain = gains - fold_sum(jnp.where(source, gains, 0))[None]
    change = items.costs - fold_sum(jnp.where(source[None], items.costs, 0), 1)[:, None]
    offered = fold_sum(jnp.where(source, actions, 0))[None]
    # For each new action: how many arms the budgets have room for, and how many end the overspend.
    room = fold_min(jnp.where(change > 0, jnp.floor(jnp.maximum(slack, 0) / change), jnp.inf))
    needed = fold_max(jnp.where(change < 0, jnp.ceil(short / -change), 0))
    amount = jnp.minimum(
        jnp.where(over, jnp.minimum(needed, room), room), offered.astype(room.dtype)
    )
    relief = jnp.minimum(amount[None] * -change / jnp.maximum(short, 1e-30), 1)
    relief = fold_sum(jnp.where(slack < 0, relief, 0))
    # The best move loses least for the overspend that it relieves, or else gains most.
    useful = (amount > 0) & (gains > FORBIDDEN) & (over | (filling & (gain > 0)))
    score = jnp.where(
        useful, amount * gain / jnp.where(over, jnp.maximum(relief, 1e-20), 1), -jnp.inf
    )
    cell = positions(score.shape[:2], items.limits[0])
    is_highest = score == stored(fold_max(score)).max(0)[None, None]
    first = stored(fold_min(jnp.where(is_highest, cell, cell.size))).min(0)
    best = (cell == first[None, None]) & (score > -jnp.inf)
    moved = stored(jnp.where(best, amount, 0).astype(actions.dtype))
    return actions + moved - jnp.where(source, fold_sum(moved)[None], 0)


@in_lanes_if_few
def _mended(
    items: Items,
    gains: Float[Array, "A I *lanes"],
    actions: Int[Array, "A I *lanes"],
    *,
    rounds: int,
    filling: bool,
) -> Int[Array, "A I *lanes"]:
    return until_settled(functools.partial(_mended_once, items, gains, filling), actions, rounds)


def whole_actions(
    key: PRNGKeyArray,
    items: Items,
    shares: Float[Array, "A I"],
    gains: Float[HostOrDevice, "A I"],
    filling: bool = True,
) -> Int[Array, "A I"]:
    """Turn shares into whole numbers of arms that keep to the budgets, wherever resting or a search can.

    If rounding overspends, the arms that lose least give way. With `filling`, what is left then goes to
    the best actions that still fit.
    """
    offsets = uniform(key, shares.shape[:1]).astype(shares.dtype)
    actions = _rounded(items, jnp.where(gains > FORBIDDEN, shares, 0), offsets)
    budgets = len(items.limits)
    if items.least is not None:
        actions = within_budgets(key, items, gains, actions)
        rounds = budgets + 1 if filling else 0
        return _mended(items.as_ceilings(), gains, actions, rounds=rounds, filling=True)
    rounds = 2 * budgets + 1 if filling else budgets + 1
    return within_limits(items, _mended(items, gains, actions, rounds=rounds, filling=filling))


def within_budgets(
    key: PRNGKeyArray, items: Items, gains: Float[Array, "A I"], actions: Int[Array, "A I"]
) -> Int[Array, "A I"]:
    """Mend any broken budget: by resting some arms if that is a way out, and otherwise by a search."""
    if items.least is None:
        return within_limits(items, actions)
    ceilings = items.as_ceilings()
    return made_feasible(key, ceilings.costs, ceilings.limits, gains, gains > FORBIDDEN, actions)


@in_lanes_if_few
def within_limits(items: Items, actions: Int[Array, "A I *lanes"]) -> Int[Array, "A I *lanes"]:
    """If a budget is broken, give the last items action 0. The item at the cut keeps what fits."""
    each = fold_sum(items.costs * actions.astype(items.costs.dtype)[None], 1)
    cut, left = fitting_prefix(each, items.limits)
    place = positions(items.counts.shape[:1], cut)
    fits = fold_min(jnp.where(each > 0, left[:, None] / each, 1))
    kept = jnp.floor(actions[1:].astype(items.costs.dtype) * jnp.clip(fits, 0, 1)[None]).astype(
        actions.dtype
    )
    acting = jnp.where((place < cut)[None], actions[1:], jnp.where((place == cut)[None], kept, 0))
    return jnp.concatenate([(items.counts - fold_sum(acting))[None], acting])
