"""One draw for each arm, by table look-up (Walker's alias method)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jaxrb.sampling.lanes import lookup, stored
from jaxrb.sampling.noise import bits, unit, words


def alias_table(probabilities: Float[np.ndarray, "*rows K"]) -> UInt32[np.ndarray, "*rows width"]:
    """Pack each column's threshold (high bits) and alias (low bits) into one word.

    The width is a power of two. Probabilities are rounded to multiples of 2^-32; zeros stay zero.
    """
    *rows, outcomes = probabilities.shape
    shift = max(outcomes - 1, 1).bit_length()
    width, full = 1 << shift, 1 << (32 - shift)
    mass = np.zeros((int(np.prod(rows)), width), np.int64)
    mass[:, :outcomes] = np.rint(probabilities.reshape(-1, outcomes) * 2.0**32)
    row = np.arange(len(mass))
    mass[row, mass.argmax(1)] += 2**32 - mass.sum(1)

    # Sweep the light columns in order, topping each up from the current heavy one; a heavy column
    # that runs low is topped up next, from the following heavy one.
    order = np.argsort(mass, axis=1, kind="stable")
    light, heavy = np.zeros_like(row), np.full_like(row, width - 1)
    table = np.zeros_like(mass)
    for _ in range(width - 1):
        spent = mass[row, order[row, heavy]] < full
        column = order[row, np.where(spent, heavy, light)]
        light, heavy = light + ~spent, heavy - spent
        donor, own = order[row, heavy], mass[row, column]
        table[row, column] = np.where(own < full, own << shift | donor, column)
        mass[row, donor] -= full - own
    table[row, order[row, heavy]] = order[row, heavy]
    return table.astype(np.uint32).reshape(*rows, width)


def categorical(
    key: PRNGKeyArray, table: UInt32[Array, "rows width"], rows: Int[Array, " N"]
) -> Int[Array, " N"]:
    """One draw for each entry of `rows`, from that row of an alias table."""
    width = table.shape[-1]
    low = np.uint32(width - 1)
    noise = stored(bits(words(key), jnp.arange(len(rows))))
    entry = lookup(table.ravel(), rows.astype(jnp.int32) * width + (noise & low).astype(jnp.int32))
    return (jnp.where((noise | low) < (entry & ~low), noise, entry) & low).astype(rows.dtype)


def bernoulli(
    key: PRNGKeyArray, chances: Float[Array, " rows"], rows: Int[Array, " N"]
) -> Bool[Array, " N"]:
    """One coin for each entry of `rows`, with that row's chance."""
    return unit(bits(words(key), jnp.arange(len(rows)))) < lookup(chances.astype(jnp.float32), rows)
