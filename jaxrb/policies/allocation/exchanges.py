"""Improve the knapsack of a few arms, where rounding the LP's answer can lose much.

Each round makes the best change of one or two arms' actions that fits the budgets. It is made even if it
loses, but those arms then stay as they are for a round, so that the search leaves a local optimum.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxrb.policies.allocation.knapsack import Items
from jaxrb.policies.allocation.price_search import FORBIDDEN
from jaxrb.sampling.folds import fold_max, fold_sum

# A round compares every pair of an arm's and another arm's action, so it is kept for this few of those.
MOST_CELLS = 96
_ROUNDS = 8


def exchanged(
    items: Items, gains: Float[Array, "A I"], actions: Int[Array, "A I"], arms: int
) -> Int[Array, "A I"]:
    """Return a choice that gains at least as much as `actions`, for at most so many arms."""
    choices = len(actions)
    items = items.as_ceilings()
    arm = jnp.arange(arms)
    ends = jnp.cumsum(actions.T.ravel())
    item, action = jnp.divmod(
        jnp.minimum((arm[:, None] >= ends[None]).sum(1), actions.size - 1), choices
    )
    is_present = arm < ends[-1]
    costs = items.costs[..., item] * is_present[None, None].astype(gains.dtype)
    values = gains[:, item]
    is_open = (values > FORBIDDEN) & is_present[None]
    values = jnp.where(is_open, values, 0)
    number = jnp.arange(choices)[:, None]
    owner = jnp.tile(arm, choices)

    def exchange(_: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        action, is_resting, best, lead = last
        is_taken = number == action[None]
        own_costs = fold_sum(jnp.where(is_taken[None], costs, 0), 1)
        slack = items.limits - own_costs.sum(1)
        change = (costs - own_costs[:, None]).reshape(len(costs), -1)
        gain = (values - fold_sum(jnp.where(is_taken, values, 0))[None]).ravel()
        # The second change of a pair may be no change at all.
        may_change = (is_open & ~is_taken & ~is_resting[None]).ravel()
        overspent = fold_max(change[:, :, None] + change[:, None] - slack[:, None, None])
        second_gain = jnp.where(may_change | is_taken.ravel(), gain, -jnp.inf)
        pair_gain = jnp.where(
            (overspent <= 0) & (owner[:, None] != owner[None]), second_gain[:, None], -jnp.inf
        )
        total = jnp.where(may_change, gain + pair_gain.max(0), -jnp.inf)
        first = total.argmax()
        second = pair_gain[:, first].argmax()
        changed = action
        for cell in (first, second):
            changed = jnp.where(
                (arm == owner[cell]) & (total[first] > -jnp.inf), cell // arms, changed
            ).astype(action.dtype)
        lead += jnp.where(total[first] > -jnp.inf, total[first], 0)
        return changed, changed != action, jnp.where(lead > 0, changed, best), jnp.minimum(lead, 0)

    first = (action, jnp.zeros(arms, bool), action, jnp.zeros((), gains.dtype))
    best = jax.lax.fori_loop(0, _ROUNDS, exchange, first)[2]
    return jnp.zeros_like(actions).at[best, item].add(is_present.astype(actions.dtype))


def arms_to_exchange(arms: int, choices: int) -> int:
    """Return the room for arms that `exchanged` needs, or 0 if there are too many to be worth it."""
    room = -(-arms // 8) * 8
    return room if room * choices <= MOST_CELLS else 0
