"""`lp_value` and `mean_field` on fleets and under each objective."""

import jax
import numpy as np
import pytest
from scipy import linalg

import jaxrb
from jaxrb.model.base import with_arrays
from tests.instances import JUMPING

pytestmark = pytest.mark.slow

FLEET, BANDIT = jaxrb.random_fleets(types=3), jaxrb.random_bandits(1, 3, 1.0)[0]
START = [0.5, 0.3, 0.2]


@pytest.mark.parametrize(
    "model",
    [
        FLEET,
        FLEET.replace(horizon=2, budgets=[[0.1, 0.2], [0.15, 0.1]], initial=START),
        BANDIT.replace(discount=0.5, initial=START),
        BANDIT.replace(horizon=3, alpha=[0.25, 0.4, 0.6]),
        JUMPING,
    ],
    ids=repr,
)
def test_the_lps_gradient_in_every_array_is_its_finite_difference(model):
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        value, gradient = jax.jit(jaxrb.diff.lp_value), jax.grad(jaxrb.diff.lp_value)(model)
        for name, array in vars(model).items():
            if isinstance(array, np.ndarray):
                nudge = 1e-5 * array * rng.standard_normal(array.shape)
                high, low = (
                    value(with_arrays(model, **{name: array + side * nudge})) for side in (1, -1)
                )
                assert (vars(gradient)[name] * nudge).sum() == pytest.approx(
                    float(high - low) / 2, rel=1e-3, abs=1e-11
                ), name


def evenly(params, distribution):
    return 0 * distribution


def test_the_mean_field_of_a_total():
    bandit = BANDIT.replace(horizon=3, discount=0.5, alpha=[0.25, 0.4, 0.6], initial=START)
    shares, wanted = np.array(START), []
    for step, alpha in enumerate(bandit.alpha):
        cells = np.outer(shares, [1 - alpha, alpha])
        wanted.append(0.5**step * (cells * bandit.rewards).sum())
        shares = np.tensordot(cells, bandit.transitions)
    np.testing.assert_allclose(
        jaxrb.diff.mean_field(bandit, evenly, None).reward, wanted, rtol=1e-4
    )


def test_the_mean_field_of_rates():
    jumps = JUMPING.rates.mean(1)  # half of every state is pulled
    wanted = [START @ linalg.expm(time * (jumps - np.diag(jumps.sum(1)))) for time in range(3)]
    np.testing.assert_allclose(
        jaxrb.diff.mean_field(JUMPING, evenly, None, 3, initial=START).distribution,
        wanted,
        atol=1e-4,
    )
