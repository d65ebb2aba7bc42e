import functools
import itertools

import numpy as np
import pytest

import jaxrb
from tests.instances import THREE


def brute_force(bandit, arms):
    """Value iteration on the MDP in which every arm has its own state."""
    states = np.array(list(itertools.product(range(bandit.num_states), repeat=arms)))
    actions = np.array(list(itertools.product([0, 1], repeat=arms)))
    chains = np.array(
        [functools.reduce(np.kron, bandit.transitions.swapaxes(0, 1)[a]) for a in actions]
    )
    rewards = bandit.rewards[states, actions[:, None]].mean(-1)
    whole, fraction = divmod(bandit.alpha * arms, 1)
    value, pulls = np.zeros(len(states)), actions.sum(1)
    for _ in range(3000):
        q = rewards + chains @ value
        if bandit.budget == "exact":
            best = (1 - fraction) * q[pulls == whole].max(0) + fraction * q[pulls == whole + 1].max(
                0
            )
        else:
            best = q[pulls <= whole].max(0)
        gain, value = best - value, (best + value) / 2
    return gain.mean()


@pytest.mark.parametrize("budget", ["exact", "at-most"])
@pytest.mark.parametrize(("size", "arms"), [(1, 3), (2, 5), (3, 4), (4, 3), (5, 1)])
def test_matches_the_full_mdp(size, arms, budget):
    bandit = jaxrb.random_bandits(1, size, 0.5, "uniform", seed=size)[0].replace(budget=budget)
    assert jaxrb.solve_exact(bandit, arms).optimal_reward[0] == pytest.approx(
        brute_force(bandit, arms), abs=1e-8
    )


def test_the_periodic_example_depends_on_its_start():
    periodic = jaxrb.example("periodic")
    found = jaxrb.solve_exact(periodic, [10, 50], initial=0)
    np.testing.assert_allclose([*found.optimal_reward, found.upper_bound], [0.5, 0.5, 1])
    assert jaxrb.solve_exact(periodic, 10, initial=[5, 5]).optimal_reward[0] == pytest.approx(1)
    assert jaxrb.solve_exact(periodic, 4).optimal_reward[0] == pytest.approx(
        brute_force(periodic, 4)
    )


@pytest.mark.parametrize(
    ("name", "arms"), [("three-state", 1000), ("non-sa-12", 10**9), ("periodic", 10**6)]
)
def test_a_size_that_would_not_fit_is_refused_with_the_estimate(name, arms):
    with pytest.raises(jaxrb.InputError, match=r"too large.*count vectors.*MiB"):
        jaxrb.solve_exact(jaxrb.example(name), [2, arms])


def test_no_policy_beats_it_and_it_does_not_beat_the_lp():
    found = jaxrb.solve_exact(THREE, 20)
    assert (
        jaxrb.simulate(THREE, "lp-index", 20).reward[0]
        < found.optimal_reward[0]
        < found.upper_bound
    )


@pytest.mark.parametrize("penalty", [-1e13, -np.inf])
def test_a_penalty_or_a_ban_hides_no_other_reward(penalty):
    def banned(reward):
        rewards = np.where([[0, 1], [0, 0], [0, 0]], reward, THREE.rewards)
        return THREE.replace(rewards=rewards, budget="at-most", alpha=0.5)

    found = jaxrb.solve_exact(banned(penalty), 4).optimal_reward[0]
    assert found == pytest.approx(brute_force(banned(-100), 4), abs=1e-9)


def test_an_exact_budget_that_forbidden_actions_may_defeat_is_refused():
    bandit = THREE.replace(rewards=np.where([[0, 1], [0, 0], [0, 0]], -np.inf, THREE.rewards))
    with pytest.raises(jaxrb.InputError, match="budget cannot be met"):
        jaxrb.solve_exact(bandit, 5)


def test_an_optimum_that_no_iteration_reaches_is_said_to_be_in_doubt():
    with pytest.warns(jaxrb.JaxrbWarning, match="only known to lie between"):
        jaxrb.solve_exact(
            jaxrb.Bandit([[[1, 1e-20]] * 2, [[1e-18, 1]] * 2], [[1, 1], [0, 0]], 0.5), 2
        )
