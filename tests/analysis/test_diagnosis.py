import numpy as np
import pytest

import jaxrb
from jaxrb.analysis import synchronization
from tests import textbook
from tests.instances import THREE, sparse_bandit

BATCH = jaxrb.random_bandits(40, seed=2)
FOUND = jaxrb.analyze(BATCH)


def test_the_three_state_instance():
    found = jaxrb.analyze(THREE)
    assert 2 * found.lambda_w == pytest.approx(2.82, abs=0.01)  # Hong et al.
    assert (
        found.unichain
        & found.aperiodic
        & found.unique
        & found.locally_unstable
        & found.synchronizes
    )
    assert not found.degenerate
    largest = 0.37401552
    assert found.gap_constant_id == pytest.approx(
        684 * largest * 1.41308**2.5 * 3**1.5 / 0.4**3, rel=1e-4
    )
    assert found.gap_constant_set_expansion == pytest.approx(
        256 * largest * 1.41308**2 * 9 / 0.16, rel=1e-4
    )


def test_w_is_its_series_and_the_eigenvalue_is_the_second():
    for i in np.flatnonzero(FOUND.second_eigenvalue < 0.95):
        chain = np.einsum(
            "sa,sat->st", np.c_[1 - FOUND.policy[i], FOUND.policy[i]], BATCH.transitions[i]
        )
        powers = [np.linalg.matrix_power(chain - FOUND.stationary[i], k) for k in range(400)]
        np.testing.assert_allclose(FOUND.w[i], sum(p @ p.T for p in powers), atol=1e-8)
        assert FOUND.second_eigenvalue[i] == pytest.approx(
            np.sort(np.abs(np.linalg.eigvals(chain)))[-2]
        )


def test_phi_is_the_derivative_of_the_mean_field_step():
    usable = np.flatnonzero(np.isfinite(FOUND.phi_radius) & (FOUND.stationary.min(1) > 1e-5))
    assert len(usable) > 5
    for i in usable:
        nudge = 1e-7 * (np.random.default_rng(i).dirichlet(np.ones(10)) - 0.1)
        path = jaxrb.priority_trajectory(
            BATCH[i], steps=2, initial=FOUND.stationary[i] + nudge
        ).distribution
        np.testing.assert_allclose(path[1] - FOUND.stationary[i], nudge @ FOUND.phi[i], atol=1e-13)


def test_trajectories_show_a_cycle_and_a_false_attractor():
    cycle = jaxrb.priority_trajectory(THREE, "whittle")
    np.testing.assert_allclose(cycle.distribution[-1], cycle.distribution[-3], atol=1e-9)
    assert np.abs(cycle.distribution[-1] - cycle.distribution[-2]).max() > 0.05
    assert cycle.reward[-2:].mean() == pytest.approx(
        jaxrb.simulate(THREE, "whittle", 10**6, 600, burn_in=200).reward[0], rel=1e-3
    )
    eight = jaxrb.example("eight-state")
    assert (
        jaxrb.priority_trajectory(eight, steps=5000, initial=4).reward[-1]
        < 0.01 * jaxrb.solve_lp(eight).value
    )
    with pytest.raises(jaxrb.InputError, match="not a priority policy"):
        jaxrb.priority_trajectory(THREE, "id")


def test_the_synchronization_time_matches_simulated_pairs():
    found, rng, means = jaxrb.analyze(THREE), np.random.default_rng(0), []
    cdf = THREE.transitions.cumsum(-1)[..., :-1]
    for start in np.argwhere(1 - np.eye(3)):
        pairs, total = np.tile(start[:, None], 20_000), 0
        while pairs.size:
            total += pairs.shape[1]
            action = (rng.random(pairs.shape[1]) < found.policy[pairs[0]]).astype(int)
            pairs = (rng.random((*pairs.shape, 1)) > cdf[pairs, action]).sum(-1)
            pairs = pairs[:, pairs[0] != pairs[1]]
        means.append(total / 20_000)
    assert found.synchronization_time == pytest.approx(max(means), rel=0.03)


@pytest.mark.parametrize("slow", [False, True])
def test_the_solvers_for_large_instances_agree_with_the_dense_one(slow, monkeypatch):
    walk = sum(np.eye(36)[np.clip(np.arange(36) + move, 0, 35)] for move in (-1, 0, 1)) / 3
    transitions = np.stack([walk, walk], 1) if slow else sparse_bandit(36).transitions
    arm = transitions[None], np.full((1, 36), 0.3)
    _, iterative = synchronization.synchronization(*arm)
    monkeypatch.setattr(synchronization, "_MAX_DENSE_STATES", 36)
    assert iterative == pytest.approx(synchronization.synchronization(*arm)[1], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("periodic", (True, False, False)),
        ("two-classes", (False, True, True)),
        ("non-sa-8", (True, True, False)),
    ],
)
def test_the_counterexamples(name, flags):
    found = jaxrb.analyze(jaxrb.example(name))
    assert (found.unichain, found.aperiodic, found.synchronizes) == flags
    assert np.isnan(found.phi_radius)
    assert np.isfinite(found.lambda_w) == (flags[0] and flags[1])


def test_the_second_eigenvalue_of_a_long_queue():
    found = jaxrb.analyze(textbook.queue(200, 0.2, 0.5, 0.5))
    assert found.second_eigenvalue == pytest.approx(0.3 + 2 * 0.1**0.5 * np.cos(np.pi / 200))
    assert 2 * 200 / 0.3 > found.mixing_time > 200 / 0.3


def test_absorbing_states_count_only_if_no_policy_escapes_them():
    lost = [[[0.9, 0.1], [0.99, 0.01]], [[0, 1], [0, 1]]]
    assert jaxrb.analyze(jaxrb.Bandit(lost, np.eye(2), 0.5)).absorbing.tolist() == [False, True]
    lost[0][1] = [1, 0]
    assert not jaxrb.analyze(jaxrb.Bandit(lost, np.eye(2), 0.5)).absorbing.any()
