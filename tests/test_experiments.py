import pytest

from experiments import __main__ as everything
from experiments import (
    choose_alpha,
    concepts,
    coverage,
    decision_focused,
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


@pytest.mark.parametrize(
    ("script", "output"),
    [
        (choose_alpha, "choose_alpha.png"),
        (learned_family, "learned_family.png"),
        (learners, "learners.png"),
        (evidence, "evidence.md"),
        (suite, "bench.csv"),
        (concepts, "concepts.png"),
        (decision_focused, "decision_focused.png"),
        (split_budget, "split_budget.png"),
        (coverage, "coverage.md"),
        (fleet_gap, "fleet_gap.png"),
        (two_set_gap, "two_set_gap.png"),
    ],
)
def test_the_other_scripts_run_in_quick_mode(script, output, tmp_path):
    script.main(Study(tmp_path, quick=True))
    assert (tmp_path / output).stat().st_size > 0
