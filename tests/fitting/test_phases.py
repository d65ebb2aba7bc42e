"""`fit(phases=...)` finds each phase's model, and how the phases follow each other."""

import numpy as np
import pandas as pd
import pytest

import jaxrb
from jaxrb.model.evidence import effect_in_words
from tests.instances import command

pytestmark = pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
NAMES = np.array(["dry", "wet"])
# These are the chances of being well next week, by phase, state and action.
WELL = np.array([[[0.2, 0.7], [0.9, 0.95]], [[0.1, 0.3], [0.6, 0.8]]])


def log_of(phases, arms=300, well=WELL, calls=(0.3, 0.3), seed=0):
    rng, frames = np.random.default_rng(seed), []
    state = rng.integers(2, size=arms)
    for week, phase in enumerate(phases):
        action = 1 * (rng.random(arms) < calls[phase])
        rows = {
            "id": np.arange(arms),
            "week": week,
            "season": NAMES[phase],
            "state": state,
            "action": action,
        }
        frames.append(
            pd.DataFrame(rows | {"reward": state * (1 + phase), "site": np.arange(arms) % 30})
        )
        state = 1 * (rng.random(arms) < well[phase, state, action])
    return pd.concat(frames)


def fitted(log, **keywords):
    return jaxrb.fit(log, alpha=0.2, phases="season", **keywords)


def test_without_a_prior_each_phase_has_its_plain_frequencies():
    log = log_of([0, 0, 1] * 6)
    model = fitted(log, prior=0).model
    log["next"] = log.groupby("id").state.shift(-1)
    means = log.groupby(["season", "state", "action"]).next.mean().to_numpy()
    np.testing.assert_allclose(model.transitions[..., 1].ravel(), means)
    np.testing.assert_allclose(model.rewards[:, 1], [[1, 1], [2, 2]])
    assert (model.phase_names, model.order) == (("dry", "wet"), (0, 0, 1))


def test_the_order_begins_where_the_log_ends_though_the_seasons_are_uneven():
    weeks = np.repeat([0, 1, 0, 1, 0, 1], [5, 13, 9, 14, 9, 3])
    assert fitted(log_of(weeks, 40)).model.order == (1,) * 11 + (0,) * 9 + (1,) * 3
    assert fitted(log_of(weeks, 40), order="wet x2,dry").model.order == (1, 1, 0)


def test_phases_that_come_at_random_are_a_signal():
    rng, phases = np.random.default_rng(1), [0]
    for _ in range(600):
        phases.append(int(rng.random() < (0.2, 0.6)[phases[-1]]))
    model = fitted(log_of(phases, 20)).model
    np.testing.assert_allclose(model.switching[:, 1], [0.2, 0.6], atol=0.06)
    assert model.first == phases[-1]


def test_small_groups_borrow_each_phases_effect_from_the_others():
    log = log_of([0] * 5 + [1] * 5, 600)
    shared, apart = (
        fitted(log, by="site", prior=prior).model.transitions[..., 1] for prior in (None, 0)
    )
    assert abs(shared - WELL[:, None]).mean() < 0.3 * abs(apart - WELL[:, None]).mean()


def test_moves_across_gaps_count_in_their_own_phase():
    log = log_of(([0] * 12 + [1] * 12) * 2, 800, calls=(0, 0))
    found = fitted(log[(log.week + log.id) % 3 > 0].drop(columns="action"), bridge_gaps=True)
    np.testing.assert_allclose(found.model.transitions[:, :, 0, 1], WELL[..., 0], atol=0.03)


def test_calls_that_are_commoner_in_the_good_season_do_not_get_its_credit():
    log = log_of([0] * 10 + [1] * 10, 1000, WELL[..., [0, 0]], calls=(0.6, 0.05)).drop(
        columns="reward"
    )
    keywords = {"rewards": {"0": 0, "1": 1}}
    assert jaxrb.fit(log, alpha=0.2, **keywords).gain.low > 0
    gain = fitted(log, **keywords).gain
    assert gain.low < 0 < gain.high


def test_the_held_out_gain_says_which_features_it_leaves_out():
    log = log_of([0, 0, 1] * 6)
    assert "leave out" not in effect_in_words(jaxrb.fit(log, alpha=0.2).model)
    ruled = jaxrb.with_rules(fitted(log).model, cooldown=2)
    assert "from phase to phase and the programme's rules" in effect_in_words(ruled)


def test_a_column_that_sorts_the_arms_is_no_phase():
    with pytest.raises(jaxrb.InputError, match=r"shared by all the arms.*--by"):
        jaxrb.fit(log_of([0, 1] * 3), alpha=0.2, phases="site")


@pytest.mark.long
def test_from_a_log_to_a_report_and_a_list_with_a_newcomer(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log_of([0, 0, 1] * 8, 40).to_csv("log.csv", index=False)
    fit = command(
        "fit",
        "log.csv",
        "--phases",
        "season",
        "--by",
        "id",
        "--pulls",
        "8,4",
        "--draws",
        2,
        "--out",
        "m.csv",
    )
    assert "repeat after 3 weeks" in " ".join(fit.out.split())
    command("report", "m.csv", "--steps", 200, "--policies", "lp-index", "--cooldown", 1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "How the rule changes from phase to phase" in page and "Ignoring the phases" in page
    assert "Those figures leave out the programme" in page
    pd.DataFrame({"id": [*range(39), 99], "state": 0}).to_csv("today.csv", index=False)
    listed = command("act", "m.csv", "today.csv", "--phase", "wet", "--dry-run", "--ids-only")
    assert len(listed.out.split()) == 4
