"""`solve_exact` on counts, against brute force on listed arms."""

import numpy as np
import pytest

import jaxrb
from tests.brute_force import ListedArms
from tests.instances import JUMPING, THREE

FLEET = jaxrb.random_fleets(types=2, states=2).replace(weights=[2, 1], budgets=[0.3, 0.25])


@pytest.mark.parametrize("budget", ["exact", "at-most"])
@pytest.mark.parametrize(
    "objective",
    [{"horizon": 4, "alpha": [0.5, 0, 1, 0.25]}, {"discount": 0.6, "alpha": 0.5}],
    ids=str,
)
def test_totals(objective, budget):
    bandit = THREE.replace(initial=[0.5, 0.25, 0.25], budget=budget, **objective)
    wanted = ListedArms(bandit, [0] * 4).total([0, 0, 1, 2])
    assert jaxrb.solve_exact(bandit, 4).optimal_reward == pytest.approx([wanted])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"budget": "at-most"},
        {"budget": "at-most", "rewards": [[0.1, -np.inf], [0.5, 0], [0, 0.9]]},
    ],
    ids=str,
)
def test_rates(changes):
    bandit = JUMPING.replace(**changes)
    assert jaxrb.solve_exact(bandit, 4).optimal_reward == pytest.approx(
        [ListedArms(bandit, [0] * 4).gain()]
    )


def test_a_fleet():
    assert jaxrb.solve_exact(FLEET, 3).optimal_reward == pytest.approx(
        [ListedArms(FLEET, [0, 0, 1]).gain()]
    )
    timed = FLEET.replace(
        horizon=3,
        discount=0.9,
        budgets=[[0.3, 0.2], [0, 0], [0.6, 0.6]],
        initial=[[0.5, 0.5], [0, 1]],
    )
    assert jaxrb.solve_exact(timed, 3).optimal_reward == pytest.approx(
        [ListedArms(timed, [0, 0, 1]).total([0, 1, 1])]
    )


def test_the_bound_is_that_of_the_start_as_it_was_rounded():
    found = jaxrb.solve_exact(THREE.replace(horizon=1, alpha=0.5), [60, 62, 64])
    np.testing.assert_allclose(found.optimal_reward, found.bounds)
    assert np.ptp(found.bounds) > 0.001


def test_arms_that_are_too_few_for_the_start_draw_it():
    model = THREE.replace(horizon=1, alpha=0.5)
    found = jaxrb.solve_exact(model, 2)
    pairs = [
        ListedArms(model, [0, 0]).total([one, other]) for one in range(3) for other in range(3)
    ]
    assert found.optimal_reward == pytest.approx([np.mean(pairs)])
    assert found.upper_bound == pytest.approx(jaxrb.solve_lp(model).value)


@pytest.mark.parametrize(
    ("model", "arms", "message"),
    [
        (jaxrb.random_fleets(), 100, "too large"),
        (JUMPING, 3, "must be whole"),
        (JUMPING, 10**5, "too large"),
    ],
)
def test_refusals(model, arms, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.solve_exact(model, arms)
