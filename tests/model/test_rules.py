"""Rules and turnover: their bounds against LPs that need no counters, and what they refuse."""

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.model.base import written_out
from tests import programmes

RULES = [
    {"cooldown": 2},
    {"max_pulls": 1},
    {"max_pulls": 0},
    {"max_wait": 4},
    {"switching_cost": 0.2},
    {"cooldown": 1, "max_pulls": 2, "switching_cost": 0.1},
    {"max_wait": 3, "max_pulls": 2},
    {"max_wait": 4, "max_pulls": 2, "cooldown": 1, "switching_cost": 0.1},
]


@pytest.mark.parametrize("rules", RULES, ids=str)
def test_the_bound_is_that_of_the_lp_over_whole_histories(rules):
    model = programmes.bandit(alpha=0.55, horizon=7)
    found = jaxrb.solve_lp(jaxrb.with_rules(model, **rules)).value
    assert found == pytest.approx(programmes.value_over_histories(model, **rules), abs=1e-6)
    assert found < jaxrb.solve_lp(model).value - 1e-3


def test_a_newcomers_counters_start_afresh_in_either_order():
    """An arm is replaced after 4 steps on average, and its one pull earns 1."""
    plain = jaxrb.Bandit([[[1], [1]]], [[0, 1]], 0.9, "at-most")
    one = jaxrb.with_turnover(jaxrb.with_rules(plain, max_pulls=1), 0.25, [1])
    other = jaxrb.with_rules(jaxrb.with_turnover(plain, 0.25, [1]), max_pulls=1)
    assert [jaxrb.solve_lp(x).value for x in (one, other)] == pytest.approx([0.25, 0.25])


def test_turnover_mixes_each_row_with_the_newcomers():
    fleet = programmes.fleet()
    leaving, entering = np.array([[0.1, 0.2], [0, 0], [1, 0.5]]), np.array([0.3, 0.7])
    found = jaxrb.with_turnover(fleet, leaving, entering).transitions
    for t, s, a in np.ndindex(fleet.rewards.shape):
        mixed = (1 - leaving[t, s]) * fleet.transitions[t, s, a] + leaving[t, s] * entering
        np.testing.assert_allclose(found[t, s, a], mixed)


def test_rules_add_up_and_survive_a_change_of_the_model():
    model = jaxrb.with_rules(jaxrb.with_rules(programmes.bandit(), cooldown=2), max_pulls=3)
    changed = model.replace(alpha=0.1, horizon=5, initial=[1, 0, 0])
    assert changed.rules.given == {"cooldown": 2, "max_pulls": 3}
    assert jaxrb.with_rules(model, cooldown=0).rules.given == {"max_pulls": 3}
    assert written_out(changed).initial.tolist() == [1] + 23 * [0]


def test_the_slope_of_the_bound_is_in_the_users_own_rewards():
    model = jaxrb.with_rules(programmes.bandit(alpha=0.3), cooldown=1, switching_cost=0.05)
    slopes = jax.grad(jaxrb.diff.lp_value)(model).rewards
    nudge = np.random.default_rng(0).normal(size=(3, 2)) * 1e-5
    values = [
        jaxrb.solve_lp(model.replace(rewards=model.rewards + x)).value for x in (nudge, -nudge)
    ]
    assert (slopes * nudge).sum() == pytest.approx((values[0] - values[1]) / 2, rel=1e-3)


ARM = programmes.bandit()
FORCED = ARM.replace(rewards=[[0, 0], [0, 0], [-np.inf, 0]])
JUMPING = jaxrb.Bandit(
    rates=ARM.transitions * (1 - np.eye(3))[:, None], rewards=ARM.rewards, alpha=0.5
)


@pytest.mark.parametrize(
    ("model", "rules", "words"),
    [
        (ARM, {"cooldown": -1}, "cooldown must be between 0"),
        (ARM, {"max_wait": 2.5}, "max_wait must be a whole number"),
        (ARM, {"switching_cost": np.nan}, "switching_cost"),
        (ARM, {"cooldown": 3, "max_wait": 3}, "above the cooldown"),
        (ARM, {"max_pulls": 3, "max_wait": 3}, "need a horizon"),
        (ARM.replace(horizon=12), {"max_pulls": 3, "max_wait": 3}, "needs 4 pulls in 12 steps"),
        (programmes.fleet(), {"cooldown": 600}, "makes 1,202 states"),
        (jaxrb.random_bandits(1, 900, seed=0)[0], {"cooldown": 30}, "non-zero transitions"),
        (ARM, {"cooldown": 10**9}, "makes over"),
        (FORCED, {"cooldown": 1}, "forbids resting"),
        (JUMPING, {"cooldown": 1}, "discrete time"),
        (jaxrb.with_turnover(jaxrb.with_turnover(ARM, 0.1, 0), 0.1, 1), {"cooldown": 1}, "once"),
    ],
)
def test_rules_that_cannot_hold_are_refused(model, rules, words):
    with pytest.raises(jaxrb.InputError, match=words):
        jaxrb.with_rules(model, **rules)


@pytest.mark.parametrize(
    ("leaving", "entering", "words"),
    [
        ([0, 2, 0], 0, "leaving"),
        ([0, 0], 0, "leaving must have shape"),
        (0.1, [0.2] * 3, "entering sums"),
    ],
)
def test_turnover_that_is_no_chance_is_refused(leaving, entering, words):
    with pytest.raises(jaxrb.InputError, match=words):
        jaxrb.with_turnover(ARM, leaving, entering)


def test_a_cap_in_the_long_run_draws_a_warning():
    with pytest.warns(jaxrb.JaxrbWarning, match="uses up its max_pulls"):
        jaxrb.simulate(jaxrb.with_rules(ARM, max_pulls=1), "random", 8, 20, 1)


def test_a_table_may_state_its_rules_in_words(tmp_path):
    jaxrb.save(ARM, path := tmp_path / "model.csv")
    path.write_text("Max wait,5\nSwitching cost,0.25\n" + path.read_text())
    assert jaxrb.load(path).rules.given == {"max_wait": 5, "switching_cost": 0.25}
    path.write_text("cooldwn,2\n" + path.read_text())
    with pytest.raises(jaxrb.InputError, match="Did you mean 'cooldown'"):
        jaxrb.load(path)
