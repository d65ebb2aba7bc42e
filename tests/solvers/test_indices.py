import itertools

import numpy as np
import pytest

import jaxrb
from jaxrb.model.base import spec_of
from jaxrb.solvers.arms import chains
from jaxrb.solvers.arms.indices import ranks, whittle
from tests.instances import THREE


def optimal_pulls(bandit, prices):
    """By trying every policy, for an arm whose policies are all irreducible."""
    states = np.arange(bandit.num_states)
    policies = np.array(list(itertools.product([0, 1], repeat=len(states))))
    laws = np.linalg.matrix_power(
        (bandit.transitions[states, policies] + np.eye(len(states))) / 2, 2**20
    )[:, 0]
    reward = (laws * bandit.rewards[states, policies]).sum(1)
    rate = (laws * policies).sum(1)
    return policies[(reward - prices[:, None] * rate).argmax(1)]


def test_whittle_matches_brute_force():
    rng = np.random.default_rng(0)
    transitions = 0.98 * rng.dirichlet(np.full(4, 0.1), (300, 4, 2)) + 0.005
    batch = jaxrb.Bandit(transitions, rng.random((300, 4, 2)), 0.5)
    found = whittle(spec_of(batch))
    assert set(found.status) == {"indexable", "non-indexable"}
    for i in range(300):
        if found.status[i] == "indexable":
            prices = np.r_[found.index[i] - 1e-4, found.index[i] + 1e-4]
            np.testing.assert_array_equal(
                optimal_pulls(batch[i], prices), found.index[i] > prices[:, None]
            )
        else:
            assert (
                np.diff(optimal_pulls(batch[i], np.linspace(-10, 10, 100_001)), axis=0) > 0
            ).any()


def test_published_indices():
    # From markovianbandit-pkg 0.4.
    np.testing.assert_allclose(
        whittle(spec_of(THREE).flat).index[0], [0.374016, 0.181994, -0.021157], atol=1e-6
    )


def test_indices_are_limits_where_policies_have_several_classes():
    # Computed apart from jaxrb, in 500 digits.
    np.testing.assert_allclose(
        whittle(spec_of(jaxrb.example("non-sa-12")).flat).index[0],
        [2, -2.5, 2, -4, 2, 2, 7 / 3, 3, 5, -3, -1.5, -2.1],
    )


# Resting keeps an arm where it is, and one pull takes it for ever from state 0 to the better 1.
ONE_WAY = jaxrb.Bandit.from_matrices(np.eye(3), np.eye(3)[[1, 1, 2]], [0, 1, 0], [0, 1, 0], 0.5)


@pytest.mark.parametrize(
    ("bandit", "status"), [(jaxrb.example("eight-state"), "non-indexable"), (ONE_WAY, "multichain")]
)
def test_arms_without_indices(bandit, status):
    found = whittle(spec_of(bandit).flat)
    assert found.status[0] == status
    assert np.isnan(found.index).all()


def test_tied_indices_are_equal_and_ranked_by_state():
    found = whittle(
        spec_of(jaxrb.Bandit(np.full((3, 2, 3), 1 / 3), [[0, 1], [0, 2], [0, 1]], 0.5)).flat
    )
    np.testing.assert_allclose(found.index[0], [1, 2, 1])
    assert ranks(np.array([1, 2, 1, np.inf])).tolist() == [2, 1, 3, 0]


def test_classes_and_period_come_from_the_graph():
    cycle = np.roll(np.eye(6), 1, axis=1)
    barely_lazy = cycle + 1e-200 * np.eye(6)
    two_cycles = np.eye(6)[[1, 0, 3, 4, 2, 0]]
    classes, period = chains.structure(np.stack([cycle, barely_lazy, two_cycles]))
    assert (classes.tolist(), period.tolist()) == ([1, 1, 2], [6, 1, 6])
