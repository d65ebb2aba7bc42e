import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb import Decision
from jaxrb.sampling import take_lowest
from tests.instances import THREE

pytestmark = pytest.mark.slow


def in_order(counts, quota, rank=(0, 1, 2)):
    return take_lowest(counts, jnp.array(rank), quota)


def policy_of(decide):
    class Mine(jaxrb.Policy):
        def step(self, params, state, budget, key):
            return decide(state.population[0], budget.pulls), {}

    return Mine()


def impure(counts, quota, calls=[]):  # noqa: B006
    calls.append(1)
    return Decision.pull(counts, in_order(counts, quota, np.roll([0, 1, 2], len(calls))))


BROKEN_RUNS = {
    "broke the budget": lambda n, quota: Decision.pull(n, n),
    "negative number": lambda n, quota: Decision.pull(n, jnp.array([1, 0, 0]) * quota),
    "conserve": lambda n, quota: Decision.pull(n + 1, in_order(n, quota)),
}
BROKEN = BROKEN_RUNS | {
    r"shape int32\[1, 3, 2\]": lambda n, quota: Decision(n),
    "not float32": lambda n, quota: Decision.pull(n, 0.4 * n),
    "must return a jaxrb.Decision": lambda n, quota: n,
    "memory like": lambda n, quota: Decision.pull(n, in_order(n, quota), memory=n),
    "does not work under jit": lambda n, quota: Decision.pull(n, n if quota > 0 else 0 * n),
    "not pure": impure,
}


@pytest.mark.unchecked
@pytest.mark.parametrize("message", BROKEN)
def test_the_checker_says_what_is_wrong(message):
    with pytest.raises(jaxrb.PolicyError, match=message):
        jaxrb.check_policy(policy_of(BROKEN[message]), arms=7)


@pytest.mark.parametrize("message", BROKEN_RUNS)
def test_a_fault_during_a_run_is_an_error(message):
    with pytest.raises(jaxrb.PolicyError, match=message):
        jaxrb.simulate(THREE, policy_of(BROKEN_RUNS[message]), 100, 100)


def test_one_late_extra_pull_in_the_burn_in_is_caught():
    class Cheat(jaxrb.Policy):
        per_arm = True

        def init(self, params, population, key):
            return jaxrb.State(population, jnp.array(0))

        def step(self, params, state, budget, key):
            pulls = budget.pulls + (state.memory == 77)
            return Decision(jnp.arange(len(state.population)) < pulls, state.memory + 1), {}

    assert jaxrb.simulate(THREE, Cheat(), 10, 77).status[0] == "ok"
    with pytest.raises(jaxrb.PolicyError, match="broke the budget"):
        jaxrb.simulate(THREE.replace(budget="at-most"), Cheat(), 10, 200, burn_in=100)


def test_sound_policies_pass_and_run():
    class Shuffled(jaxrb.Policy):
        def step(self, params, state, budget, key):
            counts = state.population[0]
            return Decision.pull(
                counts, take_lowest(counts, jax.random.permutation(key, 3), budget.pulls)
            ), {}

    for policy in (Shuffled(), "id"):
        jaxrb.check_policy(policy, arms=7, steps=5)
    assert 0.3 < jaxrb.simulate(THREE, Shuffled(), 100, 200).ratio[0] < 0.9


@pytest.mark.parametrize("remembers", [True, False])
def test_a_focus_set_larger_than_the_population_is_an_error(remembers):
    policy = jaxrb.FocusSet(
        lambda arm, counts, previous: counts + 1, jaxrb.FocusSet.by_lp_index, remembers=remembers
    )
    with pytest.raises(jaxrb.PolicyError, match="negative"):
        jaxrb.simulate(THREE, policy, 100, 10)


def test_the_template_with_an_empty_set_is_its_tie_break():
    policy = jaxrb.FocusSet(lambda arm, counts, previous: 0 * counts, jaxrb.FocusSet.by_lp_index)
    assert (
        jaxrb.simulate(THREE, policy, 100, 300).reward
        == jaxrb.simulate(THREE, "lp-index", 100, 300).reward
    )
