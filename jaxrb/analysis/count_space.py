"""Number the count vectors of N arms, and compute the exact law of the next counts."""

import functools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int


def how_many(arms: int, size: int) -> int:
    """Count the ways to spread the arms over `size` states."""
    return math.comb(arms + size - 1, size - 1)


def _tails(counts: Int[np.ndarray, "... S"]) -> Int[np.ndarray, "... S-1"]:
    return np.cumsum(counts[..., :0:-1], -1)


@functools.lru_cache(maxsize=8)
def _offsets(arms: int, size: int) -> Int[np.ndarray, "{size}-1 {arms}+1"]:
    table = [[math.comb(tail + k, k + 1) for tail in range(arms + 1)] for k in range(size - 1)]
    return np.array(table, np.int64).reshape(size - 1, arms + 1)


def number_of_sum(
    first: Int[np.ndarray, "I S"], second: Int[np.ndarray, "J S"]
) -> Int[np.ndarray, "I J"]:
    """Return the position of each first[i] + second[j] among the vectors with that total."""
    offsets = _offsets(int(first[0].sum() + second[0].sum()), first.shape[1])
    number = np.zeros((len(first), len(second)), np.int32)
    for offset, one, other in zip(offsets, _tails(first).T, _tails(second).T, strict=True):
        number += offset[one[:, None] + other]
    return number


def vectors(arms: int, size: int) -> Int[np.ndarray, "I S"]:
    """List every count vector in order. Those with fewer arms outside state 0 come first."""
    number = np.arange(how_many(arms, size))
    tails = [np.full(how_many(arms, size), arms)]
    for offset in _offsets(arms, size)[::-1]:
        tails.append(np.searchsorted(offset, number, side="right") - 1)
        number = number - offset[tails[-1]]
    return -np.diff(np.stack(tails, -1), append=0)


def next_count_laws(
    chain: Float[np.ndarray, "cells S"], arms: int
) -> Iterator[Float[np.ndarray, "I J"]]:
    """Yield P(next counts j | counts i) for 0, 1, ..., `arms` arms that move independently."""
    law = np.ones((1, 1))
    for count in range(arms):
        yield law
        before, grown = (
            number_of_sum(vectors(count, k), np.eye(k, dtype=int)) for k in chain.shape
        )
        # Each larger vector is some smaller one plus an arm: any such pair will do.
        parent, state = np.divmod(np.unique(before, return_index=True)[1], len(chain))
        inherited = np.ascontiguousarray(law[parent].T)
        transposed = np.zeros((how_many(count + 1, chain.shape[1]), len(parent)))
        for target in range(chain.shape[1]):
            transposed[grown[:, target]] += inherited * chain[state, target]
        law = transposed.T
        law[law < 1e-30] = 0  # Denormal numbers would slow every product.
    yield law
