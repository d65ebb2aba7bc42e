"""Policies on fleets, against plain NumPy on listed arms and against HiGHS."""

import dataclasses
from fractions import Fraction

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import jaxrb
from jaxrb.policies.allocation import knapsack
from jaxrb.policies.fleet_id import FleetID
from tests.instances import THREE

FEW = jaxrb.random_fleets(types=2, actions=2, budgets=1, seed=1)  # 40 arms are counted
MANY = jaxrb.random_fleets(types=20, seed=2)  # and here listed
ARMS, STEPS, RUNS = 40, 260, 16
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def lp_of_knapsack(gains, costs, counts, limits):
    choices, items = gains.shape
    each = np.tile(np.eye(items), choices)
    return optimize.linprog(-gains.ravel(), costs.reshape(len(limits), -1), limits, each, counts)


def decide(name, fleet, lp, types, states, rng):
    """One step of the pseudocode. The types take turns in order of ID."""
    costs = fleet.costs[types, states]
    limits = fleet.budgets * len(types)
    arm = np.arange(len(types))
    if name == "id":
        ideal = (rng.random((len(types), 1)) > lp.policy[types, states].cumsum(1)[:, :-1]).sum(1)
        return ideal * (costs[arm, ideal].cumsum(0) <= limits).all(1)
    if name == "whittle":
        order, actions = np.argsort(-lp.whittle_index[types, states]), 0 * arm
        for i in order[lp.whittle_index[types, states][order] >= 0]:
            actions[i] = (costs[arm, actions].sum(0) + costs[i, 1] <= limits).all()
        return actions
    values = (costs @ lp.prices - lp.reduced_costs[types, states]).T
    actions = (
        lp_of_knapsack(values, costs.T, 1 + 0 * arm, limits).x.reshape(values.shape) > 1 - 1e-9
    ).argmax(0)
    for i, a in sorted(
        np.ndindex(values.T.shape), key=lambda pair: values[0, pair[0]] - values[pair[1], pair[0]]
    ):
        if (
            not actions[i]
            and values[a, i] > values[0, i]
            and (costs[arm, actions].sum(0) + costs[i, a] <= limits).all()
        ):
            actions[i] = a
    return actions


def plain_run(name, fleet, steps):
    rng = np.random.default_rng(0)
    lp = jaxrb.analyze(fleet)
    types = np.arange(ARMS) % fleet.num_types
    states, losses = rng.integers(3, size=ARMS), []
    for _ in range(steps):
        actions = decide(name, fleet, lp, types, states, rng)
        unspent = fleet.budgets - fleet.costs[types, states, actions].mean(0)
        losses.append(lp.reduced_costs[types, states, actions].mean() + lp.prices @ unspent)
        states = (
            rng.random((ARMS, 1)) > fleet.transitions[types, states, actions].cumsum(1)[:, :-1]
        ).sum(1)
    return np.mean(losses[10:])  # the gap, with little noise


@pytest.mark.parametrize(
    ("name", "fleet", "steps"),
    [("id", MANY, 3000), ("lp-index", MANY, 200), ("whittle", FEW, 1000)],
)
@pytest.mark.long
def test_a_policy_earns_what_its_pseudocode_does_and_keeps_its_budgets_exactly(name, fleet, steps):
    result = jaxrb.simulate(
        fleet, name, ARMS, STEPS, RUNS, 10, trace=["actions"], reduce_variance=True
    )
    wanted = plain_run(name, fleet, steps)
    # The device's repair of the rounding is a little better than the plain one.
    assert (
        (0.85 if name == "id" else 0.4) * wanted
        < result.gap[0]
        < 1.15 * wanted + result.reward_ci95[0]
    )

    actions = result.trace["actions"][0]
    spent = np.tensordot(actions, fleet.costs, 3)
    assert (spent <= ARMS * fleet.budgets).all()
    types = result.by_type
    np.testing.assert_allclose(types.arms[0] @ types.spending[0], spent[:, 10:].mean((0, 1)))
    np.testing.assert_allclose(
        types.arms[0] @ types.reward[0] / ARMS, result.batch_means.mean(), rtol=1e-3
    )


def best_plan(fleet, shares, horizon, first=None):
    """LP-update's own problem: the most reward over a horizon, with the LP's values after it.

    `first` fixes the first step's shares of types, states and actions.
    """
    plan = [cp.Variable(fleet.rewards.size, nonneg=True) for _ in range(horizon)]
    types, states, actions = fleet.rewards.shape
    leaving = np.kron(np.eye(types * states), np.ones(actions))
    arriving = linalg.block_diag(*fleet.transitions.reshape(types, -1, states)).T
    costs = fleet.costs.reshape(fleet.rewards.size, -1).T
    rules, present = [] if first is None else [plan[0] == first.ravel()], shares.ravel()
    for step in plan:
        rules += [leaving @ step == present, costs @ step <= fleet.budgets]
        present = arriving @ step
    total = fleet.rewards.ravel() @ sum(plan) + jaxrb.solve_lp(fleet).bias.ravel() @ present
    return cp.Problem(cp.Maximize(total), rules).solve(cp.HIGHS)


def test_lp_update_takes_the_first_step_of_the_best_plan_and_lp_index_does_not():
    moves = np.stack([THREE.transitions, 0.9 * THREE.transitions + 0.1 / 3])
    fleet = jaxrb.Fleet(moves, np.stack([THREE.rewards] * 2), costs=[0, 1], budgets=[0.4])
    arms = 100_000

    def largest_loss(policy):
        result = jaxrb.simulate(fleet, policy, arms, 8, 1, initial=1, trace=["actions"])
        decisions = result.trace["actions"][0, 0] / arms
        return max(
            best_plan(fleet, taken.sum(-1), 6) - best_plan(fleet, taken.sum(-1), 6, taken)
            for taken in decisions
        )

    assert largest_loss(jaxrb.LPUpdate(6)) < 2e-5  # Rounding to whole arms costs this much.
    assert largest_loss("lp-index") > 1e-3


@jax.jit
@jax.vmap
def solved(key, gains, costs, counts, limits):
    items, ones = knapsack.Items(counts, costs, limits), jnp.ones(len(limits))
    demand = knapsack.demand_of(items, gains, 0 * gains, 0 * ones, ones)
    shares = knapsack.searched(items, demand).shares
    return shares, knapsack.whole_actions(key, items, shares, gains)


@pytest.mark.parametrize(("most", "grid"), [(1, 0), (1, 2), (5000, 0), (5000, 3)])
def test_the_knapsack_is_highs_from_prices_that_are_far_off(most, grid):
    """On a coarse `grid` of numbers, ties are everywhere."""
    rng = np.random.default_rng(most + grid)
    gains = 3 * rng.random((40, 4, 30))
    costs = rng.random((40, 3, 4, 30)) * (np.arange(4) > 0)[:, None]
    gains, costs = (np.round(x * grid) / grid if grid else x for x in (gains, costs))
    counts = rng.integers(0, most + 1, (40, 30))
    limits = rng.choice([0.02, 0.1, 0.3, 1], (40, 3)) * counts.sum(1, keepdims=True)
    shares, actions = solved(jax.random.split(jax.random.key(0), 40), gains, costs, counts, limits)
    best = np.array(
        [
            -lp_of_knapsack(*problem).fun
            for problem in zip(gains, costs, counts, limits, strict=True)
        ]
    )
    np.testing.assert_allclose(
        (shares * gains * counts[:, None]).sum((1, 2)), best, rtol=1e-3, atol=0.05
    )
    assert (actions >= 0).all() and (actions.sum(1) == counts).all()
    assert ((np.asarray(actions)[:, None] * costs).sum((2, 3)) <= limits * (1 + 1e-6)).all()
    assert (
        (actions * gains).sum((1, 2)) > best * (1 - 2e-3) - 3 * 3
    ).all()  # an arm for each budget


@pytest.mark.parametrize("cost", ["1", "1/10", "1/3"])
def test_the_last_unit_of_a_budget_is_spent(cost):
    fleet = FEW.replace(costs=[0, float(Fraction(cost))], budgets=float(Fraction(cost) * 7 / ARMS))
    result = jaxrb.simulate(fleet, "random", ARMS, 20, 2, trace=["pulls"])
    assert (result.trace["pulls"].sum((-2, -1)) == 7).all()


def test_every_stretch_of_ids_spends_on_every_active_budget():
    """Only the last tenth of the arms ever spend, as in a file that is sorted by risk."""
    rewards = np.where(np.arange(320)[:, None, None] >= 288, [0, 1], [0, -1]) * np.ones((1, 1, 1))
    fleet = jaxrb.Fleet(np.ones((320, 1, 2, 1)), rewards, [0, 1], 0.1)
    params = jaxrb.prepare(fleet, "id")
    order = jax.jit(FleetID().line_up)(params, np.arange(352) % 320, 320)
    assert sorted(order[:320]) == list(range(320))
    assert np.diff(np.r_[-1, np.flatnonzero(order[:320] >= 288), 320]).max() <= params.stretch + 2


@dataclasses.dataclass(frozen=True)
class LastAction(jaxrb.Policy):
    """In the last state of each type, whatever it costs."""

    def step(self, params, state, budget, key):
        counts = state.population[0].reshape(-1, 4)
        acting = counts.at[:, :-1].set(0).ravel()
        return jaxrb.Decision(
            jnp.stack([counts.ravel() - acting, acting, 0 * acting], -1)[None]
        ), {}


def test_a_users_policy_is_audited_and_overruled():
    plant = jaxrb.example("plant")  # a broken machine cannot be serviced
    with pytest.raises(jaxrb.PolicyError, match="broke the budget"):
        jaxrb.check_policy(LastAction(), plant, arms=30)
    result = jaxrb.simulate(plant.replace(budgets=[1, 1]), LastAction(), [10, 7], 5, 1)
    assert not result.by_type.spending.any()
    assert result.by_type.arms.tolist() == [[2, 3, 5], [1, 3, 3]]
    assert result.bounds[0, ...] == result.upper_bound
    assert result.bounds[1] == pytest.approx(
        jaxrb.solve_lp(plant.replace(budgets=[1, 1], weights=[1, 3, 3])).value
    )


def test_a_policy_that_does_not_apply_says_why():
    results = jaxrb.compare(
        MANY, ["whittle", "set-expansion", "ftva", "two-set", "priority:0>1>2"], ARMS
    )
    assert [result.status[0] for result in results.values()] == [
        "it needs two actions and one budget",
        *["it needs identical arms, and this is a fleet"] * 4,
    ]


def test_a_rollout_and_an_environment_of_a_traced_fleet():
    fleet = FEW.replace(horizon=3, budgets=[[0.1], [0], [0.3]], initial=[1, 0, 0])
    params, key = jaxrb.prepare(fleet, "lp-index"), jax.random.key(0)
    run = jax.jit(
        lambda fleet: jaxrb.rollout(fleet, "lp-index", params, key, 20_000, trace=["spent"])
    )(fleet)
    assert run.counts[0].tolist() == [[10_000, 0, 0]] * 2 and run.trace["spent"][1] == 0
    assert run.reward.sum() == pytest.approx(jaxrb.solve_lp(fleet).value, rel=0.01)

    env = jaxrb.Environment(fleet, 20_000)
    counts, lp = env.reset(key), jaxrb.solve_lp(fleet)
    actions = env.allocate(key, counts, fleet.costs @ lp.prices[0] - lp.reduced_costs[0], 0)
    assert env.step(key, counts, actions, 0)[1] == pytest.approx(float(run.reward[0]), rel=1e-3)
    with pytest.raises(jaxrb.InputError, match="breaks the budget"):
        env.step(key, counts, actions, 1)


def test_lp_update_spends_nothing_where_it_gains_nothing():
    last_day = jaxrb.example("outreach").replace(horizon=1, budgets=[1, 1])
    assert not jaxrb.simulate(last_day, "lp-update", 20, replications=2).by_type.spending.any()


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_random_gives_every_listed_arm_that_may_act_the_same_chance():
    rewards = np.zeros((40, 1, 2))
    rewards[:5, 0, 1] = -np.inf
    costs = np.broadcast_to([[0.0], [0.5]], (40, 1, 2, 1))
    fleet = jaxrb.Fleet(np.ones((40, 1, 2, 1)), rewards, costs, [0.5 * 7 / 40])
    pulls = (
        jaxrb.simulate(fleet, "random", 40, 2000, 2, trace=["pulls"]).trace["pulls"].reshape(-1, 40)
    )
    assert (pulls.sum(1) == 7).all()
    np.testing.assert_allclose(pulls.mean(0), [0] * 5 + [0.2] * 35, atol=0.025)
