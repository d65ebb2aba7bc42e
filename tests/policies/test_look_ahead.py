"""look-ahead beside the exact LP of its window, and beside lp-update."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrb
from jaxrb.policies import look_ahead
from jaxrb.solvers.device import receding
from tests.instances import HARMFUL, THREE

pytestmark = pytest.mark.slow


def test_the_gradient_and_the_hessian_are_those_of_the_smoothed_dual():
    steps, kinds, size, choices, types, temperature = 3, 2, 3, 3, 2, jnp.array(0.3)
    rng = np.random.default_rng(0)
    moves = rng.dirichlet(np.ones(size), (types, size, choices)).T
    costs, advantages = (rng.random((rows, choices, size, types)) for rows in (kinds, steps))
    start, shifts = rng.random((size, types)), rng.normal(0, 0.2, (steps, kinds))
    arrays = moves, costs, advantages, np.array([1, 0.9, 0.9]), start, shifts
    moves, costs, advantages, discounts, start, shifts = jax.tree.map(jnp.asarray, arrays)

    def dual(shifts):
        values = jnp.zeros((size, types))
        for t in reversed(range(steps)):
            later = jnp.einsum("nast,nt->ast", moves, values)
            q = advantages[t] - jnp.tensordot(shifts[t], costs, 1) + 0.9 * later
            values = temperature * jax.nn.logsumexp(q / temperature, 0)
        return (start * values).sum()

    window = receding.Window(
        moves[None], costs[None], advantages, receding.StepBudgets(*[shifts] * 3), discounts, start
    )
    today, chosen = receding._backward(window, shifts, temperature)
    spending = jnp.einsum("st,spt->p", start, today.uses)
    np.testing.assert_allclose(spending, -jax.jit(jax.grad(dual))(shifts).ravel(), rtol=1e-4)
    hessian = jax.jit(jax.hessian(dual))(shifts).reshape(steps * kinds, -1)
    np.testing.assert_allclose(
        receding._curvature(window, chosen), temperature * hessian, atol=1e-5
    )


def best_total(fleet, start, first_step=None):
    """Solve a fleet's LP over its horizon in cvxpy, with the first step's occupancy held if it is given."""
    types, size, choices = fleet.rewards.shape
    mass = [
        [cp.Variable((size, choices), nonneg=True) for _ in range(types)]
        for _ in range(fleet.horizon)
    ]
    constraints, total = [], 0
    for step, now in enumerate(mass):
        for t, y in enumerate(now):
            rows = fleet.transitions[t].reshape(-1, size)
            arriving = cp.vec(mass[step - 1][t], "C") @ rows if step else start[t]
            constraints.append(cp.sum(y, 1) == arriving)
            if not step and first_step is not None:
                constraints.append(y == first_step[t])
            total += fleet.discount**step * cp.sum(cp.multiply(y, fleet.rewards[t]))
        for k, amount in enumerate(fleet.budgets):
            spent = sum(cp.sum(cp.multiply(y, fleet.costs[t, ..., k])) for t, y in enumerate(now))
            constraints.append(spent <= amount + 1e-6)
    return cp.Problem(cp.Maximize(total), constraints).solve(cp.HIGHS)


def loss_of_a_list(fleet, policy):
    """Return what a list for many arms in unexpected states loses against the LP from those states."""
    controller = jaxrb.Controller(fleet.replace(horizon=4, discount=0.9), policy)
    fleet = controller._model
    types = np.arange(4000) % 2
    states = np.random.default_rng(1).choice(4, 4000, p=[0.05, 0.05, 0.8, 0.1])
    controller.act(range(4000), states, types)
    taken = np.zeros(fleet.rewards.shape)
    np.add.at(taken, (types, states, controller.last_step().actions), 1 / 4000)
    return best_total(fleet, taken.sum(-1)) - best_total(fleet, taken.sum(-1), taken)


def test_a_list_is_the_first_step_of_the_best_plan_from_states_that_the_lp_did_not_expect():
    fleets = [jaxrb.random_fleets(1, 2, 4, 3, 2, seed=seed)[0] for seed in (0, 5)]
    # Rounding to whole arms costs about 1e-4.
    assert max(loss_of_a_list(fleet, "look-ahead") for fleet in fleets) < 2e-4


def test_it_earns_what_lp_update_does_where_the_index_policy_falls_short():
    found = jaxrb.compare(
        THREE, ["look-ahead", "lp-update-10"], 1000, 400, 2, 100, reduce_variance=True
    )
    assert found["look-ahead"].ratio > found["lp-update-10"].ratio - 0.004 > 0.98


def test_it_takes_a_plan_from_the_same_jit_and_reports_its_miss():
    def run(model, key):
        plan = jaxrb.diff.plan(model)
        return jaxrb.rollout(model, "look-ahead", plan, key, 1000, 300, initial=0, trace="miss")

    program = jax.jit(run).lower(THREE, jax.random.key(0))
    assert "callback" not in program.as_text()
    found = program.compile()(THREE, jax.random.key(0))
    assert found.reward[50:].mean() > 0.98 * jaxrb.solve_lp(THREE).value
    assert (found.pulls.sum(1) == 400).all()
    assert found.trace["miss"][0] > 5 * np.median(found.trace["miss"]) > 0


def test_a_search_that_has_not_ended_keeps_the_budget_and_warns(monkeypatch):
    monkeypatch.setattr(look_ahead, "_THOROUGH", (0.002,))
    controller = jaxrb.Controller(THREE, "look-ahead-3")
    with pytest.warns(jaxrb.JaxrbWarning, match="misses a budget of the coming steps"):
        assert len(controller.act(range(100), [0] * 100)) == 40


def test_it_leaves_budget_unspent_rather_than_harm_an_arm():
    controller = jaxrb.Controller(HARMFUL, "look-ahead")
    assert controller.act(range(20), ["shaky"] + ["fine"] * 19) == [0]
    why = jaxrb.explain(controller)[0]["why"]
    assert why.startswith(
        "In the choice that plans 10 steps from today's states, 'shaky' gets 'call'"
    )


def test_the_plan_suits_the_model_unless_its_length_is_given():
    large = jaxrb.random_fleets(1, 500)[0]
    windows = [
        jaxrb.LookAhead().for_model(x).window for x in (THREE, THREE.replace(horizon=2), large)
    ]
    assert windows == [10, 2, 3]
    assert jaxrb.LookAhead(20).for_model(large).window == 20
    with pytest.raises(jaxrb.InputError, match="horizon"):
        jaxrb.LookAhead(0)
