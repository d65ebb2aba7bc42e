"""The bound and the optimum of models with phases, against HiGHS and against brute force."""

import numpy as np
import pytest

import jaxrb
from jaxrb.model.base import spec_of
from jaxrb.solvers.totals import timed
from tests import phased
from tests.phased import CHAIN, OBJECTIVES, SCHEDULES, bandits, fleets

every_objective = pytest.mark.parametrize("objective", OBJECTIVES)
every_schedule = pytest.mark.parametrize("schedule", SCHEDULES)


@every_objective
@every_schedule
@pytest.mark.parametrize("phases", [bandits(budget="exact"), fleets()], ids=["bandits", "fleets"])
def test_the_bound_is_the_lps(phases, schedule, objective):
    model = jaxrb.Phased(phases, **SCHEDULES[schedule], **OBJECTIVES[objective])
    if model.horizon:
        model = model.replace(terminal=np.arange(model.num_states))
    lp = jaxrb.solve_lp(model, depth=2 if schedule == "signal" else None)
    assert lp.value == pytest.approx(phased.lp_value(model, 2), abs=1e-7)
    assert lp.certificate.largest_miss < 1e-8


@pytest.mark.parametrize("objective", [{}, {"horizon": 7}, {"discount": 0.8}])
def test_the_search_for_prices_finds_the_same_bound(objective):
    model = jaxrb.Phased(fleets(1, types=6, states=3), order=[0, 1, 1, 0, 1], **objective)
    found = timed._by_prices(spec_of(model).flat)
    assert found.value[0] == pytest.approx(phased.lp_value(model), abs=2e-7)
    assert found.certificate.largest_miss[0] < 1e-6


def test_in_the_long_run_the_arms_may_be_put_in_the_better_of_two_closed_classes():
    stuck = np.eye(2)[:, None].repeat(2, 1)
    phases = [jaxrb.Bandit(stuck, [[0, 1], [gain, gain + 0.5]], 0.5) for gain in (1, 2)]
    assert jaxrb.solve_lp(jaxrb.Phased(phases)).value == pytest.approx(1.75, abs=1e-8)


def test_a_deeper_history_gives_a_tighter_bound_down_to_that_of_the_whole_past():
    model = jaxrb.Phased(bandits(4), switching=CHAIN, horizon=5)
    bounds = [jaxrb.solve_lp(model, depth=depth).value for depth in (1, 2, 4)]
    assert bounds[0] > bounds[1] + 1e-5 > bounds[2]
    lp = jaxrb.solve_lp(model)
    assert (lp.depth, lp.value) == (4, pytest.approx(phased.lp_value(model, 5), abs=1e-7))
    (row,) = np.flatnonzero((lp.step == 2) & (lp.history == [0, 0, 1, 1]).all(1))
    assert lp.chance[row] == pytest.approx(0.3 * 0.6)
    np.testing.assert_allclose(lp.occupancy.sum((1, 2)), 1)


def test_a_closed_phase_is_priced_at_what_a_first_pull_would_earn():
    model = jaxrb.Phased(bandits(), alpha=[0.3, 0])
    slope = (phased.lp_value(model.replace(alpha=[0.3, 1e-4])) - phased.lp_value(model)) / 1e-4
    assert jaxrb.solve_lp(model).prices[1, 0] / 2 == pytest.approx(slope, rel=1e-3)


def test_budgets_that_one_phase_cannot_meet_are_refused():
    first, second = bandits(budget="exact")
    model = jaxrb.Phased([first, second.replace(rewards=[[0, -np.inf]] * 3)])
    with pytest.raises(jaxrb.InputError, match="cannot be met"):
        jaxrb.solve_lp(model)


@every_objective
@every_schedule
def test_the_optimum_is_that_of_dynamic_programming_over_each_arms_state(schedule, objective):
    model = jaxrb.Phased(bandits(states=2), **SCHEDULES[schedule], **OBJECTIVES[objective])
    if model.length:
        right = phased.optimum(model, 4, model.length)[0]
    else:
        right = (phased.optimum(model, 4, 63) - phased.optimum(model, 4, 60))[0] / 3
    assert jaxrb.solve_exact(model, 4, initial=0).optimal_reward[0] == pytest.approx(
        right, abs=1e-7
    )
