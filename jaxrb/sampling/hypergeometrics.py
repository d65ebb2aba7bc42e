"""Draw without replacement, by an inverse CDF that does the same work for every input."""

from typing import NamedTuple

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


class _Urn(NamedTuple):
    """The quantities that do not depend on the number of draws, so that a chain can compute them at once."""

    u: Float32[Array, "..."]
    w: Float32[Array, "..."]
    good: Int[Array, "..."]
    total: Int[Array, "..."]
    variance: Float32[Array, "..."]  # This and the following are still to be scaled by the draws.
    skew: Float32[Array, "..."]
    kurtosis: Float32[Array, "..."]
    kurtosis_rest: Float32[Array, "..."]
    kurtosis_slope: Float32[Array, "..."]


def _urn(u: Float32[Array, "..."], good: Int[Array, "..."], total: Int[Array, "..."]) -> _Urn:
    size = jnp.maximum(total, 4).astype(jnp.float32)
    p = jnp.minimum(good, total - good).astype(jnp.float32) / size
    u = jnp.clip(u, 2.0**-24, 1 - 2.0**-24)
    fourth = 1 / ((size - 2) * (size - 3))
    return _Urn(
        u,
        -normal_score(u),
        good,
        total,
        (1 - p) * (size / (size - 1)),
        (1 - 2 * p) * (size / (size - 2)),
        size * size * fourth,
        1 + 1 / size - 6 * p * (1 - p),
        6 * (5 * size - 6) * fourth,
    )


def _taken(urn: _Urn, draws: Int[Array, "..."]) -> Int[Array, "..."]:
    """Return how many of the `draws` are good: by summation if the variance is small, else by expansion."""
    total = urn.total
    real = jnp.float64 if urn.total.dtype == jnp.int64 else jnp.float32
    # By symmetry, count the rarer kind on the smaller side: the support then starts at 0.
    swap_kind = urn.good > total - urn.good
    swap_side = draws > total - draws
    rare = jnp.minimum(urn.good, total - urn.good)
    side = jnp.minimum(draws, total - draws)
    swapped = swap_kind ^ swap_side

    share = side.astype(real) / jnp.maximum(total, 1).astype(real)
    precise_mean = rare.astype(real) * share
    whole = jnp.floor(precise_mean)
    f = share.astype(jnp.float32)
    mean = precise_mean.astype(jnp.float32)
    variance = mean * (1 - f) * urn.variance
    # Sheppard's correction allows for the rounding to integers. One square root serves both
    # methods.
    spread = jnp.maximum(variance - 1 / 12, 1)
    inverse = jax.lax.rsqrt(spread)
    deviation = spread * inverse

    start = jnp.maximum(jnp.floor(mean - 4.8 * deviation), 0)
    counts = (x.astype(jnp.float32) for x in (rare, side, total - rare - side))
    small = _by_summation(jnp.where(swapped, 1 - urn.u, urn.u), start, *counts)

    # This is the Cornish-Fisher expansion. `skew` and `kurtosis` are the third and fourth
    # cumulants, divided by the variance.
    w = jnp.where(swapped, -urn.w, urn.w)
    w2 = w * w
    skew = urn.skew * (1 - 2 * f)
    kurtosis = urn.kurtosis * (urn.kurtosis_rest - 6 * f * (1 - f)) + urn.kurtosis_slope * variance
    offset = deviation * w + skew * (w2 - 1) * (1 / 6) + (precise_mean - whole).astype(jnp.float32)
    offset += w * (kurtosis * (w2 - 3) * (1 / 24) - skew * skew * (2 * w2 - 5) * (1 / 36)) * inverse
    large = whole.astype(total.dtype) + jnp.floor(offset + 0.5).astype(total.dtype)

    count = jnp.where(variance < SMALL_VARIANCE, small.astype(total.dtype), large)
    count = jnp.clip(count, 0, jnp.minimum(rare, side))
    count = jnp.where(swap_side, rare - count, count)
    return jnp.where(swap_kind, draws - count, count)


def quantile(
    u: Float32[Array, "..."],
    good: Int[Array, "..."],
    bad: Int[Array, "..."],
    draws: Int[Array, "..."],
) -> Int[Array, "..."]:
    """Return the u-quantile of the number of good items drawn, without checking the input."""
    return _taken(_urn(u, good, good + bad), draws)


@lanewise
def _chain(
    u: Float32[Array, "C ..."], counts: Int[Array, "C ..."], draws: Int[Array, "..."]
) -> Int[Array, "C ..."]:
    """Draw from each cell in turn, against all the cells that follow it."""

    def draw(wanted: Array, urn: _Urn) -> tuple[Array, Array]:
        # The scan emits the carry that came in, since XLA would compute a value with two consumers
        # twice.
        return wanted - _taken(urn, wanted), wanted

    from_here = jax.lax.cumsum(counts, reverse=True)
    # Unrolled for a GPU, this loop would save three launches a turn, and compile for eight times as long.
    last, wanted = jax.lax.scan(draw, draws, _urn(u[:-1], counts[:-1], from_here[:-1]))
    return decrements(jnp.concatenate([wanted, last[None]]))


def take_uniformly(
    key: PRNGKeyArray, counts: Int[Array, "*cells"], draws: Int[Array, ""] | int
) -> Int[Array, "*cells"]:
    """Choose items uniformly without replacement: a multivariate hypergeometric draw.

    Args:
        key: A JAX key.
        counts: The number of items in each cell.
        draws: How many items to choose. If there are fewer, all are chosen.

    Returns:
        The number chosen from each cell.

    Examples:
        >>> int(jaxrb.sampling.take_uniformly(jax.random.key(0), jnp.array([3, 4, 5]), 6).sum())
        6
    """
    draws = jnp.clip(draws, 0, counts.sum()).astype(counts.dtype)
    return _chain(uniform(key, (counts.size,)), counts.ravel(), draws).reshape(counts.shape)
