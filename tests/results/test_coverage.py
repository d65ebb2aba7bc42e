"""Intervals cover the exact reward of a hard repair shop, or come with a warning."""

import pytest

import jaxrb
from experiments.coverage import CASES, outcomes
from jaxrb.interface.cautions import warn_of_results
from jaxrb.model.base import spec_of
from jaxrb.results.settings import Settings

pytestmark = pytest.mark.long


@pytest.mark.parametrize(
    "name",
    [
        "A rare shortage",
        "A rare shortage in continuous time",
        "A rare failure",
        "A rare failure within 12 steps",
        "Many arms, a short run and no burn-in",
        "Slow mixing, after a burn-in",
    ],
)
def test_a_widened_interval_covers(name):
    covers, _ = outcomes(*CASES[name], seeds=20).T
    assert covers.sum() >= 17


def test_a_run_to_a_precision_does_not_stop_before_it_has_met_the_shortage():
    shop, options = CASES["A rare shortage, to a precision"]
    for seed in range(3):
        result = jaxrb.simulate(shop.model(), "lp-index", shop.arms, seed=seed, **options)
        assert result.steps[0] > 10_000 and abs(result.reward[0] - shop.true_reward()) < 0.01


def test_an_ordinary_run_is_not_widened_and_not_warned_of():
    shop, options = CASES["An ordinary shop"]
    assert not outcomes(shop, options, 5)[:, 1].any()
    assert jaxrb.simulate(shop.model(), "lp-index", shop.arms, **options)._widening is None


def test_a_total_above_the_bound_is_warned_of():
    shop, _ = CASES["A rare failure within 12 steps"]
    result = jaxrb.simulate(jaxrb.example("three-state").replace(horizon=2), "random", 10)
    object.__setattr__(result, "upper_bound", result.reward[0] - 1.1 * result.reward_ci95[0])
    settings = Settings(10, None, None, 0, 0).suited_to(spec_of(shop.model()))
    with pytest.warns(jaxrb.JaxrbWarning, match="above the LP's bound"):
        warn_of_results([result], settings)
