"""Gaps, features, beliefs, and whether the pulls help."""

import numpy as np
import pytest
from scipy import optimize, special

import jaxrb
from experiments import evidence
from tests.fitting.logs import SETTINGS, TRUTH, dated, simulated
from tests.instances import command

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
NO_EFFECT = TRUTH[:, [0, 0]]


@pytest.mark.parametrize("state_after", [False, True])
def test_moves_across_gaps_give_the_maximum_of_their_likelihood(state_after):
    log = simulated(60, 20)
    log = log[np.random.default_rng(1).random(len(log)) < 0.5]
    after = log.groupby("id").shift(-1).dropna()
    rows = log.loc[after.index]
    acted = (after if state_after else rows).action == "call"
    moves = list(
        zip(
            1 * (rows.state == "well"),
            1 * acted,
            (after.week - rows.week).astype(int),
            1 * (after.state == "well"),
            strict=True,
        )
    )

    def chains(x):
        return np.stack([special.expit(-x), special.expit(x)], -1).reshape(2, 2, 2)

    def loss(x):
        rests = [np.linalg.matrix_power(chains(x)[:, 0], k) for k in range(20)]
        pulls = chains(x).swapaxes(0, 1)
        return -sum(
            np.log((rests[k - 1] @ pulls[a] if state_after else pulls[a] @ rests[k - 1])[s, t])
            for s, a, k, t in moves
        )

    found = jaxrb.fit(log, prior=0, period=1, bridge_gaps=True, state_after=state_after, **SETTINGS)
    np.testing.assert_allclose(
        found.model.transitions, chains(optimize.minimize(loss, [-1, -1, 1, 1]).x), atol=1e-4
    )


@pytest.mark.long
def test_the_posterior_of_arms_seen_only_on_a_pull_has_the_spread_of_the_estimates():
    logs = (simulated(100, 40, seed=seed).query("action == 'call'") for seed in range(12))
    fits = [jaxrb.fit(log, period=1, bridge_gaps=True, **SETTINGS) for log in logs]
    errors = np.array(
        [(x.model.transitions - TRUTH) / x.draw(200).transitions.std(0) for x in fits]
    )
    assert 0.6 < np.sqrt((errors**2).mean()) < 1.5


@pytest.mark.parametrize("name", ["No effect, 3 states", "An effect, 3 states"])
@pytest.mark.long
def test_the_interval_of_the_gain_covers_the_truth(name):
    covers, shows = evidence.outcomes(evidence.CASES[name], 16).T
    assert covers.sum() >= 14 and abs(shows.mean() - name.startswith("An")) <= 0.125


def test_where_calls_do_nothing_every_command_says_so_first_in_the_logs_own_words(tmp_path):
    log, model, page = (tmp_path / name for name in ("log.csv", "model.csv", "report.html"))
    table = dated(simulated(60, 10, NO_EFFECT)).rename(columns={"id": "Patient ID"})
    table.assign(reward=1 * (table.state == "well")).to_csv(log, index=False)
    verdict = "The history does not show that pulls help"
    assert command("fit", log, "--pulls", 6, "--draws", 4, "--out", model).out.startswith(verdict)
    shown = command(
        "report", model, "--arms", 60, "--policies", "lp-index", "--steps", 200, "--out", page
    )
    assert shown.out.startswith(verdict) and "per patient and week" in shown.out
    text = page.read_text("utf-8")
    assert text.index(verdict) < text.index("What to do") and "in 90% of them" in text
    assert command("act", model, log, "--dry-run").err.startswith(f"Warning: {verdict}")


def test_features_predict_each_arm_and_a_newcomer(tmp_path):
    rng = np.random.default_rng(0)
    age, is_north = rng.normal(size=800), rng.random(800) < 0.5

    def well(age, is_north):
        return special.expit(
            np.multiply.outer(age, [[0, 1.5], [0, 0]])
            + np.multiply.outer(is_north, [[0, 0], [1, 1]])
            + [[-1.5, 0], [1, 1]]
        )

    chances = well(age, is_north)
    log = simulated(800, 10, np.stack([1 - chances, chances], -1))
    log = log.assign(
        age=(50 + 10 * age).repeat(10),
        site=np.where(is_north, "north", "south").repeat(10),
        noise=rng.random(800).repeat(10),
    )
    found = jaxrb.fit(log, features="age,site,noise", **SETTINGS)
    order = [found.model.types.index(f"p{arm}") for arm in range(800)]
    assert abs(found.model.transitions[order, ..., 1] - chances).mean() < 0.025
    assert {name: x.low > 0 for name, x in found.features.by_feature.items()} == {
        "age": True,
        "site": True,
        "noise": False,
    }
    assert found.features.gain.low > 0 and found.gain_over_chance.low > 0
    for suffix in ("npz", "mat", "json", "csv"):
        found.save(tmp_path / f"model.{suffix}")
        assert jaxrb.load(tmp_path / f"model.{suffix}")._notes.as_text(
            {}
        ) == found.model._notes.as_text({})
    (today := tmp_path / "today.csv").write_text(
        "id,state,age,site,noise\nyoung,ill,30,north,\nold,ill,70,North,0.5\np1,well,,,\n"
    )
    assert command("act", tmp_path / "model.npz", today, "--pulls", 1, "--dry-run", "--json").json[
        "pull"
    ] == ["old"]


def test_a_channels_whittle_indices_are_those_of_liu_and_zhao():
    """Liu and Zhao (2010) give the average-reward index of a positively correlated channel in closed form."""
    low, high = 0.2, 0.8
    moves = [[1 - low, low], [1 - high, high]]
    model = jaxrb.seen_on_pull(jaxrb.Bandit.from_matrices(moves, moves, [0, 0], [0, 1], 0.25))
    belief, index = model.rewards[:, 1], jaxrb.analyze(model).whittle_index
    np.testing.assert_allclose(
        index[1:20:2], belief[1:20:2] / (1 - high + belief[1:20:2]), atol=1e-5
    )
    now, later, waits = belief[0:20:2], belief[2:22:2], np.arange(1, 11)
    closed = ((now - later) * (waits + 1) + later) / (1 - high + (now - later) * waits + later)
    np.testing.assert_allclose(index[0:20:2], closed, atol=1e-5)


def test_the_stated_error_bounds_what_the_oldest_belief_can_still_move():
    arm = jaxrb.example("adherence")
    with pytest.warns(jaxrb.JaxrbWarning, match="have not settled"):
        model = jaxrb.seen_on_pull(arm, ages=5)
    later = [
        arm.transitions[:, 1] @ np.linalg.matrix_power(arm.transitions[:, 0], k)
        for k in range(4, 300)
    ]
    assert model.belief_error / 2.01 < abs(later - later[0]).sum(-1).max() / 2 <= model.belief_error


def test_act_takes_each_arms_last_known_state_and_its_date(tmp_path):
    log, model, today = (tmp_path / name for name in ("log.csv", "model.json", "today.csv"))
    dated(simulated(200, 30).query("action == 'call'")).to_csv(log, index=False)
    command(
        "fit",
        log,
        "--seen-on-pull",
        "--period",
        "week",
        "--pulls",
        40,
        "--rewards",
        "ill=0,well=1",
        "--draws",
        0,
        "--out",
        model,
    )
    today.write_text("id,state,date\na,well,2026-09-04\nb,ill,2026-08-19\nc,,\n")
    shown = command(
        "act", model, today, "--today", "2026-09-07", "--pulls", 1, "--dry-run", "--json"
    ).json
    assert [row["state"] for row in shown["arms"]][:2] == ["well (1 ago)", "ill (3 ago)"]
    assert "+ ago" in shown["arms"][2]["state"] and shown["pull"] != ["a"]


@pytest.mark.long
def test_floors_by_a_feature_hold_for_newcomers_and_the_report_prices_them(tmp_path):
    log = simulated(200).assign(site=lambda x: np.where(x.id.str.endswith("0"), "Isle", "Town"))
    log.to_csv(history := tmp_path / "log.csv", index=False)
    model, today = tmp_path / "model.json", tmp_path / "today.csv"
    flags = ("--features", "site", "--floors", "isle=50%", "--rewards", "ill=0,well=1")
    assert not command("fit", history, *flags, "--pulls", 20, "--draws", 0, "--out", model).status
    today.write_text("id,state,site\np1,ill,Town\np2,ill,Town\np3,ill,Town\nnew,well,Isle\n")
    listed = command("act", model, today, "--pulls", 2, "--dry-run", "--json").json
    assert len(listed["pull"]) == 2 and "floor for Isle" in listed["arms"][3]["why"]
    page = tmp_path / "report.html"
    shown = command(
        "report",
        model,
        "--arms",
        200,
        "--policies",
        "lp-index",
        "--steps",
        100,
        "--floors",
        "Isle=90%",
        "--out",
        page,
    )
    assert "Those who lose are 'all the others'" in " ".join(shown.out.split())
    assert "What the floors cost" in page.read_text("utf-8")
