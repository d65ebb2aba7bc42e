import numpy as np
import pytest
from hypothesis import given, settings
from scipy.optimize import linprog

import jaxrb
from jaxrb.solvers.arms.priced import SolverError
from tests.instances import THREE, bandits, stack
from tests.solvers import rational


def scipy_value(bandit, alpha):
    size = bandit.num_states
    balance = (bandit.transitions - np.eye(size)[:, None]).reshape(-1, size).T
    rows = [*balance, np.ones(2 * size)]
    sides = [0] * size + [1]
    pulled = np.tile([0, 1], size)
    if bandit.budget == "exact":
        return -linprog(-bandit.rewards.ravel(), A_eq=[*rows, pulled], b_eq=[*sides, alpha]).fun
    return -linprog(-bandit.rewards.ravel(), [pulled], [alpha], rows, sides).fun


def discounted_advantage(bandit, price, discount):
    rewards, states = bandit.rewards - [0, price], np.arange(bandit.num_states)
    action = np.zeros(bandit.num_states, int)
    for _ in range(100):
        value = np.linalg.solve(
            np.eye(len(states)) - discount * bandit.transitions[states, action],
            rewards[states, action],
        )
        q = rewards + discount * bandit.transitions @ value
        action = q.argmax(1)
    return q[:, 1] - q[:, 0]


def residual(bandit, lp):
    inflow = np.einsum("...sa,...sat->...t", lp.occupancy, bandit.transitions)
    return np.abs(inflow - lp.stationary).max()


@settings(max_examples=300)
@given(bandits())
@pytest.mark.slow
@pytest.mark.long
def test_value_price_and_index_on_degenerate_instances(bandit):
    lp, alpha = jaxrb.solve_lp(bandit), float(bandit.alpha)
    assert lp.value == pytest.approx(scipy_value(bandit, alpha), abs=1e-9)
    assert residual(bandit, lp) < 1e-12
    assert lp.occupancy.min() >= 0
    slope = (scipy_value(bandit, alpha + 1e-5) - scipy_value(bandit, alpha - 1e-5)) / 2e-5
    assert lp.price == pytest.approx(slope, abs=1e-6)

    limit, finite = discounted_advantage(bandit, lp.price, 1 - 1e-5), np.isfinite(lp.index)
    np.testing.assert_allclose(lp.index[finite], limit[finite], atol=5e-3, rtol=5e-3)
    assert (limit[~finite] * np.sign(lp.index[~finite]) > 50).all()


@settings(max_examples=150)
@given(bandits())
@pytest.mark.long
def test_unique_means_that_no_small_change_of_rewards_moves_the_solution(bandit):
    nudges = 1e-6 * np.random.default_rng(0).normal(size=(3, *bandit.rewards.shape))
    nudged = stack(
        *(bandit.replace(rewards=bandit.rewards + nudge) for nudge in [*nudges, *-nudges])
    )
    moves = np.ptp(jaxrb.solve_lp(nudged).occupancy, axis=0).max() > 1e-7
    assert jaxrb.solve_lp(bandit).unique == (not moves)


@pytest.mark.long
@pytest.mark.parametrize("concentration", [0.05, 0.01])
def test_sparse_instances_balance(concentration):
    batch = jaxrb.random_bandits(2000, concentration=concentration)
    lp = jaxrb.solve_lp(batch)
    assert (lp.status == "ok").all()
    assert residual(batch, lp) < 1e-12
    np.testing.assert_allclose(lp.occupancy[..., 1].sum(-1), batch.alpha, atol=1e-9)
    exact = [float(rational.lp_value(batch[i])) for i in range(12)]
    np.testing.assert_allclose(lp.value[:12], exact, rtol=1e-8, atol=1e-12)
    np.testing.assert_array_equal(jaxrb.solve_lp(batch[777]).occupancy, lp.occupancy[777])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_reward_do_not_matter(scale):
    lp = jaxrb.solve_lp(THREE)
    scaled = jaxrb.solve_lp(THREE.replace(rewards=THREE.rewards * scale))
    np.testing.assert_allclose(scaled.index / scale, lp.index, atol=1e-12)


def test_a_kink_has_the_midpoint_price_and_transient_states_an_index():
    lp = jaxrb.solve_lp(jaxrb.example("non-sa-12"))
    assert lp.price == pytest.approx(0.25)
    np.testing.assert_array_equal(lp.policy[:5], 0.5)
    np.testing.assert_allclose(
        lp.index[:5],
        discounted_advantage(jaxrb.example("non-sa-12"), 0.25, 1 - 1e-7)[:5],
        atol=1e-3,
    )


def test_the_interior_of_the_face_is_used_when_the_vertex_fails_assumption_1():
    lp = jaxrb.solve_lp(jaxrb.example("two-classes").replace(rewards=np.ones((2, 2))))
    assert (lp.classes, lp.period, lp.unique) == (1, 1, False)


def test_a_failure_is_marked_and_spoils_no_other_instance(monkeypatch):
    def fail(*_, **__):
        raise SolverError("made to fail")

    monkeypatch.setattr("jaxrb.solvers.long_run.identical.solve_in_more_digits", fail)
    batch = stack(THREE.replace(rewards=np.zeros((3, 2))), THREE)
    with pytest.warns(jaxrb.JaxrbWarning, match="made to fail"):
        result = jaxrb.simulate(batch, "lp-index", 50, 100)
    assert "made to fail" in result.status[0, 0]
    assert np.isnan(result.reward[0, 0])
    assert result.reward[1] == jaxrb.simulate(THREE, "lp-index", 50, 100).reward
    with pytest.raises(ArithmeticError, match="made to fail"):
        jaxrb.solve_lp(jaxrb.example("two-classes"))
