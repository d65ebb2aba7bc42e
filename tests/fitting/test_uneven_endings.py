"""Deaths, leavers and lasting actions between uneven visits: the model must come back."""

import numpy as np
import pytest

from jaxrb.fitting import gaps
from jaxrb.fitting.records import GapLaw
from tests.fitting.programmes import MORTAL, SETTINGS, fitted, in_order, visited

UNEVEN = SETTINGS | {"period": 1, "bridge_gaps": True}


@pytest.mark.parametrize("waits", [(1, 2, 3, 5), (1, 1, 1, 1, 2, 2, 3, 4, 7)])
@pytest.mark.parametrize(
    ("deaths", "flags", "said"),
    [
        ("dated", {}, "on their own dates"),
        ("found", {}, "found at the next visit"),
        ("unlogged", {"leavers": "died"}, "averages over the log's gaps"),
    ],
)
def test_a_call_that_halves_the_risk_is_fitted_so(waits, deaths, flags, said):
    found, warnings = fitted(visited(12_000, waits=waits, deaths=deaths), **UNEVEN, **flags)
    np.testing.assert_allclose(in_order(found.model)[:2, :, 2], MORTAL[..., 2], atol=0.01)
    np.testing.assert_allclose(in_order(found.model)[:2], MORTAL, atol=0.015)
    assert said in warnings
    assert found.mean_rewards.agree


def test_the_survivors_of_a_short_log_count_as_well_as_its_deaths():
    found, _ = fitted(visited(30_000, weeks=7), **UNEVEN)
    np.testing.assert_allclose(in_order(found.model)[:2, :, 2], MORTAL[..., 2], atol=0.006)


def test_deaths_in_a_log_that_is_seen_only_on_a_pull():
    found, _ = fitted(visited(20_000, calls=1), **SETTINGS, period=1, seen_on_pull=True)
    np.testing.assert_allclose(in_order(found.model)[:2, :, 2], MORTAL[..., 2], atol=0.01)


def test_an_event_between_uneven_visits():
    log = visited(12_000, deaths="found")
    dies = log.groupby("id").state.shift(-1) == "died"
    marked = log.assign(died=dies.astype(int))[log.state != "died"]
    found, _ = fitted(marked[marked.week < 19], **UNEVEN, event="died")
    np.testing.assert_allclose(in_order(found.model)[:2, :, 2], MORTAL[..., 2], atol=0.01)


def test_an_action_that_goes_on_between_visits():
    found, _ = fitted(visited(8000, continues=True), **SETTINGS, period=1, action_continues=True)
    np.testing.assert_allclose(in_order(found.model)[:2], MORTAL, atol=0.012)


def test_only_a_log_whose_arms_keep_their_actions_is_told_of_that_flag():
    log = visited(500)
    by_arm = log.assign(action=np.where(log.id % 2, "call", "wait"))
    by_state = log.assign(action=np.where(log.state == "ill", "call", "wait"))
    told = ["--action-continues" in fitted(one, **UNEVEN)[1] for one in (by_arm, by_state, log)]
    assert told == [True, False, False]


@pytest.mark.parametrize("is_dated", [False, True])
@pytest.mark.parametrize(("acts_last", "continues"), [(False, False), (True, False), (False, True)])
def test_the_expected_moves_are_those_of_every_path_listed(is_dated, acts_last, continues):
    rng, is_final = np.random.default_rng(0), np.array([False, False, True])
    moves = np.concatenate([rng.dirichlet(np.ones(3), (2, 2)), np.tile([0, 0, 1.0], (1, 2, 1))])
    seen = rng.integers(5, size=(3, 3, 2, 4)) * ~is_final[:, None, None] * 1.0
    expected = np.zeros(moves.shape)
    for (k, start, action, outcome), count in np.ndenumerate(seen):
        taken = [action if continues or step == k * acts_last else 0 for step in range(k + 1)]
        weights, total = np.zeros(moves.shape), 0
        for path in np.ndindex((3,) * (k + 1)):
            if (path[-1] == outcome or (outcome == 3 and path[-1] < 2)) and not (
                is_dated and 2 in path[:-1]
            ):
                cells = ((start, *path[:-1]), taken, path)
                total += (chance := moves[cells].prod())
                np.add.at(weights, cells, chance)
        expected += count * weights / (total or 1)
    law = GapLaw(is_final, is_final & is_dated, acts_last, continues)
    np.testing.assert_allclose(gaps.expected_moves(seen, moves, law), expected, atol=1e-10)
