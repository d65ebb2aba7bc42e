"""The plans of lp-update, whether they come from a known piece, a shortlist or the whole LP."""

import numpy as np
import pytest
from scipy.optimize import linprog

from jaxrb.model.kernel import Kernel
from jaxrb.solvers.replanning.lookahead import Planner
from jaxrb.solvers.replanning.shortlist import Shortlist

STEPS, STATES, CHOICES, BUDGETS = 3, 3, 3, 2


def plain_first_step(transitions, spends, costs, budgets, exact, shares):
    """Write the LP out place by place, and return the first step of its solution."""
    places = len(transitions)
    balance = np.zeros((STEPS, places, STEPS, places, CHOICES))
    spending = np.zeros((STEPS, BUDGETS, STEPS, places, CHOICES))
    for step, place in np.ndindex(STEPS, places):
        balance[step, place, step, place] = 1
        spending[step, :, step, place] = spends[place].T
        if step:
            first = place - place % STATES
            balance[step, first : first + STATES, step - 1, place] = -transitions[place].T
    return linprog(
        costs.ravel(),
        spending[:, ~exact].reshape(-1, costs.size),
        budgets[:, ~exact].ravel(),
        np.r_[balance.reshape(-1, costs.size), spending[:, exact].reshape(-1, costs.size)],
        np.r_[shares, np.zeros((STEPS - 1) * places), budgets[:, exact].ravel()],
    ).x[: places * CHOICES]


@pytest.mark.parametrize("types", [12, 45])
@pytest.mark.parametrize("exact", [(False, False), (True, False)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_every_plan_is_that_of_the_whole_lp(types, exact, unit, monkeypatch):
    rng, places, exact = np.random.default_rng(types), types * STATES, np.array(exact)
    transitions = rng.multinomial(100, rng.dirichlet([0.3] * STATES, (places, CHOICES))) / 100
    spends = unit * rng.random((places, CHOICES, BUDGETS)) * (np.arange(CHOICES) > 0)[:, None]
    costs = np.tile(100 * rng.random((places, CHOICES)), (STEPS, 1, 1))
    budgets = np.full((STEPS, BUDGETS), 0.15 * unit)
    planner = Planner(Kernel(transitions), spends, costs, budgets, exact)

    answered, plan = [], Shortlist.plan

    def watched(self, start):
        answered.append((found := plan(self, start)) is not None)
        return found

    monkeypatch.setattr(Shortlist, "plan", watched)
    for number in range(70):
        shares = np.eye(STATES)[rng.integers(STATES, size=types)].ravel() / types
        # The last starts have budgets far from the others, so that their prices leave the shortlist.
        today = budgets.copy()
        today[0] *= 1 if number < 64 else (0.05, 2)[number % 2]
        occupancy, _ = planner.first_step(np.r_[shares, today[0]])
        if number >= 55:
            plain = plain_first_step(transitions, spends / unit, costs, today / unit, exact, shares)
            assert occupancy == pytest.approx(plain, abs=1e-7)
    assert sum(answered) > 20
    assert not all(answered)
