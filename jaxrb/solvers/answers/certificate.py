"""Prove that an answer solves the LP, from the model and the answer alone.

Charge the arms prices p for what they spend, and let each do as it likes. For valid prices, no
policy that keeps to the budgets b earns more than p . b plus the best that those free arms can do.
In the long run, and for any vector h, that best is at most

    max over (s, a) of  r(s, a) - p . c(s, a) + sum over s' of P(s, a, s') (h(s') - h(s)).

With a horizon or a discount, backward induction gives it. An occupancy that is feasible and earns
this bound is therefore optimal.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import gmpy2
import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.arrays import Host, HostOrDevice, over_actions
from jaxrb.model.kernel import Exits, Kernel
from jaxrb.model.records import Record
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.induction import backward_induction
from jaxrb.solvers.arms.precise import as_meant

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
        values: The duals of the flows. They are needed only for a last row that never ends.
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
            exits = Kernel(spec.kernel.by_arm[t]).exits()
            own = _Moves(exits, spec.num_actions, Arithmetic(as_meant, gmpy2.exp2(16 - bits), bits))
            gains[t] = own.best_gain(as_meant(rewards[[t]]), charges[[t]], allowed[[t]], precise)[0]
    best = (spec.weights * gains.reshape(count, -1)).sum(-1)
    return balance.reshape(count, -1).max(-1), best


def _over_the_steps(spec: Spec, answer: Answer) -> tuple[np.ndarray, np.ndarray]:
    """Return the same as `_in_the_long_run`, for a horizon or a discount."""
    objective = spec.objective
    balance, best = np.zeros((2, len(spec)))
    for i, (occupancy, prices) in enumerate(zip(answer.occupancy, answer.prices, strict=True)):
        instance = spec[i]
        start = instance.start.ravel()
        shares = instance.place_weights
        flow = instance.kernel.flow_matrix()
        # A tail is judged as its row repeated: once after the row before it, and then after itself.
        rows = len(occupancy)
        weights = objective.step_weights
        present = start
        for row, weight in zip(
            [*occupancy, occupancy[-1]], [*weights[:rows], weights[rows:].sum()], strict=True
        ):
            balance[i] += weight * abs(over_actions(np.add, row) - present) @ shares / weights.sum()
            present = flow @ row.ravel()
        best[i] = (shares * start) @ backward_induction(instance, prices, answer.values[i, -1])[1][
            0
        ]
    return balance, best


def certify(
    spec: Spec, answer: Answer, floors: Floors, arithmetic: Arithmetic | None = None
) -> Certificate:
    """Measure how far an answer is from feasible and optimal, for any flat batch."""
    arithmetic = arithmetic or Arithmetic()
    rows = answer.prices.shape[1]
    budgets = spec.budgets.over(rows)
    weights = spec.objective.row_weights(rows)
    occupancy = answer.occupancy
    prices = answer.prices
    cells = (2, 3)
    costs = arithmetic.numbers(budgets.costs)
    amounts = arithmetic.numbers(budgets.amounts)
    rewards = arithmetic.numbers(spec.finite_rewards)[:, None]
    charges = (prices @ costs.reshape(len(costs), -1, costs.shape[-1]).swapaxes(1, 2)).reshape(
        occupancy.shape
    )
    mass = occupancy * spec.place_weights[:, None, :, None]

    def total(by_step: np.ndarray) -> np.ndarray:
        return (weights * by_step).sum(-1)

    spending = mass.reshape(*mass.shape[:2], -1) @ costs.reshape(len(costs), -1, costs.shape[-1])
    budget_scale = amounts + floors.budget * budgets.units[:, None]
    overspent = _relative(budgets.violation(spending - amounts), budget_scale).max(-1)
    budget = total(overspent) / weights.sum()
    if spec.objective.is_total:
        balance, best = _over_the_steps(spec, answer)
    else:
        balance, best = _in_the_long_run(spec, answer, charges, arithmetic, floors)
        masses = occupancy.reshape(len(mass), spec.num_types, -1).sum(-1)
        budget = np.maximum(budget, abs(masses - 1).max(-1).astype(float))
    is_forbidden = ~spec.allowed[:, None]
    balance[((occupancy < 0) | (is_forbidden & (occupancy > 0))).any((1, 2, 3))] = 1

    earned, paid = (total((mass * x).sum(cells)) for x in (rewards, charges))
    scale = total((mass * abs(rewards)).sum(cells))
    if spec.terminal is not None:
        at_the_end = weights[-1] * mass[:, -1] * spec.last_rewards
        earned = earned + at_the_end.sum((1, 2))
        scale = scale + abs(at_the_end).sum((1, 2))
    scale = np.maximum(scale, floors.reward)
    excess = np.maximum(_relative(best - (earned - paid), scale), 0)
    excess[(budgets.nearest_valid(prices) != prices).any((1, 2))] = 1
    bound = best + total((prices * amounts).sum(-1))
    precise_bits = (values[0].precision for values in answer.precise_values.values())
    bits = np.full(len(mass), max([arithmetic.bits, *precise_bits]))
    return Certificate(balance, budget, excess, _relative(abs(bound - earned), scale), bits)
