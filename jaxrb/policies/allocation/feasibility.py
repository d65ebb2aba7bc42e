"""Mend a choice of actions that breaks some budgets, where resting is no way out.

Each round moves some arms of one item to another action: the move that loses least for the weighted excess
that it removes. When no move removes any, the broken budgets' weights double, so that the next move may
break another budget in their place (the breakout method of Morris, 1993).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxrb.sampling import noise
from jaxrb.sampling.folds import fold_min, fold_sum

_MAX_ROUNDS = 5000
_MAX_DEADLOCKS = 40
_PATIENCE = 6  # After so many deadlocks, moves are chosen by lot, so that the search cannot cycle.


class _Search(NamedTuple):
    actions: Int[Array, "A I"]
    excess: Float[Array, " R"]
    weights: Float[Array, " R"]
    rounds: Int[Array, ""]
    deadlocks: Int[Array, ""]


def made_feasible(
    key: PRNGKeyArray,
    costs: Float[Array, "R A I"],
    limits: Float[Array, " R"],
    gains: Float[Array, "A I"],
    is_allowed: Bool[Array, "A I"],
    actions: Int[Array, "A I"],
) -> Int[Array, "A I"]:
    """Return actions whose costs are within the R limits, if the search finds any. Costs may be negative."""
    # A move has the axes (from, to, item).
    change = costs[:, None] - costs[:, :, None]
    losses = gains[:, None] - gains[None]
    sizes = jnp.maximum(abs(costs).max((1, 2)), 1e-30)
    number = jnp.arange(losses.size).reshape(losses.shape)

    def excess_of(actions: Array) -> Array:
        return fold_sum(costs * actions.astype(costs.dtype)[None], 1).sum(1) - limits

    def mend(last: _Search) -> _Search:
        excess = last.excess[:, None, None, None]
        present = last.actions[:, None].astype(costs.dtype)
        # So many arms can move without overshooting any budget that the move relieves.
        enough = fold_min(
            jnp.where((excess > 0) & (change < 0), jnp.floor(excess / -change + 0.01), jnp.inf)
        )
        amount = jnp.minimum(jnp.maximum(enough, 1), present)
        removed = jnp.maximum(excess, 0) - jnp.maximum(excess + amount[None] * change, 0)
        relief = fold_sum((last.weights / sizes)[:, None, None, None] * removed)
        helps = (relief > 1e-6 * amount) & (amount > 0) & is_allowed[None] & (enough < jnp.inf)
        lots = noise.unit(
            noise.bits(noise.step_words(noise.words(key), last.rounds), number)
        ).astype(costs.dtype)
        score = jnp.where(
            last.deadlocks < _PATIENCE, amount * losses / jnp.maximum(relief, 1e-20), lots
        )
        score = jnp.where(helps, score, jnp.inf)
        is_best = helps & (number == jnp.where(score == score.min(), number, number.size).min())
        moved = jnp.where(is_best, amount, 0).astype(actions.dtype)
        mended = last.actions + fold_sum(moved) - fold_sum(moved, 1)
        is_stuck = ~helps.any()
        weights = jnp.where(is_stuck & (last.excess > 0), 2 * last.weights, last.weights)
        return _Search(
            mended,
            excess_of(mended),
            weights,
            last.rounds + 1,
            last.deadlocks + is_stuck.astype(int),
        )

    def goes_on(search: _Search) -> Array:
        return (
            (search.excess > 0).any()
            & (search.rounds < _MAX_ROUNDS)
            & (search.deadlocks < _MAX_DEADLOCKS)
        )

    zero = jnp.zeros((), int)
    return jax.lax.while_loop(
        goes_on, mend, _Search(actions, excess_of(actions), jnp.ones_like(limits), zero, zero)
    ).actions
