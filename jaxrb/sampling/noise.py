"""Uniform numbers from a keyed integer hash.

A number depends only on the key and a counter, so padding, tiling and skipping impossible
transitions change no other number. The hash fuses into the kernel that uses it, where `jax.random`
would cost as much as the binomial it feeds.

The key is carried as a pair of 32-bit words.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float32, Integer, PRNGKeyArray, UInt32

from jaxrb.sampling.lanes import lanewise, positions

Words = tuple[UInt32[Any, "*lanes"], UInt32[Any, "*lanes"]]

_SECOND_WORD = 11
_GOLDEN = np.uint32(0x9E3779B9)
_OFFSETS = np.array([0x243F6A88, 0x85A308D3], np.uint32)  # These are digits of pi.


def _raw(key: PRNGKeyArray) -> Words:
    data = jax.random.key_data(key)
    first = data[0]
    second = data[1]
    for place in range(2, len(data), 2):  # Some kinds of key have four words.
        first = _mix(first + _GOLDEN) ^ data[place]
        second = _mix(second + _GOLDEN) ^ data[place + 1]
    return first, second


def words(key: PRNGKeyArray) -> Words:
    """Return a key's two words, scrambled so that the keys of small seeds give unrelated numbers."""
    first, second = _raw(key)
    first = _mix(first ^ _mix(second + _OFFSETS[0]))
    return first, _mix(second + (first ^ _OFFSETS[1]))


def as_key(pair: Words) -> PRNGKeyArray:
    """Wrap two words as a key that `jax.random` accepts too."""
    return jax.random.wrap_key_data(jnp.stack(pair), impl="threefry2x32")


def branch(pair: Words, number: int) -> Words:
    """Derive the words of a separate stream. The map is affine, since it is recomputed for every draw."""
    first, second = np.random.SeedSequence(number).generate_state(2) | 1
    return pair[0] * _GOLDEN + first, pair[1] * _GOLDEN + second


def split(key: PRNGKeyArray, count: int = 2) -> tuple[PRNGKeyArray, ...]:
    """Derive independent keys, like `jax.random.split` but at almost no cost.

    Args:
        key: A JAX key.
        count: The number of keys to derive.

    Returns:
        A tuple of keys.

    Examples:
        >>> first, second = jaxrb.sampling.split(jax.random.key(0))
    """
    return tuple(as_key(branch(_raw(key), number)) for number in range(count))


@jax.jit  # It is then traced only once for each shape.
def _mix(x: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    # Multipliers from Wellons' hash-prospector search for low-bias 32-bit permutations.
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD)
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)


def bits(pair: Words, counter: Integer[Array, "..."]) -> UInt32[Array, "..."]:
    """Return 32 random bits for each counter. Distinct counters get distinct bits."""
    first, second = (jax.lax.broadcast_to_rank(word, counter.ndim) for word in pair)
    return _mix(_mix(counter.astype(jnp.uint32) * _GOLDEN + first) ^ second)


def unit(random_bits: UInt32[Array, "..."]) -> Float32[Array, "..."]:
    """Map bits into the open interval (0, 1), in steps of 2^-31 near zero."""
    whole = (random_bits >> 1).astype(jnp.int32).astype(jnp.float32)
    return (whole + 0.5) * np.float32(2**-31 * (1 - 2**-24))


@lanewise
def _uniform(pair: Words, *, shape: tuple[int, ...]) -> Float32[Array, "..."]:
    return unit(bits(pair, positions(shape, pair[0])))


def uniform(key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float32[Array, "..."]:
    """Draw uniform numbers strictly between 0 and 1.

    Args:
        key: A JAX key.
        shape: The shape of the result.

    Returns:
        An array of float32.

    Examples:
        >>> jaxrb.sampling.uniform(jax.random.key(0), (2, 3)).shape
        (2, 3)
    """
    return _uniform(words(key), shape=shape)


def step_words(seed: Words, time: Integer[Array, ""] | int) -> Words:
    """Return a step's random words, which depend only on the run's seed and the time."""
    times = jnp.broadcast_to(time, seed[0].shape)
    return bits(seed, times), bits(branch(seed, _SECOND_WORD), times)
