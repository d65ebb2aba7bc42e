"""Whittle indices under a horizon, beside plain backward induction at one price."""

import numpy as np
import pytest

import jaxrb
from jaxrb.model.base import spec_of
from jaxrb.solvers.arms.finite_horizon import whittle_by_step
from tests.instances import HARMFUL


def advantages(fleet, kind, prices):
    """Return the advantage of a pull at each price, step and state."""
    charged = fleet.rewards[kind] - prices[:, None, None] * fleet.costs[kind, ..., 0]
    values, found = np.tile(fleet.terminal[kind], (len(prices), 1)), []
    for _ in range(fleet.horizon):
        q = charged + fleet.discount * np.einsum("san,pn->psa", fleet.transitions[kind], values)
        values = q.max(-1)
        found.insert(0, q[..., 1] - q[..., 0])
    return np.stack(found, 1)


def test_each_index_is_the_one_price_at_which_pulling_stops_being_better():
    rng = np.random.default_rng(0)
    rewards = rng.random((60, 3, 2))
    rewards[:5, 0, 1] = rewards[5:10, 1, 0] = -np.inf
    costs = np.stack([np.zeros((60, 3)), rng.uniform(0.5, 1, (60, 3))], -1)[..., None]
    moves = rng.dirichlet([0.1] * 3, (60, 3, 2))
    fleet = jaxrb.Fleet(
        moves, rewards, costs, [0.5], horizon=5, discount=0.95, terminal=rng.random((60, 3))
    )
    (index,), (status,) = whittle_by_step(spec_of(fleet).flat)
    assert 0 < (status != "indexable").sum() < 10
    prices = np.linspace(-30, 30, 6001)
    for kind in range(60):
        pulls = advantages(fleet, kind, prices) > 0
        if status[kind] != "indexable":
            assert (pulls[1:] & ~pulls[:-1]).any()
            continue
        np.testing.assert_array_equal(pulls, prices[:, None, None] < index[:, kind])
        for step, state in np.argwhere(np.isfinite(index[:, kind])):
            assert abs(advantages(fleet, kind, index[[step], kind, state])[0, step, state]) < 1e-9


def test_a_long_horizon_has_the_long_run_index_at_its_first_step():
    found = jaxrb.analyze(HARMFUL.replace(horizon=300))
    np.testing.assert_allclose(found.whittle_index, jaxrb.analyze(HARMFUL).whittle_index, atol=1e-7)


def test_the_list_follows_each_steps_own_index():
    controller = jaxrb.Controller(HARMFUL.replace(horizon=2), "whittle")
    arms = ["Ada", "Bo", "Cy"], ["fine", "shaky", "bad"]
    assert controller.act(*arms, pulls=1) == ["Bo"]
    assert "The Whittle index of 'shaky' is 0.45" in jaxrb.explain(controller)[1]["why"]
    assert controller.act(*arms, pulls=1) == []  # The last step's call comes too late to help.


def test_a_model_past_the_limit_is_refused_at_once():
    with pytest.raises(jaxrb.PolicyUndefined, match="too large for an index at every step"):
        jaxrb.prepare(HARMFUL.replace(horizon=10**5), "whittle")
