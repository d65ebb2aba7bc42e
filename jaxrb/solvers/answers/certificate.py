"""Prove that an answer solves the LP, from the model and the answer alone.

Charge the arms prices p for what they spend, and let each do as it likes. For valid prices, no
policy that keeps to the budgets b earns more than p . b plus the best that those free arms can do.
In the long run, and for any vector h, that best is at most

    max over (s, a) of  r(s, a) - p . c(s, a) + sum over s' of P(s, a, s') (h(s') - h(s)).

With a horizon, a discount or phases, backward induction gives it. An occupancy that is feasible and earns
this bound is therefore optimal.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import gmpy2
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.arrays import Host, HostOrDevice, over_actions
from jaxrb.model.budgets import Budgets
from jaxrb.model.kernel import Exits
from jaxrb.model.records import Record
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.induction import Induced
from jaxrb.solvers.arms.precise import as_meant
from jaxrb.solvers.arms.rows import Rows

TOLERANCE = 1e-8
# A bound that was found by prices is valid whatever it misses. Beyond this, it is said to be loose.
LOOSE = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class Certificate(Record):
    """How far an answer misses each condition of optimality. It is accepted if all are under 1e-8.

    A large horizon or discount is solved by its prices, and that bound is valid whatever is missed. If a
    miss is over 1e-6 there is a warning, and `duality_gap` says how far above the LP's value the
    bound can be.

    Attributes:
        balance: The worst state's inflow less its outflow, over their sum. With a horizon or a
            discount, it is the share of the arms that appears or vanishes in an average step.
        budget: The relative amount by which a budget is broken, or the total mass misses 1.
        dual_feasibility: How much more than the solution an arm could earn at its prices, rounding
            included, over the mean size of the rewards that the solution earns.
        duality_gap: The bound from those prices less the solution's reward, on the same scale.
        bits: The precision in which the answer was found and checked; 53 is float64.

    Examples:
        >>> certificate = jaxrb.solve_lp(jaxrb.example("three-state")).certificate
        >>> bool(certificate.duality_gap < 1e-8), int(certificate.bits)
        (True, 53)
    """

    balance: Float[Host, "*B"]
    budget: Float[Host, "*B"]
    dual_feasibility: Float[Host, "*B"]
    duality_gap: Float[Host, "*B"]
    bits: Int[Host, "*B"]

    @classmethod
    def blank(cls, count: int) -> Self:
        balance, budget, dual_feasibility, duality_gap = np.full((4, count), np.nan)
        return cls(balance, budget, dual_feasibility, duality_gap, np.full(count, 53))

    @property
    def largest_miss(self) -> Float[Host, "*B"]:
        """The largest of the four misses."""
        return np.max([self.balance, self.budget, self.dual_feasibility, self.duality_gap], 0)

    def failures(self) -> Shaped[np.ndarray, " B"]:
        """Name the first condition that each instance of a flat batch fails.

        Returns:
            For each instance, the condition in words, or an empty string if all hold.
        """
        found = np.full(len(self.bits), "", object)
        for name in ("duality_gap", "dual_feasibility", "budget", "balance"):
            for i in np.flatnonzero(~(getattr(self, name) <= TOLERANCE)):
                found[i] = f"its {name.replace('_', ' ')} is off by {getattr(self, name)[i]:.1e}"
        return found


class Arithmetic(NamedTuple):
    """A kind of number: how to convert a model's floats to it, a sum's relative error, and its bits."""

    numbers: Callable[[np.ndarray], np.ndarray] = np.asarray
    rounding: Any = 4 * np.finfo(float).eps
    bits: int = 53


class Answer(NamedTuple):
    """What a solver claims of a flat batch, in any one `Arithmetic`.

    Attributes:
        occupancy: The primal solution, as shares of each type's arms.
        prices: The duals of the budgets.
        values: The duals of the flows.
        precise_values: For the types of a single fleet whose values float64 cannot hold: by type,
            those values in gmpy2's numbers.
    """

    occupancy: Shaped[np.ndarray, "B H C A"]
    prices: Shaped[np.ndarray, "B H K"]
    values: Shaped[np.ndarray, "B H C"]
    precise_values: Mapping[int, np.ndarray] = {}


class Floors(NamedTuple):
    """The sizes below which a solver's misses are judged absolutely rather than relatively.

    Attributes:
        reward: For the duality gap, in units of reward.
        budget: For the spending, as a share of the largest cost.
        flow: For the flow of arms through a state.
    """

    reward: Any = 0.0
    budget: float = 0.0
    flow: float = 0.0


def _relative(miss: HostOrDevice, scale: HostOrDevice) -> np.ndarray:
    return np.asarray(miss / np.where(scale > 0, scale, 1)).astype(float)


class _Moves:
    """The moves from one state to another of M arms, as lists, since most models are sparse."""

    def __init__(self, exits: Exits, choices: int, arithmetic: Arithmetic) -> None:
        self.cell = exits.cell
        self.source = exits.cell // choices
        self.target = exits.target
        self.chance = arithmetic.numbers(exits.chance)
        self.rounding = arithmetic.rounding

    @staticmethod
    def _sums(terms: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        sums = np.zeros(shape, terms.dtype)
        np.add.at(sums.reshape(-1), positions, terms)
        return sums

    def imbalance(
        self, occupancy: Shaped[np.ndarray, "M S A"], floor: float
    ) -> Float[np.ndarray, " M"]:
        """Return each arm's worst relative difference between a state's inflow and its outflow."""
        leaving = occupancy.ravel()[self.cell]
        inflow, outflow = (
            self._sums(leaving * self.chance, end, occupancy.shape[:-1])
            for end in (self.target, self.source)
        )
        misses = _relative(abs(inflow - outflow), inflow + outflow + floor)
        if not floor:  # Mass that underflowed would otherwise balance, as 0 against 0.
            vanishes = (leaving > 0) & ~(occupancy.sum(-1).ravel()[self.target] > 0)
            misses.ravel()[self.target[vanishes]] = 1
        return misses.max(-1)

    def best_gain(
        self, rewards: np.ndarray, charges: np.ndarray, allowed: np.ndarray, values: np.ndarray
    ) -> Shaped[np.ndarray, " M"]:
        """Bound each arm's long-run reward less its charges from above, rounding included."""
        drift = self.chance * (values.ravel()[self.target] - values.ravel()[self.source])
        sizes = abs(rewards) + abs(charges) + self._sums(abs(drift), self.cell, rewards.shape)
        gains = rewards - charges + self._sums(drift, self.cell, rewards.shape)
        return np.where(allowed, gains + self.rounding * sizes, -np.inf).max((1, 2))


def _in_the_long_run(
    spec: Spec, answer: Answer, charges: np.ndarray, arithmetic: Arithmetic, floors: Floors
) -> tuple[np.ndarray, np.ndarray]:
    """Return the miss of the balance equations, and the most that free arms can earn."""
    count = len(spec)
    cells = (-1, spec.num_states, spec.num_actions)
    rewards = spec.finite_rewards.reshape(cells)
    allowed = spec.allowed.reshape(cells)
    moves = _Moves(spec.kernel.exits(), spec.num_actions, arithmetic)
    charges = charges.reshape(cells)
    balance = moves.imbalance(answer.occupancy.reshape(cells), floors.flow)
    values = answer.values.reshape(cells[:2])
    gains = moves.best_gain(arithmetic.numbers(rewards), charges, allowed, values)
    for t, precise in answer.precise_values.items():
        with gmpy2.context(precision=(bits := max(value.precision for value in precise))):
            exits = spec.kernel.types_apart()[t].exits()
            own = _Moves(exits, spec.num_actions, Arithmetic(as_meant, gmpy2.exp2(16 - bits), bits))
            gains[t] = own.best_gain(as_meant(rewards[[t]]), charges[[t]], allowed[[t]], precise)[0]
    best = (spec.weights * gains.reshape(count, -1)).sum(-1)
    return balance.reshape(count, -1).max(-1), best


class _Sums(NamedTuple):
    """What a certificate is made from, for each instance. All are weighted as the objective is.

    Attributes:
        balance: The miss of the balance equations.
        budget: The miss of the budgets.
        earned: The occupancy's reward.
        size: The sum of the sizes of that reward's terms.
        paid: What the occupancy pays at the prices.
        best: The most that free arms can earn, less what they pay.
        worth: What the budgets are worth at the prices.
    """

    balance: np.ndarray
    budget: np.ndarray
    earned: np.ndarray
    size: np.ndarray
    paid: np.ndarray
    best: np.ndarray
    worth: np.ndarray


def _certificate(
    spec: Spec, sums: _Sums, prices: np.ndarray, floors: Floors, bits: int
) -> Certificate:
    scale = np.maximum(sums.size, floors.reward)
    excess = np.maximum(_relative(sums.best - (sums.earned - sums.paid), scale), 0)
    excess[(spec.budgets.nearest_valid(prices) != prices).any((1, 2))] = 1
    gap = _relative(abs(sums.best + sums.worth - sums.earned), scale)
    return Certificate(sums.balance, sums.budget, excess, gap, np.full(len(gap), bits))


def _overspent(
    budgets: Budgets, spending: np.ndarray, amounts: np.ndarray, floors: Floors
) -> np.ndarray:
    scale = amounts + floors.budget * budgets.units[..., None, :]
    return _relative(budgets.violation(spending - amounts), scale).max(-1)


def _missing_mass(spec: Spec, occupancy: Shaped[np.ndarray, "B C A"]) -> Float[np.ndarray, " B"]:
    masses = occupancy.reshape(len(occupancy), spec.num_types, -1).sum(-1)
    return abs(masses - 1).max(-1).astype(float)


def certify(
    spec: Spec, answer: Answer, floors: Floors, arithmetic: Arithmetic | None = None
) -> Certificate:
    """Measure how far a flat batch's answer for the long run, in one row, is from feasible and optimal."""
    arithmetic = arithmetic or Arithmetic()
    occupancy = answer.occupancy[:, 0]
    prices = answer.prices
    costs = arithmetic.numbers(spec.budgets.costs).reshape(len(spec), -1, spec.num_budgets)
    amounts = arithmetic.numbers(spec.budgets.amounts)
    rewards = arithmetic.numbers(spec.finite_rewards)
    charges = (prices @ costs.swapaxes(1, 2)).reshape(occupancy.shape)
    mass = occupancy * spec.place_weights[..., None]
    spending = mass.reshape(len(spec), 1, -1) @ costs
    overspent = _overspent(spec.budgets, spending, amounts, floors)[:, 0]
    balance, best = _in_the_long_run(spec, answer, charges, arithmetic, floors)
    balance[((occupancy < 0) | (~spec.allowed & (occupancy > 0))).any((1, 2))] = 1
    sums = _Sums(
        balance=balance,
        budget=np.maximum(overspent, _missing_mass(spec, occupancy)),
        earned=(mass * rewards).sum((1, 2)),
        size=(mass * abs(rewards)).sum((1, 2)),
        paid=(mass * charges).sum((1, 2)),
        best=best,
        worth=(prices * amounts).sum((1, 2)),
    )
    precise_bits = (values[0].precision for values in answer.precise_values.values())
    return _certificate(spec, sums, prices, floors, max([arithmetic.bits, *precise_bits]))


def _imbalance(spec: Spec, rows: Rows, occupancy: Float[np.ndarray, "H C A"]) -> float:
    """Return the share of the arms that appears or vanishes in an average step of a plan."""
    objective = spec.objective
    count = len(rows)
    shares = spec.place_weights

    def arriving(row: int) -> np.ndarray:
        return rows.flows[rows.phases[row]] @ occupancy[row].ravel()

    def miss(row: int, present: np.ndarray) -> float:
        return abs(over_actions(np.add, occupancy[row]) - present) @ shares

    first = spec.start.ravel() if objective.is_total else arriving(count - 1)
    misses = np.array([miss(row, arriving(row - 1) if row else first) for row in range(count)])
    total = objective.step_weights[:count] @ misses
    if count < objective.steps:  # The tail goes on, and its first row then follows its last.
        misses[rows.head] = miss(rows.head, arriving(count - 1))
        total += (rows.weights - objective.step_weights[:count]) @ misses
    return total / objective.total_weight


def certify_rows(
    spec: Spec,
    rows: Rows,
    occupancy: Float[np.ndarray, "H C A"],
    prices: Float[np.ndarray, "H K"],
    induced: Induced,
    floors: Floors,
) -> Certificate:
    """Do the same for one instance's plan of several steps, given backward induction at its prices."""
    weights = rows.weights
    amounts = rows.budgets.amounts
    mass = occupancy * spec.place_weights[:, None]
    spending = rows.spending(mass)
    budget = weights @ _overspent(rows.budgets, spending, amounts, floors) / weights.sum()
    if not spec.objective.is_total:
        budget = max(budget, _missing_mass(spec, occupancy[:1])[0])
    is_impossible = ((occupancy < 0) | ((induced.q_values == -np.inf) & (occupancy > 0))).any()
    earned, size = (weights @ by_row for by_row in rows.earned(mass))
    at_the_end = weights[-1] * mass[-1] * rows.stage(-1).last_rewards
    sums = _Sums(
        balance=np.array([1.0 if is_impossible else _imbalance(spec, rows, occupancy)]),
        budget=np.array([budget]),
        earned=np.array([earned + at_the_end.sum()]),
        size=np.array([size + abs(at_the_end).sum()]),
        paid=np.array([weights @ (prices * spending).sum(1)]),
        best=np.array([induced.earned]),
        worth=np.array([weights @ (prices * amounts).sum(1)]),
    )
    return _certificate(spec, sums, prices[None], floors, Arithmetic().bits)
