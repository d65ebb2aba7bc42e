"""Logs that need a flag: the warning names it, and the flag gives the right model."""

import datetime

import numpy as np
import pandas as pd
import pytest

import jaxrb
from jaxrb.model.notes import predicted
from tests.fitting.logs import SETTINGS, TRUTH, counted, dated, simulated
from tests.fitting.programmes import fitted, in_order, visited, with_turnover
from tests.instances import command

pytestmark = pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")

FLAGS = (
    "--turnover",
    "--codes",
    "--action-continues",
    "--carry-forward",
    "--event",
    "--since",
    "--skip-dates",
    "--counts-back",
    "give back",
)


def named(warnings):
    return [flag for flag in FLAGS if flag in warnings]


@pytest.mark.parametrize("seed", range(12))
def test_an_ordinary_log_draws_none_of_these_warnings(seed):
    rng = np.random.default_rng(seed)
    arms, weeks = rng.choice([8, 60, 1500]), rng.choice([6, 30, 80])
    well = np.sort(np.sort(rng.uniform(0.05, 0.95, (arms if seed % 2 else 1, 2, 2)), 1), 2)
    log = simulated(arms, weeks, np.stack([1 - well, well], -1), seed)
    log = log.assign(note=rng.choice(["", "x"], len(log)), smoker=log.id.str.len() % 2)
    log = log[rng.random(len(log)) > rng.choice([0, 0.03, 0.3])]
    _, warnings = fitted(log, **SETTINGS, bridge_gaps=seed % 3 == 0)
    assert not named(warnings)


def test_a_log_with_turnover_is_said_to_need_it_and_to_contradict_its_model():
    found, warnings = fitted(with_turnover(), **SETTINGS)
    assert named(warnings) == ["--turnover", "give back"]
    assert "--leavers" not in warnings
    assert found.mean_rewards.logged > found.mean_rewards.modelled + 0.05
    with pytest.warns(jaxrb.JaxrbWarning, match="does not give back its log"):
        jaxrb.Controller(found.model, "random")


def test_with_turnover_a_leaver_becomes_a_newcomer():
    log = with_turnover()
    found, warnings = fitted(log, **SETTINGS, turnover=True, prior=0)
    joined = log.groupby("id").first().query("week > 0").state.value_counts(normalize=True)
    rows = log.assign(after=log.groupby("id").state.shift(-1)).query("week < 39")
    well = (rows.after == "well") + rows.after.isna() * joined["well"]
    wanted = well.groupby([rows.state, rows.action]).mean().unstack()[["wait", "call"]]
    np.testing.assert_allclose(found.model.transitions[..., 1], wanted)
    assert found.mean_rewards.modelled == pytest.approx((log.state == "well").mean(), abs=0.005)
    assert (named(warnings), found.arms, found.ids) == ([], 400, log.id.nunique())


def test_turnover_between_uneven_visits():
    found, _ = fitted(with_turnover(3000, visits=0.6), **SETTINGS, turnover=True, bridge_gaps=True)
    leaving, staying = np.array([[0.25], [0.02]]), np.array([[0.12, 0.55], [0.8, 0.9]])
    np.testing.assert_allclose(
        found.model.transitions[..., 1], 0.9 * leaving + (1 - leaving) * staying, atol=0.03
    )
    assert found.mean_rewards.agree


def test_with_turnover_a_newcomer_follows_a_death():
    first, second = (
        visited(300, waits=[1]),
        visited(300, 14, [1], seed=1).query("state != 'ill' or week > 0"),
    )
    log = pd.concat([first, second.assign(id=second.id + 300, week=second.week + 10)])
    found, _ = fitted(log, alpha=0.2, rewards={"well": 1, "ill": 0, "died": -5}, turnover=True)
    assert found.final_states == ()
    assert in_order(found.model)[2, :, 2].tolist() == [0, 0]
    assert jaxrb.solve_lp(found.model).value > 0


def scores_with_a_code(code, seed=0):
    log = visited(300, waits=[1], seed=seed)
    noise = np.random.default_rng(seed).uniform(0, 39.9, len(log)).round(1)
    scores = noise + np.where(log.state == "well", 50, 10)
    return log, log.assign(state=np.where(log.state == "died", code, scores.astype(object)))


@pytest.mark.parametrize("code", [999, 99, -1, -9, 0, 888, "D"])
def test_a_code_among_the_scores(code, tmp_path):
    plain, coded = scores_with_a_code(code)
    rewards = {"under 50": 0.5, "50 and over": 1}
    settings = {"alpha": 0.2, "bins": [50], "discount": 0.9, "prior": 0}
    if code != "D":
        assert f"--codes {code}=" in fitted(coded, **settings, rewards=rewards)[1]
    found, warnings = fitted(coded, **settings, rewards=rewards | {"died": 0}, codes={code: "died"})
    wanted = jaxrb.fit(plain, alpha=0.2, prior=0, rewards={"ill": 0.5, "well": 1, "died": 0})
    np.testing.assert_allclose(
        found.model.transitions, in_order(wanted.model, ["ill", "well", "died"])
    )
    assert not named(warnings)
    found.save(tmp_path / "model.csv")
    (tmp_path / "today.csv").write_text(f"id,state\na,{code}\nb,20.5\n")
    rows = command(
        "act", tmp_path / "model.csv", tmp_path / "today.csv", "--pulls", 1, "--dry-run", "--json"
    ).json["arms"]
    assert [row["state"] for row in rows] == ["died", "under 50"]


@pytest.mark.parametrize("draw", ["lognormal", "normal", "poisson", "exponential"])
def test_a_long_tail_or_a_ceiling_is_no_code(draw):
    log, rng = simulated(300, 10), np.random.default_rng(0)
    scores = (30 * getattr(rng, draw)(size=len(log))).round()
    for state in (scores, np.clip(scores, -40, 99)):
        assert "--codes" not in fitted(log.assign(state=state, reward=0.5), alpha=0.2, bins=2)[1]


@pytest.mark.parametrize("is_dated", [False, True])
def test_a_log_of_changes_is_carried_forward(is_dated):
    log = simulated(200, 30, calls=0.1)
    before = log.groupby("id")[["state", "action"]].shift()
    changes = log[(log[["state", "action"]] != before).any(axis=1)].sample(frac=1, random_state=0)
    changes = dated(changes) if is_dated else changes
    assert named(fitted(changes, **SETTINGS)[1])[0] == "--carry-forward"
    found, warnings = fitted(changes, **SETTINGS, carry_forward=True)
    assert found.counts.tolist() == counted(log).tolist()
    assert (found.rows["rows"], named(warnings)) == (len(changes), [])


@pytest.mark.parametrize("marks", [(0, 1), ("no", "yes"), ("", "x"), (False, True)])
@pytest.mark.parametrize("on_every_row", [False, True])
def test_an_event_in_a_column_of_its_own(marks, on_every_row):
    log = visited(400, waits=[1])
    dies = log.groupby("id").state.shift(-1) == "died"
    is_marked = dies.groupby(log.id).transform("any") if on_every_row else dies
    marked = log.assign(Died=np.where(is_marked, marks[1], marks[0]))[
        (log.state != "died") & (log.week < 23)
    ]
    _, warnings = fitted(marked, **SETTINGS)
    assert "--event 'Died'" in warnings
    assert "--leavers" not in warnings
    found, _ = fitted(
        marked, alpha=0.2, rewards={"ill": 0, "well": 1, "died": 0}, event="Died", prior=0
    )
    risk = (
        dies[marked.index].groupby([marked.state, marked.action]).mean().unstack()[["wait", "call"]]
    )
    np.testing.assert_allclose(found.model.transitions[:2, :, 2], risk, atol=1e-6)
    assert found.final_states == ("Died",)


def test_an_arm_that_goes_on_after_its_event_is_refused():
    log = simulated(5, 4).assign(died=[0, 1, 0, 0] + [0] * 16)
    with pytest.raises(jaxrb.InputError, match="line 4: an arm goes on"):
        jaxrb.fit(log, alpha=0.2, rewards={"ill": 0, "well": 1, "died": 0}, event="died")


def changing_at(week, later):
    first, second = simulated(400, week + 1), simulated(400, 30 - week, later, seed=1)
    return pd.concat([first[first.week < week], second.assign(week=second.week + week)])


def test_calls_that_stop_working():
    log = changing_at(20, TRUTH[:, [0, 0]])
    assert "pulls do clearly less good" in (warnings := fitted(dated(log), **SETTINGS)[1])
    assert "--since '2026-05-25'" in warnings or "--since '2026-05-18'" in warnings
    wanted = counted(log[log.week >= 20].sort_values(["id", "week"])).tolist()
    assert jaxrb.fit(log, **SETTINGS, since=20).counts.tolist() == wanted
    for since in ("2026-05-25", "20 May 2026", datetime.date(2026, 5, 19)):
        assert jaxrb.fit(dated(log), **SETTINGS, since=since).counts.tolist() == wanted
    with pytest.raises(jaxrb.InputError, match="not a time like those of the log"):
        jaxrb.fit(dated(log), **SETTINGS, since=20)
    with pytest.raises(jaxrb.InputError, match="no move is left"):
        jaxrb.fit(log, **SETTINGS, since=40)


@pytest.mark.parametrize("bridge_gaps", [False, True])
def test_skipped_periods_give_no_move(bridge_gaps):
    log = simulated(300, 30)
    broken = log.assign(state=log.state.where(~log.week.isin([12, 20, 21]), "ill"))
    assert "--skip-dates" in fitted(broken, **SETTINGS)[1]
    parts = (log[log.week.between(*ends)] for ends in ((0, 11), (13, 19), (22, 29)))
    wanted = sum(map(counted, parts)).tolist()
    for one, skipped in (
        (broken, [12, "20..21"]),
        (dated(broken), "2026-04-01,2026-05-25 to 2026-06-07"),
    ):
        found, warnings = fitted(one, **SETTINGS, skip_dates=skipped, bridge_gaps=bridge_gaps)
        assert (found.counts.tolist(), named(warnings)) == (wanted, [])


def test_a_pulls_cost_is_not_charged_to_resting():
    log = visited(500, deaths="unlogged").assign(action="call")
    log = log.assign(revenue=np.where(log.state == "well", 10, 4), cost=3)
    model = jaxrb.fit(log, alpha=0.2, period=1, seen_on_pull=True).model
    assert model.rewards.tolist() == [[4, 1], [10, 7]]
    net = log.assign(reward=log.revenue - log.cost).drop(columns=["revenue", "cost"])
    assert "a column 'cost' for the pull" in fitted(net, alpha=0.2, period=1, seen_on_pull=True)[1]


def wide(log, title):
    table = log.pivot(index="id", columns="week", values="state")
    return table.rename(columns=title).reset_index()


def test_a_stem_does_not_take_a_longer_one():
    log = simulated(40, 5, calls=0)
    table = wide(log, "late_{}".format).assign(**{f"late_fee{week}": 5 for week in range(5)})
    found, warnings = fitted(table, columns={"state": "late"}, rewards=SETTINGS["rewards"])
    assert found.counts.tolist() == counted(log).tolist()
    assert "Ignored the columns 'late_fee0'" in warnings
    assert jaxrb.fit(table, columns={"state": "late", "cost": "late_fee"}).model.rewards.max() == -5


def test_periods_that_count_back(tmp_path):
    log = simulated(40, 5, calls=0)
    table = wide(log, lambda week: f"state lag {4 - week}")
    assert "--counts-back" in fitted(table, **SETTINGS)[1]
    found = jaxrb.fit(table, **SETTINGS, counts_back=True)
    assert found.counts.tolist() == counted(log).tolist()
    found.save(tmp_path / "model.json")
    table.to_csv(tmp_path / "log.csv", index=False)
    rows = command(
        "act", tmp_path / "model.json", tmp_path / "log.csv", "--dry-run", "--json"
    ).json["arms"]
    assert {row["id"]: row["state"] for row in rows} == dict(
        log[log.week == 4][["id", "state"]].values
    )
    with pytest.raises(jaxrb.InputError, match="these are dates"):
        jaxrb.fit(dated(log), **SETTINGS, counts_back=True)


def test_titles_that_differ_only_in_their_brackets():
    log, other = simulated(), simulated(seed=1)
    both = log.rename(columns={"state": "Grade (piers)"}).assign(**{"Grade (deck)": other.state})
    both = both.assign(**{"Site (old)": "x", "Site (new)": log.id.str.len()})
    found = jaxrb.fit(both, **SETTINGS, columns={"state": "grade [piers]"}, by="Site (new)")
    assert (found.counts.sum(0).tolist(), found.model.types) == (counted(log).tolist(), ("2", "3"))
    with pytest.raises(jaxrb.InputError, match="more than one column"):
        jaxrb.fit(both, **SETTINGS, columns={"state": "Grade"})
    with pytest.raises(jaxrb.InputError, match="no column"):
        jaxrb.fit(both, **SETTINGS, columns={"state": "Grade (road)"})


def test_a_rare_move_is_regressed_to_its_own_rate():
    rng, arms = np.random.default_rng(0), 40_000
    risk = rng.random(arms) < 0.1
    fails = rng.random(arms) < np.where(risk, 0.012, 0.002)
    log = {"id": np.repeat(range(arms), 2), "week": [0, 1] * arms, "risk": np.repeat(risk * 1, 2)}
    log["state"] = np.c_[np.zeros(arms, int), fails].ravel()
    regression = jaxrb.fit(log, rewards={"0": 1, "1": 0}, features="risk").model._notes.regression
    design = np.c_[1, regression.features[0].encoded([1])]
    chance = predicted(regression.coefficients, design)[0, 0, 0, 1]
    assert chance == pytest.approx(fails[risk].mean(), rel=0.05)


def test_with_turnover_a_group_counts_by_its_places_and_those_who_left_are_not_called(tmp_path):
    steady, fleeting = (
        with_turnover(300, leaving=(0.01, 0.01), visits=0.7),
        with_turnover(100, visits=0.7),
    )
    log = pd.concat(
        [steady.assign(site="steady"), fleeting.assign(site="fleeting", id=-1 - fleeting.id)]
    )
    found = jaxrb.fit(log, **SETTINGS, by="site", turnover=True, bridge_gaps=True)
    np.testing.assert_allclose(found.model.weights, [0.25, 0.75], atol=0.03)
    found.save(tmp_path / "model.json")
    log.to_csv(tmp_path / "log.csv", index=False)
    pulled = command(
        "act", tmp_path / "model.json", tmp_path / "log.csv", "--dry-run", "--json"
    ).json["pull"]
    assert log.groupby("id").week.max()[list(map(int, pulled))].min() > 30
