"""Ill-conditioned arms, against exact arithmetic."""

import dataclasses

import numpy as np
import pytest
from gmpy2 import mpq
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb
from jaxrb.model.base import flattened, spec_of
from jaxrb.solvers.answers.certificate import TOLERANCE, Answer, Floors, certify, certify_rows
from jaxrb.solvers.arms import precise
from jaxrb.solvers.arms.indices import whittle
from jaxrb.solvers.arms.induction import backward_induction
from jaxrb.solvers.arms.rows import Rows
from jaxrb.solvers.lp import relax
from tests import textbook
from tests.instances import THREE, bandits
from tests.solvers import rational

PENALTY = textbook.sensor(np.c_[1:13, np.r_[1e11, 2:13]], 0.7, 0.2)
# The bound and some indices, computed apart from jaxrb in 500 digits.
KNOWN = {
    "queue-25": (
        textbook.queue(25, 0.1, 0.8, 0.1),
        -4.914285714285715,
        {0: 0, 1: 192, 2: 191.111, 24: 190.857},
    ),
    "queue-50": (textbook.queue(50, 0.2, 0.5, 0.3), -12.75, {1: 122.5, 3: 121.346, 29: 120.833}),
    "queue-80": (textbook.queue(80, 0.2, 0.5, 0.5), -2 / 3, {1: 197.5, 3: 196.346, 29: 195.833}),
    "queue-150": (textbook.queue(150, 0.2, 0.5, 0.3), -37.75, {1: 372.5, 3: 371.346, 29: 370.833}),
    "two-speed-70": (
        textbook.queue(70, 0.1, 0.7, 0.5, 0.05),
        -1 / 6,
        {1: 15.1667, 5: 808.167, 6: 817.781, 29: 816.708},
    ),
    "two-speed-100": (
        textbook.queue(100, 0.3, 0.6, 0.3, 0.1),
        -27.805555555555557,
        {1: 10, 4: 236.914, 29: 235.648},
    ),
    "doubling": (
        textbook.sensor(2.0 ** np.arange(1, 41), 0.9, 0.3),
        -7.2,
        {0: 2.25, 5: 664.2, 29: 6.32971e10},
    ),
    "penalty": (PENALTY, -4.1284048, {0: -1.7e11, 1: 2.69999, 11: 46.2}),
    "hidden-channel": (
        textbook.hidden_channel(12, 0.75, 0.85, 0.3),
        0.2418333741260103,
        {1: 0.478261, 11: 0.806111, 23: 0.806655},
    ),
    "deadlines": (textbook.deadlines(), 0.24606060606060606, {0: 0, 3: 2.1, 7: 1.5, 23: 0.6}),
    "pupil": (textbook.pupil(100, 0.2), 0.46453569404933, {0: 0.700674, 2: 1.51976, 29: 1.68764}),
}


@pytest.mark.parametrize("name", KNOWN)
def test_textbook_arms(name):
    bandit, bound, indices = KNOWN[name]
    assert jaxrb.solve_lp(bandit).value == pytest.approx(bound, rel=1e-10)
    found = whittle(spec_of(bandit).flat).index[0]
    np.testing.assert_allclose(found[list(indices)], list(indices.values()), rtol=1e-5)


def leak_for(bandit):
    """Far below the cube of the rarest passage."""
    rarest = np.where(bandit.transitions > 0, bandit.transitions, 1).min((1, 2))
    return mpq(1, 2 ** int(200 - 3 * np.log2(rarest).sum()))


@settings(max_examples=60)
@given(textbook.hard_arms())
def test_the_bound_is_the_exact_simplex_methods(bandit):
    lp = jaxrb.solve_lp(bandit)
    assert lp.value == pytest.approx(float(rational.lp_value(bandit)), rel=1e-8, abs=1e-305)
    assert max(dataclasses.astuple(lp.certificate)[:4]) <= TOLERANCE


@settings(max_examples=40)
@given(textbook.hard_arms(largest=12), st.data())
def test_a_state_turns_passive_at_its_whittle_index(bandit, data):
    found = whittle(spec_of(bandit).flat)[0]
    assert found.status == "indexable"
    state = data.draw(st.integers(0, bandit.num_states - 1))
    index, error = mpq(found.index[state]), mpq(found.error[state])
    assert error <= 1e-7 * (abs(index) + np.diff(np.unique(bandit.rewards)).min())
    margin = 2 * error + abs(index) / 10**12
    below, above = (
        rational.advantages(bandit, price, found.index > price, leak_for(bandit))[state]
        for price in (index - margin, index + margin)
    )
    assert below > 0 > above


@settings(max_examples=100)
@given(bandits(), st.data())
def test_forbidden_actions_leave_the_lp(bandit, data):
    rewards = bandit.rewards.copy()
    for state in range(bandit.num_states):
        rewards[state, data.draw(st.sampled_from([[], [], [0], [1]]))] = -np.inf
    # No rate of these small instances is this close to alpha, so rounding decides nothing.
    bandit = bandit.replace(rewards=rewards, alpha=bandit.alpha + 1e-4)
    if (value := rational.lp_value(bandit)) is None:
        with pytest.raises(jaxrb.InputError, match="budget cannot be met"):
            jaxrb.solve_lp(bandit)
    else:
        lp = jaxrb.solve_lp(bandit)
        assert lp.value == pytest.approx(float(value), abs=1e-10)
        assert not lp.occupancy[rewards == -np.inf].any()


@pytest.mark.parametrize(
    ("spoil", "condition"),
    [
        (lambda y, p, h: (y[::-1], p, h), "balance"),
        (lambda y, p, h: (jaxrb.solve_lp(THREE.replace(alpha=0.41)).occupancy, p, h), "budget"),
        (lambda y, p, h: (y, p + 1e-6, h), "dual_feasibility"),
        (lambda y, p, h: (y, p, h * (1 + 1e-5)), "dual_feasibility"),
        (
            lambda y, p, h: (jaxrb.solve_lp(THREE.replace(alpha=0.39)).occupancy, p, h),
            "duality_gap",
        ),
    ],
)
def test_a_wrong_answer_fails_its_certificate(spoil, condition):
    lp, batch = jaxrb.solve_lp(THREE), flattened(THREE)
    occupancy, price, bias = spoil(lp.occupancy, lp.price, lp.bias)
    answer = Answer(occupancy[None, None], np.full((1, 1, 1), price), bias[None, None])
    assert getattr(certify(spec_of(batch), answer, Floors()), condition) > TOLERANCE


@pytest.mark.parametrize("objective", [{}, {"horizon": 6}, {"discount": 0.5}], ids=str)
def test_a_fleets_answer_is_judged_from_the_model_alone(objective):
    fleet = flattened(jaxrb.example("outreach").replace(**objective))
    right, poorer = (
        relax(spec_of(x)).solution for x in (fleet, fleet.replace(budgets=[[0.05, 0.01]]))
    )
    answer = Answer(right.occupancy, right.prices, right.values)

    def failure(model=fleet, **changes):
        spec, claim, floors = spec_of(model), answer._replace(**changes), Floors(0, 1e-4, 1e-280)
        if not objective:
            return certify(spec, claim, floors).failures()[0]
        rows = Rows(spec[0], right.rows)
        induced = backward_induction(spec[0], rows, claim.prices[0])
        return certify_rows(
            spec[0], rows, claim.occupancy[0], claim.prices[0], induced, floors
        ).failures()[0]

    assert failure() == ""
    assert "dual" in failure(occupancy=poorer.occupancy) and "dual" in failure(
        prices=right.prices / 2
    )
    assert "budget" in failure(fleet.replace(budgets=[[0.05, 0.01]]))
    assert "balance" in failure(fleet.replace(transitions=fleet.transitions[:, ::-1]))


def test_the_bias_gives_the_index():
    bandit = KNOWN["doubling"][0]
    lp = jaxrb.solve_lp(bandit)
    worth = bandit.rewards - [0, lp.price] + bandit.transitions @ lp.bias
    np.testing.assert_allclose(worth[:, 1] - worth[:, 0], lp.index, rtol=1e-9, atol=1e-9)
    assert lp.certificate.bits > 53


def test_what_is_too_much_work_is_refused_or_marked(monkeypatch):
    monkeypatch.setattr(precise, "MAX_WORK", 100)
    bandit = KNOWN["pupil"][0]
    with pytest.raises(ArithmeticError, match="float64 is not enough"):
        jaxrb.solve_lp(bandit)
    found = jaxrb.analyze(bandit)
    assert found.whittle_status.startswith("uncertified")
    assert np.isnan([found.upper_bound, *found.whittle_index]).all()


def test_a_large_dense_arm_with_ties_stays_in_float64():
    dense = jaxrb.random_bandits(1, 150, 1.0)[0]
    lp = jaxrb.solve_lp(dense.replace(rewards=np.ones((150, 2))))
    assert (lp.value, lp.unique, lp.certificate.bits) == (pytest.approx(1), False, 53)
