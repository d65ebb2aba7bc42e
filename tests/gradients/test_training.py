import cvxpy as cp
import numpy as np
import pytest

import jaxrb
from jaxrb.model.base import spec_of
from jaxrb.solvers.lp import relax
from jaxrb.solvers.replanning.lookahead import Planner
from tests.instances import KINKED, THREE, command, stack

pytestmark = pytest.mark.long


def test_the_command_trains_to_the_true_optimum_and_compare_takes_the_file(tmp_path):
    path = tmp_path / "policy.npz"
    assert command("train", "three-state", "--arms", 20, "--out", path).status == 0
    rows = command(
        "compare", "three-state", "--policies", f"{path},lp-index", "--arms", 20, "--json"
    ).json["rows"]
    optimum = jaxrb.solve_exact(THREE, 20).optimal_reward[0]
    assert rows[0]["reward"] == pytest.approx(optimum, abs=0.001 * optimum + rows[0]["reward_ci95"])
    assert rows[1]["reward"] < 0.99 * optimum

    policy = jaxrb.Learned.load(path)
    jaxrb.check_policy(policy, THREE, [2, 33], 5)
    assert len(jaxrb.Controller(THREE, policy).act(range(20), [2] * 20)) == 8
    with pytest.warns(jaxrb.JaxrbWarning, match="another model"):
        jaxrb.simulate(THREE.replace(alpha=0.7), policy, 20, 10)
    with pytest.warns(jaxrb.JaxrbWarning, match="trained for N=20"):
        jaxrb.simulate(THREE, policy, 1000, 10)
    with pytest.raises(jaxrb.InputError, match="of 3 states"):
        jaxrb.simulate(jaxrb.example("two-state"), policy, 20)
    with pytest.raises(jaxrb.PolicyUndefined, match="as it was trained, it needs the long-run"):
        jaxrb.prepare(THREE.replace(horizon=3), policy)
    jaxrb.save(THREE, path)
    with pytest.raises(jaxrb.InputError, match="not a jaxrb learned policy"):
        jaxrb.Learned.load(path)


def test_a_batch_with_at_most_budgets_binding_and_slack():
    batch = stack(
        THREE.replace(budget="at-most"), THREE.replace(alpha=0.9, rewards=THREE.rewards - [0, 0.25])
    )
    ratio = jaxrb.simulate(batch, jaxrb.train(batch, 100, iterations=300), 100, 5000).ratio
    assert ratio[0] > 0.98
    assert ratio[1] == pytest.approx(1, abs=0.004)


def test_it_escapes_from_every_start_where_the_index_policy_is_trapped():
    eight = jaxrb.example("eight-state")
    policy = jaxrb.train(eight, 100, iterations=400)
    for state in range(8):
        assert jaxrb.simulate(eight, policy, 100, 3000, 4, 1000, initial=state).ratio[0] > 0.9


def test_it_falls_back_on_the_lp_index_when_training_gains_nothing():
    barely_trained = jaxrb.train(THREE.replace(alpha=0.2), 100, iterations=1)
    ours, index = jaxrb.compare(
        THREE.replace(alpha=0.2), [barely_trained, "lp-index"], 100, 5000
    ).values()
    assert ours.ratio[0] > index.ratio[0] - 0.002


def test_one_policy_wins_back_what_solving_the_lp_again_loses_at_every_size(tmp_path):
    jaxrb.train(KINKED, [100, 10_000], iterations=600).save(tmp_path / "policy.npz")
    policy = jaxrb.Learned.load(tmp_path / "policy.npz")
    assert policy.arms == (100, 10_000)
    # These are the exact values of the optimum and of LP-update, by dynamic programming.
    best, resolving = np.array([[0.752257, 0.758159, 0.760014], [0.744502, 0.755843, 0.759275]])
    earned = jaxrb.simulate(KINKED, policy, [100, 1000, 10_000], replications=20_000).reward
    np.testing.assert_allclose((earned - resolving) / (best - resolving), 1, atol=0.2)
    with pytest.warns(jaxrb.JaxrbWarning, match="another model"):
        jaxrb.simulate(KINKED.replace(horizon=3), policy, 100, replications=2)


def test_a_small_fleet_closes_half_of_its_gap_to_the_optimum():
    fleet = jaxrb.random_fleets(1, 4, 3, 3, 2, seed=2)[0]
    trained, index = jaxrb.compare(fleet, ["learned", "lp-index"], 8, 3000, 8).values()
    best = jaxrb.solve_exact(fleet, 8).optimal_reward
    assert best - trained.reward < 0.5 * (best - index.reward)


def test_a_fleet_of_many_arms_is_trained_by_gradients():
    fleet = jaxrb.Fleet.from_bandits([THREE] * 2, budget="exact")
    policy = jaxrb.train(fleet, 400, iterations=200)
    assert jaxrb.simulate(fleet, policy, 400, 1500, 2, 200).ratio[0] > 0.98


@pytest.mark.parametrize("budget", ["exact", "at-most"])
def test_lp_update_plans_as_cvxpy_does_with_the_bias_as_terminal_value(budget):
    bandit, horizon = jaxrb.random_bandits(1, 5, 0.5, seed=2)[0].replace(budget=budget), 4
    lp = jaxrb.solve_lp(bandit)
    chain = np.einsum("sa,sat->st", np.c_[1 - lp.policy, lp.policy], bandit.transitions)
    charged = (np.c_[1 - lp.policy, lp.policy] * (bandit.rewards - [0, lp.price])).sum(1)
    bias = np.linalg.solve(np.eye(5) - chain + lp.stationary, charged)
    flow = bandit.transitions.reshape(10, 5)
    solution, exact = relax(spec_of(bandit).flat).solution, budget == "exact"
    costs, budgets = (
        np.repeat(x[0], horizon, 0) for x in (solution.step_costs, solution.budgets.amounts)
    )
    planner = Planner(spec_of(bandit).kernel, solution.budgets.costs[0], costs, budgets, exact)
    for start in np.random.default_rng(0).dirichlet(np.ones(5), 25):
        y = cp.Variable((horizon, 10), nonneg=True)
        mass, pulls = y[:, ::2] + y[:, 1::2], cp.sum(y[:, 1::2], 1)
        constraints = [
            mass[0] == start,
            mass[1:] == y[:-1] @ flow,
            pulls == bandit.alpha if budget == "exact" else pulls <= bandit.alpha,
        ]
        cp.Problem(
            cp.Maximize(cp.sum(y @ bandit.rewards.ravel()) + y[-1] @ flow @ bias), constraints
        ).solve(cp.HIGHS)
        np.testing.assert_allclose(
            planner.first_step(np.r_[start, bandit.alpha])[0, 1::2], y.value[0, 1::2], atol=1e-6
        )
    assert len(planner._pieces) < 15, "most plans should come from known pieces"


def test_lp_update_is_repeatable_and_pure():
    first, second = (jaxrb.simulate(THREE, jaxrb.LPUpdate(10), 101, 300, runs) for runs in (3, 5))
    np.testing.assert_array_equal(first.batch_means, second.batch_means[:, :3])
    assert second.ratio[0] > 0.975
    jaxrb.check_policy("lp-update", arms=7, steps=3)
