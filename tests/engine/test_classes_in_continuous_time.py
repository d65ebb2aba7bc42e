"""Fleets in continuous time, and a discount there."""

import numpy as np
import pytest

import jaxrb
from tests import brute_force
from tests.instances import JUMPING

FLEET = jaxrb.Fleet.from_bandits(
    [JUMPING, JUMPING.replace(rates=3 * JUMPING.rates[::-1, :, ::-1])], budget="at-most"
)


def test_queues_are_served_by_the_rule_of_c_mu_over_theta():
    queues = jaxrb.example("queues", arrival=1e-4, servers=5e-5)
    cost, (abandonment, service) = -queues.rewards[:, 1, 0], queues.rates[:, 1, :, 0].T
    rule = cost * service / abandonment
    np.testing.assert_allclose(jaxrb.analyze(queues).whittle_index[:, 1], rule, rtol=1e-3)
    # The servers suffice for the first two classes of that order, and for a part of the third.
    served = jaxrb.solve_lp(queues.replace(budgets=[1e-4])).policy[:, 1, 1][np.argsort(-rule)]
    assert served[:2] == pytest.approx(1) and 0 < served[2] < 1


@pytest.mark.long
@pytest.mark.parametrize("discount", [None, 0.6])
def test_a_fleets_optimum_is_that_of_listed_arms_and_a_run_comes_close(discount):
    fleet = FLEET.replace(discount=discount, initial=[0.5, 0.5, 0])
    arms = brute_force.ListedArms(fleet, [0, 0, 1, 1])
    optimum = arms.total([0, 1, 0, 1]) if discount else arms.gain()
    assert jaxrb.solve_exact(fleet, 4).optimal_reward[0] == pytest.approx(optimum, abs=1e-6)
    result = jaxrb.simulate(fleet, "lp-index", 4)
    assert 0.98 * optimum < result.reward[0] < optimum + 2 * result.reward_ci95[0]


def test_a_discounted_run_earns_what_listed_arms_do():
    bandit, order = JUMPING.replace(discount=0.5, initial=[0.5, 0, 0.5]), [1, 2, 0]
    right = brute_force.ListedArms(bandit, [0] * 4).total(
        [0, 0, 2, 2], brute_force.by_priority(order)
    )
    result = jaxrb.simulate(bandit, "priority:1>2>0", 4, replications=4000)
    assert abs(result.reward[0] - right) < 2 * result.reward_ci95[0] < 0.02 * right


@pytest.mark.filterwarnings("error:Assumption 1")
def test_a_chain_that_jumps_back_and_forth_draws_no_warning_of_a_period():
    assert jaxrb.simulate(jaxrb.example("queues"), "random", 600, 2, 2).status == ["ok"]
