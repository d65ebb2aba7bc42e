"""Final states, arms that leave, blank actions, and what a loss of moves favours."""

import datetime
import warnings

import numpy as np
import pytest

import jaxrb

# Well, slipping and dead, in a year without and with a call.
TRUTH = np.array([[[0.7, 0.25, 0.05], [0.9, 0.08, 0.02]], [[0.1, 0.57, 0.33], [0.5, 0.4, 0.1]]])
STATES = ["well", "slipping", "dead"]
REWARDS = {"well": 1, "slipping": 0.5, "dead": 0}


def cohort(arms=150, years=6, days_to_death=None, action_at_death=""):
    """Return a yearly log, and the true count of its moves. Deaths have no row if they have no day."""
    rng, rows, counts = np.random.default_rng(1), [], np.zeros((3, 2, 3))
    for arm in range(arms):
        state = arm % 2
        for year in range(2018, 2018 + years):
            date, action = datetime.date(year, 3, 1), int(rng.random() < 0.4)
            rows.append((arm, date, STATES[state], ["wait", "call"][action]))
            if year == 2017 + years:
                break
            following = rng.choice(3, p=TRUTH[state, action])
            counts[state, action, following] += 1
            if (state := following) == 2:
                if days_to_death:
                    died = date + datetime.timedelta(days_to_death(rng))
                    rows.append((arm, died, "dead", action_at_death))
                break
    return dict(
        zip(("id", "date", "state", "action"), zip(*rows, strict=True), strict=True)
    ), counts


def fit_and_listen(log, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = jaxrb.fit(log, alpha=0.2, **options)
    return found, " ".join(str(warning.message) for warning in caught)


def counts_in_order(found):
    order = [found.model.states.index(label) for label in STATES]
    return found.counts[np.ix_(order, [0, 1], order)]


@pytest.mark.parametrize("prior", [None, 0, 1])
@pytest.mark.parametrize(
    ("days", "action"),
    [
        (lambda rng: 365, "wait"),
        (lambda rng: int(rng.integers(365)), ""),
        (lambda rng: 0, "deceased"),
    ],
    ids=["at the next visit", "on their own date", "on the day of a visit"],
)
def test_every_death_counts_and_the_dead_stay_dead(days, action, prior):
    log, counts = cohort(days_to_death=days, action_at_death=action)
    found, said = fit_and_listen(log, pull="call", rewards=REWARDS, prior=prior)
    np.testing.assert_array_equal(counts_in_order(found), counts)
    assert found.final_states == ("dead",) and "'dead' ends arms' rows" in said
    dead = found.model.states.index("dead")
    assert (found.draw(5).transitions[:, dead, :, dead] == 1).all()
    assert all(row["state"] != "dead" for row in found.thin_rows())


def test_leavers_are_pointed_out_and_can_be_counted():
    log, counts = cohort()
    _, said = fit_and_listen(log, pull="call", rewards={"well": 1, "slipping": 0.5})
    assert "--leavers" in said and "may be biased" in said and "begin in 'slipping'" in said
    found, said = fit_and_listen(log, pull="call", rewards=REWARDS, leavers="dead")
    np.testing.assert_array_equal(counts_in_order(found), counts)
    with pytest.raises(jaxrb.InputError, match="comes back from 'well'"):
        fit_and_listen(log, pull="call", rewards=REWARDS, leavers="well")


def test_an_arm_that_is_not_yet_due_has_not_left():
    rows = [
        (
            arm,
            datetime.date(2020, 1, 1) + datetime.timedelta(3 * arm + 365 * year),
            year % 2,
            arm % 2,
        )
        for arm in range(120)
        for year in range(4)
    ]
    log = dict(zip(("id", "date", "state", "action"), zip(*rows, strict=True), strict=True))
    found, _ = fit_and_listen(log, rewards={"0": 0, "1": 1, "gone": 0}, leavers="gone")
    assert found.counts.sum() == 360 and not found.counts[..., 2].any()


def test_a_rare_state_in_the_last_period_is_not_taken_for_final():
    log, _ = cohort(days_to_death=lambda rng: 365)
    last = log["date"].index(datetime.date(2023, 3, 1))
    log["state"] = (*log["state"][:last], "abroad", *log["state"][last + 1 :])
    found, _ = fit_and_listen(log, pull="call", rewards=REWARDS | {"abroad": 0})
    assert found.final_states == ("dead",)


@pytest.mark.parametrize("lost_after", [None, "call"])
def test_gaps_are_said_to_favour_an_action_only_if_they_do(lost_after):
    rng = np.random.default_rng(0)
    action = rng.choice(["wait", "call"], 4000)
    kept = ~np.roll((rng.random(4000) < 0.2) & ((action == lost_after) | (not lost_after)), 1)
    kept[19::20] = True
    log = {"id": np.arange(4000) // 20, "week": np.arange(4000) % 20, "action": action}
    log = {name: x[kept] for name, x in (log | {"state": rng.integers(2, size=4000)}).items()}
    _, said = fit_and_listen(log, pull="call", rewards={"0": 0, "1": 1})
    assert ("have the action 'call'" in said) == bool(lost_after)
    assert ("No state or action is clearly favoured" in said) != bool(lost_after)


@pytest.mark.parametrize(
    ("cells", "options", "actions"),
    [
        (["", "phone", "visit"], {}, ("no action", "phone", "visit")),
        (["", "phone", "visit"], {"pull": "phone"}, ("no action", "phone", "visit")),
        (["", "wait", "visit"], {}, ("wait", "visit")),
        (["", "hold", "treat"], {"rest": "hold"}, ("hold", "treat")),
        (["", *["hold", "treat"] * 20], {"pull": "treat"}, ("hold", "treat")),
    ],
)
def test_a_blank_is_the_free_action_unless_another_is(cells, options, actions):
    rng = np.random.default_rng(0)
    log = {
        "id": np.arange(600) // 10,
        "week": np.arange(600) % 10,
        "action": rng.choice(cells, 600),
    }
    log["state"] = rng.integers(2, size=600)
    assert fit_and_listen(log, rewards={"0": 0, "1": 1}, **options)[0].model.actions == actions


def test_a_fit_or_an_assessment_that_would_not_fit_in_memory_is_refused():
    log = {"id": np.arange(6000) // 50, "week": np.arange(6000) % 50, "reward": np.ones(6000)}
    log |= {"state": np.arange(6000) % 1000, "action": np.arange(6000) // 7 % 2}
    with pytest.raises(jaxrb.InputError, match="120 types of 1,000 states"):
        fit_and_listen(log, by="id")
    with pytest.raises(jaxrb.InputError, match="one that is assessed"):
        fit_and_listen(log | {"site": log["id"] % 3}, by="site")[0].assess()
