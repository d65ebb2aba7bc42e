"""`act` and `report` avoid harm or warn of it, and carry the doubts of a fitted model."""

import pytest

import jaxrb
from tests.fitting.test_endings import REWARDS, cohort
from tests.instances import HARMFUL, command

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("always::jaxrb.JaxrbWarning")]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def act(model, states, *flags):
    with open("today.csv", "w") as today:
        today.write("id,state\n" + "".join(f"{i},{state}\n" for i, state in enumerate(states)))
    return command("act", model, "today.csv", "--json", *flags)


def test_the_default_list_has_all_who_gain_and_a_harmful_one_is_warned_of():
    jaxrb.save(HARMFUL, "model.csv")
    today = "model.csv", ["bad", "shaky", *["fine"] * 18], "--pulls", 4, "--dry-run"
    usual = act(*today)
    assert usual.json["pull"] == ["0", "1"] and "Using lp-index" in usual.err
    assert "harms" not in usual.err
    assert "harms some arms: 'call' in 'fine'" in act(*today, "--budget", "exact").err
    assert "how random is defined" in act(*today, "--policy", "random").err


def test_the_default_is_the_memorys_policy_or_one_that_is_not_trapped():
    assert "Using lp-update" in act("eight-state", [4] * 10, "--dry-run").err
    act("three-state", [0, 1, 2], "--memory", "m.npz", "--policy", "id")
    again = act("three-state", [0, 1, 2], "--memory", "m.npz")
    assert again.json["step"] == 2 and "Using id" in again.err


def thin_fit():
    log, _ = cohort(arms=20, days_to_death=lambda rng: 100)
    return jaxrb.fit(log, "call", 0.2, rewards=REWARDS, budget="at-most", discount=0.6)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "json", "npz", "mat"])
def test_every_format_keeps_what_the_fit_did_not_know(suffix):
    found = thin_fit()
    found.save(f"model.{suffix}")
    thinnest = found.thin_rows()[0]
    with pytest.warns(
        jaxrb.JaxrbWarning, match=rf"little data.*\({thinnest['moves']} moves\)"
    ) as said:
        jaxrb.Controller(jaxrb.load(f"model.{suffix}").replace(alpha=0.3), "lp-index")
    assert "'dead'" not in str(said[0].message)


def test_the_list_and_the_page_say_where_the_data_is_thin():
    thin_fit().save("model.csv")
    listed = act("model.csv", ["dead", "slipping", "well"], "--pulls", 3, "--dry-run")
    dead, slipping, _ = listed.json["arms"]
    assert not dead["pulled"] and "doubt" not in dead["why"]
    assert slipping["pulled"] and "in doubt" in slipping["why"] and "little data" in listed.err
    assert command("report", "model.csv", "--arms", 10, "--policies", "lp-index").status == 0
    with open("report.html", encoding="utf-8") as page:
        advice = page.read().partition("<h2>Theory")[0]
    assert "little data" in advice and "No rule could improve" not in advice
    assert "“dead”:" not in advice and "<span>--memory memory.npz</span>" in advice
