"""Under any policy the rules and a total budget hold, and the plan's fairness reaches the arms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from tests import programmes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
ARMS = 12


@dataclasses.dataclass(frozen=True)
class FirstArms(jaxrb.Policy):
    """Ignores every rule, and gives the dearest action to the first arms that the budget covers."""

    dearest: int = 1
    per_arm = True

    def step(self, params, state, budget, key):
        is_pulled = jnp.arange(len(state.population)) < jnp.sum(budget.pulls) // self.dearest
        actions = is_pulled if jnp.ndim(budget.pulls) == 0 else self.dearest * is_pulled
        return jaxrb.Decision(actions), {"places": state.population}


def closed_on_one_day(model):
    return jaxrb.Phased([model, model], order=[0, 0, 0, 1], alpha=[1 / 3, 0], horizon=12)


@pytest.mark.parametrize(
    ("model", "policy", "rules"),
    [
        (programmes.bandit(horizon=12), FirstArms(), {"max_wait": 4, "cooldown": 1}),
        (programmes.bandit(alpha=0.5, horizon=12), FirstArms(), {"max_wait": 5, "max_pulls": 3}),
        (closed_on_one_day(programmes.bandit()), FirstArms(), {"max_wait": 4}),
        (programmes.fleet(actions=3, budgets=[0.34], horizon=12), FirstArms(2), {"max_wait": 4}),
    ],
)
def test_each_arm_keeps_the_rules_under_a_policy_that_ignores_them(model, policy, rules):
    ruled = jaxrb.with_rules(model, **rules)
    run = jaxrb.rollout(
        ruled, policy, jaxrb.prepare(ruled, policy), jax.random.key(0), ARMS, trace=["places"]
    )
    assert np.isfinite(run.reward).all() and run.counts.shape[-1] == model.num_states
    labels = np.array(jaxrb.model.base.spec_of(ruled).states)
    seen = labels[run.trace["places"][:, :ARMS] % len(labels)]
    assert not any("waited 4" in label for label in seen.ravel() if rules["max_wait"] == 4)
    # Only a pull takes an arm's wait back to 0, or uses up its last pull.
    was_pulled = np.char.find(seen[1:], "waited") < 0
    is_spent = np.char.find(seen[:-1], f"pulls so far: {rules.get('max_pulls')}") >= 0
    pulls = was_pulled & ~is_spent
    assert all(programmes.obeys(own, **rules) for own in pulls.T)
    np.testing.assert_array_equal(pulls.sum(1), run.pulls[:-1].reshape(11, -1).sum(1))


def test_a_budget_that_just_suffices_keeps_max_wait_on_counts_and_one_less_is_refused():
    model = jaxrb.with_rules(programmes.bandit(alpha=0.25, budget="exact"), max_wait=4)
    result = jaxrb.simulate(model, "priority:2>1>0", 400, 100, 2, trace=["pulls"])
    assert result.status[0] == "ok" and (result.trace["pulls"].sum(-1) == 100).all()
    with pytest.raises(jaxrb.PolicyUndefined, match="101 a step"):
        jaxrb.simulate(model, "random", 401, 100)
    with pytest.raises(jaxrb.InputError, match="1 in 3 of the arms"):
        jaxrb.solve_lp(jaxrb.with_rules(model, max_wait=3))


def test_lp_index_nears_the_true_optimum_and_the_bound_under_all_the_rules():
    rules = {"cooldown": 1, "max_pulls": 3, "switching_cost": 0.1}
    model = jaxrb.with_rules(programmes.bandit(alpha=0.5, horizon=8, initial=0), **rules)
    result = jaxrb.simulate(model, "lp-index", [2, 600], replications=400)
    best = jaxrb.solve_exact(model, 2).optimal_reward[0]
    assert 0.95 * best < result.reward[0] < best + 2 * result.reward_ci95[0]
    assert 0.995 < result.ratio[1] < 1.001


@dataclasses.dataclass(frozen=True)
class Spendthrift(jaxrb.Policy):
    """Spends all that is left, and `extra` more, on the arms of the first places."""

    extra: int = 0

    def step(self, params, state, budget, key):
        counts = state.population[0]
        quota = budget.context.left[0].astype(int) + self.extra
        pulls = jaxrb.sampling.take_lowest(counts, jnp.arange(len(counts)), quota)
        return jaxrb.Decision.pull(counts, pulls), {}


TOTAL = programmes.fleet(budgets=[1.5], budget="total", horizon=6)


def test_a_policy_sees_what_is_left_of_a_total_and_may_not_pass_it():
    spent = jaxrb.simulate(TOTAL, Spendthrift(), ARMS, replications=2, trace=["spent"]).trace[
        "spent"
    ]
    assert spent[0, 0, :, 0].tolist() == [12, 6, 0, 0, 0, 0]
    with pytest.raises(jaxrb.PolicyError, match="broke the budget"):
        jaxrb.simulate(TOTAL, Spendthrift(1), ARMS, replications=2)


@pytest.mark.parametrize("policy", ["lp-index", "random"])
def test_a_total_is_spread_over_the_horizon_and_used_up(policy):
    result = jaxrb.simulate(TOTAL, policy, 600, replications=8, trace=["spent"])
    in_all = result.trace["spent"].sum((-2, -1))
    assert (in_all >= 895).all() and (in_all <= 900).all()
    assert (result.ratio[0] > 0.995) == (policy == "lp-index")


@pytest.mark.parametrize("objective", [{}, {"discount": 0.5}], ids=str)
def test_the_arms_get_what_the_fair_plan_promises(objective):
    fleet = programmes.fleet(3, **objective)
    fair = jaxrb.with_fairness(fleet, "maximin")
    promised = jaxrb.analyze(fair).type_reward
    assert promised.min() > 1.03 * jaxrb.analyze(fleet).type_reward.min()
    length = {"replications": 64} if objective else {"steps": 400, "burn_in": 40}
    earned = jaxrb.simulate(fair, "lp-index", 3000, **length).by_type.reward[0]
    np.testing.assert_allclose(earned, promised, rtol=0.01)
    with pytest.raises(jaxrb.PolicyUndefined, match="aims at fairness"):
        jaxrb.prepare(fair, "look-ahead")


def test_sensitivity_speaks_of_the_users_own_chances_under_rules():
    model = jaxrb.with_rules(programmes.bandit(horizon=4), cooldown=1, switching_cost=0.1)
    found = jaxrb.sensitivity(model, "lp-index", 600)
    row = model.transitions[0, 0]

    def bound(change):
        moves = model.transitions.copy()
        moves[0, 0] = row + change * (np.eye(3)[2] - row) / (1 - row[2])
        return jaxrb.solve_lp(model.replace(transitions=moves)).value

    slope = (bound(1e-4) - bound(-1e-4)) / 2e-4
    assert abs(slope) > 0.01
    assert found.bound_slopes["transitions"][0, 0, 2] == pytest.approx(slope, rel=0.01)
    assert found.slopes["transitions"][0, 0, 2] == pytest.approx(slope, rel=0.2)
    assert {row["state"] for row in found.rows()} <= {"", "0", "1", "2"}
