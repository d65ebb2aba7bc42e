"""A report on a sample of very many members agrees with all of them, and says what it did."""

import numpy as np
import pytest

import jaxrb
from jaxrb.control import many_members
from jaxrb.model.members import representatives, sampling_error
from jaxrb.solvers import lp
from jaxrb.solvers.totals import price_search
from tests import programmes
from tests.instances import command


def test_the_error_of_a_sample_covers_the_whole_fleets_bound():
    covered = []
    relative_errors = []
    for seed in range(12):
        fleet = programmes.fleet(seed, types=1500)
        sample = representatives(fleet, 100)
        solution = jaxrb.solve_lp(sample)
        by_type = (solution.occupancy * sample.rewards).sum((1, 2))
        error = sampling_error(sample.weights, by_type)
        of_a_simple_sample = 1.96 * by_type.std(ddof=1) / 10
        relative_errors.append(error / of_a_simple_sample)
        covered.append(abs(solution.value - jaxrb.solve_lp(fleet).value) < error)
    assert sum(covered) >= 10
    assert np.mean(relative_errors) < 1


def test_a_small_group_with_a_floor_keeps_its_share():
    groups = ["few"] * 3 + ["many"] * 297
    fleet = jaxrb.with_floors(programmes.fleet(types=300), {"few": 0.02}, groups)
    sample = representatives(fleet, 20)
    is_few = sample.costs[..., 1].any((1, 2))
    assert sample.weights[is_few].sum() == pytest.approx(0.01)
    assert jaxrb.solve_lp(sample).status == "ok"


@pytest.fixture
def too_large(tmp_path, monkeypatch):
    """Return the words of a report on a fleet whose LP is past a lowered limit."""
    monkeypatch.setattr(price_search, "MAX_CELLS", 3000)
    model = jaxrb.with_rules(programmes.fleet(types=200, horizon=5), cooldown=1)
    jaxrb.save(model, tmp_path / "members.npz")
    return ["report", tmp_path / "members.npz", "--out", tmp_path / "r.html", "--json"]


@pytest.mark.slow
def test_a_report_on_too_many_members_uses_a_sample(too_large, monkeypatch):
    for name, value in {"_MOST_SAMPLED": 40, "_MOST_CELLS_IN_A_REPORT": 3000}.items():
        monkeypatch.setattr(many_members, name, value)
    solved = []
    solve = lp._solved
    monkeypatch.setattr(lp, "_solved", lambda spec: solved.append(spec) or solve(spec))
    finished = command(*too_large)
    assert finished.json["recommended"] == "lp-index"
    assert "a sample of 40" in " ".join(finished.err.split())
    assert "a sample of 40" in too_large[3].read_text()
    is_the_model = [x.counters and np.allclose(x.budgets.amounts, 0.25) for x in solved]
    assert sum(map(bool, is_the_model)) == 1


@pytest.mark.slow
def test_random_is_not_recommended_for_want_of_a_rival(too_large):
    found = command(*too_large, "--policies", "lp-index", "--replications", 4).json
    assert found["recommended"] == "none"
    assert "too large" in found["reason"]
    assert "nan%" not in too_large[3].read_text()
