"""Policies, environments, controllers and gradients on models with phases."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb import diff
from tests import phased
from tests.phased import CHAIN, OBJECTIVES, SCHEDULES, bandits, fleets

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
every_schedule = pytest.mark.parametrize("schedule", SCHEDULES)


def model_of(phases, schedule, objective="long run"):
    return jaxrb.Phased(phases, **SCHEDULES[schedule], **OBJECTIVES[objective])


def length_of(model):
    return (
        {"replications": 4000}
        if model.length
        else {"steps": 3000, "burn_in": 50, "replications": 8}
    )


@pytest.mark.parametrize(("schedule", "objective"), [("order", "discount"), ("signal", "long run")])
def test_the_random_policy_earns_what_its_markov_chain_does(schedule, objective):
    model = model_of(bandits(), schedule, objective)
    found = jaxrb.simulate(model, "random", 12, **length_of(model))
    assert abs(found.reward[0] - phased.reward_of_random(model)) < 1.5 * found.reward_ci95[0] < 0.01


@pytest.mark.long
@pytest.mark.parametrize(
    ("phases", "schedule", "objective"),
    [
        (bandits(), "order", "long run"),
        (fleets(), "order", "horizon"),
        (fleets(budgets=1), "signal", "horizon"),
    ],
)
def test_many_arms_come_near_the_bound(phases, schedule, objective):
    model = model_of(phases, schedule, objective)
    length = {"replications": 2000} if model.length else {"steps": 200, "burn_in": 20}
    for name, found in jaxrb.compare(
        model, ["lp-index", "look-ahead", "id"], 2400, **length
    ).items():
        assert 0.98 < found.ratio[0] < 1 + 2 * found.ratio_ci95[0], name


@dataclasses.dataclass(frozen=True)
class Seasonal(jaxrb.Policy):
    """Pulls the low states first in one phase, and the high ones in the other."""

    def prepare(self, model, lp):
        return jaxrb.rank_actions(model, [[3, 2, 1], [1, 2, 3]])

    def step(self, ranking, state, budget, key):
        return jaxrb.allocate(ranking, state, budget, key), {
            "yesterday": budget.context.history // 2 % 2
        }


def test_a_users_policy_sees_the_phase_and_every_policy_meets_the_same_signal():
    model = model_of(bandits(), "signal")
    trace = jaxrb.simulate(
        model, Seasonal(), 12, 500, 8, trace=["phase", "yesterday", "counts", "pulls"]
    ).trace
    phase = trace["phase"][0].astype(int)
    assert (phase[:, 0] == 1).all()
    np.testing.assert_array_equal(trace["yesterday"][0, :, 1:], phase[:, :-1])
    switches = np.zeros((2, 2))
    np.add.at(switches, (phase[:, :-1], phase[:, 1:]), 1)
    np.testing.assert_allclose(switches / switches.sum(1, keepdims=True), CHAIN, atol=0.03)
    first = np.take_along_axis(
        np.stack([trace["counts"][0], trace["pulls"][0]]), 2 * phase[None, ..., None], -1
    )
    np.testing.assert_array_equal(first[1, ..., 0], np.minimum(first[0, ..., 0], 3 + 3 * phase))
    other = jaxrb.simulate(model, "random", 12, 500, 8, trace="phase").trace
    np.testing.assert_array_equal(other["phase"][0], phase)


def test_a_long_run_average_takes_whole_cycles():
    still = jaxrb.Bandit(np.ones((1, 2, 1)), [[0, 0]], 0.5)
    model = jaxrb.Phased([still, still.replace(rewards=[[7, 7]])], order=[1, 0, 0, 0, 0, 0, 0])
    found = jaxrb.simulate(model, "random", 2, 100, 2)
    assert (found.reward[0], found.reward_ci95[0]) == pytest.approx((1, 0))
    with pytest.raises(jaxrb.InputError, match="repeat after 7 steps"):
        jaxrb.simulate(model, "random", 2, 6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.parametrize(
    ("chain", "reduce_variance"),
    [([[0.99, 0.01], [0.02, 0.98]], True), ([[0.9998, 0.0002], [0.01, 0.99]], False)],
)
def test_intervals_cover_under_a_slow_or_rare_signal_with_very_many_arms(chain, reduce_variance):
    model = jaxrb.Phased(bandits(3), switching=chain)
    copies = jax.tree.map(lambda x: np.stack([x] * 60), model)
    found = jaxrb.simulate(
        copies, "random", 10**5, 1000, common_noise=False, reduce_variance=reduce_variance
    )
    assert (abs(found.reward - phased.reward_of_random(model)) <= found.reward_ci95).mean() >= 0.88


@every_schedule
def test_an_environment_pays_and_limits_by_the_phase(schedule):
    model = model_of(bandits(budget="exact"), schedule)
    environment = jaxrb.Environment(model, 8)

    def step(carry, now):
        (counts, phase), (time, key) = carry, now
        phase = environment.phase(jax.random.fold_in(key, 1), time, phase)
        pulls = environment.allocate(key, counts, jnp.ones(3), time, phase)
        moved, reward = environment.step(key, counts, pulls, time, phase)
        return (moved, phase), (phase, counts, pulls, reward)

    steps = (jnp.arange(30), jax.random.split(KEY, 30))
    phase, counts, pulls, reward = jax.lax.scan(step, (environment.reset(KEY), 0), steps)[1]
    np.testing.assert_array_equal(pulls.sum(1), 8 * model.alpha[phase])
    earned = (np.stack([counts - pulls, pulls], -1) * model.rewards[phase]).sum((1, 2)) / 8
    np.testing.assert_allclose(reward, earned, rtol=1e-5)
    assert set(phase.tolist()) == {0, 1}
    with pytest.raises(jaxrb.InputError, match="give the step's"):
        environment.budget(KEY)


def test_a_controller_follows_the_order_through_its_memory_and_can_be_told_the_phase(tmp_path):
    model = jaxrb.Phased(
        dict(zip(["term", "break"], bandits(budget="exact"), strict=True)),
        order=[0, 0, 1],
        horizon=7,
    )
    arms = (range(8), [0, 1, 2, 0, 1, 2, 0, 1])
    controller, sizes = jaxrb.Controller(model, "lp-index"), []
    with pytest.warns(jaxrb.JaxrbWarning, match="skipped|harms") as caught:
        for phase in (None, None, None, "break", None):
            sizes.append(len(controller.act(*arms, phase=phase)))
            controller.save(path := tmp_path / "memory.npz")
            last, controller = controller, jaxrb.Controller.load(path, model, "lp-index")
    assert (sizes, last.phase, controller.remaining) == ([2, 2, 4, 4, 2], "term", 0)
    assert sum("2 of the order's steps are skipped" in str(x.message) for x in caught) == 1
    assert "in the phase 'term'" in jaxrb.explain(last)[0]["why"]


def test_a_controller_needs_to_be_told_a_signal():
    controller = jaxrb.Controller(model_of(fleets(), "signal"), "lp-index")
    for phase, message in ((None, "give today's phase"), ("storm", "phase 'storm'")):
        with pytest.raises(jaxrb.InputError, match=message):
            controller.act([1], [0], [0], phase=phase)
    assert controller.steps == 0


def along(model, seed=0):
    """Return a function that moves all of a model's chances, rewards and budgets by some distance."""
    rng = np.random.default_rng(seed)
    names = [
        x for x in ("transitions", "rewards", "alpha", "switching") if getattr(model, x) is not None
    ]
    directions = {name: rng.normal(size=getattr(model, name).shape) for name in names}

    def changed(distance, exp=jnp.exp, only=names):
        arrays = {name: getattr(model, name) * exp(distance * directions[name]) for name in only}
        for name in arrays.keys() & {"transitions", "switching"}:
            arrays[name] /= arrays[name].sum(-1, keepdims=True)
        return model.replace(**arrays)

    return changed, names


@every_schedule
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_bounds_slope_agrees_with_differences(schedule, objective):
    model = model_of(bandits(1), schedule, objective)
    changed, _ = along(model)
    after, before = (jaxrb.solve_lp(changed(x, np.exp)).value for x in (1e-4, -1e-4))
    assert jax.grad(lambda x: diff.lp_value(changed(x)))(0.0) == pytest.approx(
        (after - before) / 2e-4, rel=2e-3
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("schedule", "objective"), [("order", "horizon"), ("order", "long run"), ("signal", "horizon")]
)
def test_a_plan_on_the_device_has_the_lps_value_and_runs(schedule, objective):
    model = model_of(fleets(2, budgets=1), schedule, objective)
    plan = diff.plan(model)
    assert plan.value == pytest.approx(phased.lp_value(model), rel=2e-3)
    keys = jax.random.split(KEY, 300)
    rewards = jax.vmap(
        lambda key: jaxrb.rollout(model, "lp-index", plan, key, 4000, model.length or 60).reward
    )(keys)
    earned = rewards.sum(1).mean() if model.length else rewards[:, 30:].mean()
    assert float(earned) == pytest.approx(float(plan.value), rel=0.02)


@every_schedule
def test_the_mean_field_of_equal_scores_is_the_random_policy(schedule):
    model = model_of(bandits(budget="exact"), schedule, "horizon")
    found = diff.mean_field(model, lambda params, _: params, jnp.zeros((2, 3)))
    assert found.reward.sum() == pytest.approx(phased.reward_of_random(model), rel=1e-5)
    if schedule == "signal":
        with pytest.raises(jaxrb.InputError, match="Give one as `phases`"):
            diff.mean_field(model.replace(horizon=50), lambda params, _: params, jnp.zeros(3))


@pytest.mark.long
@pytest.mark.parametrize(("schedule", "objective"), [("order", "horizon"), ("signal", "long run")])
def test_the_real_rewards_slopes_agree_with_the_exact_chain(schedule, objective):
    model = model_of(bandits(5), schedule, objective)
    changed, names = along(model)
    length = (
        {"replications": 20_000}
        if model.length
        else {"steps": 1500, "burn_in": 30, "replications": 128}
    )
    params = jaxrb.prepare(model, "random")
    slopes = jax.grad(lambda x: diff.reward(x, "random", params, KEY, 12, **length))(model)
    for name in names:
        after, before = (changed(x, np.exp, [name]) for x in (1e-4, -1e-4))
        direction = (getattr(after, name) - getattr(before, name)) / 2e-4
        right = (phased.reward_of_random(after) - phased.reward_of_random(before)) / 2e-4
        assert (getattr(slopes, name) * direction).sum() == pytest.approx(
            right, rel=0.08, abs=2e-3
        ), name


@pytest.mark.parametrize("objective", [{}, {"horizon": 48}])
def test_pulls_that_could_as_well_come_later_are_not_all_put_off(objective):
    # By day a charge gains nothing over one in the next hour, and no budget has a price.
    cars = jaxrb.example("charging").replace(**objective)
    length = {} if objective else {"steps": 960, "burn_in": 480}
    assert jaxrb.simulate(cars, "lp-index", 2000, replications=4, **length).ratio[0] > 0.98


def test_a_pull_that_changes_nothing_later_is_not_due():
    moves = np.tile([[1.0, 0], [0, 1]], (2, 1, 1))
    model = jaxrb.Bandit(moves, np.ones((2, 2)), 0.5, "at-most", horizon=1)
    assert jaxrb.Controller(model.replace(horizon=3), "lp-index").act("abcd", [0, 0, 1, 1]) == []


def test_a_sweep_of_a_grid_of_long_run_phases_gives_each_models_own_numbers(tmp_path):
    depots = jaxrb.grid(
        lambda tariff: jaxrb.example("charging", peak_tariff=tariff), tariff=[0.1, 0.9]
    )
    swept = jaxrb.run_sweep(depots, tmp_path, ["lp-index"], [50], 480, 2, 48)["lp-index"]
    alone = jaxrb.simulate(jaxrb.example("charging"), "lp-index", 50, 480, 2, 48)
    np.testing.assert_allclose(swept.reward[1], alone.reward, rtol=1e-6)
