"""One step's choice of actions in a fleet, against SciPy's LP and integer solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxrb
from jaxrb.control import best_choice
from jaxrb.policies.allocation.knapsack import Items, demand_of, whole_actions
from jaxrb.policies.allocation.margin import choose_at_the_margin
from jaxrb.policies.allocation.one_budget import ladders_of, lowest_ranks, shares_in_order
from jaxrb.policies.allocation.vertices import shares_at_best_vertex, vertices_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def optimum(gains, costs, counts, limits, whole=False):
    """The gains are (A, I), and the costs (K, A, I)."""
    rules = [
        optimize.LinearConstraint(costs.reshape(len(limits), -1), ub=limits),
        optimize.LinearConstraint(
            sparse.hstack([sparse.eye(len(counts))] * len(gains)), counts, counts
        ),
    ]
    return -optimize.milp(
        -gains.ravel(), constraints=rules, integrality=whole, options={"mip_rel_gap": 0}
    ).fun


def draw(rng, choices, items, kinds):
    acts = (np.arange(choices) > 0)[:, None]
    return acts * rng.uniform(-0.3, 1, (choices, items)), acts * rng.random((kinds, choices, items))


def one_step_fleet(gains, costs, limits):
    """A fleet with a single state has nothing to solve but its knapsack."""
    choices, items = gains.shape
    return jaxrb.Fleet(
        np.ones((items, 1, choices, 1)), gains.T[:, None], costs.T[:, None], limits / items
    )


@pytest.mark.parametrize("grid", [0, 3])
def test_one_budget_in_order_is_the_knapsacks_lp(grid):
    """On a coarse `grid` of numbers, there are ties, free actions and equal costs everywhere."""
    rng, solve = np.random.default_rng(grid), jax.jit(shares_in_order, static_argnums=2)
    for share in np.tile([0, 0.02, 0.2, 2], 5):
        gains, costs = (np.round(x * grid) / grid if grid else x for x in draw(rng, 4, 30, 1))
        counts = rng.integers(0, 50, 30)
        limits, ladders = (
            np.array([share * counts.sum()]),
            ladders_of(gains, costs[0], rng.random(gains.shape) / 4, 1e-9),
        )
        taken = counts * np.asarray(solve(Items(counts, costs, limits), ladders, gains.size))
        np.testing.assert_allclose(taken.sum(0), counts, rtol=1e-5)
        assert (taken * costs).sum() <= limits[0] * (1 + 1e-5)
        assert (taken * gains).sum() == pytest.approx(
            optimum(gains, costs, counts, limits), rel=1e-5
        )


@jax.jit
@jax.vmap
def at_the_best_vertex(items, gains, weights, prices, vertices):
    demand = demand_of(items, gains, weights, prices, jnp.ones(len(prices)))
    shares = shares_at_best_vertex(demand, *vertices)
    gains = gains + jnp.einsum("k,kai->ai", prices, items.costs)
    return whole_actions(jax.random.key(0), items, shares, gains)


@pytest.mark.parametrize(("kinds", "places", "grid"), [(2, 9, 0), (2, 9, 2), (3, 5, 3)])
def test_the_best_vertex_is_the_knapsacks_lp(kinds, places, grid):
    """On a coarse `grid` there are ties everywhere, and their weights are far from what is needed."""
    rng = np.random.default_rng(grid)
    drawn = zip(*(draw(rng, 3, places, kinds) for _ in range(150)), strict=True)
    gains, costs = (np.round(np.array(x) * grid) / grid if grid else np.array(x) for x in drawn)
    counts = rng.integers(0, 400, (150, places)) * (rng.random((150, places)) < 0.8)
    limits = rng.choice([0, 0.02, 0.1, 0.3, 2], (150, kinds)) * counts.sum(1, keepdims=True)
    prices = rng.random((150, kinds))
    advantages = gains - np.einsum("bk,bkai->bai", prices, costs)
    weights = np.log(rng.choice([0.001, 0.5, 1], gains.shape))
    vertices = [x[:, 0] for x in vertices_of(costs, advantages[:, None], prices[:, None])]
    taken = at_the_best_vertex(Items(counts, costs, limits), advantages, weights, prices, vertices)
    assert (taken >= 0).all() and (taken.sum(1) == counts).all()
    assert (np.einsum("bai,bkai->bk", taken, costs) <= limits * (1 + 1e-6)).all()
    best = [optimum(*case) for case in zip(gains, costs, counts, limits, strict=True)]
    # Rounding may cost an arm for each budget.
    np.testing.assert_allclose((taken * gains).sum((1, 2)), best, rtol=1e-3, atol=kinds)


def test_the_lowest_ranks_are_taken_and_those_that_tie_have_equal_chances():
    rank = jnp.asarray(
        np.random.default_rng(0).permutation(np.repeat([0, 3, 5, 9], [4, 6, 12, 10]))
    )
    keys = jax.random.split(jax.random.key(0), 4000)
    marked = jax.vmap(lambda key: lowest_ranks(key, rank, jnp.array(13), 10))(keys)
    assert (marked.sum(1) == 13).all()
    np.testing.assert_allclose(
        marked.mean(0), np.select([rank < 5, rank == 5], [1, 0.25]), atol=0.03
    )


def test_the_margin_is_nearly_the_lp_from_prices_that_are_far_off_and_through_ties():
    rng, solve, ones = np.random.default_rng(1), jax.jit(choose_at_the_margin), np.ones(2)
    for distinct, price in ((1024, 0.0), (1024, 3.0), (4, 0.5)):
        gains, costs = (np.tile(x, 1024 // distinct) for x in draw(rng, 3, distinct, 2))
        items = Items(np.ones(1024, int), costs, np.array([60.0, 90.0]))
        actions = solve(
            jax.random.key(0), items, 3 * gains - price * costs.sum(0), price * ones, ones
        )
        assert (actions.sum(0) == 1).all() and (
            items.spent(actions) <= items.limits * (1 + 1e-6)
        ).all()
        assert (actions * gains).sum() > 0.99 * optimum(gains, costs, *items[::2])


@pytest.mark.parametrize(("policy", "kinds"), [("lp-index", 1), ("lp-index", 2), ("lp-update", 2)])
@pytest.mark.long
def test_eight_arms_earn_nearly_the_best_whole_choice(policy, kinds):
    rng, limits = np.random.default_rng(kinds), np.full(kinds, 1.3)
    cases = [draw(rng, 4, 8, kinds) for _ in range(20)]
    fleets = jax.tree.map(
        lambda *x: np.stack(x), *(one_step_fleet(*case, limits) for case in cases)
    )
    earned = 8 * jaxrb.simulate(fleets, policy, 8, steps=10, replications=1).reward[:, 0]
    shares = earned / [optimum(*case, np.ones(8), limits, whole=True) for case in cases]
    assert shares.mean() > 0.99 and 0.94 < shares.min() <= shares.max() < 1 + 1e-6


def test_a_live_decision_is_the_best_whole_choice_or_says_what_it_may_lack(monkeypatch):
    (gains, costs), limits = draw(np.random.default_rng(3), 3, 60, 2), np.array([5.0, 6.0])
    controller, arms = (
        jaxrb.Controller(one_step_fleet(gains, costs, limits), "lp-index"),
        np.arange(60),
    )
    best = optimum(gains, costs, np.ones(60), limits, whole=True)
    controller.act(arms, 0 * arms, arms)
    assert gains[controller.last_step().actions, arms].sum() == pytest.approx(best, rel=1e-9)

    monkeypatch.setattr(best_choice, "_SECONDS", 0.0)
    resting = np.eye(3, dtype=int)[0 * arms]
    choice = best_choice.best_choice(gains.T, costs.T, limits, resting)
    assert 0 < best - (choice.actions * gains.T).sum() <= choice.shortfall


def test_a_slow_unit_of_time_changes_no_reward():
    """Each of the 20 machines has a repairer, so it works 10/11 of the time."""
    rates = np.zeros((2, 2, 2))
    rates[0, :, 1], rates[1, 1, 0] = 1e-4, 1e-3
    shop = jaxrb.Bandit(rates=rates, rewards=[[1, 1], [0, 0]], alpha=0.95, budget="at-most")
    result = jaxrb.simulate(shop, "lp-index", 20, burn_in=10_000)
    assert abs(result.reward[0] - 10 / 11) < 2 * result.reward_ci95[0] < 0.003
