import jax
import numpy as np
import pytest

from jaxrb.sampling.lanes import histogram, lookup


@pytest.mark.parametrize(
    ("size", "length"),
    [(1, 32), (7, 96), (8, 1024), (9, 128), (25, 928), (48, 4096), (49, 64), (5, 33)],
)
def test_a_histogram_is_numpys_even_when_one_bin_takes_all(size, length):
    rng = np.random.default_rng(size)
    rows = np.stack([rng.integers(size, size=length), *np.repeat(np.c_[:size], length, 1)])
    found = jax.jit(jax.vmap(lambda index: histogram(index, size, index >= 0)))(rows)
    np.testing.assert_array_equal(found, [np.bincount(row, minlength=size) for row in rows])


@pytest.mark.parametrize("size", [1, 2, 3, 7, 13, 24, 25])
def test_a_lookup_finds_every_entry(size):
    table, index = np.random.default_rng(size).permutation(size) + 1, np.arange(size)[::-1]
    np.testing.assert_array_equal(jax.jit(lookup)(table, index), table[index])
