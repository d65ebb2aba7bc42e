"""What the plain words claim, against simulations."""

import numpy as np
import pytest

import jaxrb
from jaxrb.reporting import tables, words
from jaxrb.reporting.findings import result_by_type
from tests.instances import THREE, command
from tests.interface.test_simulating import LOST

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
MACHINES = jaxrb.example("maintenance", states=6, wear=0.5, failure=0, repair_cost=0, alpha=0.25)


def test_the_headline_says_that_budgets_change_only_if_they_do():
    fleet = jaxrb.example("outreach")
    tighter = fleet.replace(budgets=fleet.budgets / 2)
    assert "change by phase" in words.headline(jaxrb.Phased([fleet, tighter]))
    assert words.headline(jaxrb.Phased([fleet, fleet])).endswith("per arm and step, 2 phases")


def said(bandit):
    labels = bandit.states or "012345"
    return " ".join(text for _, text in words.findings(jaxrb.analyze(bandit), labels))


def reward(bandit, arms, policy="lp-index"):
    return jaxrb.simulate(bandit, policy, arms, 4000, burn_in=200, reduce_variance=True).reward[0]


def test_a_slack_budget_helps_few_arms_and_not_many():
    assert "With few arms it may still run short" in said(MACHINES)
    more = MACHINES.replace(alpha=0.6)
    assert jaxrb.solve_lp(more).value == pytest.approx(jaxrb.solve_lp(MACHINES).value)
    assert reward(more, 4) > reward(MACHINES, 4) + 0.003
    assert reward(more, 10**4) == pytest.approx(reward(MACHINES, 10**4), abs=1e-5)


def test_one_more_pull_is_worth_the_price_to_many_arms():
    tight, arms = MACHINES.replace(alpha=0.05), 10**5
    price = jaxrb.solve_lp(tight).price
    assert f"one more pull each step is worth {price:.4g}" in said(tight)
    gained = (reward(tight.replace(alpha=0.051), arms) - reward(tight, arms)) * arms
    assert gained / 100 == pytest.approx(price, rel=0.02)


def test_the_gap_is_within_its_constant_and_an_unstable_index_policy_falls_short():
    found = jaxrb.analyze(THREE)
    assert "at most C / sqrt(N)" in said(THREE)
    assert "locally unstable" in said(THREE)
    assert (
        0
        < found.upper_bound - reward(THREE, 10**4, "set-expansion")
        < found.gap_constant_set_expansion / 100
    )
    assert reward(THREE, 10**4) < 0.95 * found.upper_bound


def test_an_arm_forgets_its_start_in_the_time_stated():
    found = jaxrb.analyze(MACHINES)
    steps = int(found.mixing_time)
    assert f"within about {steps} steps" in said(MACHINES)
    free = MACHINES.replace(alpha=0.99)  # every arm can follow the single-armed policy
    counts = jaxrb.simulate(free, "id", 4096, steps + 1, 1, initial=5, trace="counts").trace[
        "counts"
    ]
    assert np.abs(counts[0, 0, -1] / 4096 - found.stationary).sum() / 2 < 0.28


def test_the_coin_toss_is_never_advice():
    found = jaxrb.analyze(MACHINES)
    assert found.policy[-1] == 0.5
    assert [row[2] for row in tables.state_table(MACHINES.states, found).rows][2:] == ["pull"] * 4
    assert "toss a coin" in said(MACHINES)
    results = jaxrb.compare(MACHINES, ["id", "lp-index"], 10, 4000)
    assert words.recommendation(MACHINES, found, results)[0] == "lp-index"
    assert results.difference("id", "lp-index").ahead == "lp-index"
    with pytest.warns(jaxrb.JaxrbWarning, match="tosses a coin for arms in the state 'broken'"):
        jaxrb.Controller(MACHINES, "id").act("abcd", ["new", "new", "new", "broken"])


def test_nothing_is_recommended_where_every_arm_is_lost(tmp_path):
    jaxrb.save(LOST, tmp_path / "lost.csv")
    flags = [
        "--policies",
        "lp-index,priority:gone>in",
        "--arms",
        100,
        "--steps",
        1000,
        "--burn-in",
        500,
    ]
    report = command(
        "report", tmp_path / "lost.csv", *flags, "--out", tmp_path / "r.html", "--json"
    ).json
    assert report["recommended"] == "none"
    assert "'gone'" in report["reason"]
    assert {
        row["reward"]
        for row in command("compare", tmp_path / "lost.csv", *flags, "--json").json["rows"]
    } == {1}
    shown = command("analyze", tmp_path / "lost.csv").out
    assert shown.index("'gone'") < shown.index("share of arms")


def test_verdicts_tell_twins_from_rivals():
    comparison = jaxrb.compare(THREE, ["lp-index", "whittle", "random"], 50, 1000)
    assert np.array_equal(comparison["lp-index"].batch_means, comparison["whittle"].batch_means)
    twins, lead = words.verdicts(THREE, comparison)
    assert "whittle earned just what lp-index did" in twins
    assert "lp-index is ahead of random" in lead


def test_a_ruinous_policy_does_not_round_the_others_away():
    row = {"arms": 10, "ratio": None, "gap": None, "status": "ok"}
    sheet = tables.result_table(
        [row | {"reward": -4.139, "reward_ci95": 0.003}, row | {"reward": -3e8, "reward_ci95": 7e6}]
    )
    assert sheet.rows[0][1] == "-4.139 ± 0.003"


def test_many_types_are_shown_in_tenths_that_add_up():
    result = jaxrb.simulate(jaxrb.example("cohort", arms=70), "whittle", 70, 50, 2)
    arms, reward, spent = np.array([row[1:] for row in result_by_type(result).rows], float).T
    assert arms.tolist() == [7] * 10 and (np.diff(spent) <= 0).all()
    assert (reward.mean(), spent.mean()) == pytest.approx((result.reward[0], 0.2), abs=1e-3)
