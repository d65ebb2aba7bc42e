"""A user's policy that is built on `rank_actions` and `allocate`, and the rest of the public protocol."""

import itertools

import jax
import numpy as np
import pytest

import jaxrb
from tests.instances import THREE

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


class Myopic(jaxrb.Policy):
    traits = jaxrb.Traits(seeks_feasibility=True)

    def prepare(self, model, lp):
        return jaxrb.rank_actions(model, model.rewards)

    def step(self, ranking, state, budget, key):
        return jaxrb.allocate(ranking, state, budget, key), {}


class RankedAtEachStep(Myopic):
    def prepare(self, model, lp):
        return model

    def step(self, model, state, budget, key):
        return super().step(jaxrb.rank_actions(model, model.rewards), state, budget, key)


class ByArm(RankedAtEachStep):
    per_arm = True


@pytest.mark.parametrize("policy", [Myopic(), RankedAtEachStep(), ByArm()])
@pytest.mark.parametrize("kind", ["at-most", "exact"])
def test_allocate_chooses_the_best_set_of_pulls(policy, kind):
    rng = np.random.default_rng(0)
    rewards = rng.normal(size=(3, 4, 2)) - [0, 1]
    bandits = jaxrb.Bandit(rng.dirichlet(np.ones(4), (3, 4, 2)), rewards, 0.5)
    fleet = jaxrb.Fleet.from_bandits(bandits, 0.5, budget=kind)
    states = rng.integers(4, size=8)
    types = np.arange(8) % 3
    controller = jaxrb.Controller(fleet, policy)
    controller.act(range(8), states, types, pulls=4)

    earned = rewards[types, states, controller.last_step().actions].sum()
    allowed = [4] if kind == "exact" else range(5)
    choices = [each for each in itertools.product([0, 1], repeat=8) if sum(each) in allowed]
    assert earned == pytest.approx(max(rewards[types, states, each].sum() for each in choices))


def test_allocate_keeps_to_several_budgets_whether_its_scores_are_fixed_or_traced():
    fleet = jaxrb.random_fleets(types=3)
    fixed = jaxrb.simulate(fleet, Myopic(), 60, 200, 4)
    traced = jaxrb.simulate(fleet, RankedAtEachStep(), 60, 200, 4, trace=["spent"])
    assert (traced.trace["spent"] <= 60 * fleet.budgets + 1e-3).all()
    assert traced.reward == pytest.approx(fixed.reward, abs=3 * fixed.reward_ci95[0])


def test_a_policy_is_refused_where_its_needs_are_not_met():
    class OneBudget(Myopic):
        needs = ("one budget",)

    with pytest.raises(jaxrb.PolicyUndefined, match="needs one budget"):
        jaxrb.simulate(jaxrb.random_fleets(types=3), OneBudget(), 10, 10)


def test_a_budget_keeps_its_step_through_jit_and_still_acts_as_a_tuple():
    environment = jaxrb.Environment(THREE.replace(horizon=9), 10)
    budget = jax.jit(lambda given: given._replace(pulls=2))(
        environment.budget(jax.random.key(0), 5)
    )
    assert (*budget, len(budget), budget[1], budget.step) == (2, 10, True, 3, 10, 5)
