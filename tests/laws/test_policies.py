"""Policies keep to the budgets and under the bound, and advise alike however a model is written."""

import numpy as np
import pytest
from hypothesis import assume, reject
from hypothesis import strategies as st

import jaxrb
from jaxrb.interface.registry import POLICIES
from jaxrb.model.base import spec_of, written_out
from tests.laws.generator import bound, build, law, some_arms
from tests.laws.test_bounds import as_fleet, shuffled

pytestmark = pytest.mark.slow
ARMS = 24
# Each shape takes a compilation, so these laws keep to few.
SHAPE = {"states": 3, "types": 2, "is_hidden": False}
GENERAL = ["lp-index", "whittle", "id", "random", "look-ahead", "lp-update", "thompson", "wiql"]


def simulated(model, policy, **keywords):
    assume(bound(model) > -np.inf)
    length = (
        {"replications": 64} if model.length else {"steps": 120, "burn_in": 40, "replications": 8}
    )
    try:
        return jaxrb.simulate(model, policy, ARMS, tile=8, **length, **keywords)
    except jaxrb.PolicyUndefined:
        reject()


def assert_within_budgets_and_bound(model, policy):
    spec = spec_of(model)
    names = ["pulls" if spec.budgets.counts_pulls else "spent", *["phase"] * len(spec.phase_axis)]
    result = simulated(model, policy, trace=names)
    spent = (
        result.trace["spent"]
        if "spent" in result.trace
        else result.trace["pulls"].sum(-1, keepdims=True)
    )
    if spec.schedule is None:
        amounts = ARMS * spec.budgets.over(spent.shape[-2]).amounts
    else:
        amounts = ARMS * spec.budgets.amounts[result.trace["phase"].astype(int), 0]
    spent = np.where(spec.budgets.is_total, spent.cumsum(-2), spent)
    # An exact budget that is not whole is rounded, by less than the highest cost.
    rounding = np.where(spec.budgets.is_exact, spec.budgets.units.max() - 1e-3, 1e-3)
    assert ((spent <= amounts + rounding) | ~spec.budgets.has_ceiling).all()
    assert ((spent >= amounts - rounding) | ~spec.budgets.has_floor).all()
    # The long-run bound says nothing of arms that have yet to forget their start.
    mixes_quickly = (spec.kernel.dense > 0).sum(-1).min() > 1
    if (model.length or mixes_quickly) and not model.fairness:
        assert result.reward[0] <= result.bounds[0] + 3 * result.reward_ci95[0] + 1e-5


@pytest.mark.long
@law(4, st.sampled_from(GENERAL), **SHAPE)
def test_no_general_policy_breaks_a_budget_or_beats_the_bound(recipe, policy):
    assert_within_budgets_and_bound(build(recipe), policy)


@pytest.mark.long
@law(1, **SHAPE, aim=None, has_total=False)
def test_no_trained_policy_breaks_a_budget_or_beats_the_bound(recipe):
    model = build(recipe)
    assume(bound(model) > -np.inf and not model.objective.is_continuous)
    assert_within_budgets_and_bound(model, jaxrb.train(model, [ARMS, 100], iterations=10))


@pytest.mark.long
@law(1, st.booleans(), **SHAPE)
def test_no_scored_policy_breaks_a_budget_or_beats_the_bound(recipe, draws):
    model = build(recipe)
    scores = np.random.default_rng(recipe.seed).normal(size=written_out(model).rewards.shape)
    scores = scores if recipe.is_fleet else scores[..., 0]
    assert_within_budgets_and_bound(model, jaxrb.Scored(lambda params, _: params, scores, draws))


@law(
    2,
    st.sampled_from(sorted(POLICIES.keys() - {*GENERAL, "learned"})),
    is_fleet=False,
    objective="long run",
    phases=None,
    **SHAPE,
)
def test_no_policy_of_identical_arms_breaks_a_budget_or_beats_the_bound(recipe, policy):
    assert_within_budgets_and_bound(build(recipe), policy)


@law(1, is_fleet=False, has_ties=False, forces_a_pull=False, **SHAPE)
def test_the_law_of_rewards_survives_reordering_and_writing_a_bandit_as_a_fleet(recipe):
    bandit = build(recipe)
    assume(not bandit.length or not recipe.has_start)
    own = simulated(bandit, "lp-index")
    for other in (shuffled(bandit, recipe.seed)[0], as_fleet(bandit)):
        found = simulated(other, "lp-index", seed=1)
        assert (
            abs(found.reward - own.reward)
            <= 2.5 * np.hypot(found.reward_ci95, own.reward_ci95) + 1e-5
        )


def decision(model, arms, **keywords):
    try:
        controller = jaxrb.Controller(model, "lp-index")
        controller.act(*arms, phase=1 if model.phase_names else None, **keywords)
    except jaxrb.PolicyUndefined:
        reject()
    return controller.last_step()


@law(2, **SHAPE)
def test_todays_own_budget_as_pulls_gives_the_same_decision(recipe):
    model = build(recipe)
    count = 40  # Every amount is a whole number for so many arms.
    budgets = spec_of(model).stage(1).budgets
    pulls = (count * budgets.amounts[0, ~budgets.is_group_floor]).round()
    arms = some_arms(model, count, recipe.seed)
    usual = decision(model, arms)
    given = decision(model, arms, pulls=int(pulls[0]) if budgets.counts_pulls else pulls)
    np.testing.assert_array_equal(given.actions, usual.actions)


@law(2, has_ties=False, **SHAPE, aim=None)
def test_reordering_gives_advice_that_is_as_good(recipe):
    model = build(recipe)
    other, orders = shuffled(model, recipe.seed)
    ids, states, types = arms = some_arms(model, 40, recipe.seed)
    new_types = None if types is None else np.argsort(orders["T"])[types]
    own = decision(model, arms)
    advice = orders["A"][decision(other, (ids, np.argsort(orders["S"])[states], new_types)).actions]
    # Arms whose scores tie may change places, so the two lists are compared by their total score.
    losses = own.plan.reduced_costs[0, 0] - own.plan.charges[0, 0]
    assert losses[own.places, advice].sum() == pytest.approx(
        losses[own.places, own.actions].sum(), abs=1e-4
    )
