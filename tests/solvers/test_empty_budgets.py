"""The price of a budget of 0 is the slope of the LP's value to its right."""

import jax
import numpy as np
import pytest

import jaxrb

STEP = 1e-5


def slope(model, name, entry):
    more = np.array(getattr(model, name))
    more[entry] += STEP
    return (
        jaxrb.solve_lp(model.replace(**{name: more})).value - jaxrb.solve_lp(model).value
    ) / STEP


@pytest.mark.parametrize(
    "model",
    [
        jaxrb.example("adherence").replace(horizon=4, alpha=[0.2, 0, 0, 0.1], initial=0),
        jaxrb.example("bernoulli", horizon=4).replace(alpha=[0, 0, 0.3, 0]),
        jaxrb.example("maintenance").replace(horizon=3, alpha=[0, 0.1, 0], budget="exact"),
    ],
    ids=["at-most", "learning", "exact"],
)
def test_an_empty_step(model):
    prices, gradient = jaxrb.solve_lp(model).price, jax.grad(jaxrb.diff.lp_value)(model).alpha
    for step in np.flatnonzero(model.alpha == 0):
        wanted = pytest.approx(slope(model, "alpha", step), abs=1e-3)
        assert prices[step] == wanted and gradient[step] == wanted


@pytest.mark.parametrize("objective", [{}, {"horizon": 5}, {"discount": 0.6}], ids=str)
@pytest.mark.parametrize("budgets", [[0.1, 0], [0, 0.03], [0, 0]], ids=str)
def test_a_fleets_empty_budget(budgets, objective):
    fleet = jaxrb.example("outreach").replace(budgets=budgets, **objective)
    gradient = jax.grad(jaxrb.diff.lp_value)(fleet).budgets
    for kind in np.flatnonzero(fleet.budgets == 0):
        assert gradient[kind] == pytest.approx(slope(fleet, "budgets", kind), abs=2e-3)
