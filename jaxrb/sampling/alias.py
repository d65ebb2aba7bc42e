"""Make one draw for each arm by looking it up in a table (Walker's alias method)."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrb.sampling.lanes import FEW_ENTRIES, array_module, lookup, stored
from jaxrb.sampling.noise import Words, bits, unit, words

# Up to this width, comparing every pair is faster than a search.
_NARROW = 8


def _search(ordered: UInt32[Any, "K rows"], values: UInt32[Any, "K rows"], side: Any) -> Any:
    """Apply `searchsorted` to each row, whose entries are on the first axis."""
    if len(ordered) <= _NARROW:
        is_before = (
            ordered[:, None] < values[None] if side == "left" else ordered[:, None] <= values[None]
        )
        return is_before.sum(0, dtype=np.int8)
    if isinstance(ordered, jax.Array):
        search = functools.partial(jnp.searchsorted, side=side, method="sort")
        return jax.vmap(search, 1, 1)(ordered, values)
    row = np.arange(ordered.shape[1])[:, None]
    found = np.searchsorted((ordered.T + (row << 32)).ravel(), values.T + (row << 32), side)
    return (found - row * len(values)).T


def _running_sum(entries: Any) -> UInt32[Any, "K rows"]:
    if isinstance(entries, jax.Array) or len(entries) > _NARROW:
        return entries.cumsum(0, dtype=np.uint32)
    # NumPy's own goes row by row, which is slow for many short rows.
    return np.stack(list(itertools.accumulate(entries.astype(np.uint32))))


def alias_table(probabilities: Float[Any, "*rows K"]) -> UInt32[Any, "*rows width"]:
    """Pack each column's threshold (high bits) and alias (low bits) into one word.

    The width is a power of two. Probabilities are rounded to multiples of 2^-32; zeros stay zero.
    Light columns are topped up in order from heavy ones, and a heavy column that gives too much is
    topped up from the next. Running sums say who gives to whom, so it takes no loop and can be traced.
    """
    xp = array_module(probabilities)
    (*rows, outcomes) = probabilities.shape
    shift = max(outcomes - 1, 1).bit_length()
    width = 1 << shift
    full = np.uint32(1 << (32 - shift))
    chances = probabilities.reshape(-1, outcomes).T
    chances = xp.concatenate(
        [chances, xp.zeros((width - outcomes, chances.shape[1]), chances.dtype)]
    )
    chances = xp.where(chances > 0, chances, 0)
    if xp is np:  # NumPy's loops run along the axis that is last in memory.
        chances = np.ascontiguousarray(chances)
    column = xp.arange(width, dtype=np.uint32)[:, None]

    # The heaviest column takes up the rounding. Its own mass may not fit a word, but its surplus does.
    is_greatest = chances == chances.max(0, keepdims=True)
    greatest_so_far = _running_sum(is_greatest)
    heaviest = is_greatest & (greatest_so_far == 1)
    mass = xp.floor(xp.where(heaviest, 0, chances) * 2.0**32).astype(np.uint32)
    mass = xp.where(heaviest, full, mass)
    deficit = full - xp.minimum(mass, full)
    surplus = xp.maximum(mass, full) - full
    needed, offered = map(_running_sum, (deficit, surplus))
    total = needed[-1:]
    heaviest_surplus = total - xp.minimum(offered[-1:], total)
    from_heaviest = xp.where(greatest_so_far > 0, heaviest_surplus, 0).astype(np.uint32)
    offered = xp.minimum(offered, total) + from_heaviest

    # A heavy column fills light ones until its surplus is spent, and may overshoot on the last.
    heavy = heaviest | (surplus > 0)
    last_filled = xp.minimum(_search(needed, offered, "left"), width - 1)
    overshoot = xp.where(offered > 0, xp.take_along_axis(needed, last_filled, 0) - offered, 0)
    own = full - xp.where(heavy, overshoot, deficit).astype(np.uint32)
    donor = _search(offered, xp.where(heavy, offered, needed - deficit), "right").astype(np.uint32)
    return xp.where(own < full, own << np.uint32(shift) | donor, column).T.reshape(*rows, width)


def outcome(
    entry: UInt32[Array, "..."], noise: UInt32[Array, "..."], width: Array | int
) -> Int[Array, "..."]:
    """Return the drawn outcome, given the table's entry in the column that the noise's low bits name."""
    low = jnp.uint32(width - 1)
    return (jnp.where((noise | low) < (entry & ~low), noise, entry) & low).astype(jnp.int32)


def draw(
    pair: Words, table: UInt32[Array, "rows width"], rows: Int[Array, " N"]
) -> Int[Array, " N"]:
    """Draw an outcome from each of the listed `rows` of an alias table, with these random words."""
    width = table.shape[-1]
    noise = bits(pair, jnp.arange(len(rows)))
    noise = stored(noise) if table.size > FEW_ENTRIES else noise
    entry = lookup(
        table.ravel(),
        rows.astype(jnp.int32) * width + (noise & np.uint32(width - 1)).astype(jnp.int32),
    )
    return outcome(entry, noise, width).astype(rows.dtype)


def categorical(
    key: PRNGKeyArray, table: UInt32[Array, "rows width"], rows: Int[Array, " N"]
) -> Int[Array, " N"]:
    """Draw an outcome from each of the listed `rows` of an alias table."""
    return draw(words(key), table, rows)


def bernoulli(
    key: PRNGKeyArray, chances: Float[Array, " rows"], rows: Int[Array, " N"]
) -> Bool[Array, " N"]:
    """Toss a coin for each of the listed `rows`, with that row's chance."""
    return unit(bits(words(key), jnp.arange(len(rows)))) < lookup(chances.astype(jnp.float32), rows)
