"""Solve a fleet's long-run LP by column generation (Dantzig and Wolfe).

Only the budgets tie the types together. The types are put in a few dozen groups, and a column is a
policy for each type of one group. A small master LP mixes the columns and sets the prices, at which
the types propose new ones. The work is linear in the number of types.

If resting is no way to meet the budgets, the master may break them at a penalty. That rises until it no
longer does, or until the bound falls below every reward, which proves that they cannot be met.
"""

import itertools
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.errors import OK
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import TOLERANCE, Answer, Floors, certify
from jaxrb.solvers.answers.solution import Outcome, Solution, concluded, typical_reward_difference
from jaxrb.solvers.arms.priced import SolverError
from jaxrb.solvers.arms.priced_types import PricedTypes

_GROUPS = 48
_MAX_ROUNDS = 500
_TYPES_WORTH_A_SAMPLE = 8000
_SAMPLED_TYPES = 300
_SAMPLING_ERROR = 0.03
_FIRST_PENALTY = 100.0
_MAX_PENALTY = 1e12
_TIGHT = {
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "presolve": False,
}


class _Master:
    """The master LP. A column is one group's reward and spending, in units of one average type."""

    def __init__(self, spec: Spec) -> None:
        count = spec.num_types
        self.spec = spec
        self.groups = min(count, _GROUPS)
        self.group = np.arange(count) % self.groups
        self._sum = scipy.sparse.csr_array((count * spec.weights, (self.group, np.arange(count))))
        self.reward_scale = typical_reward_difference(spec.rewards)
        self.units = spec.budgets.units
        self._columns = np.zeros((0, self.groups, 1 + spec.num_budgets))
        self._new = np.zeros((0, self.groups), bool)
        self._proposals: list[tuple[np.ndarray, np.ndarray]] = []
        self._mixture = np.zeros((0, self.groups))
        # Each row of the master is a ceiling, or a floor with its sign changed.
        has_ceiling = spec.budgets.has_ceiling
        has_floor = spec.budgets.has_floor
        self._rows = np.r_[
            np.eye(spec.num_budgets)[has_ceiling], -np.eye(spec.num_budgets)[has_floor]
        ]
        self.penalty = _FIRST_PENALTY * spec.forces_spending
        self.is_broken = False

    def offer(self, types: PricedTypes, prices: Float[np.ndarray, " K"]) -> bool:
        """Keep the columns that beat their group's others at these prices, and say if there were any."""
        column = np.nan_to_num(self._sum @ types.totals)
        coefficients = np.r_[1, -prices]
        best = (self._columns @ coefficients).max(0, initial=-np.inf, where=self._new)
        new = column @ coefficients > best + 1e-14 * (abs(column) @ abs(coefficients))
        if new.any():
            self._columns = np.r_[self._columns, column[None]]
            self._new = np.r_[self._new, new[None]]
            self._proposals.append((types.policy.copy(), types.law.copy()))
        return bool(new.any())

    def _mix(self, origin: Float[np.ndarray, "groups parts"], method: str) -> Any:
        """Solve the master LP, with each group's columns measured from its `origin`."""
        columns = ((self._columns - origin) / np.r_[self.reward_scale, self.units])[self._new]
        left = (
            self.spec.num_types * self.spec.budgets.amounts[0] - origin[:, 1:].sum(0)
        ) / self.units
        membership = scipy.sparse.csr_array(
            (np.ones(len(columns)), (self._new.nonzero()[1], np.arange(len(columns))))
        )
        gains = np.clip(columns[:, 0], -1e15, 1e15)
        ones = np.ones(self.groups)
        rows = self._rows @ columns[:, 1:].T
        losses = -gains
        if self.penalty:
            losses = np.r_[losses, np.full(len(rows), self.penalty)]
            rows = np.c_[rows, -np.eye(len(rows))]
            membership.resize(self.groups, len(losses))
        return scipy.optimize.linprog(
            losses, rows, self._rows @ left, membership, ones, method=method, options=_TIGHT
        )

    def prices(self) -> Float[np.ndarray, " K"]:
        """Solve the master LP, remember its mixture, and return its prices."""
        # Measuring from each group's latest column keeps the digits of the differences. Measuring
        # from its first, which spends nothing, keeps rounding from making a budget of 0 seem
        # infeasible.
        latest = self._columns[
            len(self._new) - 1 - self._new[::-1].argmax(0), np.arange(self.groups)
        ]
        found = None
        least = np.inf
        for origin, method in itertools.product(
            (latest, self._columns[0]), ("highs-ds", "highs-ipm")
        ):
            answer = self._mix(origin, method)
            if answer.status == 0 and (miss := abs(answer.con).max()) < least:
                found = answer
                least = miss
            if least < 1e-12:
                break
        if found is None:
            raise SolverError(f"its master problem failed ({answer.message})")
        self._mixture = np.zeros(self._new.shape)
        shares, excess = np.split(found.x, [self._new.sum()])
        self._mixture[self._new] = np.where(shares > 1e-15, shares, 0)
        self.is_broken = bool(excess.sum() > 1e-11 * self.spec.num_types)
        return np.maximum(-found.ineqlin.marginals, 0) @ self._rows * self.reward_scale / self.units

    def occupancy(self) -> Float[np.ndarray, "T S A"]:
        """Mix the types' stationary laws as the master LP last did."""
        occupancy = np.zeros(self.spec.cell_shape)
        states = np.arange(self.spec.num_states)
        for shares, (policy, law) in zip(
            self._mixture / self._mixture.sum(0), self._proposals, strict=False
        ):
            rows = np.flatnonzero(shares[self.group])
            occupancy[rows[:, None], states, policy[rows]] += (
                shares[self.group[rows], None] * law[rows]
            )
        return occupancy


def _judged(
    batch: Spec, master: _Master, types: PricedTypes, prices: Float[np.ndarray, " K"]
) -> Solution:
    """Mix the columns into an occupancy, and certify it with the types' values at these prices."""
    spec = master.spec
    occupancy = master.occupancy()
    found = types.values(prices)
    mass = (occupancy * spec.weights[:, None, None]).reshape(spec.rewards.shape)
    earned = mass * spec.finite_rewards
    spending = np.tensordot(mass, spec.budgets.costs, 2)
    occupancy, reduced_costs = (
        x.reshape(1, -1, spec.num_actions) for x in (occupancy, found.reduced_costs)
    )
    values = found.bias.reshape(1, -1)
    answer = Answer(occupancy[None], prices[None, None], values[None], types.precise_bias)
    # A flow below 1e-280 may have underflowed on one side of a state.
    floors = Floors(reward=1e-3 * master.reward_scale, budget=1e-4, flow=1e-280)
    is_zero = abs(earned.sum()) < 1e-13 * max(abs(earned).sum(), floors.reward)
    certificate = certify(batch, answer, floors)
    if failure := certificate.failures()[0]:
        return Solution.blank(batch, Outcome.UNCERTIFIED, failure)
    return concluded(
        batch,
        certificate,
        0.0 if is_zero else earned.sum(),
        occupancy,
        prices[None],
        spending[None],
        reduced_costs,
        values / spec.kernel.ticks,
        reduced_costs <= np.where(occupancy > 1e-7, 1e-6, 1e-10) * master.reward_scale,
    )


def _first_prices(spec: Spec) -> list[Float[np.ndarray, " K"]]:
    """Return the prices at which the first columns are made: on both sides of a sample's, or else 0.

    Every type that changes its policy is solved again, so a large fleet should not swing far.
    """
    if spec.num_types >= _TYPES_WORTH_A_SAMPLE:
        sample = solve(spec.sample_of_types(_SAMPLED_TYPES).flat)
        if sample.status[0] == OK:
            return [
                factor * sample.prices[0, 0]
                for factor in (1 + _SAMPLING_ERROR, 1 - _SAMPLING_ERROR)
            ]
    return [np.zeros(spec.num_budgets)]


# What float64 cannot do becomes NaN, and is then done again in more digits.
@np.errstate(all="ignore")
def solve(batch: Spec) -> Solution:
    """Solve a batch of one."""
    spec = batch[0]
    types = PricedTypes(spec)
    master = _Master(spec)
    prices = np.zeros(spec.num_budgets)
    try:
        types.rest()
        master.offer(types, prices)
        *earlier, prices = _first_prices(spec)
        for guess in earlier:
            types.charge(guess)
            master.offer(types, guess)
        for rounds in range(_MAX_ROUNDS):
            types.charge(prices)
            if master.offer(types, prices) or not rounds:
                prices = master.prices()
                continue
            if master.is_broken:
                bound = spec.weights @ types.totals @ np.r_[1, -prices]
                bound += prices @ spec.budgets.amounts[0]
                lowest = spec.finite_rewards.min() - master.reward_scale
                if bound < lowest or master.penalty >= _MAX_PENALTY:
                    return Solution.blank(batch, Outcome.INFEASIBLE)
                master.penalty *= 100
                prices = master.prices()
                continue
            scale = max(spec.weights @ abs(types.totals[:, 0]), 1e-3 * master.reward_scale)
            is_doubtful = ~(types.values(prices).excess < TOLERANCE / 10 * scale)
            if not types.solve_in_more_digits(is_doubtful):
                return _judged(batch, master, types, prices)
        raise SolverError("its prices did not settle")
    except SolverError as error:
        return Solution.blank(batch, Outcome.UNCERTIFIED, str(error))
