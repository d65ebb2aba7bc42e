"""Fairness and total budgets, against the same problems written whole in cvxpy."""

import cvxpy as cp
import numpy as np
import pytest

import jaxrb
from tests import programmes

OBJECTIVES = [{}, {"horizon": 5}, {"discount": 0.5}]
GROUPS = ["a", "b", "b", "c"]
MEANS = np.array([[1, 0, 0, 0], [0, 0.25, 0.75, 0], [0, 0, 0, 1]])


def four_types(seed, objective):
    return programmes.fleet(seed, 4, 3, weights=[2, 1, 3, 2], **objective)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
@pytest.mark.parametrize("seed", range(2))
def test_the_plan_reaches_the_best_welfare(objective, seed):
    fleet = four_types(seed, objective)
    rewards, limits = programmes.type_rewards_and_limits(fleet)
    shares = np.array([0.25, 0.5, 0.25])
    for aim, welfare in (("maximin", cp.min), ("nash", lambda x: shares @ cp.log(x))):
        best = cp.Problem(cp.Maximize(welfare(MEANS @ rewards)), limits).solve(cp.CLARABEL)
        found = jaxrb.analyze(jaxrb.with_fairness(fleet, aim, GROUPS))
        assert welfare(MEANS @ found.type_reward).value == pytest.approx(best, abs=1e-4)
        assert found.upper_bound == pytest.approx(fleet.weights @ found.type_reward)
        assert (found.spending <= 0.25 + 1e-6).all()


@pytest.mark.parametrize("objective", OBJECTIVES, ids=str)
def test_a_floor_on_a_groups_reward_costs_what_it_must(objective):
    fleet = four_types(0, objective)
    free = jaxrb.analyze(fleet).type_reward
    rewards, limits = programmes.type_rewards_and_limits(fleet)
    most = [cp.Problem(cp.Maximize(rewards[t]), limits).solve(cp.CLARABEL) for t in range(4)]
    t = int(np.argmax(most - free))
    floor = (free[t] + most[t]) / 2
    best = cp.Problem(cp.Maximize(fleet.weights @ rewards), [*limits, rewards[t] >= floor])
    found = jaxrb.solve_lp(jaxrb.with_fairness(fleet, floors={str(t): floor})).value
    assert found == pytest.approx(best.solve(cp.CLARABEL), abs=1e-5)
    with pytest.raises(jaxrb.InputError, match=f"floor on the reward of '{t}'"):
        jaxrb.solve_lp(jaxrb.with_fairness(fleet, floors={str(t): most[t] + 0.01}))


def one_state(rewards, budget):
    return jaxrb.Fleet(
        np.ones((len(rewards), 1, 2, 1)), np.array(rewards)[:, None], [0, 1], [budget]
    )


def test_maximin_goes_on_to_the_next_worst_if_the_worst_cannot_be_helped():
    """The 0.6 pulls for three arms bring the other two to 1.4, by 0.4 and 0.2 of them."""
    fleet = one_state([[0, 0], [1, 2], [1, 3]], 0.2)
    found = jaxrb.analyze(jaxrb.with_fairness(fleet, "maximin")).type_reward
    np.testing.assert_allclose(found, [0, 1.4, 1.4], atol=1e-4)


def test_nash_needs_positive_rewards_but_finds_them_where_it_can():
    found = jaxrb.analyze(jaxrb.with_fairness(one_state([[0, 1], [0, 5]], 0.2), "nash"))
    np.testing.assert_allclose(found.type_reward, [0.2, 1], atol=2e-3)
    with pytest.raises(jaxrb.InputError, match=r"positive rewards.*'0'"):
        jaxrb.solve_lp(jaxrb.with_fairness(one_state([[-2, -1], [0, 5]], 0.2), "nash"))


@pytest.mark.parametrize(
    ("amounts", "kinds"),
    [
        ([0.8], ["total"]),
        ([50], ["total"]),
        ([0.8, 0.3], ["total", "at-most"]),
        ([0.9, 0.5], ["total"] * 2),
    ],
)
def test_a_total_budget_has_the_lps_value_and_one_price(amounts, kinds):
    costs = np.array([[0, 0], [1, 1], [2, 0.5]])[:, : len(kinds)]
    fleet = programmes.fleet(1, 3, 3, costs=costs, budgets=amounts, budget=kinds, horizon=6)
    rewards, limits = programmes.type_rewards_and_limits(fleet)
    best = cp.Problem(cp.Maximize(fleet.weights @ rewards), limits).solve(cp.HIGHS)
    lp = jaxrb.solve_lp(fleet)
    assert lp.value == pytest.approx(best, abs=1e-6)
    np.testing.assert_allclose(lp.prices[:, 0], limits[-len(kinds)].dual_value, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: programmes.fleet(budget="total"), "needs a horizon"),
        (lambda: programmes.fleet(budget="total", horizon=2, budgets=[[1], [2]]), "one amount"),
        (lambda: jaxrb.with_fairness(programmes.bandit(), "nash"), "groups of a fleet"),
        (lambda: jaxrb.with_fairness(programmes.fleet(), "maxmin"), "maximin"),
        (lambda: jaxrb.with_fairness(programmes.fleet(), "nash", ["a"]), "each of the 3 types"),
        (lambda: jaxrb.with_fairness(programmes.fleet(), "nash", "region"), "does not record"),
        (lambda: jaxrb.with_fairness(programmes.fleet(types=63), "nash"), "63 groups"),
    ],
)
def test_what_has_no_meaning_is_refused(make, words):
    with pytest.raises(jaxrb.InputError, match=words):
        make()
