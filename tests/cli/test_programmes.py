"""A programme's rules and aims on the command line, from its log to its list."""

import numpy as np
import pytest

import jaxrb
from tests import programmes
from tests.instances import command

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def eager():
    model = jaxrb.Bandit([[[1], [1]]], [[0, 1]], 0.9, "at-most", states=["in"], discount=0.5)
    jaxrb.save(model, "model.json")


def pulled(text, *flags):
    with open("today.csv", "w") as file:
        file.write(text)
    finished = command(
        "act", "model.json", "today.csv", "--pulls", 4, "--dry-run", "--json", *flags
    )
    assert finished.status == 0, finished.err
    return "".join(sorted(finished.json["pull"]))


def test_counters_start_from_a_column_of_dates_and_one_of_counts():
    eager()
    text = "id,state,Last call,pulls so far\na,in,2026-03-02,1\nb,in,2026-02-16,1\n"
    text += "c,in,never,\nd,in,2026-01-05,3\n"
    flags = ("--cooldown", 2, "--max-pulls", 3, "--period", "week")
    assert pulled(text, *flags, "--today", "2026-03-09") == "bc"
    assert pulled(text, *flags, "--today", "2026-03-23") == "abc"
    mixed = command("act", "model.json", "today.csv", "--dry-run", *flags, "--today", 12)
    assert mixed.status == 2 and "both be dates" in mixed.err


@pytest.mark.parametrize("has_a_row_for_today", [False, True])
def test_counters_start_from_a_history(has_a_row_for_today):
    eager()
    pasts = {"a": "0001", "b": "0010", "c": "0100", "d": "1100"}
    rows = [
        f"{name},{week},in,{('rest', 'pull')[int(x)]}"
        for name in pasts
        for week, x in enumerate(pasts[name])
    ]
    rows += [f"{name},4,in," for name in pasts if has_a_row_for_today]
    text = "\n".join(["id,week,state,action", *rows])
    assert pulled(text, "--cooldown", 2, "--max-pulls", 2) == "c"


def test_a_fit_keeps_its_turnover_and_features_for_the_report():
    command("examples", "members")
    flags = ("--turnover", "--features", "region", "--pulls", 30, "--cooldown", 1, "--draws", 0)
    assert command("fit", "members.csv", *flags, "--out", "model.csv").status == 0
    model = jaxrb.load("model.csv")
    leaving = dict(zip(model.states, model.turnover.leaving[0], strict=True))
    assert [leaving["adherent"], leaving["dropped out"]] == pytest.approx(
        [0.005, 0.1], rel=0.2, abs=0.003
    )
    report = command(
        "report", "model.csv", "--arms", model.num_types, "--policies", "lp-index", "--steps", 100
    )
    said = " ".join(report.out.split())
    assert "A cooldown of 1 week costs" in said and "By region, 'south' has" in said
    fair = jaxrb.with_fairness(model, "maximin", "Region")
    assert set(fair.fairness.groups.levels) == {"north", "south"}


def test_a_sweep_takes_rules_floors_and_a_grid_of_cooldowns():
    flags = ("--grid", "cooldown=0,3", "--floors", "steady=25%", "--switching-cost", 0.01)
    runs = ("--policies", "random", "--arms", 100, "--steps", 40)
    assert command("sweep", "outreach", *flags, *runs, "--out", "sweep").status == 0
    floored = jaxrb.with_floors(jaxrb.example("outreach"), {"steady": 0.25})
    right = [
        jaxrb.solve_lp(jaxrb.with_rules(floored, cooldown=k, switching_cost=0.01)).value
        for k in (0, 3)
    ]
    np.testing.assert_allclose(jaxrb.load_sweep("sweep")["random"].upper_bound, right)
    other = command("sweep", "outreach", *flags[:-1], 0.02, *runs, "--out", "sweep")
    assert other.status == 2


def test_a_total_may_be_more_pulls_than_there_are_arms():
    jaxrb.save(programmes.fleet(), "fleet.json")
    flags = ["--horizon", 6, "--budget", "total", "--pulls", 18, "--arms", 9, "--replications", 2]
    found = command("compare", "fleet.json", *flags, "--policies", "random", "--json").json
    model = programmes.fleet(budgets=[2], budget="total", horizon=6)
    assert found["upper_bound"] == pytest.approx(jaxrb.solve_lp(model).value)


def test_a_report_on_a_cap_needs_an_end():
    refused = command("report", "adherence", "--max-pulls", 2)
    assert refused.status == 2 and "--discount" in refused.err
