"""The device's set updates against the paper's programs under cvxpy."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.engine.assembly import in_precision
from jaxrb.model.base import spec_of
from jaxrb.policies.set_expansion import largest_set
from jaxrb.policies.set_optimization import best_set
from jaxrb.policies.single_arm import single_arm
from tests.policies.per_arm import slack

pytestmark = pytest.mark.slow

RANDOM = jaxrb.random_bandits(8, states=8, seed=5)
INSTANCES = [
    *map(jaxrb.example, ["three-state", "eight-state", "non-sa-8"]),
    *(RANDOM[i] for i in range(8)),
]


def random_states(mu, rng):
    """Far from the optimum and near it, for few arms and many."""
    for arms in (1, 7, 100, 1000, 10**6):
        for law in (mu, mu, rng.dirichlet(np.ones(len(mu))), rng.dirichlet(np.full(len(mu), 0.1))):
            yield rng.multinomial(arms, law / law.sum())


@pytest.mark.parametrize("bandit", INSTANCES)
def test_set_expansion_attains_the_lp_optimum(bandit):
    arm, rng = single_arm(spec_of(bandit), jaxrb.solve_lp(bandit)), np.random.default_rng(0)
    mu, beta = arm.stationary, arm.beta
    z, low, high = cp.Variable(len(mu)), cp.Parameter(len(mu)), cp.Parameter(len(mu))
    m = cp.sum(z)
    problem = cp.Problem(
        cp.Maximize(m), [low <= z, z <= high, cp.norm1(z - m * mu) / 2 <= beta * (1 - m)]
    )
    solve, directions = jax.jit(largest_set), set()
    for counts in random_states(mu, rng):
        arms = counts.sum()
        for previous in (0 * counts, counts, rng.binomial(counts, rng.random(len(mu)))):
            expanding = slack(previous, arms, mu, beta) > 0
            directions.add(expanding)
            low.value, high.value = (
                np.array((previous, counts) if expanding else (0 * counts, previous)) / arms
            )
            found = np.asarray(solve(*in_precision((arm, counts, previous), False)), float) / arms
            assert found.sum() == pytest.approx(problem.solve(cp.HIGHS), abs=1e-5)
            assert slack(found, 1, mu, beta) > -1e-6
            assert ((low.value <= found) & (found <= high.value)).all()
    assert directions == {True, False}


@pytest.mark.parametrize("bandit", INSTANCES)
def test_set_optimization_attains_the_cone_programs_optimum(bandit):
    arm = single_arm(spec_of(bandit), jaxrb.solve_lp(bandit))
    mu, beta = arm.stationary, arm.beta
    z, present = cp.Variable(len(mu), nonneg=True), cp.Parameter(len(mu))
    m = cp.sum(z)
    objective = cp.norm((z - m * mu) @ np.linalg.cholesky(arm.weights)) + 2 * np.sqrt(
        arm.lambda_w
    ) * (1 - m)
    problem = cp.Problem(
        cp.Minimize(objective), [z <= present, cp.norm1(z - m * mu) / 2 <= beta * (1 - m)]
    )
    states = np.array(list(random_states(mu, np.random.default_rng(0))))
    with jax.enable_x64():
        sets = np.asarray(jax.jit(jax.vmap(best_set, (None, 0)))(arm, states))
    for counts, found in zip(states, sets, strict=True):
        present.value = counts / counts.sum()
        best = problem.solve(cp.CLARABEL)
        z.value = found / counts.sum()
        assert objective.value == pytest.approx(best, abs=1e-3)
        assert slack(z.value, 1, mu, beta) > -1e-12
        assert (found <= counts).all()
