"""Draw multinomial counts as a chain of conditional binomials, which conserves the total exactly."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.sampling.binomials import rare_side
from jaxrb.sampling.lanes import array_module, decrements, lanewise, positions, short_scan
from jaxrb.sampling.noise import Words, bits, unit, words
from jaxrb.sampling.normal import normal_score

AnyArray = TypeVar("AnyArray", Array, np.ndarray)


def chain_table(probabilities: AnyArray) -> AnyArray:
    """Return the chance of each outcome but the last, on axis 0, given that no earlier one happened.

    A chance above 1/2 is stored as its complement with the sign bit set, so that neither a rare
    outcome nor a rare escape from a common one is lost to rounding.
    """
    xp = array_module(probabilities)
    from_here = xp.cumsum(probabilities[::-1], axis=0)[::-1]
    here = probabilities[:-1]
    later = from_here[1:]
    return xp.where(here > later, -later, here) / xp.where(from_here[:-1] > 0, from_here[:-1], 1)


def remainders(
    pair: Words,
    counters: Int[Array, "links ..."],
    n: Int[Array, "..."],
    table: Float[Array, "links ..."],
    *,
    summed_axis: int | None = None,
) -> Int[Array, "links+1 ..."]:
    """Draw how many of `n` are left before each outcome. The result may be summed over an axis of `n`."""

    def report(left: Array) -> Array:
        return left if summed_axis is None else left.sum(summed_axis)

    def draw(left: Array, link: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tail, w, chance = link
        chance = jax.lax.broadcast_to_rank(chance, left.ndim)
        count = rare_side(tail, w, left, jnp.abs(chance))
        # The scan emits the carry that came in, since XLA would compute a value with two consumers
        # twice.
        return jnp.where(jnp.signbit(chance), count, left - count), report(left)

    tails = unit(bits(pair, counters))
    last, earlier = short_scan(draw, n, (tails, normal_score(tails), table))
    return jnp.concatenate([earlier, report(last)[None]])


@lanewise
def _draw(
    pair: Words, n: Int[Array, "..."], table: Float[Array, "links ..."]
) -> Int[Array, "links+1 ..."]:
    counters = positions((len(table), *n.shape[: n.ndim - pair[0].ndim]), pair[0])
    return decrements(remainders(pair, counters, n, table))


def multinomial(
    key: PRNGKeyArray, n: Int[Array, "..."] | int, probabilities: Float[Any, "... K"]
) -> Int[Array, "... K"]:
    """Split counts at random among K outcomes.

    Args:
        key: A JAX key.
        n: The counts to split.
        probabilities: The chance of each outcome, on the last axis. The others are broadcast
            against `n`.

    Returns:
        The count of each outcome, which sum to `n` exactly.

    Examples:
        >>> jaxrb.sampling.multinomial(jax.random.key(0), 10, jnp.array([0.0, 1.0, 0.0]))
        Array([ 0, 10,  0], dtype=int32)
    """
    n = jnp.asarray(n)
    probabilities = jnp.asarray(probabilities)
    rows = jnp.broadcast_shapes(n.shape, probabilities.shape[:-1])
    table = chain_table(
        jnp.moveaxis(jax.lax.broadcast_to_rank(probabilities, len(rows) + 1), -1, 0)
    )
    return jnp.moveaxis(_draw(words(key), jnp.broadcast_to(n, rows), table), 0, -1)
