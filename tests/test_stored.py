"""Files that earlier releases wrote must keep opening, whole."""

from pathlib import Path

import numpy as np
import pytest

import jaxrb
from jaxrb.model.evidence import effect_in_words, moves_by_row
from tests.instances import THREE

FIRST, SECOND, THIRD = (Path(__file__).parent / "stored" / version for version in "123")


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
    result = jaxrb.load_sweep(SECOND / "sweep")["lp-index"]
    np.testing.assert_allclose(result.reward, [[0.4342976657], [0.4569114065]])
    assert result.steps.tolist() == [[1000], [1000]]


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_instances_of_version_2(suffix):
    fleet, rates = (jaxrb.load(SECOND / f"{name}.{suffix}") for name in ("fleet", "rates"))
    assert (fleet.horizon, fleet.discount, fleet.resources) == (2, 0.5, ("nurse time", "car"))
    assert (fleet.budgets.tolist(), fleet.weights.tolist()) == (
        [[0.1, 0.05], [0.2, 0]],
        [0.5, 0.3, 0.2],
    )
    assert (fleet.initial[2].tolist(), fleet.costs[1, 1, 2].tolist()) == ([0.5, 0.5, 0], [2, 1])
    assert rates.rates[1].tolist() == [[0, 0, 0.5, 0], [2, 0, 0, 0]]


def test_a_memory_results_and_a_sweep_of_a_fleet_with_a_horizon():
    assert (
        jaxrb.Controller.load(
            SECOND / "memory.npz", jaxrb.load(SECOND / "fleet.json"), "random"
        ).remaining
        == 1
    )
    result = jaxrb.Result.load(SECOND / "results.npz")
    swept = jaxrb.load_sweep(SECOND / "fleet-sweep")["random"]
    assert (result.measure, result.by_type.arms.tolist()) == (
        "per arm, in total",
        [[10, 6, 4], [4, 2, 1]],
    )
    np.testing.assert_allclose([swept.reward[0], swept.bounds[0]], [result.reward, result.bounds])
    np.testing.assert_allclose(result.reward, [0.825, 0.910714286])


@pytest.mark.parametrize("suffix", ["json", "npz", "mat"])
def test_a_fitted_model_with_its_counts(suffix):
    model = jaxrb.load(THIRD / f"fitted.{suffix}")
    assert model.states == ("dead", "ill", "well")
    assert moves_by_row(model).tolist() == [[np.inf, np.inf], [2, 2], [3, 0]]


def test_results_and_a_sweep_with_widened_intervals():
    for result in (
        jaxrb.Result.load(THIRD / "results.npz"),
        jaxrb.load_sweep(THIRD / "sweep")["lp-index"],
    ):
        np.testing.assert_allclose(result.reward_ci95, 0.0782108136)


def test_a_learners_memory_and_its_regret_curves():
    controller = jaxrb.Controller.load(THIRD / "memory.npz", jaxrb.example("adherence"), "plug-in")
    controller.act(["a", "b"], [0, 0], pulls=1)
    assert moves_by_row(controller.learned_model()).sum() == 4
    curve = jaxrb.Regret.load(THIRD / "regret.npz")["random"]
    assert (curve.arms, curve.replications, curve.regret.shape) == (10, 4, (5,))
    assert jaxrb.load_sweep(THIRD / "learner-sweep")["wiql"].batch_means.shape == (2, 1, 5, 1)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_instances_of_version_3(suffix):
    fair, queues = (jaxrb.load(THIRD / f"{name}.{suffix}") for name in ("floors", "queues"))
    assert (fair.budget, fair.budgets.tolist()) == (("exact", "at-least"), [0.1, 0.025])
    assert (fair.terminal.tolist(), fair.rewards[1, 2, 0]) == ([[3, 1, 0]] * 2, -np.inf)
    assert (queues.rates[:, 1, 1, 0].tolist(), queues.discount) == ([1, 2, 0.5], 0.9)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_a_fitted_model_with_its_notes(suffix):
    model = jaxrb.load(THIRD / f"features.{suffix}")
    assert "per patient and week" in effect_in_words(model)
    controller = jaxrb.Controller(model, "lp-index")
    actions = controller.act(["p0", "new"], ["well", "ill"], pulls=1, features={"age": [30, 50]})
    assert actions == {"p0": "wait", "new": "call"}
