"""Planning on another model, names, files, and the warnings of results that mislead."""

import re

import jax
import numpy as np
import pytest

import jaxrb
from tests import textbook
from tests.instances import THREE, stack

QUICK = {"arms": 100, "steps": 200}


def test_a_policy_plans_on_the_believed_model_and_runs_on_the_true_one():
    wrong = THREE.replace(rewards=THREE.rewards[::-1], alpha=0.3)
    order = jaxrb.Priority(np.argsort(-jaxrb.solve_lp(wrong).index).tolist())
    plain = jaxrb.compare(THREE, {"right": "lp-index", "wrong": order}, **QUICK)
    both = jaxrb.simulate(THREE, "lp-index", believed=stack(THREE, wrong), **QUICK)
    np.testing.assert_array_equal(both.reward, [plain["right"].reward, plain["wrong"].reward])
    assert plain["right"].reward > plain["wrong"].reward
    assert both.upper_bound.tolist() == [plain["right"].upper_bound] * 2
    with pytest.raises(jaxrb.InputError, match="believed has 2 states"):
        jaxrb.compare(THREE, believed=jaxrb.example("two-state"))


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_results_save_and_load(tmp_path):
    batch = jaxrb.random_bandits(24, seed=1)
    results = jaxrb.compare(
        batch, {"=x": "whittle", "y": "lp-index"}, [20], 50, reduce_variance=True
    )
    results.save(tmp_path / "both.npz")
    assert jaxrb.Comparison.load(tmp_path / "both.npz").rows() == results.rows()
    with pytest.raises(jaxrb.InputError, match=r"Comparison\.load"):
        jaxrb.Result.load(tmp_path / "both.npz")
    result = jaxrb.simulate(THREE, "lp-index", 100, 7, trace=True)
    result.save(tmp_path / "one.npz")
    loaded = jaxrb.Result.load(tmp_path / "one.npz")
    assert loaded.rows() == result.rows()
    np.testing.assert_equal(loaded.trace, result.trace)


def test_a_key_is_a_seed():
    first, again, other = (
        jaxrb.simulate(THREE, "lp-index", seed=jax.random.key(k), **QUICK).reward for k in (1, 1, 2)
    )
    assert first == again != other


LOST = jaxrb.Bandit(
    [[[0.9, 0.1], [0.95, 0.05]], [[0, 1], [0, 1]]], [[2, 2], [1, 1]], 0.2, states=["in", "gone"]
)
STICKY = jaxrb.Bandit(
    [[[1 - 1e-6, 1e-6]] * 2, [[1e-8, 1 - 1e-8]] * 2], [[1, 1.1], [0.01, 0.02]], 0.5
)


@pytest.mark.parametrize(
    ("bandit", "message"),
    [
        (LOST, "^Whatever is done, every arm ends in the state 'gone'"),
        (STICKY, "^The arm mixes slowly.*above the LP's bound"),
        (textbook.sensor(2.0 ** np.arange(40), 0.9, 0.3), "the start shows in the result"),
        (textbook.queue(25, 0.1, 0.8, 0.1), "^The arm mixes slowly"),
        (
            THREE.replace(alpha=0.008, budget="at-most"),
            "^At most 0.8% of 100 arms is no pull.*125 arms",
        ),
    ],
)
def test_results_that_mislead_draw_a_warning_first(bandit, message):
    with pytest.warns(jaxrb.JaxrbWarning) as caught:
        jaxrb.simulate(bandit, "lp-index", **QUICK)
    assert re.search(message, " ".join(str(w.message) for w in caught))
