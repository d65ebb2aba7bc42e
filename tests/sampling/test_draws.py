import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxrb import sampling
from jaxrb.sampling import alias, binomials, normal, selection

KEYS = jax.random.split(jax.random.key(0), 40_000)


def many(draw):
    return np.asarray(jax.jit(jax.vmap(draw))(KEYS))


def fits(draws, pmf):
    """Chi-squared p-value of whole vectors, pooling the rare ones."""
    values, seen = np.unique(draws, axis=0, return_counts=True)
    expected = len(draws) * pmf(values)
    assert (expected > 0).all(), "an impossible outcome was drawn"
    common = expected > 20
    seen, expected = seen[common], expected[common]
    if (rest := len(draws) - expected.sum()) > 1e-3:
        seen, expected = np.r_[seen, len(draws) - seen.sum()], np.r_[expected, rest]
    return stats.chisquare(seen, expected).pvalue


def test_uniforms_are_independent_across_positions_and_streams():
    def draw(key):
        first, second = sampling.split(key)
        nested = sampling.split(first)[1], sampling.split(second)[0]
        return jnp.concatenate([sampling.uniform(k, (3,)) for k in (key, first, second, *nested)])

    # Consecutive keys are the hardest case for a hash.
    keys = jax.vmap(jax.random.key)(jnp.arange(100_000))
    u = np.asarray(jax.vmap(draw)(keys))
    assert u.min() > 0
    assert u.max() < 1
    pairs = list(itertools.combinations((u.T * 16).astype(int), 2))
    smallest = min(stats.chisquare(np.bincount(16 * a + b, minlength=256)).pvalue for a, b in pairs)
    assert smallest * len(pairs) > 1e-3


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_the_keys_of_small_seeds_give_unrelated_streams(kind):
    keys = jax.vmap(lambda seed: jax.random.key(seed, impl=kind))(jnp.arange(2**14))
    u = np.asarray(jax.vmap(lambda key: sampling.uniform(key, (8,)))(keys))
    assert 1e-4 < u[0].min() <= u[0].max() < 1 - 1e-4
    cells = (u * 16).astype(int)
    apart = [
        (cells[:-gap, i], cells[gap:, j]) for gap in (1, 2, 256) for i in (0, 1) for j in (0, 1)
    ]
    assert min(stats.chisquare(np.bincount(16 * a + b)).pvalue for a, b in apart) > 1e-4


def test_the_samplers_work_without_jit_and_under_strict_promotion():
    counts, key = jnp.array([3, 4, 5]), KEYS[0]
    with jax.disable_jit(), jax.numpy_dtype_promotion("strict"):
        assert sampling.take_lowest(counts, np.array([2, 0, 1]), 6).tolist() == [0, 4, 2]
        assert sampling.take_uniformly(key, counts, 6).sum() == 6
        assert sampling.multinomial(key, 7, jnp.array([0.5, 0.5])).sum() == 7
        assert sampling.round_systematically(key, jnp.array([1.5, 2.5, 2]), counts, 6).sum() == 6


def test_a_draw_is_the_same_alone_and_under_nested_vmap():
    def draw(key):
        return sampling.multinomial(key, jnp.array([5, 500]), jnp.array([0.2, 0.7, 0.1]))

    nested = jax.jit(jax.vmap(jax.vmap(draw)))(KEYS[:6].reshape(2, 3))
    np.testing.assert_array_equal(nested[1, 1], jax.jit(draw)(KEYS[4]))


@pytest.mark.parametrize("n", [6, 40])
def test_multinomial_law(n):
    p = np.array([0.6, 0, 0.3, 0.1, 0])
    draws = many(lambda key: sampling.multinomial(key, n, p))
    assert (draws.sum(1) == n).all()
    assert fits(draws, stats.multinomial(n, p).pmf) > 1e-3


def test_rare_events_keep_their_probability():
    tails = jnp.array([0.99e-8, 1.01e-8])
    drawn = binomials.rare_side(
        tails, normal.normal_score(tails), jnp.array([10, 10]), jnp.full(2, 1e-9)
    )
    assert drawn.tolist() == [1, 0]


def test_take_uniformly_law():
    counts = np.array([5, 0, 9, 3])
    draws = many(lambda key: sampling.take_uniformly(key, jnp.array(counts), 8))
    assert fits(draws, stats.multivariate_hypergeom(counts, 8).pmf) > 1e-3


def test_alias_tables_hold_their_rows():
    rng = np.random.default_rng(0)
    for size in (1, 2, 5, 8, 33):
        rows = (
            rng.dirichlet(np.full(size, 0.1), 50) * (rng.random((50, size)) < 0.7)
            + np.eye(size)[0] * 1e-3
        )
        rows = np.vstack([rows / rows.sum(1, keepdims=True), np.full(size, 1 / size)])
        table = alias.alias_table(rows).astype(np.int64)
        width = table.shape[1]
        own = (table // width) / 2**32
        mass = own.copy()
        np.add.at(mass, (np.arange(len(rows))[:, None], table % width), 1 / width - own)
        np.testing.assert_allclose(mass[:, :size], rows, atol=1e-8)
        assert not mass[:, :size][rows == 0].any()


def test_categorical_law():
    p = np.array([0.5, 0.0, 0.15, 0.35, 0.0])
    draws = alias.categorical(
        KEYS[0], jnp.array(alias.alias_table(p[None])), jnp.zeros(40_000, int)
    )
    assert fits(np.asarray(draws), lambda values: p[values]) > 1e-3


def test_take_lowest_matches_a_loop():
    rng = np.random.default_rng(0)
    for size in (1, 2, 7, 8):
        counts, rank = rng.integers(4, size=size), rng.permutation(size)
        queue = np.repeat(np.argsort(rank), counts[np.argsort(rank)])
        take = jax.jit(sampling.take_lowest)
        for quota in range(counts.sum() + 3):
            np.testing.assert_array_equal(
                take(counts, rank, quota), np.bincount(queue[:quota], minlength=size)
            )


def test_running_count():
    marked = np.random.default_rng(0).random(320) < 0.4
    np.testing.assert_array_equal(selection.running_count(jnp.array(marked)), marked.cumsum())


def test_choose_is_uniform_over_subsets():
    marked = jnp.arange(32) % 5 == 0
    chosen = many(lambda key: selection.choose(key, marked, jnp.array(3)))
    assert (chosen.sum(1) == 3).all()
    assert not chosen[:, ~marked].any()
    assert fits(chosen, lambda subsets: np.full(len(subsets), 1 / 35)) > 1e-3


def test_systematic_rounding_is_unbiased_and_meets_its_total():
    shares, limits = jnp.array([0.3, 2.0, 4.9, 0.8]), jnp.array([1, 2, 9, 1])
    rounded = many(lambda key: sampling.round_systematically(key, shares, limits, 8))
    assert (rounded.sum(1) == 8).all()
    assert (np.abs(rounded - shares) < 1).all()
    np.testing.assert_allclose(rounded.mean(0), shares, atol=0.01)
