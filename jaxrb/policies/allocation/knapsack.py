"""Choose one step's actions under several budgets, on the device.

An item is some arms in one place: either all of them, or a single one. Items are on the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.model.arrays import HostOrDevice
from jaxrb.policies.allocation.feasibility import made_feasible
from jaxrb.sampling import uniform
from jaxrb.sampling.folds import fold_max, fold_min, fold_sum
from jaxrb.sampling.lanes import stored
from jaxrb.sampling.linear import solve_without_pivoting
from jaxrb.sampling.selection import fitting_prefix

FORBIDDEN = -1e30
# The temperatures are in units of a typical reduced cost, and the longest step of the prices is in
# temperatures.
_HOT = 0.1
_COLD = 1e-3
_COOLING = 0.25
_WARMING = 1.6
_STRIDE = 4.0
_MAX_ITERATIONS = 100
_HOTTEST = 1e5  # Budgets that cannot be met would otherwise heat the search until it overflows.


class Items(NamedTuple):
    """The number of arms in each item, the cost of each action, and what may and must be spent."""

    counts: Int[Array, " I"]
    costs: Float[Array, "K A I"]
    limits: Float[Array, " K"]
    least: Float[Array, " K"] | None = None  # This is None if resting always meets the budgets.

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

    def spent(self, actions: Array) -> Float[Array, " K"]:
        return fold_sum(self.costs * actions.astype(self.costs.dtype)[None], 1).sum(1)


class _Search(NamedTuple):
    """The state of Newton's method. `shift` is the change of the prices from the LP's."""

    shift: Float[Array, " K"]
    last_step: Float[Array, " K"]
    temperature: Float[Array, ""]
    stride: Float[Array, ""]
    iteration: Int[Array, ""]
    done: Bool[Array, ""]


def best_shares_and_prices(
    items: Items,
    advantages: Float[Array, "A I"],
    tie_weights: Float[Array, "A I"],
    prices: Float[Array, " K"],
    units: Float[Array, " K"],
    spent: Float[Array, " K"] | float = 0.0,
) -> tuple[Float[Array, "A I"], Float[Array, " K"]]:
    """Solve the knapsack's LP. Return each item's shares of the actions, and the change of the prices.

    `advantages` are the actions' gains less their costs at `prices`, with the costs counted in
    `units`. Each item takes a softmax of its advantages. Newton's method moves the prices until the
    budgets hold, while the softmax's temperature falls. Ties are split in proportion to
    exp(`tie_weights`). Other arms may have `spent` some of the budgets already.
    """
    arms = jnp.maximum(items.counts.sum(), 1).astype(advantages.dtype)
    mass = items.counts.astype(advantages.dtype) / arms
    costs = items.costs / units[:, None, None]
    limits = items.limits
    identity = jnp.eye(len(prices), dtype=advantages.dtype)
    # These bound the change of the prices.
    lowest = -prices
    highest = jnp.full_like(prices, jnp.inf)
    if items.least is not None:
        is_floor = (items.least > 0) & (items.least < 0.9999 * limits)
        limits = jnp.where(is_floor, items.least, limits)
        lowest = jnp.where(items.least > 0, -jnp.inf, lowest)
        highest = jnp.where(is_floor, -prices, highest)
    limits = (limits - spent) / units / arms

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
        negligible = 0.005 / arms + 1e-6
        # This bounds the step where the spending is flat.
        damping = (miss + negligible) / search.stride
        system = jnp.where(free[:, None] & free[None], moments[:, :-1], 0) + damping * identity
        sides = jnp.stack([temperature * excess, jnp.where(free, moments[:, -1], 0)], 1)
        correction, drift = solve_without_pivoting(system, sides).T

        length = jnp.sqrt((correction**2).sum()) / temperature
        turn = (correction * search.last_step).sum()
        long = length > 0.3 * search.stride
        cold = temperature <= _COLD
        # A long step that swings back halves the stride, as in a bisection. Long steps that go on
        # in one direction lengthen it, and then raise the temperature.
        stride = search.stride * jnp.where(long & (turn < 0), 0.5, 1.3)
        stuck = (length > 0.6 * _STRIDE) & (turn > 0)
        factor = jnp.where(
            ~cold & (~long & (length < 0.7) | (miss < negligible)),
            _COOLING,
            jnp.where(stuck, _WARMING, 1.0),
        )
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
    first = _Search(0 * prices, 0 * prices, temperature, stride, jnp.array(0), jnp.array(False))
    found = jax.lax.while_loop(lambda s: ~s.done & (s.iteration < _MAX_ITERATIONS), improve, first)
    return at(found)[0], found.shift


def _rounded(
    key: PRNGKeyArray, shares: Float[Array, "A I"], counts: Int[Array, " I"]
) -> Int[Array, "A I"]:
    """Round the shares systematically and without bias, so that alike items split in the right proportion."""
    left = counts
    taken = []
    offsets = uniform(key, shares.shape[:1]).astype(shares.dtype)
    for action in range(len(shares) - 1, 0, -1):
        wanted = (
            left.astype(shares.dtype)
            * shares[action]
            / jnp.maximum(fold_sum(shares[: action + 1]), 1e-30)
        )
        part = wanted - jnp.floor(wanted)
        marks = jnp.floor(jnp.cumsum(part) + offsets[action])
        extra = (jnp.diff(marks, prepend=0) > 0) & (part > 0)
        taken.append(
            jnp.minimum(jnp.floor(wanted).astype(left.dtype) + extra.astype(left.dtype), left)
        )
        left = left - taken[-1]
    return jnp.stack([left, *taken[::-1]])


def _mended(
    items: Items, gains: Float[Array, "A I"], filling: bool, actions: Int[Array, "A I"]
) -> Int[Array, "A I"]:
    """Move some arms of one item to another action, to undo an overspend or else to use what is left."""
    slack = (items.limits - items.spent(actions))[:, None, None]
    short = jnp.maximum(-slack, 0)
    over = (slack < 0).any()
    strain = fold_sum(jnp.where(slack < 0, 1 / jnp.maximum(short, 1e-30), 0) * items.costs)
    # Each item offers the arms of one action: that which overspends most, or else gains least.
    number = jax.lax.broadcasted_iota(jnp.int32, actions.shape, 0)
    claim = jnp.where(actions > 0, jnp.where(over, strain, -gains), -jnp.inf)
    source = (
        number == fold_min(jnp.where(claim == fold_max(claim)[None], number, len(actions)))[None]
    )

    def of_source(array: Array) -> Array:
        chosen = jnp.where(jax.lax.broadcast_to_rank(source, array.ndim), array, 0)
        return fold_sum(chosen, -2)[..., None, :]

    gain = gains - of_source(gains)
    change = items.costs - of_source(items.costs)
    # For each new action: how many arms the budgets have room for, and how many end the overspend.
    room = fold_min(jnp.where(change > 0, jnp.floor(jnp.maximum(slack, 0) / change), jnp.inf))
    needed = fold_max(jnp.where(change < 0, jnp.ceil(short / -change), 0))
    amount = jnp.minimum(
        jnp.where(over, jnp.minimum(needed, room), room), of_source(actions).astype(room.dtype)
    )
    relief = jnp.minimum(amount[None] * -change / jnp.maximum(short, 1e-30), 1)
    relief = fold_sum(jnp.where(slack < 0, relief, 0))
    # The best move loses least for the overspend that it relieves, or else gains most.
    useful = (amount > 0) & (gains > FORBIDDEN) & (over | (filling & (gain > 0)))
    score = jnp.where(
        useful, amount * gain / jnp.where(over, jnp.maximum(relief, 1e-20), 1), -jnp.inf
    )
    cell = jnp.arange(score.size).reshape(score.shape)
    best = (cell == jnp.where(score == score.max(), cell, score.size).min()) & useful
    moved = jnp.where(best, amount, 0).astype(actions.dtype)
    return actions + moved - jnp.where(source, fold_sum(moved)[None], 0)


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
    actions = _rounded(key, jnp.where(gains > FORBIDDEN, shares, 0), items.counts)
    if items.least is not None:
        ceilings = items.as_ceilings()
        actions = within_budgets(key, items, gains, actions)
        return jax.lax.fori_loop(
            0,
            filling * (len(items.limits) + 1),
            lambda _, x: _mended(ceilings, gains, True, x),
            actions,
        )
    rounds = (1 + filling) * len(items.limits) + 1
    actions = jax.lax.fori_loop(0, rounds, lambda _, x: _mended(items, gains, filling, x), actions)
    return within_limits(items, actions)


def within_budgets(
    key: PRNGKeyArray, items: Items, gains: Float[Array, "A I"], actions: Int[Array, "A I"]
) -> Int[Array, "A I"]:
    """Mend any broken budget: by resting some arms if that is a way out, and otherwise by a search."""
    if items.least is None:
        return within_limits(items, actions)
    ceilings = items.as_ceilings()
    return made_feasible(key, ceilings.costs, ceilings.limits, gains, gains > FORBIDDEN, actions)


def within_limits(items: Items, actions: Int[Array, "A I"]) -> Int[Array, "A I"]:
    """If a budget is broken, give the last items action 0. The item at the cut keeps what fits."""
    each = fold_sum(items.costs * actions.astype(items.costs.dtype)[None], 1)
    cut, left = fitting_prefix(each, items.limits)
    place = jnp.arange(len(items.counts))
    fits = fold_min(jnp.where(each > 0, left[:, None] / each, 1))
    kept = jnp.floor(actions[1:].astype(items.costs.dtype) * jnp.clip(fits, 0, 1)[None]).astype(
        actions.dtype
    )
    acting = jnp.where((place < cut)[None], actions[1:], jnp.where((place == cut)[None], kept, 0))
    return jnp.concatenate([(items.counts - fold_sum(acting))[None], acting])
