"""Choose a given number of items: by rank, by position, at random, or by rounding shares."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrb.sampling.folds import running_sum
from jaxrb.sampling.lanes import lanewise, positions, short_scan, stored
from jaxrb.sampling.noise import bits, uniform, words

WORD = 32
# Up to this many cells, comparing every pair in one kernel is cheaper than a search.
PAIRWISE = 16


@lanewise
def _take_lowest(
    counts: Int[Array, "C ..."], rank: Int[Array, "C ..."], quota: Int[Array, "..."]
) -> Int[Array, "C ..."]:
    if len(counts) <= PAIRWISE:
        counts = stored(counts)  # Otherwise XLA computes them again for every pair.
        before = jnp.where(rank[:, None] < rank[None], counts[:, None], 0).sum(0)
        return jnp.clip(quota - before, 0, counts)

    def below(cut: Array) -> Array:
        return jnp.where(rank < cut, counts, 0).sum(0)

    def refine(cut: Array, stride: Array) -> tuple[Array, None]:
        return jnp.where(below(cut + stride) <= quota, cut + stride, cut), None

    # Bisection finds the rank at which the quota runs out, and needs no sort or gather.
    strides = 2 ** np.arange((len(counts) - 1).bit_length(), dtype=rank.dtype)[::-1]
    cut, _ = short_scan(refine, jnp.zeros(quota.shape, rank.dtype), strides)
    rest = quota - below(cut)
    return jnp.where(rank < cut, counts, jnp.where(rank == cut, jnp.clip(rest, 0, counts), 0))


def take_lowest(
    counts: Int[Array, "*cells"], rank: Int[Any, "*cells"], quota: Int[Any, ""] | int
) -> Int[Array, "*cells"]:
    """Take items from cells in order of rank, until a quota is met. This is a priority rule.

    Args:
        counts: The number of items in each cell.
        rank: Each cell's position in the order: 0, 1, 2, ... without ties.
        quota: How many items to take. If there are fewer, all are taken.

    Returns:
        The number taken from each cell.

    Examples:
        >>> jaxrb.sampling.take_lowest(jnp.array([3, 4, 5]), jnp.array([2, 0, 1]), 6)
        Array([0, 4, 2], dtype=int32)
    """
    taken = _take_lowest(counts.ravel(), rank.ravel(), jnp.asarray(quota, counts.dtype))
    return taken.reshape(counts.shape)


def count_marked(marked: Bool[Array, " N"]) -> Int[Array, ""]:
    """Return `marked.sum()` for N a multiple of 32, in a form that XLA fuses with the marking."""
    return marked.reshape(-1, WORD).sum(1, dtype=jnp.uint32).astype(int).sum()


def running_count(marked: Bool[Array, " N"]) -> Int[Array, " N"]:
    """Return `cumsum(marked)` for N a multiple of 32. Packing bits makes it four times as fast."""
    place = jnp.arange(WORD, dtype=jnp.uint32)[None]
    packed = (marked.reshape(-1, WORD).astype(jnp.uint32) << place).sum(1, dtype=jnp.uint32)
    in_word = jax.lax.population_count(packed).astype(jnp.int32)
    before = stored(jnp.cumsum(in_word, dtype=jnp.int32) - in_word)
    within = jax.lax.population_count(packed[:, None] << (WORD - 1 - place))
    return stored(before[:, None] + within.astype(jnp.int32)).ravel()


def fitting_prefix(
    costs: Float[Array, "K N *lanes"], limits: Float[Array, "K *lanes"]
) -> tuple[Int[Array, "*lanes"], Float[Array, "K *lanes"]]:
    """Return how many of the first items fit within every limit, and what they leave of each.

    Whole blocks of items are tried first, so that only one block needs a running sum. There may be
    lanes only if the items fill no more than a block.
    """

    def within(parts: Array, room: Array) -> tuple[Array, Array]:
        ends = running_sum(parts, 1)
        number = positions(parts.shape[1:2], room[0])
        count = jnp.where((ends > room[:, None]).any(0), number, len(number)).min(0)
        return count, room - jnp.where((number == count[None] - 1)[None], ends, 0).sum(1)

    if costs.shape[1] <= WORD:
        return within(costs, limits)
    blocks = jnp.pad(costs, ((0, 0), (0, -costs.shape[1] % WORD))).reshape(len(costs), -1, WORD)
    whole, left = within(blocks.sum(2), limits)
    more, rest = within(jax.lax.dynamic_index_in_dim(blocks, whole, 1, keepdims=False), left)
    return jnp.minimum(whole * WORD + more, costs.shape[1]), rest


def choose(
    key: PRNGKeyArray, marked: Bool[Array, " N"], quota: Int[Array, ""]
) -> Bool[Array, " N"]:
    """Choose `quota` of the marked items uniformly, or all if there are no more."""
    last = np.uint32(2**32 - 1)
    ticket: UInt32[Array, " N"] = stored(
        jnp.where(marked, bits(words(key), jnp.arange(len(marked))), last)
    )
    total = count_marked(marked)
    everything = quota >= total

    def narrow(search: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        """Narrow the range of the cut by interpolation, which works well since the tickets are uniform."""
        low, below, high, above = search
        share = (quota - below).astype(jnp.float32) / jnp.maximum(above - below, 1).astype(
            jnp.float32
        )
        cut = low + jnp.clip(
            ((high - low).astype(jnp.float32) * share).astype(jnp.uint32), 1, high - low
        )
        count = count_marked(ticket < cut).astype(below.dtype)
        beyond = count > quota
        return (
            jnp.where(beyond, low, cut),
            jnp.where(beyond, below, count),
            jnp.where(beyond, cut, high),
            jnp.where(beyond, count, above),
        )

    def by_search() -> Array:
        return jax.lax.while_loop(
            lambda search: (search[1] < quota) & ~everything,
            narrow,
            (jnp.uint32(0), jnp.zeros_like(quota), jnp.uint32(last), total.astype(quota.dtype)),
        )[0]

    # Tickets are distinct, so some cut has exactly `quota` below it. A sort is slow on the CPU, and
    # elsewhere a loop that stops early waits for the host.
    cut = jax.lax.platform_dependent(
        cpu=by_search, default=lambda: jnp.sort(ticket).at[quota].get(mode="clip")
    )
    return jnp.where(everything, marked, ticket < cut)


def round_systematically(
    key: PRNGKeyArray,
    shares: Float[Array, " C"],
    limits: Int[Array, " C"],
    total: Int[Array, ""] | int,
) -> Int[Array, " C"]:
    """Round shares up or down at random, without bias, to whole numbers with a given total.

    Args:
        key: A JAX key.
        shares: The fractional numbers, which should sum to `total`.
        limits: The most that each may become.
        total: The sum of the result. What floating point leaves over goes to the cells with room.

    Returns:
        The whole numbers.

    Examples:
        >>> shares, limits = jnp.array([0.5, 0.5, 2.0]), jnp.array([9, 9, 9])
        >>> int(jaxrb.sampling.round_systematically(jax.random.key(0), shares, limits, 3)[:2].sum())
        1
    """
    shares = jnp.clip(shares, 0, limits.astype(shares.dtype))
    whole = jnp.floor(shares)
    marks = jnp.floor(jnp.cumsum(shares - whole) + uniform(key).astype(shares.dtype))
    rounded = (whole + jnp.diff(marks, prepend=0)).astype(limits.dtype)
    rounded = jnp.clip(rounded, 0, limits)
    missing = total - rounded.sum()
    room = jnp.where(missing > 0, limits - rounded, rounded)
    return rounded + jnp.sign(missing) * jnp.clip(abs(missing) - (jnp.cumsum(room) - room), 0, room)
