import csv
import json

import numpy as np
import pytest

from experiments import __main__ as everything
from experiments import (
    charging,
    choose_alpha,
    concepts,
    coverage,
    decision_focused,
    design_upkeep,
    evidence,
    fleet_gap,
    learned_family,
    learners,
    split_budget,
    two_set_gap,
)
from experiments.bench import patients, suite
from experiments.common import Study

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def test_the_table_of_patients_has_a_ratio_in_every_comparison():
    rows = [row for row in patients.table(0.05, arms=100) if "NumPy" in row or "solve_lp" in row]
    assert len(rows) == 3 and not any("nan" in row for row in rows)


def test_the_reproduction_runs_in_quick_mode(tmp_path):
    everything.main(Study(tmp_path, quick=True))
    assert (
        "| periodic: the optimum against the LP | 1/2 against 1 | 0.500000 against 1 | agrees |"
        in (tmp_path / "claims.md").read_text(encoding="utf-8")
    )
    assert len(list(tmp_path.glob("*.png"))) == len(list(tmp_path.glob("*.pdf"))) == 9


def findings(script, folder):
    """Run a script in quick mode, and return the figures that it stores beside its plot."""
    name = script.__name__.removeprefix("experiments.")
    script.main(Study(folder, quick=True))
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return json.loads((folder / f"{name}.json").read_text())


def table_of(script, folder):
    """Run a script in quick mode, and return the cells of its table by the name of each row."""
    script.main(Study(folder, quick=True))
    (path,) = folder.glob("*.md")
    rows = [line.strip("| ").split(" | ") for line in path.read_text().splitlines()[2:]]
    return {name: cells for name, *cells in rows}


def test_a_small_crew_is_enlarged_towards_the_best_in_simulation(tmp_path):
    found = findings(choose_alpha, tmp_path)
    best = found["alphas"][np.argmax(found["simulated"])]
    assert (np.diff(found["path"]) > 0).all() and found["path"][-1] < best < found["alphas"][-1]
    assert (np.array(found["simulated"]) < np.array(found["bound"]) + 0.01).all()


def test_planning_for_an_average_hour_costs_much_of_a_depots_reward(tmp_path):
    found = findings(charging, tmp_path)
    assert max(found["blind"]) < 0.85 < 0.95 < min(found["lp-index"])


def test_a_budget_is_moved_towards_the_better_split(tmp_path):
    found = findings(split_budget, tmp_path)
    assert (np.diff(found["path"]) > 0).all()
    assert found["reward"][0] < found["reward"][1]


def test_climbing_the_real_rewards_gradient_improves_a_design(tmp_path):
    found = findings(design_upkeep, tmp_path)
    assert (
        found["gradient of the reward"]["reward"][-1]
        > found["search with no gradient"]["reward"][-1] + 0.05
    )


def test_planning_ahead_beats_the_index_on_unstable_instances(tmp_path):
    ratios = {name: np.mean(x) for name, x in findings(learned_family, tmp_path)["ratio"].items()}
    assert ratios["lp-index"] < ratios["lp-update-10"] < 1.01
    assert ratios["learned"] > 0.9


def test_a_learner_has_less_regret_than_random_pulls(tmp_path):
    regrets = findings(learners, tmp_path)["restart"]
    assert regrets["plug-in"][0] < 0.75 * regrets["random"][0]


def test_the_picture_of_concepts_shows_a_solution_that_spends_its_budget(tmp_path):
    occupancy = np.array(findings(concepts, tmp_path)["occupancy"])
    assert occupancy.sum(0) == pytest.approx([0.6, 0.4])


def test_a_trained_predictor_wins_a_part_of_the_possible_gain(tmp_path):
    shares = np.array(findings(decision_focused, tmp_path)["shares"])[..., :2]
    assert (shares < 1).all() and shares.mean() > 0


def test_a_small_fleet_falls_short_of_its_bound_by_more_than_the_noise(tmp_path):
    found = findings(fleet_gap, tmp_path)["id"]
    assert found["ci95"][0] < found["gap"][0] < 1 / np.sqrt(found["arms"][0])


def test_the_gap_of_two_set_is_far_below_the_square_root_law(tmp_path):
    (found,) = findings(two_set_gap, tmp_path).values()
    assert abs(found["two-set"]["gap"][0]) < 0.1 / np.sqrt(found["two-set"]["arms"][0])


def test_logs_without_an_effect_show_none(tmp_path):
    assert table_of(evidence, tmp_path) == {"No effect, 3 states": ["100%", "0%"]}


def test_the_study_of_coverage_sees_a_rare_failure_covered_and_warned_of(tmp_path):
    covers, warns, misses = table_of(coverage, tmp_path)["A rare failure"]
    assert (covers, misses) == ("100.0%", "0.0%") and warns != "0.0%"


def test_the_benchmark_times_the_policy_and_each_yardstick_in_the_same_cell(tmp_path):
    suite.main(Study(tmp_path, quick=True))
    with (tmp_path / "bench.csv").open() as stream:
        rows = list(csv.DictReader(stream))
    assert {"lp-index", "numba on counts", "batched NumPy"} <= {row["what"] for row in rows}
    assert {(row["S"], row["runs"], row["N"]) for row in rows} == {("3", "8", "100")}
    assert all(0 < float(row["us"]) < np.inf for row in rows)
