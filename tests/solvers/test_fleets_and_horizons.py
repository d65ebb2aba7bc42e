"""The LPs of fleets, horizons, discounts and rates."""

import itertools

import numpy as np
import pytest
from scipy import optimize

import jaxrb
from tests import brute_force, textbook
from tests.instances import THREE


def awkward_fleet(seed, **objective):
    """Sparse rows and small whole numbers, so that ties, kinks and several classes are common."""
    rng = np.random.default_rng(seed)
    types, size, choices, kinds = rng.integers([1, 1, 2, 1], [70 if seed % 4 == 0 else 5, 5, 5, 4])
    shape = (types, size, choices)
    moves = (
        rng.choice([0, 0, 0, 1, 3], (*shape, size)) + np.eye(size)[rng.integers(size, size=shape)]
    )
    acts = np.arange(choices) > 0
    rewards = np.where(acts & (rng.random(shape) < 0.1), -np.inf, rng.integers(-2, 3, shape))
    costs = rng.integers(0, 3, (*shape, kinds)) * acts[:, None]
    budgets = rng.choice([0, 0.1, 0.25, 2], kinds)
    start = np.eye(size)[rng.integers(size, size=types)] if objective else None
    weights = rng.dirichlet(np.ones(types))
    return jaxrb.Fleet(
        moves / moves.sum(-1, keepdims=True),
        rewards,
        costs,
        budgets,
        weights,
        initial=start,
        **objective,
    )


@pytest.mark.parametrize(
    "objective", [{}, {"horizon": 4}, {"horizon": 3, "discount": 0.5}], ids=str
)
def test_a_fleets_bound_is_cvxpys(objective):
    # In the last two, a column that was passed over at first is needed later.
    for seed in range(1, 12) if objective else [*range(1, 60), 1452, 1472]:
        fleet = awkward_fleet(seed, **objective)
        lp = jaxrb.solve_lp(fleet)
        assert lp.value == pytest.approx(brute_force.lp_value(fleet), abs=1e-7), seed
        assert (lp.spending <= fleet.budgets + 1e-8).all()
        assert abs(lp.prices * (lp.spending - fleet.budgets)).max() < 1e-7


def with_any_kinds(seed, **objective):
    """Draw each budget's kind, forbid some resting, and add terminal rewards to a horizon."""
    rng, fleet = np.random.default_rng([1, seed]), awkward_fleet(seed, **objective)
    may_act = (fleet.rewards[..., 1:] > -np.inf).any(-1)
    rewards = fleet.rewards.copy()
    rewards[..., 0][may_act & (rng.random(may_act.shape) < 0.05)] = -np.inf
    return fleet.replace(
        rewards=rewards,
        budget=rng.choice(["at-most", "exact", "at-least"], fleet.num_budgets).tolist(),
        budgets=rng.choice([0.1, 0.25, 0.5], fleet.num_budgets),
        terminal=rng.integers(-5, 6, may_act.shape) if fleet.horizon else None,
    )


@pytest.mark.parametrize(
    "objective, has_rates",
    [({}, False), ({"horizon": 3, "discount": 0.5}, False), ({}, True), ({"discount": 0.8}, True)],
    ids=str,
)
def test_any_kinds_of_budget_give_cvxpys_bound_or_are_refused_when_it_has_none(
    objective, has_rates
):
    outcomes = set()
    for seed in range(1, 20):
        fleet = with_any_kinds(seed, **objective)
        if has_rates:
            fleet = fleet.replace(
                rates=3 * fleet.transitions * (1 - np.eye(fleet.num_states))[:, None]
            )
        outcomes.add(is_feasible := (right := brute_force.lp_value(fleet)) > -np.inf)
        if is_feasible:
            lp, (is_ceiling, is_floor) = jaxrb.solve_lp(fleet), brute_force.sides(fleet)
            assert lp.value == pytest.approx(right, abs=1e-7), seed
            assert (lp.prices * ~is_floor >= 0).all() and (lp.prices * ~is_ceiling <= 0).all()
        else:
            with pytest.raises(jaxrb.InputError, match="cannot be met"):
                jaxrb.solve_lp(fleet)
    assert outcomes == {True, False}


def test_budgets_that_conflict_are_named_and_the_others_are_not():
    fleet = jaxrb.example("outreach").replace(budget=["at-most", "at-least"], budgets=[0.1, 0.2])
    fleet = fleet.replace(
        costs=fleet.costs[..., [0, 1, 0]],
        budgets=[0.1, 0.2, 5],
        budget=[*fleet.budget, "at-most"],
        resources=[*fleet.resources, "money"],
    )
    with pytest.raises(jaxrb.InputError, match=r"'nurse time'.*'car'") as raised:
        jaxrb.solve_lp(fleet)
    assert "money" not in str(raised.value)


def test_prices_are_the_slopes_of_the_value():
    fleet = jaxrb.random_fleets(types=150, budgets=3)
    lp = jaxrb.solve_lp(fleet)
    slopes = [
        (brute_force.lp_value(fleet.replace(budgets=fleet.budgets + 1e-6 * unit)) - lp.value) / 1e-6
        for unit in np.eye(3)
    ]
    np.testing.assert_allclose(lp.prices, slopes, atol=2e-3)


@pytest.mark.parametrize(
    "bandit",
    [
        THREE,
        jaxrb.example("eight-state"),
        jaxrb.example("two-classes"),
        textbook.queue(60, 0.3, 0.5, 0.2, slow=0.1),
        textbook.pupil(60, 0.3),
    ],
)
def test_a_fleet_of_one_type_has_the_bandits_bound(bandit):
    bandit = bandit.replace(budget="at-most")
    found = jaxrb.solve_lp(jaxrb.Fleet.from_bandits([bandit]))
    assert found.value == pytest.approx(jaxrb.solve_lp(bandit).value, rel=1e-9)


@pytest.mark.parametrize("budget", ["exact", "at-most"])
@pytest.mark.parametrize(
    "objective",
    [{"horizon": 1}, {"horizon": 4, "alpha": [0.2, 0, 1, 0.5]}, {"discount": 0.6}],
    ids=str,
)
def test_a_totals_bound_is_cvxpys(objective, budget):
    batch = jaxrb.random_bandits(3, 4, 0.3).replace(
        budget=budget, initial=[0.5, 0, 0.25, 0.25], **objective
    )
    np.testing.assert_allclose(
        jaxrb.solve_lp(batch).value, [brute_force.lp_value(batch[i]) for i in range(3)], atol=1e-7
    )


def test_the_truncation_error_covers_what_is_left_out():
    bandit = THREE.replace(discount=0.8)
    lp = jaxrb.solve_lp(bandit)
    assert (
        0
        < jaxrb.solve_lp(bandit.replace(horizon=200)).value - lp.value
        < lp.truncation_error
        < 1e-8
    )


def test_bayesian_coins_have_zhang_and_fraziers_bound():
    assert jaxrb.solve_lp(jaxrb.example("bernoulli")).value == pytest.approx(3.5161962865, abs=1e-9)


def test_what_cannot_be_solved_is_refused():
    with pytest.raises(jaxrb.InputError, match="too large"):
        jaxrb.solve_lp(THREE.replace(horizon=10**6))
    with pytest.raises(jaxrb.InputError, match="budget cannot be met"):
        jaxrb.solve_lp(
            THREE.replace(rewards=[[0, -np.inf], [0, 1], [0, 1]], horizon=3, initial=[1, 0, 0])
        )


def test_discounted_indices_of_rested_arms_are_gittins():
    rng = np.random.default_rng(0)
    moves, gains = rng.dirichlet(np.ones(5), 5), rng.random(5)
    visits = [
        np.linalg.inv(np.eye(5) - 0.8 * moves * going)
        for going in itertools.product((0, 1), repeat=5)
    ]
    bandit = jaxrb.Bandit.from_matrices(np.eye(5), moves, 0 * gains, gains, 0.3, discount=0.8)
    np.testing.assert_allclose(
        jaxrb.analyze(bandit).whittle_index, np.max([v @ gains / v.sum(1) for v in visits], 0)
    )


def test_a_types_whittle_index_is_the_price_of_a_unit_of_cost_that_makes_it_indifferent():
    fleet = jaxrb.random_fleets(types=3, actions=2, budgets=1).replace(discount=0.7)
    for (t, s), index in np.ndenumerate(jaxrb.analyze(fleet).whittle_index):
        worth, values = fleet.rewards[t] - index * fleet.costs[t, ..., 0], np.zeros((3, 2))
        for _ in range(100):
            values = worth + 0.7 * fleet.transitions[t] @ values.max(1)
        assert values[s, 0] == pytest.approx(values[s, 1])


def test_rates_balance_by_their_generator():
    rng = np.random.default_rng(1)
    rates = rng.exponential(size=(4, 2, 4)) ** 3 * (1 - np.eye(4)[:, None])
    rewards = rng.random((4, 2))
    generator = rates - rates.sum(-1, keepdims=True) * np.eye(4)[:, None]
    rows = np.vstack([generator.reshape(8, 4).T, np.ones(8), [0, 1] * 4])
    wanted = optimize.linprog(-rewards.ravel(), A_eq=rows, b_eq=[0, 0, 0, 0, 1, 0.3])
    lp = jaxrb.solve_lp(jaxrb.Bandit(rates=generator, rewards=rewards, alpha=0.3))
    assert (lp.value, lp.price) == pytest.approx((-wanted.fun, -wanted.eqlin.marginals[-1]))
    np.testing.assert_allclose(
        lp.index, np.diff(rewards + generator @ lp.bias)[:, 0] - lp.price, atol=1e-9
    )


def test_a_total_may_start_from_a_state_by_number():
    value = jaxrb.solve_lp(THREE.replace(horizon=1, initial=2)).value
    assert value == pytest.approx(THREE.rewards[2] @ [0.6, 0.4])
