"""Solve a lookahead LP over only the actions that have been near the margin.

From one start to the next the budgets' prices move a little, and most places keep their best action at
most steps. Taking that action for granted eliminates the place's row and columns, and leaves a far
smaller LP. Its answer is used only if backward induction at its prices proves it optimal for the whole LP.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.solvers.replanning.warm_lp import WarmLP

# The costs are in units of the reward scale, and the perturbation that breaks their ties is 1e-5.
_LARGEST_GAP = 1e-10
_TIE = 1e-8
# An action is listed if its lowest reduced cost so far is at most this share of that cost's range.
_REACH = 0.5
# Building a shortlist takes as long as several plans. The first is built after 8 plans, or later on a
# small model, once the number of plans times the number of places reaches 1,024.
_FEWEST_PLANS = 8
_PLACES_PLANNED_FOR_A_LIST = 1024


class Lookahead(NamedTuple):
    """The data of a lookahead LP. A cell is a pair of a place and an action."""

    states: int  # The number of places that each type has.
    flow: "scipy.sparse.csr_array"  # Takes the cells' occupancy to the next step's places.
    expectation: "scipy.sparse.csr_array"  # The transpose of the flow.
    spends: Float[np.ndarray, "cells K"]
    is_exact: Bool[np.ndarray, " K"]
    costs: Float[np.ndarray, "H C A"]
    budgets: Float[np.ndarray, "H K"]

    def costs_to_go(self, prices: Float[np.ndarray, "H K"]) -> Float[np.ndarray, "H A C"]:
        """Return each action's cost over the rest of the plan, if arms pay these prices and act best."""
        steps, places, choices = self.costs.shape
        charged = self.costs.reshape(steps, -1) + prices @ self.spends.T
        to_go = np.empty((steps, choices, places))
        for step in reversed(range(steps)):
            to_go[step] = charged[step].reshape(places, choices).T
            if step:
                charged[step - 1] += self.expectation @ to_go[step].min(0)
        return to_go


class Plan(NamedTuple):
    """A solution of a lookahead LP: its first step, its prices, and the costs to go at them."""

    occupancy: Float[np.ndarray, " cells"]
    prices: Float[np.ndarray, "H K"]
    costs_to_go: Float[np.ndarray, "H A C"]


class Shortlist:
    """The lookahead LP in which each place takes its usual action, but for some listed departures.

    A variable is the mass that takes one departure at one step. Every occupancy is linear in these and
    in the start. The rows keep the usual actions' masses from being negative, and keep the budgets.
    """

    def __init__(
        self,
        problem: Lookahead,
        usual: Int[np.ndarray, "H C"],
        is_departure: Bool[np.ndarray, "H C A"],
        mean_start: Float[np.ndarray, " known"],
    ) -> None:
        steps, places, choices = problem.costs.shape
        self._problem = problem
        departures = int(is_departure.sum())
        # The columns of the matrices below are the departures, and then the start's places.
        columns = departures + places
        cells = places * choices
        mass = scipy.sparse.eye_array(places, columns, k=departures, format="csr")
        spending = scipy.sparse.csr_array(problem.spends.T)
        mass_rows = []
        budget_rows = []
        cost = np.zeros(columns)
        numbered = 0
        for step in range(steps):
            usual_cell = np.arange(places) * choices + usual[step]
            cell = np.flatnonzero(is_departure[step])
            column = numbered + np.arange(len(cell))
            numbered = numbered + len(cell)
            stays = _ones_at(usual_cell, np.arange(places), (cells, places))
            arrives = _ones_at(cell, column, (cells, columns))
            leaves = _ones_at(usual_cell[cell // choices], column, (cells, columns))
            occupancy = stays @ mass + arrives - leaves
            if not step:
                self._first_occupancy = occupancy
            mass_rows.append(-occupancy[usual_cell[is_departure[step].any(1)]])
            budget_rows.append(spending @ occupancy)
            cost += problem.costs[step].ravel() @ occupancy
            mass = problem.flow @ occupancy
        matrix = scipy.sparse.vstack([*budget_rows, *mass_rows], "csr")
        self._rows = np.arange(matrix.shape[0], dtype=np.int32)
        self._cost = cost
        self._rows_of_start = matrix[:, departures:]
        self._sides = np.zeros(len(self._rows))
        self._sides[: problem.budgets.size] = problem.budgets.ravel()
        is_equality = np.zeros(len(self._rows), bool)
        is_equality[: problem.budgets.size] = np.tile(problem.is_exact, steps)
        self._lp = WarmLP(matrix[:, :departures], is_equality)
        self._lp.set_costs(cost[:departures])
        # Starting from the mean start's basis takes about a third fewer pivots than from the last one.
        self._central_basis = None
        if self.plan(mean_start) is not None:
            self._central_basis = self._lp.solver.getBasis()

    def plan(self, start: Float[np.ndarray, " known"]) -> Plan | None:
        """Return the whole LP's optimal plan from a start, or None if the shortlist lacks it."""
        problem = self._problem
        kinds = len(self._problem.is_exact)
        shares = start[:-kinds]
        self._sides[:kinds] = start[-kinds:]
        self._lp.set_sides(self._rows, self._sides - self._rows_of_start @ shares)
        if not self._lp.solve_once(self._central_basis):
            return None
        found = self._lp.solver.getSolution()
        budgets = self._sides[: problem.budgets.size]
        variables = np.concatenate([found.col_value, shares])
        prices = -np.array(found.row_dual[: len(budgets)]).reshape(problem.budgets.shape)
        prices = np.where(problem.is_exact, prices, np.maximum(prices, 0))
        to_go = problem.costs_to_go(prices)
        lower_bound = shares @ to_go[0].min(0) - budgets @ prices.ravel()
        if not abs(self._cost @ variables - lower_bound) <= _LARGEST_GAP:
            return None
        return Plan(self._first_occupancy @ variables, prices, to_go)


def _ones_at(
    rows: Int[np.ndarray, " n"], columns: Int[np.ndarray, " n"], shape: tuple[int, int]
) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)


class Margins:
    """How far each action's reduced cost has moved in the plans so far, and the shortlist that follows."""

    def __init__(self, problem: Lookahead, most_entries: int) -> None:
        """Begin with no plans. A shortlist is made only if its LP will have at most so many entries."""
        steps, places, choices = problem.costs.shape
        self._problem = problem
        self._most_entries = most_entries
        self._least = np.full((steps, choices, places), np.inf)
        self._most = np.zeros_like(self._least)
        self._plans = 0
        self._sum_of_starts = np.zeros(places + len(problem.is_exact))
        self._shortlist: Shortlist | None = None
        self._next_review = max(_FEWEST_PLANS, _PLACES_PLANNED_FOR_A_LIST // places)
        self._has_failed = True

    def add(self, start: Float[np.ndarray, " known"], plan: Plan) -> None:
        """Learn from the optimal plan for a start, which is the shares and then the first budgets."""
        reduced = plan.costs_to_go - plan.costs_to_go.min(1, keepdims=True)
        np.minimum(self._least, reduced, out=self._least)
        np.maximum(self._most, reduced, out=self._most)
        self._plans += 1
        self._sum_of_starts += start

    def plan(self, start: Float[np.ndarray, " known"]) -> Plan | None:
        """Return the optimal plan from a start, or None if there is no shortlist that holds it."""
        if self._has_failed and self._plans >= self._next_review:
            self._shortlist = self._new_shortlist()
            self._has_failed = False
            self._next_review = 2 * self._plans
        plan = None if self._shortlist is None else self._shortlist.plan(start)
        self._has_failed |= plan is None
        return plan

    def _new_shortlist(self) -> Shortlist | None:
        is_near = self._least <= _REACH * (self._most - self._least) + _TIE
        usual = np.where(is_near, self._most, np.inf).argmin(1)
        is_departure = is_near & (np.arange(is_near.shape[1])[:, None] != usual[:, None])
        # A departure has an entry in the later rows of its own type, and in the later budgets.
        by_type = is_departure.sum((0, 1)).reshape(-1, self._problem.states).sum(1)
        entries = by_type @ (by_type + self._problem.budgets.size) / 2
        if not 0 < entries <= self._most_entries:
            return None
        mean_start = self._sum_of_starts / self._plans
        return Shortlist(self._problem, usual, is_departure.transpose(0, 2, 1), mean_start)
