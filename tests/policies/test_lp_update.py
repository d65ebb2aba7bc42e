"""The length of lp-update's plan, and the reuse of its planners."""

import numpy as np
import pytest

import jaxrb
from jaxrb.policies import lp_update
from tests.instances import THREE


def test_a_horizon_that_is_asked_for_is_kept():
    for model, usual in ((THREE.replace(horizon=200), 100), (jaxrb.random_fleets(), 2)):
        assert jaxrb.LPUpdate().for_model(model).window == usual
        assert jaxrb.LPUpdate(horizon=30).for_model(model).window == 30


@pytest.mark.slow
def test_a_horizon_longer_than_the_planners_kept_builds_few_and_plans_the_same(monkeypatch):
    model = THREE.replace(horizon=60, alpha=0.3 + 0.1 * (np.arange(60) % 3))
    built, build = [], lp_update.Planner.__init__

    def pulls(kept):
        monkeypatch.setattr(lp_update, "_MAX_IDLE_PLANNERS", kept)
        monkeypatch.setattr(lp_update, "_IDLE", lp_update._IdlePlanners())
        built.clear()
        policy = jaxrb.LPUpdate(5)
        return jaxrb.simulate(model, policy, 10, replications=6, tile=2, trace=["pulls"]).trace[
            "pulls"
        ]

    monkeypatch.setattr(lp_update.Planner, "__init__", lambda *given: built.append(build(*given)))
    np.testing.assert_array_equal(pulls(100), pulls(10))
    assert len(built) < 30
