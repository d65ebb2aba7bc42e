"""An at-most budget is never spent on an action that gains nothing."""

import numpy as np
import pytest

import jaxrb
from tests.instances import HARMFUL

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


@pytest.mark.parametrize(
    ("policy", "model"),
    [
        ("lp-index", HARMFUL),
        ("two-set", HARMFUL),
        ("lp-index", HARMFUL.replace(discount=0.8)),
        ("lp-index", jaxrb.Fleet.from_bandits([HARMFUL])),
        ("lp-update", jaxrb.Fleet.from_bandits([HARMFUL])),
    ],
)
def test_nobody_is_harmed_to_use_up_the_budget(policy, model):
    assert jaxrb.solve_lp(HARMFUL).price > 0
    trace = jaxrb.simulate(model, policy, 10, 100, 8, initial="fine", trace=["pulls"]).trace
    pulls = trace["pulls"].reshape(-1, 3).sum(0)
    assert pulls[0] == 0 and pulls[1] > 0


def test_no_arm_outside_a_focus_set_is_harmed():
    controller = jaxrb.Controller(HARMFUL, "set-expansion-lp")
    assert controller.act(range(20), ["fine"] * 19 + ["shaky"], pulls=4) == [19]


@pytest.mark.parametrize("policy", ["lp-index", "whittle"])
@pytest.mark.parametrize("as_fleet", [False, True])
def test_a_pull_that_changes_nothing_is_not_made(policy, as_fleet):
    moves = [[[0.8, 0.2], [0.9, 0.1]], [[0, 1], [0, 1]]]
    model = jaxrb.Bandit(moves, [[1, 1], [0, 0]], 0.5, "at-most", discount=0.7)
    model = jaxrb.Fleet.from_bandits([model]) if as_fleet else model
    pulls = jaxrb.simulate(model, policy, 10, replications=8, trace=["pulls"]).trace["pulls"]
    assert pulls[..., 0].any() and not pulls[..., 1].any()


def test_an_exact_budget_is_not_lost_in_silence():
    with pytest.warns(jaxrb.JaxrbWarning, match="exact budget"):
        jaxrb.Fleet.from_bandits([HARMFUL.replace(budget="exact")])
    assert np.isclose(jaxrb.Fleet.from_bandits([HARMFUL]).budgets, 0.2)
