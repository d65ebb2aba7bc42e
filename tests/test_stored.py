"""Files that earlier releases wrote must keep opening, whole."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.model.evidence import effect_in_words, mean_rewards_in_words, moves_by_row
from tests.instances import KINKED, THREE

FIRST, SECOND, THIRD, FOURTH = (Path(__file__).parent / "stored" / version for version in "1234")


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


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_instances_of_version_4(suffix):
    fitted, beliefs = (jaxrb.load(FOURTH / f"{name}.{suffix}") for name in ("fitted", "beliefs"))
    notes = fitted._notes
    assert (notes.codes, notes.events, notes.counts_back) == ((("999", "moved"),), ("died",), True)
    assert "mean reward is 0.5" in mean_rewards_in_words(fitted)
    assert beliefs.states[beliefs.initial.argmax()] == "never seen (step 0)"
    assert jaxrb.Controller(beliefs, "random").act("ab", [1, 1], ages=[1, 2], pulls=2) == ["a", "b"]


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_a_fleet_with_its_padding_and_the_groups_of_its_floors(suffix):
    fleet = jaxrb.load(FOURTH / f"padded.{suffix}")
    assert fleet.padding == ((1, 2),)
    assert fleet.floor_groups == (None, "short")


def test_a_memory_with_its_actions():
    model = jaxrb.example("adherence")
    assert jaxrb.Controller.load(FOURTH / "memory.npz", model, "plug-in").steps == 1
    with pytest.raises(jaxrb.InputError, match="the actions"):
        jaxrb.Controller.load(FOURTH / "memory.npz", model.replace(actions=["a", "b"]), "plug-in")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.parametrize("version", [THIRD, FOURTH])
def test_a_half_finished_sweep_resumes(version, tmp_path):
    shutil.copytree(version / "half-finished-sweep", tmp_path / "sweep")
    model = jaxrb.load(version / ("features.json" if version == THIRD else "fitted.json"))
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 2), model)
    policies = ["random", jaxrb.Optimistic(scale=0.5, prior=model)]
    sweep = jaxrb.run_sweep(batch, tmp_path / "sweep", policies, 24, 20, 2)
    assert all((result.status == "ok").all() for result in sweep.values())
    stored = (
        folder / "part-000000.npz"
        for folder in (tmp_path / "sweep", version / "half-finished-sweep")
    )
    assert len({path.read_bytes() for path in stored}) == 1


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_grid_that_has_grown_opens_and_resumes(tmp_path):
    shutil.copytree(FOURTH / "grown-grid", tmp_path / "sweep")
    stored = jaxrb.load_sweep(tmp_path / "sweep")
    assert stored.factors == {"alpha": [0.2, 0.4]}
    assert list(stored) == ["random", "wiql(exploration=1)"]
    assert stored["random"].status[:, 0].tolist() == ["not run yet"] * 2 + ["ok"] * 2
    models = jaxrb.grid(jaxrb.random_bandits(2, 3, 1.0).replace, alpha=[0.2, 0.4])
    policies = ["random", jaxrb.grid(jaxrb.WIQL, exploration=[1])]
    resumed = jaxrb.run_sweep(models, tmp_path / "sweep", policies, 10, 8, 2, common_noise=False)
    assert (resumed["random"].status == "ok").all()
    np.testing.assert_array_equal(resumed["random"].reward[2:], stored["random"].reward[2:])


def test_results_with_settings_and_metrics():
    (row,) = jaxrb.Comparison.load(FOURTH / "results.npz").rows()
    assert (row["policy"], row["exploration"], row["pulled"]) == ("wiql", 1, 4)


def test_a_policy_that_was_trained_for_a_horizon_and_a_range_of_sizes():
    policy = jaxrb.Learned.load(FOURTH / "learned.npz")
    assert policy.arms == (100, 10_000)
    assert jaxrb.simulate(KINKED, policy, 1000, replications=4000).reward[0] > 0.7572


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_a_sparse_model_with_its_cut_off(suffix):
    model = jaxrb.load(FOURTH / f"sparse.{suffix}")
    assert (model.num_states, model.cut_off.states, model.cut_off.has_settled) == (
        1001,
        1001,
        False,
    )
    assert model.transitions.matrices[1][[5]].toarray()[0, [0, 6]].tolist() == [0.5, 0.5]
    assert model.rewards[1000].tolist() == [-1001, -1001]


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_models_with_phases(suffix):
    signal = jaxrb.load(FOURTH / f"signal.{suffix}")
    assert (signal.phase_names, signal.first) == (("calm", "storm"), 1)
    assert signal.switching.tolist() == [[0.9, 0.1], [0.4, 0.6]]
    assert (signal.alpha.tolist(), signal.rewards[:, 0, 0].tolist()) == ([0.1, 0.3], [1, 2])
    seasons = jaxrb.load(FOURTH / f"seasons.{suffix}")
    assert (seasons.phase_names, seasons.order) == (("term", "holiday"), (0, 0, 1))
    np.testing.assert_allclose(seasons.budgets[0], 2 * seasons.budgets[1])


def test_a_memory_that_has_skipped_some_of_an_order():
    model = jaxrb.load(FOURTH / "signal.json").replace(order=[0, 0, 1])
    controller = jaxrb.Controller.load(FOURTH / "phased-memory.npz", model, "lp-index")
    phases = []
    for _ in range(3):
        controller.act("abc", [0, 1, 2])
        phases.append(controller.phase)
    assert phases == ["calm", "calm", "storm"]


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_a_programme_with_rules_turnover_fairness_and_a_total(suffix):
    model = jaxrb.load(FOURTH / f"programme.{suffix}")
    assert model.rules.given == {"cooldown": 2, "max_pulls": 3, "switching_cost": 0.25}
    assert set(model.turnover.leaving[0]) == {0.05} and model.turnover.entering[0][0] == 1
    aim, groups, floors = model.fairness
    assert (aim, groups.labels, floors) == ("nash", ["a", "b", "b"], (("b", 1.5),))
    assert model.budget == ("total", "at-most")


def test_a_memory_with_each_arms_pulls_and_an_account():
    model = jaxrb.load(FOURTH / "programme.json")
    controller = jaxrb.Controller.load(FOURTH / "programme-memory.npz", model, "random")
    assert controller.spent == [3, 1]
    controller.act(range(40), [1] * 40, [0, 1] * 20)
    assert [row["id"] for row in jaxrb.explain(controller) if "cooldown" in row["why"]] == [21, 34]
