"""Make one draw for each arm by looking it up in a table (Walker's alias method)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrb.sampling.lanes import FEW_ENTRIES, array_module, lookup, stored
from jaxrb.sampling.noise import Words, bits, unit, words


def _search(ordered: UInt32[Any, "rows K"], values: UInt32[Any, "rows K"], side: Any) -> Any:
    """Apply `searchsorted` to each row."""
    if isinstance(ordered, jax.Array):
        return jax.vmap(lambda row, sought: jnp.searchsorted(row, sought, side, method="sort"))(
            ordered, values
        )
    row = np.arange(len(ordered))[:, None]
    return (
        np.searchsorted((ordered + (row << 32)).ravel(), values + (row << 32), side)
        - row * values.shape[1]
    )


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
    chances = xp.nan_to_num(probabilities).reshape(-1, outcomes)
    chances = xp.pad(chances, ((0, 0), (0, width - outcomes)))
    column = xp.arange(width, dtype=np.uint32)[None]

    # The heaviest column takes up the rounding. Its own mass may not fit a word, but its surplus does.
    heaviest = column == chances.argmax(1)[:, None].astype(np.uint32)
    mass = xp.floor(xp.where(heaviest, 0, chances) * 2.0**32).astype(np.uint32)
    mass = xp.where(heaviest, full, mass)
    deficit = full - xp.minimum(mass, full)
    surplus = xp.maximum(mass, full) - full
    needed, offered = (xp.cumsum(x, 1, dtype=np.uint32) for x in (deficit, surplus))
    total = needed[:, -1:]
    heaviest_surplus = total - xp.minimum(offered[:, -1:], total)
    from_heaviest = xp.where(xp.cumsum(heaviest, 1) > 0, heaviest_surplus, 0).astype(np.uint32)
    offered = xp.minimum(offered, total) + from_heaviest

    # A heavy column fills light ones until its surplus is spent, and may overshoot on the last.
    heavy = heaviest | (surplus > 0)
    last_filled = xp.minimum(_search(needed, offered, "left"), width - 1)
    overshoot = xp.where(offered > 0, xp.take_along_axis(needed, last_filled, 1) - offered, 0)
    own = full - xp.where(heavy, overshoot, deficit).astype(np.uint32)
    donor = _search(offered, xp.where(heavy, offered, needed - deficit), "right").astype(np.uint32)
    return xp.where(own < full, own << np.uint32(shift) | donor, column).reshape(*rows, width)


def outcome(
    entry: UInt32[Array, "..."], noise: UInt32[Array, "..."], width: int
) -> Int[Array, "..."]:
    """Return the drawn outcome, given the table's entry in the column that the noise's low bits name."""
    low = np.uint32(width - 1)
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
