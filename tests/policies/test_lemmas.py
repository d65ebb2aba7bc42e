"""The paper's lemmas, as properties of simulated runs."""

import functools

import numpy as np
import pytest
from hypothesis import assume, given

import jaxrb
from tests.instances import THREE, bandits

ARMS = 4096
FOCUS_SETS = ["id", "set-expansion", "set-optimization"]
FOUND = jaxrb.analyze(THREE)
BETA, SIZE = 0.4, 3
PULL_NORM = np.sqrt(FOUND.policy @ np.linalg.solve(FOUND.w, FOUND.policy))
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def w_norm(vectors, w):
    return np.sqrt(np.einsum("...s,st,...t->...", vectors, w, vectors))


@given(bandits())
def test_the_single_armed_chain_contracts_in_the_w_norm(bandit):
    found = jaxrb.analyze(bandit)
    assume(found.unichain and found.aperiodic)
    chain = np.einsum("sa,sat->st", np.c_[1 - found.policy, found.policy], bandit.transitions)
    laws = np.random.default_rng(0).dirichlet(np.full(bandit.num_states, 0.3), 200)
    before, after = (w_norm(v - found.stationary, found.w) for v in (laws, laws @ chain))
    assert (after <= (1 - 1 / (2 * found.lambda_w)) * before + 1e-12).all()


@functools.cache
def trace(policy):
    """Arrays (replication, step, ...), from all arms in one state."""
    result = jaxrb.simulate(THREE, policy, ARMS, 40, 64, initial=0, trace=True)
    return {name: values[0] for name, values in result.trace.items()}


@pytest.mark.parametrize("policy", FOCUS_SETS)
def test_diagnostics_match_their_definitions(policy):
    seen = trace(policy)
    size = seen["focus"].sum(-1) / ARMS
    away = seen["focus"] / ARMS - size[..., None] * FOUND.stationary
    np.testing.assert_allclose(seen["focus_size"], size, atol=1e-6)
    np.testing.assert_allclose(seen["h_w"], w_norm(away, FOUND.w), atol=1e-6)
    np.testing.assert_allclose(
        seen["slack"], BETA * (1 - size) - np.abs(away).sum(-1) / 2, atol=1e-6
    )
    assert (seen["focus"] <= seen["counts"]).all()
    # At first every arm wants a pull, and only the budget's share gets one.
    np.testing.assert_allclose(seen["following"][:, 0], 0.4, atol=1 / ARMS)
    assert size[:, 0].max() < 0.6 < 0.9 < size[:, -1].mean()


def test_the_id_policys_set_is_where_the_envelope_meets_the_line():
    seen = trace("id")
    assert (seen["h_id"] >= seen["h_w"] - 1e-6).all()
    assert (PULL_NORM * seen["h_id"] <= BETA * (1 - seen["m_d"]) + 1e-6).all()
    assert (seen["conforming"] <= seen["following"] * ARMS + 0.01).all()


def test_condition_1_most_of_the_set_conforms():
    seen = trace("id")
    left_out = np.maximum(seen["m_d"] - seen["conforming"] / ARMS, 0)
    assert left_out.mean(0).max() <= 2 / (BETA * np.sqrt(ARMS)) + 1 / ARMS
    for policy in FOCUS_SETS[1:]:
        seen = trace(policy)
        assert (seen["focus_size"] - seen["focus_following"]).mean(0).max() <= 1 / np.sqrt(
            ARMS
        ) + 1 / ARMS


@pytest.mark.parametrize("policy", FOCUS_SETS[:2])
def test_condition_2_the_set_hardly_shrinks(policy):
    root = PULL_NORM * np.sqrt(FOUND.lambda_w)
    if policy == "id":
        bound = 4 * root * (1 + BETA) / (BETA**2 * np.sqrt(ARMS)) + (2 * root + BETA) / (
            BETA * ARMS
        )
    else:
        bound = (np.sqrt(SIZE) + 1) / (BETA * np.sqrt(ARMS)) + (1 + (BETA + 1) * SIZE) / (
            BETA * ARMS
        )
    assert 0 < np.maximum(-np.diff(trace(policy)["focus_size"]), 0).mean(0).max() <= bound


@pytest.mark.parametrize("policy", FOCUS_SETS)
def test_condition_3_the_set_is_large(policy):
    seen = trace(policy)
    if policy == "id":
        bound = PULL_NORM / BETA * seen["h_id"] + (
            2 * PULL_NORM * np.sqrt(FOUND.lambda_w) + BETA
        ) / (BETA * ARMS)
    else:
        bound = np.sqrt(SIZE) / BETA * seen["h_w"] + 2 / (BETA * ARMS)
        bound += SIZE / ARMS  # the paper's implementation rounds each state's count down
    assert (1 - seen["focus_size"] <= bound).all()


@pytest.mark.parametrize("policy", [*FOCUS_SETS, "block-id", "lp-index"])
def test_root_n_times_the_gap_stays_bounded_except_for_the_index_policy(policy):
    arms = np.array([10**2, 10**4, 10**6])
    steps, replications = (250, 2) if policy == "id" else (600, 2)
    scaled = (
        np.sqrt(arms) * jaxrb.simulate(THREE, policy, arms, steps, replications, burn_in=50).gap
    )
    assert (scaled > 0).all()
    assert (scaled.max() < 1.6 * scaled.min()) == (policy != "lp-index")
