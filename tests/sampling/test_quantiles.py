import jax
import numpy as np
import pytest
from scipy import stats

from jaxrb.sampling import binomial_quantile, hypergeometric_quantile

U = np.r_[
    2.0 ** -np.arange(30, 17, -1), (np.arange(2**15) + 0.5) / 2**15, 1 - 2.0 ** -np.arange(17, 25)
].astype("f4")


def cdf_error(draws, law):
    draws = np.asarray(draws)
    assert (np.diff(draws) >= 0).all(), "not monotone"
    values, where = np.unique(draws, return_inverse=True)
    return max((law.cdf(values - 1)[where] - U).max(), (U - law.cdf(values)[where]).max())


@pytest.mark.parametrize("n", [0, 1, 2, 15, 16, 17, 40, 333, 10**4, 10**6, 10**9])
def test_binomial_matches_scipy(n):
    at_the_cut = np.array([7.99, 8.01, 9]) / max(n, 18)
    for p in np.float32(
        [0, 1e-9, 0.01, 0.3, 0.5, 0.77, 1 - 1e-6, 1, *at_the_cut, *(1 - at_the_cut)]
    ):
        assert cdf_error(binomial_quantile(U, n, p), stats.binom(n, float(p))) < 3e-5, p


def test_a_slightly_wrong_law_is_noticed():
    assert cdf_error(binomial_quantile(U, 100, 0.3), stats.binom(100, 0.3001)) > 5e-5


def test_hypergeometric_matches_scipy():
    rng = np.random.default_rng(0)
    cases = [
        (0, 5, 3),
        (5, 0, 5),
        (1, 0, 0),
        (3, 4, 7),
        (1, 1, 1),
        (350, 350, 350),
        (360, 360, 360),
        (2000, 30000, 800),
    ]
    for total in (10 ** rng.uniform(0.5, 4.3, 60)).astype(int):
        good = rng.integers(total + 1)
        cases.append((good, total - good, rng.integers(total + 1)))
    for good, bad, draws in cases:
        found = hypergeometric_quantile(U, good, bad, draws)
        assert cdf_error(found, stats.hypergeom(good + bad, good, draws)) < 4e-5, (good, bad, draws)


def test_extreme_uniforms_give_plausible_counts():
    assert binomial_quantile(1.0, 1000, 1e-6) <= 3
    assert binomial_quantile(0.0, 1000, 1 - 1e-6) >= 997


def test_broadcasts_and_works_under_jit():
    u, n = np.float32([[0.1], [0.9]]), np.array([10, 100, 1000])
    np.testing.assert_array_equal(jax.jit(binomial_quantile)(u, n, 0.4), stats.binom.ppf(u, n, 0.4))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (binomial_quantile, (0.5, -1, 0.5), "n must be a whole"),
        (binomial_quantile, (0.5, 3, np.nan), "p must be between"),
        (binomial_quantile, (1.5, 3, 0.5), "u must be between"),
        (hypergeometric_quantile, (0.5, 3, 4, 8), "draws must be at most"),
    ],
)
def test_bad_input_is_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)
