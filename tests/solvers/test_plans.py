"""The device's planner, against the certified solver, cvxpy and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb import diff
from tests.instances import THREE, stack

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
FLEET = jaxrb.random_fleets(types=4, seed=5)
KEY = jax.random.key(0)


def relaxed_optimum(fleet, temperature=0.0):
    """Solve the LP with budgets on the long-run or the discounted average, and return its reward."""
    (types, states, actions), discount = fleet.rewards.shape, fleet.discount or 1.0
    y = [cp.Variable((states, actions), nonneg=True) for _ in range(types)]
    rules, reward, entropy, spending = [], 0, 0, 0
    for t, weight in enumerate(fleet.weights):
        present, cells = cp.sum(y[t], 1), cp.vec(y[t], "C")
        arriving = cells @ fleet.transitions[t].reshape(-1, states)
        rules += [present == discount * arriving + (1 - discount) / states, cp.sum(y[t]) == 1]
        reward += weight * cells @ fleet.rewards[t].ravel()
        spending += weight * cells @ fleet.costs[t].reshape(states * actions, -1)
        entropy -= weight * sum(cp.sum(cp.rel_entr(y[t][:, a], present)) for a in range(actions))
    goal = reward + temperature * entropy if temperature else reward
    cp.Problem(cp.Maximize(goal), [*rules, spending <= fleet.budgets]).solve(cp.CLARABEL)
    return reward.value / (1 - discount if discount < 1 else 1)


@pytest.mark.parametrize("budget", ["exact", "at-most"])
def test_a_plan_is_the_certified_lp_or_nan_even_on_hard_arms(budget):
    """Dirichlet(0.02) rows mix as slowly as 1e-30, and some instances have huge rewards."""
    easy, hard = (jaxrb.random_bandits(150, 6, c, "uniform", seed=3) for c in (0.5, 0.02))
    rewards = np.concatenate([easy.rewards, hard.rewards]) - 0.3
    rewards[-50:, 0] *= 1e4
    bandits = jaxrb.Bandit(
        np.concatenate([easy.transitions, hard.transitions]), rewards, 0.4, budget
    )
    found, lp = diff.plan(bandits), jaxrb.solve_lp(bandits)
    answered = ~np.isnan(found.value)
    assert answered[:150].all() and 20 < answered[150:].sum() < 150
    size = (lp.occupancy * abs(rewards)).sum((1, 2)) + abs(lp.price)
    assert (abs(found.value - lp.value) < 2e-3 * size)[answered].all()
    np.testing.assert_allclose(np.diff(found.advantage[:150])[..., 0], lp.index[:150], atol=1e-3)
    assert np.isnan(found.policy[~answered]).all()


@pytest.mark.parametrize(
    ("fleet", "temperature"),
    [
        (FLEET, 0.0),
        (FLEET.replace(discount=0.9), 0.05),
        (jaxrb.random_fleets(types=4, budgets=1, seed=5).replace(discount=0.9), 0.0),
    ],
)
def test_a_fleets_plan_is_cvxpys(fleet, temperature):
    found = diff.plan(fleet, temperature)
    reward, spending = diff.evaluate(fleet, found.policy)
    assert [found.value, reward] == pytest.approx(
        [relaxed_optimum(fleet, temperature)] * 2, rel=3e-4
    )
    assert (spending <= fleet.budgets + 1e-4).all()


def test_a_horizon_has_the_lps_value_prices_and_slopes():
    weeks = jaxrb.example("adherence").replace(horizon=4, alpha=[0.2, 0.15, 0.1, 0.1], discount=0.9)
    found, lp = diff.plan(weeks), jaxrb.solve_lp(weeks)
    assert found.value == pytest.approx(lp.value, rel=1e-3)
    np.testing.assert_allclose(found.prices[:, 0], lp.price, atol=3e-3)
    ours, certified = jax.grad(lambda m: diff.plan(m).value)(weeks), jax.grad(diff.lp_value)(weeks)
    for name in ("transitions", "alpha"):
        np.testing.assert_allclose(getattr(ours, name), getattr(certified, name), atol=1e-2)


@pytest.mark.long
def test_a_soft_plan_is_smooth_in_every_array_at_once():
    fleet, rng = FLEET.replace(discount=0.8, initial=[0.5, 0.3, 0.2]), np.random.default_rng(0)
    ways = jax.tree.map(lambda x: x * rng.normal(size=x.shape), fleet)
    with jax.enable_x64():

        @jax.jit
        def summary(x):
            plan = diff.plan(jax.tree.map(lambda a, way: a + x * way, fleet, ways), 0.05 + 0.01 * x)
            return sum(jnp.sin(field).sum() for field in plan)

        differences = (summary(1e-5) - summary(-1e-5)) / 2e-5
        assert jax.grad(summary)(0.0) == pytest.approx(float(differences), rel=1e-5)


def test_what_has_no_answer_is_nan_or_refused():
    never_rests = THREE.replace(rewards=np.where([[1, 0], [1, 0], [0, 0]], -np.inf, 1.0))
    assert np.isnan(diff.plan(stack(never_rests, THREE)).value).tolist() == [True, False]
    assert np.isnan(jax.grad(lambda m: diff.plan(m).value)(never_rests).alpha)
    frozen = jaxrb.Bandit(np.stack([np.eye(3)] * 2, 1), THREE.rewards, 0.4)
    assert np.isnan(diff.evaluate(frozen, np.ones((3, 2)))[0])
    assert np.isnan(jax.grad(lambda m: diff.plan(m).policy[1, 1])(THREE).alpha)
    with pytest.raises(jaxrb.InputError, match="temperature"):
        diff.plan(THREE, -1.0)
    with pytest.raises(jaxrb.InputError, match="shape"):
        diff.evaluate(THREE, np.ones(3))
    with pytest.raises(jaxrb.InputError, match="too long"):
        diff.plan(THREE.replace(horizon=5000))


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.long
def test_indices_on_the_device_are_the_certified_ones_or_nan(discount):
    bandits = jaxrb.random_bandits(80, 5, 0.1, "uniform", seed=2).replace(discount=discount)
    found = np.asarray(diff.whittle_index(bandits, certified=False))
    certified, answered = jaxrb.analyze(bandits).whittle_index, ~np.isnan(found).any(1)
    assert answered.mean() > 0.7 and np.isnan(certified).any()
    np.testing.assert_allclose(found[answered], certified[answered], rtol=2e-3, atol=2e-3)


def test_a_fleets_indices_are_for_a_unit_of_cost_and_have_slopes_in_it():
    fleet = jaxrb.random_fleets(types=5, actions=2, budgets=1, seed=1).replace(discount=0.9)
    certified = jaxrb.analyze(fleet).whittle_index
    assert np.isnan(certified[2]).all()
    np.testing.assert_allclose(diff.whittle_index(fleet, certified=False), certified, rtol=1e-3)
    fleet = jaxrb.Fleet(fleet.transitions[:2], fleet.rewards[:2], fleet.costs[:2], fleet.budgets)
    found, slopes = jax.value_and_grad(lambda m: diff.whittle_index(m, 0.9, certified=False).sum())(
        fleet
    )
    # Doubling every cost halves every index.
    assert (slopes.costs * fleet.costs).sum() == pytest.approx(-float(found), rel=1e-3)


@pytest.mark.parametrize(
    "model", [jaxrb.example("adherence"), jaxrb.example("adherence").replace(horizon=8), FLEET]
)
@pytest.mark.long
def test_a_plan_runs_inside_the_same_jit_as_well_as_the_hosts_index(model):
    def reward(model, params):
        return jaxrb.rollout(
            model, "lp-index", params, KEY, 20_000, model.horizon or 60
        ).reward.mean()

    program = jax.jit(lambda model: reward(model, diff.plan(model)))
    assert "callback" not in program.lower(model).as_text()
    assert program(model) == pytest.approx(
        float(reward(model, jaxrb.prepare(model, "lp-index"))), rel=3e-3
    )


@pytest.mark.long
def test_a_fleet_of_one_type_has_the_mean_field_and_the_slopes_of_its_bandit():
    bandit = jaxrb.example("adherence").replace(horizon=5)

    def total(model, scores):
        shaped = scores.reshape(model.rewards.shape[:-1])
        return diff.mean_field(model, lambda p, x: p - x, shaped).reward.sum()

    scores, fleet = jnp.array([0.0, 2.0, 1.0]), jaxrb.Fleet.from_bandits([bandit], bandit.alpha)
    (wanted, (model, slopes)), (found, (of_fleet, ours)) = (
        jax.value_and_grad(total, (0, 1))(m, scores) for m in (bandit, fleet)
    )
    assert found == pytest.approx(float(wanted), rel=1e-5)
    np.testing.assert_allclose([*ours, *of_fleet.budgets], [*slopes, model.alpha], atol=1e-4)
