"""Every policy and function keeps to exact budgets, floors and forced actions, or says why it cannot."""

import itertools

import jax
import numpy as np
import pytest

import jaxrb
from tests import brute_force
from tests.instances import two_groups

FLOORED = two_groups()


def exactly_half(**changes):
    """Pulls are costly, so that an at-most budget would be left unspent."""
    rewards = FLOORED.rewards - [0, 0.8] + 1
    return jaxrb.Fleet(FLOORED.transitions, rewards, [0, 1], [0.5], budget="exact", **changes)


def with_forced_repairs(**changes):
    moves, rewards = FLOORED.transitions * [1, 1, 0.05], FLOORED.rewards.copy()
    rewards[:, 2, 0] = -np.inf
    return jaxrb.Fleet(moves / moves.sum(-1, keepdims=True), rewards, [0, 1], [0.5], **changes)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["lp-index", "look-ahead", "lp-update", "random", "thompson"])
@pytest.mark.long
def test_a_floor_holds_on_every_step(policy):
    result = jaxrb.simulate(FLOORED, policy, 20, 40, 2, trace=["spent"])
    spent = result.trace["spent"]
    assert spent[..., 0].max() <= 10 and spent[..., 1].min() >= 5


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("arms", [4, 50])
@pytest.mark.parametrize("policy", ["lp-index", "whittle", "random"])
def test_exactly_m_of_n_arms_are_pulled(policy, arms):
    result = jaxrb.simulate(exactly_half(), policy, arms, 40, 2, trace=["spent"])
    assert (result.trace["spent"] == arms / 2).all()


def test_whittles_policy_on_one_type_with_an_exact_budget_is_that_of_the_bandit():
    bandit = jaxrb.example("three-state")
    fleet = jaxrb.Fleet.from_bandits([bandit], budget="exact")
    right = brute_force.ListedArms(bandit, [0] * 5).gain(
        brute_force.by_priority(np.argsort(-jaxrb.analyze(bandit).whittle_index))
    )
    result = jaxrb.simulate(fleet, "whittle", 5, 5000, 8)
    assert abs(result.reward[0] - right) < 2 * result.reward_ci95[0]


@pytest.mark.parametrize("make", [two_groups, exactly_half])
def test_the_exact_optimum_is_that_of_listed_arms(make):
    arms = brute_force.ListedArms(fleet := make(), [0, 0, 1, 1])
    assert jaxrb.solve_exact(fleet, 4).optimal_reward[0] == pytest.approx(arms.gain(), abs=1e-7)


@pytest.mark.parametrize("make", [two_groups, exactly_half, with_forced_repairs])
def test_the_devices_plan_is_cvxpys(make):
    plan = jax.jit(jaxrb.diff.plan)(fleet := make())
    assert plan.value == pytest.approx(brute_force.lp_value(fleet), rel=1e-3)
    np.testing.assert_allclose(plan.prices, jaxrb.solve_lp(fleet).prices, atol=0.01)


def test_todays_list_is_the_best_that_meets_the_floor():
    lp, controller = jaxrb.solve_lp(FLOORED), jaxrb.Controller(FLOORED, "lp-index")
    types, choices = np.repeat([0, 1], 4), np.array(list(itertools.product([0, 1], repeat=8)))
    allowed = choices[(choices.sum(1) <= 4) & (choices[:, 4:].sum(1) >= 2)]
    for states in np.random.default_rng(0).integers(3, size=(5, 8)):
        chosen = [int(x == "pull") for x in controller.act(list(range(8)), states, types).values()]
        worth = (FLOORED.rewards + np.einsum("tsau,tu->tsa", FLOORED.transitions, lp.bias))[
            types, states
        ]
        assert any((allowed == chosen).all(1))
        assert worth[np.arange(8), chosen].sum() == pytest.approx(
            worth[np.arange(8), allowed].sum(1).max()
        )


def test_a_forced_repair_comes_first_and_too_many_of_them_are_an_error():
    controller, ids = (
        jaxrb.Controller(with_forced_repairs(resources=["crew"]), "lp-index"),
        list("abcd"),
    )
    assert list(controller.act(ids, [0, 1, 2, 2], [0, 0, 1, 1]).values()) == [
        "rest",
        "rest",
        "pull",
        "pull",
    ]
    with pytest.raises(jaxrb.InputError, match=r"cannot be met.*'crew'"):
        controller.act(ids, [0, 2, 2, 2], [0, 0, 1, 1])


def test_what_cannot_keep_to_the_budgets_says_why():
    with pytest.raises(jaxrb.InputError, match="at-most budgets"):
        jaxrb.simulate(FLOORED, "id", 4, 10)
    irrational = exactly_half().replace(
        costs=np.array([1, np.pi])[:, None, None, None] * exactly_half().costs
    )
    with pytest.raises(jaxrb.InputError, match="cannot add up"):
        jaxrb.simulate(irrational, "lp-index", 4, 10)


def test_floors_keep_their_shares_and_their_groups():
    fleet = jaxrb.with_floors(jaxrb.example("cohort", arms=4), {"a": 0.5}, groups=list("abab"))
    changed = jaxrb.with_floors(fleet.replace(alpha=0.4), {"A": 0.25})
    assert changed.budgets.tolist() == [0.4, 0.1]
    assert changed.costs[:, 0, 1].tolist() == [[1, 1], [1, 0], [1, 1], [1, 0]]
    assert fleet.replace(alpha=0.5, budget="exact").budget == ("exact", "at-least")
    assert fleet.replace(alpha=0.5).budgets.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    "floors, message", [({"fra": 0.1}, "far"), (0.6, "sum to at most 1"), ({"far": -1}, "shares")]
)
def test_bad_floors_are_refused(floors, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.with_floors(FLOORED, floors)


@pytest.mark.slow
def test_many_different_arms_keep_to_a_floor_and_come_close_to_the_bound():
    cohort = jaxrb.example("cohort", arms=600, alpha=0.1)
    gains = jaxrb.analyze(cohort).whittle_index.max(1)
    fair = jaxrb.with_floors(
        cohort, {"last": 0.3}, np.where(gains < np.median(gains), "last", "").tolist()
    )
    result = jaxrb.simulate(fair, "lp-index", 600, 300, 2, 50, trace=["spent"])
    spent = result.trace["spent"]
    assert spent[..., 0].max() == 60 and spent[..., 1].min() == 18
    assert result.ratio[0] == pytest.approx(1, abs=0.01)
