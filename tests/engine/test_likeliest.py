"""The shortened chain and its strays have the law of the whole multinomial."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.engine.choice import choose_movers
from jaxrb.engine.likeliest import LikeliestMover
from jaxrb.interface.registry import resolve
from jaxrb.model.base import spec_of

RUNS = 20_000


@pytest.mark.slow
@pytest.mark.parametrize("groups", [1, 2])
def test_the_arrivals_have_the_multinomials_means_and_covariances(groups):
    rng = np.random.default_rng(groups)
    rows = rng.dirichlet(np.full(9, 0.3), (9, 2))
    # These rows have no strays, and the second is that of the state whose arms are split.
    rows[0, 0] = np.eye(9)[8]
    rows[4, 0] = np.eye(9)[[2, 7]].mean(0)
    actions = rng.integers(0, 40, (groups, 9, 2))
    if groups == 1:
        actions[0, :4, 1] = actions[0, 5:, 0] = 0
    mover = LikeliestMover(9, 2, 9, one_split=groups == 1)
    tables = jax.tree.map(lambda table: jnp.asarray(table[0]), mover.tables(rows[None]))
    seeds = tuple(rng.integers(2**32, size=(2, RUNS), dtype=np.uint32))
    move = jax.jit(
        jax.vmap(lambda pair: mover.move(tables, jnp.zeros(0), jnp.asarray(actions), pair))
    )
    arrived = np.asarray(move(seeds))
    for own, found in zip(actions, arrived.swapaxes(0, 1), strict=True):
        assert (found.sum(1) == own.sum()).all()
        mean = np.einsum("sa,san->n", own, rows)
        covariance = np.diag(mean) - np.einsum("sa,san,sam->nm", own, rows, rows)
        spread = np.sqrt(covariance.diagonal())
        assert (abs(found.mean(0) - mean) < 4 * spread / RUNS**0.5).all()
        assert (abs(np.cov(found.T) - covariance) < 6 * np.outer(spread, spread) / RUNS**0.5).all()


def test_only_nearly_sparse_instances_take_it_and_only_where_a_step_may_shorten():
    sparse, dense = (jaxrb.random_bandits(1, 10, concentration)[0] for concentration in (0.05, 1))

    def takes_it(model, may_shorten):
        policy = resolve("lp-index").for_model(model)
        ((mover, _),) = choose_movers(policy, spec_of(model), 1000, may_shorten=may_shorten)
        return isinstance(mover, LikeliestMover)

    assert [takes_it(sparse, True), takes_it(sparse, False), takes_it(dense, True)] == [
        True,
        False,
        False,
    ]
