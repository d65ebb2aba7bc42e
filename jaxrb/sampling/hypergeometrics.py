"""Draws without replacement, by an inverse CDF with fixed work."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float32, Int, PRNGKeyArray

from jaxrb.sampling.lanes import decrements, lanewise
from jaxrb.sampling.noise import uniform
from jaxrb.sampling.normal import normal_score

SMALL_VARIANCE = 44
_WINDOW = 66


def _by_summation(
    u: Float32[Array, "..."],
    start: Float32[Array, "..."],
    good: Float32[Array, "..."],
    draws: Float32[Array, "..."],
    spare: Float32[Array, "..."],
) -> Float32[Array, "..."]:
    """Invert the mass function on a window from `start`, normalised over that window."""
    k = start + jax.lax.broadcasted_iota(jnp.float32, (_WINDOW, *u.shape), 0)
    ratios = jnp.maximum(good - k, 0) * jnp.maximum(draws - k, 0) / ((k + 1) * (spare + k + 1))
    mass = total = jnp.ones_like(u)
    totals = []
    for ratio in ratios:
        totals.append(total)
        mass = mass * ratio
        total = total + mass
    level = u * total
    return sum(((partial < level).astype(jnp.float32) for partial in totals), start)


def quantile(
    u: Float32[Array, "..."],
    good: Int[Array, "..."],
    bad: Int[Array, "..."],
    draws: Int[Array, "..."],
) -> Int[Array, "..."]:
    """The u-quantile of the number of good items drawn, unchecked. All have one shape."""
    total = good + bad
    # By symmetry, count the rarer kind on the smaller side: the support then starts at 0.
    swap_kind, swap_side = good > bad, draws > total - draws
    rare, side = jnp.minimum(good, bad), jnp.minimum(draws, total - draws)
    u = jnp.clip(jnp.where(swap_kind ^ swap_side, 1 - u, u), 2.0**-24, 1 - 2.0**-24)

    real = jnp.float64 if total.dtype == jnp.int64 else jnp.float32
    precise_mean = rare.astype(real) * (side.astype(real) / jnp.maximum(total, 1).astype(real))
    whole = jnp.floor(precise_mean)
    size = jnp.maximum(total, 4).astype(jnp.float32)
    p, f = rare.astype(jnp.float32) / size, side.astype(jnp.float32) / size
    mean = precise_mean.astype(jnp.float32)
    variance = mean * (1 - p) * (1 - f) * (size / (size - 1))

    start = jnp.maximum(jnp.floor(mean - 4.8 * jnp.sqrt(variance)), 0)
    counts = (x.astype(jnp.float32) for x in (rare, side, total - rare - side))
    small = _by_summation(u, start, *counts)

    # Cornish-Fisher, with Sheppard's correction to the variance for the rounding to integers.
    w = -normal_score(u)
    w2 = w * w
    skew = (1 - 2 * p) * (1 - 2 * f) * (size / (size - 2))  # third cumulant over the variance
    kurtosis = (  # fourth cumulant over the variance
        (1 + 1 / size - 6 * p * (1 - p) - 6 * f * (1 - f)) * size * size
        + 6 * (5 * size - 6) * variance
    ) / ((size - 2) * (size - 3))
    deviation = jnp.sqrt(jnp.maximum(variance, 1) - 1 / 12)
    offset = deviation * w + skew * (w2 - 1) / 6 + (precise_mean - whole).astype(jnp.float32)
    offset += w * (kurtosis * (w2 - 3) / 24 - skew * skew * (2 * w2 - 5) / 36) / deviation
    large = whole.astype(total.dtype) + jnp.floor(offset + 0.5).astype(total.dtype)

    count = jnp.where(variance < SMALL_VARIANCE, small.astype(total.dtype), large)
    count = jnp.clip(count, 0, jnp.minimum(rare, side))
    count = jnp.where(swap_side, rare - count, count)
    return jnp.where(swap_kind, draws - count, count)


@lanewise
def _chain(
    u: Float32[Array, "C ..."], counts: Int[Array, "C ..."], draws: Int[Array, "..."]
) -> Int[Array, "C ..."]:
    def draw(
        left: tuple[Array, Array], cell: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        (items, wanted), (u, count) = left, cell
        taken = quantile(u, count, items - count, wanted)
        # Emit what came in: a value with two consumers would be computed twice.
        return (items - count, wanted - taken), wanted

    _, wanted = jax.lax.scan(draw, (counts.sum(0), draws), (u, counts))
    return decrements(wanted)


def take_uniformly(
    key: PRNGKeyArray, counts: Int[Array, "*cells"], draws: Int[Array, ""]
) -> Int[Array, "*cells"]:
    """How many of `draws` items, chosen uniformly without replacement, come from each cell.

    This is a multivariate hypergeometric draw. `draws` is clipped to the items there are.
    """
    draws = jnp.clip(draws, 0, counts.sum()).astype(counts.dtype)
    return _chain(uniform(key, (counts.size,)), counts.ravel(), draws).reshape(counts.shape)
