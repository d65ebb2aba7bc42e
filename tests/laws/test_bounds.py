"""The same model, written in another way, has the same bound. A restriction never raises it."""

import numpy as np
import pytest
from hypothesis import assume
from hypothesis import strategies as st

import jaxrb
from jaxrb.model.additions import Grouping, Turnover
from jaxrb.model.base import fields_of, spec_without_rules
from jaxrb.model.fields import FIELD_BY_NAME, Role
from tests.laws.generator import RULES, SCHEDULES, bound, build, hidden, law, optimum, rebuilt


def same(value, is_fair=False):
    tolerance = 1e-3 if is_fair else 2e-6  # The last digits of a group's floor may cost much.
    return pytest.approx(value, rel=tolerance, abs=tolerance)


def reindexed(model, **orders):
    """Build a model anew, with its axes T, S, A or K taken in other orders. An entry may be repeated."""
    spec, fields = spec_without_rules(model), fields_of(model)
    for name, value in fields_of(model, Role.ARRAY).items():
        axes = FIELD_BY_NAME[name].axes
        for position, axis in enumerate(axes if value is not None else ""):
            if axis in orders:
                fields[name] = np.take(fields[name], orders[axis], position - len(axes))
    for name, labels in fields_of(model, Role.LABEL, Role.MEANING).items():
        if labels and (axis := FIELD_BY_NAME[name].axes) in orders:
            fields[name] = [labels[k] for k in orders[axis]]
    if spec.has_types:
        fields["budget"] = np.take(
            spec.budgets.kinds, orders.get("K", range(spec.num_budgets))
        ).tolist()
        is_real = spec.is_real[orders.get("T", slice(None))][:, orders.get("S", slice(None))]
        fields["padding"] = np.argwhere(~is_real).tolist()
    if model.turnover:
        fields["turnover"] = Turnover.of(
            *(np.array(rows)[:, orders.get("S", slice(None))] for rows in model.turnover)
        )
    if model.fairness:
        labels = np.array(model.fairness.groups.labels)[orders.get("T", slice(None))]
        fields["fairness"] = model.fairness._replace(groups=Grouping.of("type", labels.tolist()))
    if model.rates is not None:
        del fields["transitions"]
    return fields


def shuffled(model, seed):
    """Return a model with every axis in another order, and those orders. Action 0 stays first."""
    rng, spec = np.random.default_rng(seed), spec_without_rules(model)
    orders = {
        "S": rng.permutation(spec.num_states),
        "A": np.r_[0, 1 + rng.permutation(spec.num_actions - 1)],
    }
    if spec.has_types:
        orders["T"] = rng.permutation(spec.num_types)
        # Floors are shares of the first budget, so that one stays first.
        kept = int(spec.budgets.is_group_floor.any())
        orders["K"] = np.r_[np.arange(kept), kept + rng.permutation(spec.num_budgets - kept)]
    return rebuilt(model, reindexed(model, **orders)), orders


def as_fleet(bandit):
    if bandit.phase_names:
        phases = dict(zip(bandit.phase_names, map(as_fleet, bandit.phases), strict=True))
        return jaxrb.Phased(phases, bandit.order, bandit.switching, bandit.first)
    return jaxrb.Fleet.from_bandits([bandit], budget=bandit.budget, types=None)


@law(20)
def test_reordering_keeps_the_bound(recipe):
    model = build(recipe)
    assert bound(shuffled(model, recipe.seed)[0]) == same(bound(model), model.fairness)


@law(6, is_hidden=False, is_fleet=False)
def test_reordering_and_writing_a_bandit_as_a_fleet_keep_the_true_optimum(recipe):
    bandit = build(recipe)
    best = optimum(bandit, 4)
    assume(best is not None)
    assert optimum(as_fleet(bandit), 4) == same(best)
    if not bandit.length:  # A start that is rounded to whole arms may be rounded otherwise.
        assert optimum(shuffled(bandit, recipe.seed)[0], 4) == same(best)


@law(15, is_fleet=False)
def test_a_bandit_has_the_bound_of_a_fleet_of_one_type(recipe):
    bandit = build(recipe)
    assert bound(as_fleet(bandit)) == same(bound(bandit))


@law(15, is_fleet=True)
def test_splitting_a_type_keeps_the_bound(recipe):
    fleet = build(recipe)
    fields = reindexed(fleet, T=[0, *range(fleet.num_types)])
    fields["weights"][:2] *= [0.3, 0.7]
    assert bound(rebuilt(fleet, fields | {"types": None})) == same(bound(fleet), fleet.fairness)


@law(
    10,
    st.sampled_from(list(SCHEDULES)),
    phases=None,
    is_scheduled=False,
    is_hidden=False,
    has_total=False,
)
def test_equal_phases_keep_the_bound(recipe, schedule):
    model = build(recipe)
    assume(model.rates is None)
    assert bound(jaxrb.Phased([model, model], **SCHEDULES[schedule])) == same(
        bound(model), model.fairness
    )


def assert_no_higher(restricted, model, slack=0.0):
    assert bound(restricted) <= bound(model) + 2e-6 + slack


@law(10, st.sampled_from([0.1, 0.5, 1.0]), is_fleet=True, has_floor=False, aim=None)
def test_a_floor_does_not_raise_the_bound(recipe, share):
    fleet = build(recipe)
    last = fleet.types[-1] if fleet.types else str(fleet.num_types - 1)
    assert_no_higher(jaxrb.with_floors(fleet, {last: share}), fleet)


@law(15, st.sampled_from(list(RULES)), rules=None, aim=None, forces_a_pull=False)
def test_a_rule_does_not_raise_the_bound(recipe, name):
    model = build(recipe)
    assume(model.rates is None)
    assert_no_higher(jaxrb.with_rules(model, **RULES[name]), model)


@law(10, is_fleet=True, aim=None)
def test_maximin_neither_lowers_the_worst_reward_nor_raises_the_bound(recipe):
    fleet = build(recipe)
    assume(bound(fleet) > -np.inf)
    free, fair = (jaxrb.analyze(x) for x in (fleet, jaxrb.with_fairness(fleet, "maximin")))
    assert fair.upper_bound <= free.upper_bound + 2e-6
    assert fair.type_reward.min() >= free.type_reward.min() - 1e-4


@law(10, st.sampled_from([0.5, 0.9]), aim=None)
def test_a_lower_ceiling_does_not_raise_the_bound(recipe, factor):
    model = build(recipe)
    factors = np.where(spec_without_rules(model).budgets.has_floor, 1, factor)
    lower = (
        {"budgets": model.budgets * factors}
        if recipe.is_fleet
        else {"alpha": model.alpha * factors[0]}
    )
    assert_no_higher(model.replace(**lower), model)


@law(
    8,
    is_hidden=False,
    phases=None,
    aim=None,
    has_turnover=False,
    objective=st.sampled_from(["long run", "one step", "horizon", "discount"]),
)
def test_hiding_the_state_does_not_raise_the_bound(recipe):
    model = build(recipe)
    if recipe.is_fleet and spec_without_rules(model).budgets.has_floor.any():  # See the next test.
        model = model.replace(costs=np.broadcast_to(model.costs[:, :1], model.costs.shape))
    beliefs = hidden(model, ages=12)
    assume(beliefs.belief_error < 1e-3)
    assert_no_higher(beliefs, model, slack=100 * beliefs.belief_error)


def test_hiding_a_state_that_sets_the_cost_can_make_a_floor_seem_easier_and_says_so():
    """A pull loses 1, and costs 1 or 2. To spend 1.5 takes every arm, or three in four at a cost of 2."""
    costs = [[[0], [1]], [[0], [2]]]
    fleet = jaxrb.Fleet(
        np.full((1, 2, 2, 2), 0.5), [[[0, -1]] * 2], costs, [1.5], budget="at-least"
    )
    with pytest.warns(jaxrb.JaxrbWarning, match="real arms may spend less"):
        beliefs = jaxrb.seen_on_pull(fleet)
    assert (bound(fleet), bound(beliefs)) == (same(-1), same(-0.75))
