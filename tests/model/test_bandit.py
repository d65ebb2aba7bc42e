import jax
import numpy as np
import pytest
from scipy import sparse

import jaxrb
from tests.instances import THREE

P, R = THREE.transitions, THREE.rewards


def changed(array, where, value):
    array = array.copy()
    array[where] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((P.swapaxes(0, 1), R, 0.4), r"looks like \(2, S, S\): transpose"),
        ((P[0], R, 0.4), r"shape \(S, 2, S\)"),
        ((P, R.T, 0.4), "rewards must have shape.*Transpose"),
        ((changed(P, (1, 0, 2), -0.1), R, 0.4), r"transitions\[1, 0, 2\] is -0.1"),
        ((changed(P, (2, 1, 0), np.nan), R, 0.4), r"transitions\[2, 1, 0\] is nan"),
        ((changed(P, (2, 1), P[2, 1] * 1.02), R, 0.4), r"state 2, action 1\) sums to 1.02"),
        ((P, changed(R, (0, 1), np.inf), 0.4), r"rewards\[0, 1\] is inf"),
        ((P, [[0, 1], [0], [1, 2]], 0.4), "rewards is ragged"),
        ((P, [[0, 1], [0, "x"], [1, 2]], 0.4), r"rewards\[1, 1\] is 'x'"),
        ((P, R, 1), "alpha is 1, but"),
        ((P, R, 0), "alpha is 0, but"),
        ((P, R, None), "alpha is missing"),
        ((P, R, [0.1, 0.2]), "alpha must be a number"),
        ((P, R, 0.4, "atmost"), "Did you mean 'at-most'"),
        ((np.broadcast_to(0.0, (10**5, 2, 10**5)), R, 0.4), "limit of 1,000"),
        ((np.broadcast_to(0.0, (10**8, 3, 2, 3)), R, 0.4), "run_sweep"),
    ],
)
def test_bad_input_names_the_entry(arguments, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.Bandit(*arguments)


def test_rounded_rows_are_rescaled_with_a_warning():
    with pytest.warns(jaxrb.JaxrbWarning, match="rescaled"):
        bandit = jaxrb.Bandit(P.round(4), R, 0.4)
    np.testing.assert_allclose(bandit.transitions.sum(-1), 1, rtol=1e-14)


def test_from_matrices():
    bandit = jaxrb.Bandit.from_matrices(P[:, 0], P[:, 1], R[:, 0], R[:, 1], 0.4)
    np.testing.assert_array_equal(bandit.transitions, P)
    with pytest.raises(jaxrb.InputError, match=r"r1 must have shape \(3,\)"):
        jaxrb.Bandit.from_matrices(P[:, 0], P[:, 1], R[:, 0], R, 0.4)


def test_sparse_matrices():
    matrices = [sparse.csr_array(P[:, 0]), sparse.csc_matrix(P[:, 1])]
    for bandit in (
        jaxrb.Bandit.from_matrices(*matrices, *R.T, 0.4),
        jaxrb.Bandit(matrices, sparse.csr_array(R), 0.4),
    ):
        np.testing.assert_array_equal(bandit.transitions, P)


def test_a_forbidden_action_needs_no_moves_and_a_state_needs_an_action():
    bandit = jaxrb.Bandit(changed(P, (1, 1), 0), changed(R, (1, 1), -np.inf), 0.4)
    assert bandit.transitions[1, 1].tolist() == [0, 1, 0]
    with pytest.raises(jaxrb.InputError, match=r"rewards\[2, 0\] is -inf.*finite for one action"):
        jaxrb.Bandit(P, changed(R, 2, -np.inf), 0.4)


def test_is_a_pytree_that_can_be_built_under_a_trace():
    batch = jaxrb.random_bandits(4, states=3)
    doubled = jax.jit(jax.vmap(lambda b: b.replace(rewards=2 * b.rewards)))(batch)
    np.testing.assert_allclose(
        jaxrb.solve_lp(doubled).value, 2 * jaxrb.solve_lp(batch).value, rtol=1e-4
    )
    assert batch[1:3].batch_shape == (2,)


def test_an_unknown_example_suggests_the_nearest():
    with pytest.raises(jaxrb.InputError, match="Did you mean 'three-state'"):
        jaxrb.example("three_states")


def test_a_random_instance_depends_only_on_the_seed_and_its_number():
    batch = jaxrb.random_bandits(7, seed=3)
    np.testing.assert_array_equal(
        jaxrb.random_bandits(2, seed=3, start=5).transitions, batch.transitions[5:]
    )
    assert not np.array_equal(jaxrb.random_bandits(7, seed=4).transitions, batch.transitions)


def test_the_random_family_is_the_papers():
    batch = jaxrb.random_bandits(1000)
    assert (batch.transitions > 0).mean() == pytest.approx(0.587, abs=0.005)  # Hong et al.
    np.testing.assert_allclose(batch.rewards.sum(1), 1, atol=1e-6)
    assert (batch.alpha.min(), batch.alpha.max()) == (0.1, 0.89)
    assert jaxrb.random_bandits(1000, rewards="uniform").rewards.mean() == pytest.approx(
        0.5, abs=0.01
    )


def test_the_non_sa_recipe():
    assert [jaxrb.example(name).alpha for name in ("non-sa-8", "non-sa-12")] == [0.6, 0.5]
    found = jaxrb.analyze(jaxrb.non_sa_bandit([0, 0, 0, 1, 1, 0], 3, {3: [3, 4]}))
    assert found.upper_bound == pytest.approx(1)
    assert found.unichain & found.aperiodic & ~found.synchronizes
    with pytest.raises(jaxrb.InputError, match="both actions"):
        jaxrb.non_sa_bandit([0, 1, 1], 1)


def test_a_single_precision_alpha_is_read_as_the_decimal_it_shows():
    assert jaxrb.Bandit(P, R, jax.numpy.array(0.29)).alpha == 0.29
