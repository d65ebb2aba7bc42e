"""A controller keeps each real arm's counters and a total budget from day to day."""

import numpy as np
import pytest

import jaxrb
from jaxrb.control import many_members
from tests import programmes

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]
# Every pull earns 1, so an arm is pulled whenever the rules allow.
EAGER = jaxrb.Bandit([[[1], [1]]], [[0, 1]], 0.9, "at-most", discount=0.5)


def everyone(controller, ids, **keywords):
    return "".join(controller.act(ids, [0] * len(ids), pulls=len(ids), **keywords))


def test_an_arm_that_is_away_or_has_left_keeps_its_counters(tmp_path):
    model = jaxrb.with_rules(EAGER, cooldown=2, max_pulls=2)
    controller = jaxrb.Controller(model, "lp-index")
    lists = []
    for ids in ("ab", "bc", "ac", "ab", "ac", "ab", "ab"):
        lists.append(everyone(controller, ids))
        controller.save(tmp_path / "memory.npz")
        last, controller = (
            controller,
            jaxrb.Controller.load(tmp_path / "memory.npz", model, "lp-index"),
        )
    assert lists == ["ab", "c", "", "ab", "c", "", ""]
    assert "has had all its 2 pulls" in jaxrb.explain(last)[0]["why"]


def test_earlier_pulls_can_be_given_and_a_missed_one_taken_back():
    controller = jaxrb.Controller(jaxrb.with_rules(EAGER, cooldown=2, max_pulls=3), "lp-index")
    assert everyone(controller, "abcd", since_pull=[2, 3, None, 9], past_pulls=[1, 1, 0, 3]) == "bc"
    assert "cooldown" in jaxrb.explain(controller)[0]["why"]
    assert everyone(controller, "abcd", taken=["", "no", "yes", ""]) == "ab"
    with pytest.raises(jaxrb.InputError, match="Arm 'a': since_pull"):
        everyone(controller, "abcd", since_pull=[0, 1, 1, 1])


def test_max_wait_holds_with_newcomers_or_says_how_many_pulls_it_needs():
    controller = jaxrb.Controller(jaxrb.with_rules(programmes.bandit(), max_wait=4), "lp-index")
    rng = np.random.default_rng(0)
    with pytest.raises(jaxrb.InputError, match="needs 4 pulls a step"):
        controller.act(range(13), [0] * 13, pulls=3)
    pulls = np.zeros((12, 12), bool)
    for step in range(12):
        arms = 10 if step < 5 else 12
        pulls[step, controller.act(range(arms), rng.integers(3, size=arms), pulls=3)] = True
    assert pulls.sum(1).max() == 3
    assert all(programmes.obeys(own, max_wait=4) for own in [*pulls.T[:10], *pulls[5:, 10:].T])
    assert any("max_wait" in row["why"] for row in jaxrb.explain(controller))


def test_a_total_is_carried_from_day_to_day_whoever_joins(tmp_path):
    model = programmes.fleet(types=1, budgets=[1.0], budget="total", horizon=4)
    controller = jaxrb.Controller(model, "lp-index")
    pulls = 0
    for arms in (10, 10, 20, 20):
        pulls += list(controller.act(range(arms), np.arange(arms) % 2).values()).count("pull")
        controller.save(tmp_path / "memory.npz")
        controller = jaxrb.Controller.load(tmp_path / "memory.npz", model, "lp-index")
    assert [pulls] == controller.spent == [10]


def members(count, **objective):
    fleet = programmes.fleet(5, count, **objective)
    return jaxrb.with_turnover(fleet, [0.05, 0.2], [0.5, 0.5])


@pytest.mark.parametrize(
    ("model", "rules"),
    [
        (members(30, horizon=6, terminal=[0, 1]), {"cooldown": 1, "max_pulls": 2}),
        (members(30), {"max_wait": 5, "switching_cost": 0.1}),
        (jaxrb.Phased([members(30), members(30, budgets=[0.4])], discount=0.7), {"cooldown": 2}),
        (
            jaxrb.Phased([members(30), members(30, budgets=[0.4])], switching=[[0.5] * 2] * 2),
            {"cooldown": 1},
        ),
    ],
)
def test_the_list_for_many_members_has_the_gains_of_the_whole_lp(model, rules, monkeypatch):
    model = jaxrb.with_rules(model, **rules)
    arms = (range(30), np.arange(30) % 2)
    keywords = {"phase": 0} if model.phase_names else {}
    whole = jaxrb.Controller(model, "lp-index")
    whole.act(*arms, **keywords)
    for name, value in {"_MOST_SAMPLED": 29, "_MOST_ENTRIES": 0, "_TEMPERATURE": 1e-3}.items():
        monkeypatch.setattr(many_members, name, value)
    sampled = jaxrb.Controller(model, "lp-index")
    sampled.act(*arms, **keywords)
    assert sampled.last_step().spec.objective.horizon == 1
    right, found = (x.last_step().gains[x.last_step().places, 1] for x in (whole, sampled))
    is_picked = found == np.inf  # So many fall due together that these must be pulled today.
    np.testing.assert_allclose(found[~is_picked], right[~is_picked], atol=0.05)
    assert is_picked.sum() == (2 if "max_wait" in rules else 0)
    assert sampled.actions.count("pull") == whole.actions.count("pull") == 7


def test_max_wait_leaves_room_for_a_groups_floor_at_every_step():
    fleet = jaxrb.with_floors(programmes.fleet(142, budgets=[1 / 3], discount=0.8), {"0": 0.25})
    controller = jaxrb.Controller(jaxrb.with_rules(fleet, max_wait=4), "lp-index")
    rng = np.random.default_rng(0)
    lists = [
        controller.act(range(12), rng.integers(2, size=12), np.arange(12) % 3) for _ in range(14)
    ]
    pulls = np.array([list(x.values()) for x in lists]) == "pull"
    assert pulls[:, ::3].any(1).all() and pulls.sum(1).max() <= 4
    assert all(programmes.obeys(own, max_wait=4) for own in pulls.T)


def test_many_members_spread_a_total_as_the_whole_lp_does(monkeypatch):
    model = jaxrb.with_rules(members(30, budgets=[1.0], budget="total", horizon=4), cooldown=1)

    def pulls_by_day():
        controller = jaxrb.Controller(model, "lp-index")
        days = [controller.act(range(30), (np.arange(30) + day) % 2) for day in range(4)]
        assert controller.spent == [30]
        return [list(day.values()).count("pull") for day in days]

    whole = pulls_by_day()
    for name, value in {"_MOST_SAMPLED": 29, "_MOST_ENTRIES": 0}.items():
        monkeypatch.setattr(many_members, name, value)
    np.testing.assert_allclose(pulls_by_day(), whole, atol=3)
