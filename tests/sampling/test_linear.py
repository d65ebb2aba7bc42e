"""The linear solves on a device agree with NumPy's, and give LAPACK no batch that it could hang on."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
from jax.test_util import check_grads

import jaxrb
from jaxrb.sampling.linear import solve_with_pivoting


def systems(*batch, size):
    rng = np.random.default_rng(0)
    # The diagonal is the weakest part, so the rows must be exchanged.
    matrix = rng.normal(size=(*batch, size, size)) + size * np.eye(size)[::-1]
    return jnp.asarray(matrix), jnp.asarray(rng.normal(size=(*batch, size, 2)))


def test_a_batch_that_is_no_multiple_of_the_groups_agrees_with_numpy():
    matrix, sides = systems(2, 7, size=30)
    expected = np.linalg.solve(matrix, sides)
    np.testing.assert_allclose(jax.vmap(solve_with_pivoting)(matrix, sides), expected, atol=1e-6)
    shared = jax.vmap(solve_with_pivoting, (None, 0))(matrix[0, 0], sides[0, :, :, 0])
    np.testing.assert_allclose(
        shared.T, np.linalg.solve(matrix[0, 0], sides[0, :, :, 0].T), atol=1e-6
    )


def test_first_and_second_derivatives_agree_with_differences():
    check_grads(jax.jit(jax.vmap(solve_with_pivoting)), systems(3, size=4), 2, eps=1e-2)


def test_planning_a_batch_factorises_only_a_few_matrices_in_each_call():
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(30), (64, 30, 2))
    bandits = jaxrb.Bandit(moves, rng.random((64, 30, 2)), np.full(64, 0.4))
    program = jax.jit(jax.vmap(jaxrb.diff.plan)).trace(bandits).lower(lowering_platforms=("cpu",))
    shapes = re.findall(r"@lapack_sgetrf.*: \(tensor<([\dx]+)xf32>\)", program.as_text())
    entries = [math.prod(map(int, shape.split("x"))) for shape in shapes]
    assert 0 < max(entries) * 30 < 200_000
