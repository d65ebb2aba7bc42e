"""States that no arm reaches make a model sparse, and change nothing else."""

import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import jaxrb
from tests.laws.generator import bound, build, enlarged, law
from tests.laws.test_bounds import same
from tests.laws.test_policies import simulated

PLAIN = {
    "is_fleet": False,
    "phases": None,
    "is_fitted": False,
    "is_hidden": False,
    "has_turnover": False,
}


@law(25, **PLAIN)
def test_a_sparse_model_keeps_the_bound(recipe):
    bandit = build(recipe)
    assert bound(enlarged(bandit)) == same(bound(bandit))


@law(
    6,
    objective=st.sampled_from(["long run", "discount", "rates"]),
    has_ties=False,
    rules=None,
    **PLAIN,
)
def test_a_sparse_model_keeps_the_whittle_indices(recipe):
    bandit = build(recipe)
    assume(bound(bandit) > -np.inf)
    own = jaxrb.analyze(bandit).whittle_index
    found = jaxrb.analyze(enlarged(bandit)).whittle_index[: len(own)]
    np.testing.assert_allclose(found, own, atol=1e-6)


@law(6, st.sampled_from(["json", "npz", "mat", "csv", "xlsx"]), **PLAIN)
def test_a_sparse_model_comes_back_from_a_file_and_a_pytree(recipe, suffix):
    model = enlarged(build(recipe))
    with tempfile.TemporaryDirectory() as folder:
        jaxrb.save(model, path := Path(folder, f"model.{suffix}"))
        loaded = jaxrb.load(path)
    for found in (loaded, jax.tree.map(np.array, model).replace()):
        assert abs(found.transitions.rows - model.transitions.rows).max() < 1e-12
        assert (found.objective, found.budget, found.rules) == (
            model.objective,
            model.budget,
            model.rules,
        )
        for name in ("rewards", "alpha", "initial"):
            np.testing.assert_allclose(getattr(found, name), getattr(model, name), atol=1e-12)


@pytest.mark.slow
@pytest.mark.long
@law(
    2,
    st.sampled_from(["lp-index", "whittle", "id", "random", "look-ahead"]),
    has_ties=False,
    **PLAIN,
)
def test_a_policy_earns_the_same_on_a_sparse_model(recipe, policy):
    bandit = build(recipe)
    own = simulated(bandit, policy)
    found = simulated(enlarged(bandit), policy, seed=1)
    noise = np.hypot(found.reward_ci95, own.reward_ci95)
    assert abs(found.reward - own.reward) <= 2.5 * noise + 1e-5
