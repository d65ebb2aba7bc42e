"""Runs with a horizon, a discount or rates, against brute force on listed arms."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import linalg

import jaxrb
from tests.brute_force import ListedArms, by_priority
from tests.instances import JUMPING, THREE

pytestmark = pytest.mark.slow

ORDER, START = [1, 0, 2], [0.5, 0.25, 0.25]
CHANGING = THREE.replace(horizon=4, alpha=[0.5, 0, 1, 0.25], discount=0.8, initial=START)


def test_a_priority_orders_total():
    wanted = ListedArms(CHANGING, [0] * 4).total([0, 0, 1, 2], by_priority(ORDER))
    result = jaxrb.simulate(CHANGING, jaxrb.Priority(ORDER), 4, replications=20_000)
    assert (
        result.reward[0] == pytest.approx(wanted, abs=2 * result.reward_ci95[0])
        and result.reward_ci95[0] < 0.002
    )
    assert result.measure == "per arm, in total"

    precise = jaxrb.simulate(CHANGING, jaxrb.Priority(ORDER), 4, replications=256, precision=0.003)
    assert precise.ratio_ci95[0] <= 0.003 and precise.steps[0] > 4
    assert precise.reward[0] == pytest.approx(wanted, abs=2 * precise.reward_ci95[0])


@pytest.mark.parametrize("name", ["lp-index", "id", "lp-update"])
def test_the_lps_policies_approach_the_bound_where_no_fixed_order_does(name):
    coins = jaxrb.example("bernoulli", horizon=6)
    assert (jaxrb.analyze(coins).split_states > 1).any()
    assert jaxrb.simulate(coins, name, 30_000, replications=8).ratio[0] == pytest.approx(
        1, abs=0.004
    )


def test_lp_update_plans_the_steps_that_remain():
    bandit = THREE.replace(
        horizon=5, initial=START, alpha=0.5, budget="at-most", rewards=THREE.rewards - [0, 0.1]
    )
    result = jaxrb.simulate(bandit, "lp-update", 1000, replications=1, trace=["counts", "pulls"])
    for step, (counts, pulls) in enumerate(
        zip(result.trace["counts"][0, 0], result.trace["pulls"][0, 0], strict=True)
    ):
        plan = jaxrb.solve_lp(bandit.replace(horizon=5 - step, initial=counts)).occupancy[0, :, 1]
        assert abs(pulls - 1000 * plan).max() < 1.01


@dataclasses.dataclass(frozen=True)
class ByStep(jaxrb.Policy):
    def step(self, params, state, budget, key):
        counts, rank = state.population[0], (jnp.arange(3) + budget.step) % 3
        return jaxrb.Decision.pull(
            counts, jaxrb.sampling.take_lowest(counts, rank, budget.pulls)
        ), {"step": budget.step}


def test_a_rollout_and_an_environment_follow_the_schedule_and_the_discount():
    key, env = jax.random.key(0), jaxrb.Environment(CHANGING, 4)
    run = jaxrb.rollout(CHANGING, ByStep(), None, key, 4, trace=["step"])
    assert (run.pulls.sum(1).tolist(), run.trace["step"].tolist()) == ([2, 0, 4, 1], [0, 1, 2, 3])
    assert env.reset(key).tolist() == run.counts[0].tolist() == [2, 1, 1]
    np.testing.assert_allclose(
        run.reward, 0.8 ** np.arange(4) * (run.pulls @ THREE.rewards[:, 1]) / 4, rtol=1e-5
    )
    assert env.step(key, run.counts[3], run.pulls[3], 3)[1] == pytest.approx(run.reward[3])
    for time, message in (
        (None, "give the step's time"),
        (1, "breaks the budget"),
        (4, "outside the horizon"),
    ):
        with pytest.raises(jaxrb.InputError, match=message):
            env.step(key, run.counts[3], run.pulls[3], time)

    check_env(game := env.to_gymnasium(), skip_render_check=True)
    game.reset(seed=0)
    assert [game.step(np.zeros(3))[2] for _ in range(4)] == [False, False, False, True]


def test_nothing_runs_on_another_objective_in_silence():
    results = jaxrb.compare(CHANGING, ["set-expansion", "ftva", "two-set", "block-id"])
    assert all("the model has a horizon" in result.status[0] for result in results.values())
    assert all(
        "has rates" in r.status[0]
        for r in jaxrb.compare(JUMPING, ["id", "lp-update", "align-and-steer"]).values()
    )
    with pytest.warns(jaxrb.JaxrbWarning, match="settles the length"):
        assert (
            jaxrb.simulate(CHANGING, jaxrb.Priority(ORDER), 4, steps=100, replications=256).steps
            == 4
        )
    for call in (jaxrb.priority_trajectory, jaxrb.diff.lp_occupancy):
        with pytest.raises(jaxrb.InputError, match="has a horizon"):
            call(CHANGING)
    with pytest.raises(jaxrb.InputError, match="objective"):
        jaxrb.simulate(THREE, "lp-index", believed=CHANGING)


def test_a_priority_order_in_continuous_time():
    wanted = ListedArms(JUMPING, [0] * 4).gain(by_priority(ORDER))
    result = jaxrb.simulate(
        JUMPING, jaxrb.Priority(ORDER), 4, 4000, 16, 20, trace=["counts"], trace_every=4000
    )
    assert (
        result.reward[0] == pytest.approx(wanted, abs=2 * result.reward_ci95[0])
        and result.reward_ci95[0] < 0.002
    )


def test_time_passes_at_the_models_own_rates():
    rates = (
        JUMPING.rates[:, [0, 0]] / 4
    )  # actions change nothing, so the law is the generator's exponential
    law = linalg.expm(rates[:, 0] - np.diag(rates[:, 0].sum(1)))[0]
    result = jaxrb.simulate(
        JUMPING.replace(rates=rates),
        jaxrb.Priority(ORDER),
        10**4,
        2,
        16,
        initial=0,
        trace=["counts"],
    )
    np.testing.assert_allclose(result.trace["counts"][0, :, 1].mean(0) / 10**4, law, atol=0.005)


def test_ftva_in_continuous_time_closes_its_gap():
    with warnings.catch_warnings(action="ignore"):
        gap = jaxrb.simulate(JUMPING, "ftva", [10, 250], 30, 8, 5, reduce_variance=True).gap
    assert 0 < gap[1] < gap[0] / 2.5
