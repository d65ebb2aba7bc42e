"""What a learner believes of the transitions and the rewards, given the moves that it has seen."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.sampling.lanes import lanewise, stored

# These are the numbers of moves that the other types' experience may count for, in one type's row.
_STRENGTHS = (1.0, 2.0, 5.0, 12.0, 30.0)
# A type's row counts half towards the common row once it has this many moves.
_HALF_WEIGHT = 4.0

Moves = Float[Array, "T S A S"]


class Experience(NamedTuple):
    """The moves that have been seen and, if the rewards are unknown, the sum of those that were paid."""

    moves: Moves
    rewards: Float[Array, "T S A"] | None


def _log_rising(start: Array, count: Array) -> Array:
    """Return log Gamma(start + count) - log Gamma(start), by Stirling's series from start + 2 on."""
    low = start + 2
    high = start + count + 2
    stirling = (
        (low - 0.5) * jnp.log1p(count / low)
        + count * (jnp.log(high) - 1)
        + (1 / high - 1 / low) / 12
    )
    return stirling + jnp.log(start * (start + 1) / ((start + count) * (start + count + 1)))


@lanewise
def _learned_prior(moves: Float[Array, "T S A S ..."]) -> Float[Array, "T S A S ..."]:
    moves = stored(moves)
    total = stored(moves.sum(3, keepdims=True))
    weighted = stored(moves / (total + _HALF_WEIGHT))
    others = stored(
        jnp.maximum(weighted.sum(0, keepdims=True) - weighted, 0) + 0.25 / moves.shape[3]
    )
    mean = stored(others / others.sum(3, keepdims=True))
    # The others cannot teach more than they saw.
    most = stored(1 + total.sum(0, keepdims=True) - total)

    def log_likelihood(strength: Array) -> Array:
        strength = jnp.minimum(strength, most)
        by_move = stored(_log_rising(strength * mean, moves))
        by_row = stored(_log_rising(strength, total))
        return (by_move.sum(3, keepdims=True) - by_row).sum(0, keepdims=True)

    strengths = jnp.array(_STRENGTHS, moves.dtype)
    chances = jax.nn.softmax(jax.lax.map(log_likelihood, strengths), 0)
    log_strength = (chances * jnp.log(strengths).reshape(-1, *(1,) * moves.ndim)).sum(0)
    return stored(jnp.minimum(stored(jnp.exp(log_strength)), most) * mean)


def shared_prior(moves: Moves) -> Moves:
    """Return each row's Dirichlet prior, from the same row of the other types, by empirical Bayes.

    Its mean is the other types' mean row. Its strength is an average of `_STRENGTHS`, weighted by how
    likely each makes the counts of that state and action, since types may differ in one row and agree in
    another. With no other types, the prior is one move spread evenly over the states.
    """
    return _learned_prior(moves) if len(moves) > 1 else jnp.full_like(moves, 1 / moves.shape[-1])


def estimated_rewards(seen: Experience) -> Float[Array, "T S A"]:
    """Return the mean rewards. One that was never paid is guessed high, so that it is tried."""
    assert seen.rewards is not None
    visits = seen.moves.sum(-1)
    means = seen.rewards / jnp.maximum(visits, 1)
    is_seen = visits > 0
    highest = means.max(initial=-jnp.inf, where=is_seen)
    lowest = means.min(initial=jnp.inf, where=is_seen)
    hopeful = jnp.where(is_seen.any(), highest + 0.1 * (highest - lowest), 0)
    # Where other types have been paid for the same state and action, their best reward is hope enough.
    of_others = means.max(0, keepdims=True, initial=-jnp.inf, where=is_seen)
    return jnp.where(is_seen, means, jnp.where(of_others > -jnp.inf, of_others, hopeful))
