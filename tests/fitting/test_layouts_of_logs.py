"""Every layout of a log gives the same moves."""

import numpy as np
import pandas as pd
import pytest

import jaxrb
from tests.fitting.logs import SETTINGS, counted, dated, simulated
from tests.instances import command

pytestmark = pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
LOG = simulated()
ANY_DAY = np.random.default_rng(0).integers(7, size=len(LOG))


def wide(title):
    table = LOG.pivot(index="id", columns="week", values=["state", "action"])
    return table.set_axis([title(*pair) for pair in table.columns], axis=1).reset_index()


def pulls(log):
    return log[log.action == "call"].drop(columns=["state", "action"])


LAYOUTS = {
    "any day of the week": (dated(LOG, ANY_DAY).sample(frac=1, random_state=0), {"period": "week"}),
    "two visits in a week": (
        pd.concat([dated(LOG, 3).assign(state="ill"), dated(LOG.assign(action="wait"))]),
        {"period": "week"},
    ),
    "wide": (wide(lambda role, week: f"{role}_{week}"), {}),
    "wide by month": (wide(lambda role, week: f"2026-{week + 1:02} ({role})"), {}),
    "wide with own names": (
        wide(lambda role, week: f"{role[:2]}{week}"),
        {"columns": {"state": "st", "action": "ac"}},
    ),
    "bare periods and a second table": (
        wide(lambda role, week: f"{role == 'state' or 'x'} {week}")
        .filter(regex="id|True")
        .rename(columns=lambda title: title.replace("True", "week")),
        {"actions": pulls(LOG)},
    ),
    "pulls on any day": (
        dated(LOG).drop(columns="action"),
        {"actions": pulls(dated(LOG, ANY_DAY))},
    ),
    "the state after": (
        LOG.assign(action=LOG.groupby("id").action.shift().fillna("wait")),
        {"state_after": True},
    ),
    "no dates": (LOG.sort_values("week", kind="stable").drop(columns="week"), {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_layout_gives_the_plain_logs_moves(name, tmp_path):
    table, options = LAYOUTS[name]
    table.to_csv(
        tmp_path / "log.csv", index=False, sep=";", encoding="utf-8-sig", lineterminator="\r\n"
    )
    np.testing.assert_array_equal(
        jaxrb.fit(tmp_path / "log.csv", **SETTINGS, **options).counts, counted(LOG)
    )


@pytest.mark.parametrize(
    ("log", "flag"),
    [
        (dated(LOG, ANY_DAY), "--period week keeps"),
        (LOG.iloc[np.arange(240) % 3 > 0], "--bridge-gaps"),
    ],
)
def test_lost_moves_name_the_flag_that_keeps_them(log, flag):
    with pytest.warns(jaxrb.JaxrbWarning, match=flag):
        jaxrb.fit(log, **SETTINGS)


def test_dates_under_an_unknown_title_are_not_passed_over_for_the_order_of_the_rows():
    with pytest.raises(jaxrb.InputError, match="date=When"):
        jaxrb.fit(dated(LOG).rename(columns={"date": "When"}), **SETTINGS)


def test_a_pull_outside_the_log_is_named():
    strays = pd.DataFrame({"id": ["p0", "p0", "nobody"], "week": [1, 99, 1]})
    with pytest.warns(jaxrb.JaxrbWarning, match=r"Left out 2 of the pulls.*lines 3, 4"):
        assert (
            jaxrb.fit(LOG.drop(columns="action"), actions=strays, **SETTINGS).counts[:, 1].sum()
            == 1
        )


def test_without_actions_the_arms_are_left_alone():
    found = jaxrb.fit(LOG.drop(columns="action"), rewards=SETTINGS["rewards"])
    np.testing.assert_array_equal(found.counts[:, 0], counted(LOG).sum(1))
    assert found.gain is None and "cannot show whether pulls help" in repr(found)


def test_revenue_less_cost_and_costs_against_the_budget():
    is_call, is_well = LOG.action == "call", LOG.state == "well"
    log = LOG.assign(revenue=np.where(is_well, 40, np.nan), cost=2 * is_call)
    model = jaxrb.fit(log, pulls=45, blank_reward=0, action_costs={"Call": 3}).model
    assert model.rewards.tolist() == [[[0, -2], [40, 38]]]
    assert (model.costs[0, 0, :, 0].tolist(), model.budgets.tolist()) == ([0, 3], [1.5])


def test_bins_stay_with_the_model_so_that_act_takes_raw_scores(tmp_path):
    scores = (
        np.where(LOG.state == "well", 50, 0)
        + np.random.default_rng(0).integers(500, size=len(LOG)) / 10
    )
    log, model, today = (
        LOG.assign(state=scores, reward=1 * (LOG.state == "well")),
        tmp_path / "model.xlsx",
        tmp_path / "today.csv",
    )
    with pytest.warns(jaxrb.JaxrbWarning, match="--bins 4"):
        jaxrb.fit(log[:40], alpha=0.2)
    assert jaxrb.fit(log, alpha=0.2, bins=4).counts.sum((1, 2)) == pytest.approx(52, abs=6)
    found = jaxrb.fit(log, alpha=0.2, bins=[50])
    np.testing.assert_array_equal(found.counts, counted(LOG))
    found.save(model)
    today.write_text("id;state\na;50\nb;49,9\n")
    rows = command(
        "act", model, today, "--pulls", 1, "--policy", "lp-index", "--dry-run", "--json"
    ).json["arms"]
    assert [(row["state"], row["pulled"]) for row in rows] == [
        ("50 and over", False),
        ("under 50", True),
    ]


def test_several_columns_make_one_state(tmp_path):
    log = LOG.assign(Risk=np.where(LOG.week % 2, "high", "low"), reward=0)
    found = jaxrb.fit(log, alpha=0.2, columns={"state": "state + Risk"})
    assert found.model.states == ("ill / high", "ill / low", "well / high", "well / low")
    np.testing.assert_array_equal(found.counts.reshape(2, 2, 2, 2, 2).sum((1, 4)), counted(LOG))
    found.save(tmp_path / "model.csv")
    (today := tmp_path / "today.csv").write_text("id,risk,state\na,LOW,well\nb,high,ill\n")
    rows = command(
        "act", tmp_path / "model.csv", today, "--policy", "random", "--dry-run", "--json"
    ).json["arms"]
    assert [row["state"] for row in rows] == ["well / low", "ill / high"]


def test_todays_file_may_be_the_history_and_may_excuse_some_arms(tmp_path):
    jaxrb.fit(simulated(200), **SETTINGS).save(model := tmp_path / "model.csv")
    log = (
        dated(LOG).assign(available=np.where(LOG.id == "p3", "no", "")).drop([6, 7])
    )  # p0 has left.
    log.loc[15, "state"] = ""
    log.sample(frac=1, random_state=0).to_csv(today := tmp_path / "today.csv", index=False)
    done = command("act", model, today, "--policy", "lp-index", "--dry-run", "--json")
    rows, last = (
        {row["id"]: row for row in done.json["arms"]},
        log.groupby("id").state.last().drop("p0"),
    )
    assert {name: row["state"] for name, row in rows.items()} == last.to_dict()
    assert (
        "not available" in rows["p3"]["why"] and "blank" in rows["p1"]["why"] and "p0" in done.err
    )
    assert len(done.json["pull"]) == 5 and not {"p1", "p3"} & set(done.json["pull"])


def test_a_column_of_yes_and_no_under_a_title_such_as_called_is_the_action():
    said = LOG.assign(Called=np.where(LOG.action == "call", "yes", "no")).drop(columns="action")
    found = jaxrb.fit(said, alpha=0.2, rewards={"ill": 0, "well": 1})
    np.testing.assert_array_equal(found.counts, jaxrb.fit(LOG, **SETTINGS).counts)


def test_without_actions_a_pull_changes_no_arm_of_a_fleet():
    found = jaxrb.fit(LOG.drop(columns="action"), by="id", rewards={"ill": 0, "well": 1})
    resting, pulled = np.moveaxis(found.model.transitions, 2, 0)
    assert np.ptp(resting, axis=0).max() > 0 and (resting == pulled).all()


def test_a_last_row_of_totals_is_no_arm(tmp_path):
    (today := tmp_path / "today.csv").write_text("id,state\na,0\nb,1\nTotal,1\n")
    done = command(
        "act", "three-state", today, "--pulls", 1, "--policy", "lp-index", "--dry-run", "--json"
    )
    assert [row["id"] for row in done.json["arms"]] == ["a", "b"] and "line 4" in done.err


def test_pulls_may_be_dated_by_serial_numbers_beside_a_history_of_dates():
    pulls = LOG[LOG.action == "call"]
    serial = {"id": pulls.id.tolist(), "date": (46027 + 2 + 7 * pulls.week).tolist()}
    found = jaxrb.fit(dated(LOG).drop(columns="action"), actions=serial, **SETTINGS)
    np.testing.assert_array_equal(found.counts, counted(LOG))
    with pytest.raises(jaxrb.InputError, match="no date in the table of actions"):
        jaxrb.fit(
            dated(LOG).drop(columns="action"),
            actions={"id": ["p0"], "date": ["2001-01-01"]},
            **SETTINGS,
        )
