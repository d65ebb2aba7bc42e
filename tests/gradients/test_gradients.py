import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxrb
from jaxrb import diff
from jaxrb.gradients.traced_scores import compiled
from tests import textbook
from tests.instances import THREE

pytestmark = pytest.mark.slow

DENSE = jaxrb.random_bandits(1, 4, 1.0, "uniform", seed=3)[0]
SLACK = DENSE.replace(budget="at-most", alpha=0.95)
PARAMS = np.array([[0.5, -0.3, 0.1, 0.0], [1.0, 0.2, -2.0, 0.4]])


def score(params, distribution):
    return params[0] + params[1] * distribution


def assert_matches_differences(function, point, tolerance=1e-6):
    """Along a random direction in every leaf at once, with the gradient under jit."""
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(size=np.shape(x)), point)
    with jax.enable_x64():
        weights = rng.normal(size=jax.eval_shape(function, point).shape)
        both = jax.jit(jax.value_and_grad(lambda x: (weights * function(x)).sum()))
        above, below = (
            both(jax.tree.map(lambda x, d, h=h: x + h * d, point, direction))[0]
            for h in (1e-6, -1e-6)
        )
        slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, both(point)[1], direction)))
        assert abs(slope) > 1e-4
        assert slope == pytest.approx(float(above - below) / 2e-6, rel=tolerance)


@pytest.mark.parametrize(
    "bandit", [DENSE, SLACK, jaxrb.random_bandits(3, 3, 1.0)], ids=["exact", "slack", "batch"]
)
@pytest.mark.parametrize("function", [diff.lp_value, diff.lp_occupancy, diff.whittle_index])
def test_derivatives_through_the_host(function, bandit):
    assert_matches_differences(function, bandit)


def test_derivatives_on_an_ill_conditioned_arm():
    queue = textbook.queue(40, 0.2, 0.5, 0.3)
    # Both are linear in the cost of a job, and the bound is -10.25: 25% of queues are abandoned.
    for function, value in ((diff.lp_value, -10.25), (lambda b: diff.whittle_index(b)[1], 97.5)):
        slope = jax.grad(lambda cost, f=function: f(queue.replace(rewards=cost * queue.rewards)))
        assert slope(1.0) == pytest.approx(value, rel=1e-4)
    assert_matches_differences(
        lambda x: diff.whittle_index(queue.replace(transitions=queue.transitions * (1 + x)))[:6],
        np.zeros((40, 2, 40)),
        1e-4,
    )


@pytest.mark.parametrize("alpha", [0.0, 1.2])
def test_a_traced_alpha_out_of_range_gives_nan(alpha):
    def everything(alpha):
        bandit, key = DENSE.replace(alpha=alpha), jax.random.key(0)
        return (
            diff.lp_value(bandit),
            diff.lp_occupancy(bandit)[0, 0],
            diff.mean_field(bandit, score, PARAMS, 2).reward[0],
            diff.sampled_reward(bandit, score, PARAMS, 2, 10, key, replications=2),
        )

    found = np.array(jax.jit(jax.vmap(everything))(jnp.array([alpha, 0.5])))
    assert np.isnan(found).T.tolist() == [[True] * 4, [False] * 4]


def test_differentiable_runs_obey_forbidden_actions_under_strict_promotion():
    bandit = DENSE.replace(
        rewards=np.where(np.arange(8).reshape(4, 2) == 1, -np.inf, [0, 1]), alpha=0.25
    )
    with jax.numpy_dtype_promotion("strict"):
        sampled = diff.sampled_reward(
            bandit, score, PARAMS, 3, 400, jax.random.key(0), replications=2
        )
    assert sampled == pytest.approx(0.25)
    np.testing.assert_allclose(diff.mean_field(bandit, score, PARAMS, 3).reward, 0.25, rtol=1e-5)


def test_the_discounted_index_makes_its_state_indifferent():
    assert_matches_differences(lambda x: diff.whittle_index(*x), (DENSE, np.array(0.8)))
    for state, price in enumerate(np.asarray(diff.whittle_index(DENSE, 0.8))):
        q = np.zeros((4, 2))
        for _ in range(200):
            q = DENSE.rewards - [0, price] + 0.8 * DENSE.transitions @ q.max(1)
        assert q[state, 1] == pytest.approx(q[state, 0], abs=1e-6)


def test_single_precision_under_vmap():
    slopes = jax.jit(jax.vmap(jax.grad(lambda alpha: diff.lp_value(THREE.replace(alpha=alpha)))))(
        jnp.array([0.1, 0.4])
    )
    np.testing.assert_allclose(
        slopes, [jaxrb.solve_lp(THREE.replace(alpha=a)).price for a in (0.1, 0.4)], rtol=1e-5
    )


def test_at_a_kink():
    kinked = jaxrb.example("non-sa-12")
    assert jax.grad(diff.lp_value)(kinked).alpha == pytest.approx(0.25)
    with pytest.warns(jaxrb.JaxrbWarning, match="degenerate"):
        assert np.isnan(jax.grad(lambda b: diff.lp_occupancy(b)[5, 1])(kinked).alpha)
    with pytest.warns(jaxrb.JaxrbWarning, match="non-indexable"):
        assert np.isnan(diff.whittle_index(jaxrb.example("eight-state"))).all()
    with pytest.raises(TypeError, match="first derivatives"):
        jax.hessian(lambda alpha: diff.lp_value(THREE.replace(alpha=alpha)))(0.4)


@pytest.mark.parametrize("bandit", [DENSE, SLACK], ids=["exact", "slack"])
def test_rollout_derivatives(bandit):
    assert_matches_differences(
        lambda x: diff.mean_field(x[0], score, x[1], 30).reward, (bandit, PARAMS), 1e-3
    )
    assert_matches_differences(
        lambda x: diff.gaussian(x[0], score, x[1], 30, 200, jax.random.key(0)).reward,
        (bandit, PARAMS),
        1e-3,
    )


def test_sharp_scores_give_the_priority_policy():
    soft = diff.mean_field(THREE, lambda scores, _: scores, jnp.array([40.0, 0, -40]), 20)
    np.testing.assert_allclose(
        soft.distribution, jaxrb.priority_trajectory(THREE, steps=20).distribution, atol=1e-4
    )


def test_the_gaussian_step_has_the_covariance_of_real_arms():
    def after_one_step(key):
        return diff.gaussian(DENSE, lambda *_: jnp.zeros(4), None, 2, 400, key).distribution[1]

    samples = jax.jit(jax.vmap(after_one_step))(jax.random.split(jax.random.key(0), 20_000))
    rows = DENSE.transitions.reshape(8, 4)
    mass = np.tile([1 - DENSE.alpha, DENSE.alpha], 4) / 4
    expected = np.diag(mass @ rows) - rows.T * mass @ rows
    np.testing.assert_allclose(400 * np.cov(samples.T), expected, atol=0.008)


def test_a_long_rollouts_gradient_keeps_few_states():
    bandit = jaxrb.random_bandits(1, 30)[0]
    gradient = jax.grad(
        lambda b: diff.gaussian(
            b, lambda _, x: x, None, 10_000, 100, jax.random.key(0)
        ).reward.mean()
    )
    assert jax.jit(gradient).lower(bandit).compile().memory_analysis().temp_size_in_bytes < 2**21


def exact_reward(transitions, params, steps):
    """Three arms with one pull, by enumerating states, wishes and who is overruled."""
    from scipy.optimize import brentq
    from scipy.special import expit

    states = np.array(list(itertools.product(range(3), repeat=3)))
    chain, reward = np.zeros((27, 27)), np.zeros(27)
    for i, arms in enumerate(states):
        scores = score(params, np.bincount(arms, minlength=3) / 3)[arms]
        chances = expit(
            scores
            - brentq(lambda t, scores=scores: expit(scores - t).sum() - 1, -50, 50, xtol=1e-14)
        )
        for wishes in np.array(list(itertools.product([0, 1], repeat=3))):
            candidates = np.flatnonzero(wishes) if wishes.any() else range(3)
            weight = np.where(wishes, chances, 1 - chances).prod() / len(candidates)
            for actions in np.eye(3, dtype=int)[candidates]:
                reward[i] += weight * THREE.rewards[arms, actions].mean()
                chain[i] += weight * transitions[arms, actions][np.arange(3), states].prod(1)
    return np.mean([np.linalg.matrix_power(chain, t).mean(0) @ reward for t in range(steps)])


@pytest.mark.long
def test_the_likelihood_ratio_gradient_is_that_of_the_exact_chain():
    bandit, params = THREE.replace(alpha=1 / 3), PARAMS[:, :3]
    toward = np.roll(THREE.transitions, 1, -1) - THREE.transitions

    def moved(x):
        return bandit.transitions + x[0] * toward, params + x[1] * np.array([1, 0, -1]) + x[
            2
        ] * np.array([[0], [1]])

    def estimate(x, key):
        transitions, params = moved(x)
        return diff.sampled_reward(
            bandit.replace(transitions=transitions), score, params, 4, 3, key, replications=4
        )

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(estimate), (None, 0)))(
        jnp.zeros(3), jax.random.split(jax.random.key(0), 50_000)
    )
    assert abs(values.mean() - exact_reward(*moved(np.zeros(3)), 4)) < 4 * stats.sem(values)
    exact = np.array(
        [
            (exact_reward(*moved(h), 4) - exact_reward(*moved(-h), 4)) / 2e-5
            for h in 1e-5 * np.eye(3)
        ]
    )
    assert (np.abs(slopes.mean(0) - exact) < 4 * stats.sem(slopes)).all()
    assert (stats.sem(slopes)[:2] < 0.05 * np.abs(exact[:2])).all()
    with pytest.raises(TypeError, match="no derivative in alpha"):
        jax.grad(lambda b: diff.sampled_reward(b, score, params, 4, 3, jax.random.key(0)))(bandit)


@pytest.mark.parametrize(("noisy", "budget"), [(False, "exact"), (True, "at-most")])
@pytest.mark.long
def test_second_and_third_derivatives_are_those_of_differences(noisy, budget):
    def reward(x):
        model, scores = (
            THREE.replace(alpha=0.4 + 0.1 * x, budget=budget),
            jnp.array([2.0, 1 + x, 0]),
        )
        run = jaxrb.diff.gaussian if noisy else jaxrb.diff.mean_field
        noise = (1000, jax.random.key(0)) if noisy else ()
        return run(model, lambda params, shares: params + shares, scores, 4, *noise).reward.mean()

    with jax.enable_x64():
        slope = jax.jit(jax.grad(reward))
        curvature = jax.grad(slope) if noisy else jax.jit(jax.jacfwd(slope))
        np.testing.assert_allclose(curvature(0.0), (slope(1e-3) - slope(-1e-3)) / 2e-3, rtol=1e-3)
        if not noisy:
            third = (curvature(1e-3) - curvature(-1e-3)) / 2e-3
            np.testing.assert_allclose(jax.jacfwd(curvature)(0.0), third, rtol=1e-3)


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_the_likelihood_ratio_gradient_refuses_a_second_derivative(outer):
    def reward(x):
        scores = jnp.array([x, 1, 0])
        return jaxrb.diff.sampled_reward(THREE, lambda p, _: p, scores, 3, 10, jax.random.key(0))

    with pytest.raises(TypeError, match="first derivatives only"):
        jax.eval_shape(outer(jax.jit(jax.grad(reward))), 0.5)


def test_an_exploding_gradient_comes_with_a_warning_and_a_stable_one_does_not():
    model = jaxrb.random_bandits(200, 10, 0.05)[40]
    scores = 5.0 * np.argsort(np.argsort(jaxrb.solve_lp(model).index))

    @jax.jit
    @jax.grad
    def slope(scores, arms):
        return diff.gaussian(
            model, lambda params, _: params, scores, 600, arms, jax.random.key(0)
        ).reward.mean()

    with warnings.catch_warnings(action="error"):
        assert abs(slope(0.02 * scores, 100)).max() < 0.1
    with pytest.warns(jaxrb.JaxrbWarning, match="jaxrb.diff.reward"):
        assert not abs(slope(scores, 100)).max() < 1


def test_scores_share_a_program_only_if_they_compute_the_same():
    bandit = jaxrb.example("three-state")

    def slope(steepness, scores):
        @jax.custom_jvp
        def same(array):
            return array

        same.defjvps(lambda change, *_: steepness * change)
        return jax.grad(
            lambda x: diff.mean_field(bandit, lambda *_: same(x), None, 4).reward.sum()
        )(scores)

    first = slope(1.0, jnp.zeros(3))
    misses = compiled.cache_info().misses
    assert not np.allclose(slope(1.0, jnp.arange(3.0)), first)
    assert compiled.cache_info().misses == misses
    np.testing.assert_allclose(slope(2.0, jnp.zeros(3)), 2 * first, rtol=1e-5)
