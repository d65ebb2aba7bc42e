"""Files that earlier releases wrote must keep opening, whole."""

from pathlib import Path

import numpy as np
import pytest

import jaxrb
from tests.instances import THREE

FIRST = Path(__file__).parent / "stored" / "1"


@pytest.mark.parametrize("suffix", ["json", "csv", "npz", "mat"])
def test_instances(suffix):
    bandit = jaxrb.load(FIRST / f"instance.{suffix}")
    assert (bandit.name, bandit.alpha, bandit.budget) == ("adherence", 0.1, "at-most")
    assert (bandit.states, bandit.actions) == (
        ("adherent", "lapsed", "dropped out"),
        ("wait", "call"),
    )
    np.testing.assert_allclose(bandit.transitions[1], [[0.2, 0.68, 0.12], [0.6, 0.37, 0.03]])
    assert bandit.rewards.tolist() == [[1, 1], [0, 0], [0, 0]]


def test_a_memory():
    controller = jaxrb.Controller.load(
        FIRST / "memory.npz", jaxrb.load(FIRST / "instance.json"), "ftva"
    )
    controller.act(["a", "b", "e"], [0, 1, 2])
    assert (controller.steps, controller.joined, controller.left) == (2, ["e"], ["c", "d"])


def test_a_trained_policy():
    policy = jaxrb.Learned.load(FIRST / "learned.npz")
    assert jaxrb.simulate(THREE, policy, policy.arms, 5000).ratio[0] > 0.98


def test_a_sweep():
    sweep = jaxrb.load_sweep(FIRST / "sweep")
    np.testing.assert_allclose(sweep["lp-index"].reward, [[0.445206578], [0.446538038]])
    np.testing.assert_allclose(sweep.upper_bound, [0.434961099, 0.457052437])


def test_results():
    results = jaxrb.Comparison.load(FIRST / "results.npz")
    assert results.difference("index", "blind").ahead.tolist() == ["index"]
    np.testing.assert_allclose(results["index"].reward, [0.1167735151])


def test_a_sweep_to_a_precision():
    result = jaxrb.load_sweep(FIRST.with_name("2") / "sweep")["lp-index"]
    np.testing.assert_allclose(result.reward, [[0.4342976657], [0.4569114065]])
    assert result.steps.tolist() == [[1000], [1000]]
