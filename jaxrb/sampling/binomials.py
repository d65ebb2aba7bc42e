"""Draw binomial counts by an inverse CDF that does the same work for every input."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Float32, Int, PRNGKeyArray

from jaxrb.sampling.lanes import lanewise, positions, stored
from jaxrb.sampling.noise import Words, bits, unit, words
from jaxrb.sampling.normal import normal_score, polynomial

SMALL_MEAN = 8
_TERMS = 24
# Rounding in the summed mass is below this share of P(X > 0); without the margin, an extreme
# uniform would outlast every term and return an absurd count.
_MARGIN = 4e-6


@jax.jit  # One trace serves all the terms, and XLA still writes them out.
def _next_term(
    sums: tuple[Array, Array, Array],
    scale: Array,
    odds: Array,
    one_over_k: Float[Array, ""] | float,
) -> tuple[Array, Array, Array]:
    """Subtract the next term of the mass function from the tail, and count it if the tail is used up."""
    count, mass, excess = sums
    # This adds -1 once the excess is negative.
    count += jax.lax.bitcast_convert_type(excess, jnp.int32) >> 31
    mass *= scale * one_over_k - odds
    return count, mass, excess - mass


def _by_summation(
    tail: Float32[Array, "..."], n: Float32[Array, "..."], p: Float32[Array, "..."]
) -> Int[Array, "..."]:
    """Count the k with P(X > k) > tail. Working from above keeps rare events accurate."""
    z = p / (2 - p)
    log_none = -2 * n * z * polynomial(z * z, [1 / (2 * k + 1) for k in range(7)])
    mass = jnp.exp(log_none)
    any_success = jnp.where(
        log_none > -0.1, -log_none * polynomial(log_none, (1, 1 / 2, 1 / 6, 1 / 24)), 1 - mass
    )
    excess = any_success * (1 - _MARGIN) - tail
    odds = p / (1 - p)
    scale = (n + 1) * odds
    sums = (jnp.full(excess.shape, _TERMS, jnp.int32), mass, excess)
    for k in range(1, _TERMS + 1):
        sums = _next_term(sums, scale, odds, 1 / k)
    return sums[0]


def _by_expansion(
    w: Float32[Array, "..."], n: Int[Array, "..."], precise_p: Float[Array, "..."]
) -> Int[Array, "..."]:
    """Use the expansion of Giles and Beentjes (2024), with one more term fitted for means from 8."""
    precise_centre = precise_p * (n + 1).astype(precise_p.dtype)
    whole = jnp.floor(precise_centre)
    p = precise_p.astype(jnp.float32)
    pq = p * (1 - p)
    skew = 1 - 2 * p
    w2 = w * w
    variance = jnp.maximum(precise_centre.astype(jnp.float32) * (1 - p), 1)
    inverse = 1 / jnp.sqrt(variance)
    second = w * (polynomial(w2, (-2 / 72, -1 / 72)) + pq * polynomial(w2, (-22 / 72, -2 / 72)))
    third = skew * (2 + pq) * polynomial(w2, (-16 / 1620, 7 / 1620, 3 / 1620))
    fitted = w * (
        polynomial(w2, (0.01677021, -0.00063965, -0.00196982))
        + pq * polynomial(w2, (-0.05015669, -0.00943885, 0.00531229))
    )
    offset = skew * polynomial(w2, (1 / 3, 1 / 6)) + (precise_centre - whole).astype(jnp.float32)
    offset += inverse * (variance * w + second + inverse * (third + inverse * fitted))
    return whole.astype(n.dtype) + jnp.floor(offset).astype(n.dtype)


def rare_side(
    tail: Float32[Array, "..."],
    w: Float32[Array, "..."],
    n: Int[Array, "..."],
    p: Float[Array, "..."],
) -> Int[Array, "..."]:
    """Return the binomial count whose upper tail is `tail`, for p <= 1/2. `w` is the tail's normal score."""
    trials = n.astype(jnp.float32)
    chance = p.astype(jnp.float32)
    small = _by_summation(tail, trials, chance).astype(n.dtype)
    return jnp.clip(jnp.where(trials * chance < SMALL_MEAN, small, _by_expansion(w, n, p)), 0, n)


def quantile(
    u: Float32[Array, "..."], n: Int[Array, "..."], p: Float[Array, "..."]
) -> Int[Array, "..."]:
    """Return the u-quantile of Binomial(n, p), without checking the input."""
    common = p > 0.5
    tail = jnp.clip(jnp.where(common, u, 1 - u), 2.0**-32, 1 - 2.0**-24)
    count = rare_side(tail, normal_score(tail), n, jnp.where(common, 1 - p, p))
    return jnp.where(common, n - count, count)


@lanewise
def _draw(pair: Words, n: Int[Array, "..."], p: Float[Array, "..."]) -> Int[Array, "..."]:
    tail = unit(bits(pair, positions(n.shape[: n.ndim - pair[0].ndim], pair[0])))
    count = rare_side(tail, normal_score(tail), n, jnp.minimum(p, 1 - p))
    return stored(jnp.where(p > 0.5, n - count, count))


def binomial(
    key: PRNGKeyArray, n: Int[Array, "..."], p: Float[Array, "..."] | float
) -> Int[Array, "..."]:
    """Draw independent binomial counts, with an error of at most 5e-5 in the CDF.

    Args:
        key: A JAX key.
        n: The numbers of trials.
        p: The chances of success, which are broadcast against `n`.

    Returns:
        The numbers of successes.

    Examples:
        >>> jaxrb.sampling.binomial(jax.random.key(0), jnp.array([5, 5]), jnp.array([0.0, 1.0]))
        Array([0, 5], dtype=int32)
    """
    return _draw(words(key), *jnp.broadcast_arrays(n, p))
