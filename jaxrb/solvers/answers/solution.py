"""`Solution`: the LP's answer in one shape for every kind of model.

Its axes are the batch B, the steps H, the places C, the actions A and the budgets K. The long-run
average has one step. A discounted solution may have fewer rows than steps, and then its last row
stands for all the later ones. A place is a state of one type: state s of type t is place t S + s.

With phases, the axis H has the rows of the schedule's `Layout`, and the rewards and costs have an axis of
phases.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.model.arrays import Host, HostOrDevice, Status, over_actions
from jaxrb.model.budgets import Budgets
from jaxrb.model.errors import OK
from jaxrb.model.records import Record, joined
from jaxrb.model.schedule import Layout, Schedule
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module
from jaxrb.solvers.answers.certificate import Certificate

# Planning and training cut reduced costs off at this multiple of the reward scale.
LARGEST_REDUCED_COST = 1e4
# A gain is an index plus a price. Below this share of the price, it is only their rounding error.
_NEGLIGIBLE_GAIN = 1e-9
SLIGHT_GAIN = 1e-20  # An action that is due is given this gain, so that it gets spare budget.
_STATES_NEAR_THE_START = 100
_BY_ROW = ("occupancy", "policy", "prices", "spending", "reduced_costs", "values", "is_due")


class Outcome(enum.Enum):
    """How the solving of one instance ended. Each value begins the message that users get."""

    SOLVED = OK
    INFEASIBLE = "the budget cannot be met"
    UNCERTIFIED = "the LP could not be certified"
    TOO_LARGE = "the LP is too large"
    UNDEFINED = "the aim is undefined"

    def because(self, reason: str) -> str:
        return f"{self.value}: {reason}" if reason else self.value


# One instance has a plain `Outcome`, which only the run-time type checks need to know.
if TYPE_CHECKING:
    Outcomes: TypeAlias = np.ndarray
else:
    Outcomes = Shaped[np.ndarray, "*B"] | Outcome


class Infeasible(Exception):
    """Forbidden actions leave no way to meet the budget."""


@dataclasses.dataclass(frozen=True, eq=False)
class Solution(Record):
    """An optimal solution of the LP and of its dual. No step's numbers are discounted.

    Attributes:
        value: The bound on every policy's reward for each arm.
        occupancy: The share of each type's arms that is in each place and takes each action.
        policy: The chance of each action in each place.
        prices: What one more unit of each budget is worth.
        spending: What is spent of each budget, for each arm.
        reduced_costs: What each action loses against the best one, at those prices. Their mean is
            a policy's gap to the LP, less the price of any budget that it leaves unspent.
        values: The value of each place, for an arm that is charged those prices.
        unique: Whether the occupancy is known to be the only optimal one.
        certificate: The proof that the solution is optimal.
        outcome: How the solving ended.
        status: "ok", or the reason why the numbers are NaN.
        rewards: The model's rewards, with 0 for a forbidden action.
        shares: The share of all the arms that belongs to each place's type.
        budgets: The model's budgets, with amounts for each row.
        schedule: The sequence of the model's phases, if it has any.
        chances: With phases, the chance that each row holds at its step.
        is_due: The planned actions that gain nothing only because they could as well be taken later, if
            there are any. If every arm put them off, the later budgets would not suffice.
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "*B H C A"]
    policy: Float[np.ndarray, "*B H C A"]
    prices: Float[np.ndarray, "*B H K"]
    spending: Float[np.ndarray, "*B H K"]
    reduced_costs: Float[np.ndarray, "*B H C A"]
    values: Float[np.ndarray, "*B H C"]
    unique: Bool[Host, "*B"]
    certificate: Certificate
    outcome: Outcomes
    status: Status
    rewards: Float[np.ndarray, "... C A"]
    shares: Float[np.ndarray, "*B C"]
    budgets: Budgets
    schedule: Schedule | None = None
    chances: Float[np.ndarray, "*B H"] | None = None
    is_due: Bool[np.ndarray, "*B H C A"] | None = None

    @classmethod
    def blank(cls, spec: Spec, outcome: Outcome = Outcome.SOLVED, reason: str = "") -> Self:
        """Return a solution of one step of NaN for a flat batch, for a solver to fill in."""
        rewards = spec.finite_rewards
        rows = 1 if spec.schedule is None else spec.schedule.layout.histories
        by_step = (len(rewards), rows)
        cells = (*by_step, *rewards.shape[-2:])
        kinds = (*by_step, spec.num_budgets)
        return cls(
            value=np.full(len(rewards), np.nan),
            occupancy=np.full(cells, np.nan),
            policy=np.full(cells, np.nan),
            prices=np.full(kinds, np.nan),
            spending=np.full(kinds, np.nan),
            reduced_costs=np.full(cells, np.nan),
            values=np.full(cells[:-1], np.nan),
            unique=np.zeros(len(rewards), bool),
            certificate=Certificate.blank(len(rewards)),
            outcome=np.full(len(rewards), outcome, object),
            status=np.full(len(rewards), outcome.because(reason), object),
            rewards=rewards,
            shares=spec.place_weights,
            budgets=budgets_by_row(spec, rows),
            schedule=spec.schedule,
            chances=None if spec.schedule is None else np.ones(by_step),
        )

    @property
    def is_infeasible(self) -> Bool[np.ndarray, " B"]:
        """Whether the problem has no solution. After any other failure, only the bound is missing."""
        return np.asarray(
            (self.outcome == Outcome.INFEASIBLE) | (self.outcome == Outcome.UNDEFINED)
        )

    @property
    def mass(self) -> Float[np.ndarray, "*B H C A"]:
        """The occupancy as shares of all the arms."""
        return self.occupancy * self.shares[..., None, :, None]

    @property
    def usual_states(self) -> Float[np.ndarray, "*B C"]:
        """Each type's distribution at the first step. Under a signal it is the mean over the histories."""
        if self.chances is None:
            return self.occupancy[..., 0, :, :].sum(-1)
        first = slice((self.layout or Layout()).histories)
        return np.einsum(
            "...h,...hca->...c", self.chances[..., first], self.occupancy[..., first, :, :]
        )

    @property
    def charges(self) -> Float[np.ndarray, "*B H C A"]:
        """What each action pays at the solution's prices."""
        if self.schedule is not None:
            return self.by_row.charges[..., 0, :, :]
        return self.budgets.charges(self.prices)

    @property
    def advantages(self) -> Float[np.ndarray, "*B H C A"]:
        """Each action's Q-value less that of resting, after paying for it. A pull's is the LP index."""
        with np.errstate(invalid="ignore"):
            advantages = self.reduced_costs[..., :1] - self.reduced_costs
        advantages[..., 0] = 0
        return advantages

    @property
    def gains(self) -> Float[np.ndarray, "*B H C A"]:
        """Each action's Q-value less that of resting, with this step's price left out.

        The gain says whether an action helps the arm at all, and so whether it deserves budget that
        would otherwise go unused. It is infinite where the action, or resting, is forbidden.
        """
        charges = self.charges
        gains = self.advantages + charges
        gains = np.where(abs(gains) <= _NEGLIGIBLE_GAIN * abs(charges), 0.0, gains)
        return gains if self.is_due is None else np.where(self.is_due, SLIGHT_GAIN, gains)

    @property
    def reward_scale(self) -> Float[np.ndarray, "*B"]:
        """The size of what one step's choice can change, as a unit for tolerances and temperatures."""
        if self.chances is not None:
            return (self.by_row.reward_scale * self.chances).sum(-1) / self.chances.sum(-1)
        return reward_scale(
            self.rewards, self.budgets.costs, self.mass, self.prices, self.reduced_costs
        )

    @property
    def capped_reduced_costs(self) -> Float[np.ndarray, "*B H C A"]:
        """The reduced costs, cut off far above their usual size so that none hides the others."""
        cap = LARGEST_REDUCED_COST * self.reward_scale[..., None, None, None]
        return np.minimum(self.reduced_costs, cap)

    @property
    def step_costs(self) -> Float[np.ndarray, "*B H C A"]:
        """Costs whose sum is a constant less the reward, whether or not all the budget is spent."""
        optional_prices = np.where(self.budgets.is_exact, 0, self.prices)
        return self.capped_reduced_costs - dataclasses.replace(self, prices=optional_prices).charges

    @property
    def rows(self) -> int:
        """The number of steps that have a row of their own."""
        return self.prices.shape[-2]

    @property
    def layout(self) -> Layout | None:
        """With phases, what the rows stand for."""
        return None if self.schedule is None else self.schedule.layout

    @property
    def _arrays_by_row(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in _BY_ROW if vars(self)[name] is not None}

    def _with_rows(self, rows: Int[np.ndarray, " rows"]) -> Self:
        budgets = dataclasses.replace(self.budgets, amounts=self.budgets.amounts[:, rows])
        arrays = {name: array[:, rows] for name, array in self._arrays_by_row.items()}
        chances = None if self.chances is None else self.chances[:, rows]
        return dataclasses.replace(self, budgets=budgets, chances=chances, **arrays)

    def at_steps(self, steps: Sequence[int]) -> Self:
        """Keep some steps of a flat batch. Past the end, take the rows that repeat."""
        layout = self.layout or Layout()
        every_history = np.arange(layout.histories)
        rows = layout.row(np.array(steps)[:, None], every_history, self.rows)
        return self._with_rows(np.broadcast_to(rows, (len(steps), len(every_history))).ravel())

    def row_at(self, step: int, history: int) -> int:
        return int((self.layout or Layout()).row(step, history, self.rows))

    def at(self, step: int, history: int = 0) -> Self:
        """Keep the one row of a flat batch that holds at a step, as a solution without phases."""
        row = self.row_at(step, history)
        if self.schedule is None:
            return self._with_rows(np.array([row]))
        phases = self.schedule.phases_of_rows(self.rows)
        return self._with_rows(np.array([row]))._in_phases(phases[[row]])[:, 0]

    @property
    def by_row(self) -> Self:
        """The rows of a solution with phases as one more axis of the batch, each without phases."""
        assert self.schedule is not None
        return self._in_phases(self.schedule.phases_of_rows(self.rows))

    def _in_phases(self, phases: Int[np.ndarray, " H"]) -> Self:
        rank = np.ndim(self.value)

        def repeated(array: np.ndarray) -> np.ndarray:
            shape = (*np.shape(array)[:rank], len(phases), *np.shape(array)[rank:])
            return np.broadcast_to(np.expand_dims(array, rank), shape)

        budgets = dataclasses.replace(
            self.budgets,
            costs=self.budgets.costs.take(phases, rank),
            amounts=np.expand_dims(self.budgets.amounts, rank + 1),
        )
        shared = ("value", "unique", "outcome", "status", "shares")
        return dataclasses.replace(
            self,
            **{name: repeated(getattr(self, name)) for name in shared},
            **{name: np.expand_dims(x, rank + 1) for name, x in self._arrays_by_row.items()},
            certificate=self.certificate._map(repeated),
            rewards=self.rewards.take(phases, rank),
            budgets=budgets,
            schedule=None,
            chances=None,
        )


def budgets_by_row(spec: Spec, rows: int) -> Budgets:
    """Return a copy of a flat batch's budgets, with the amounts for each of a plan's rows."""
    if spec.schedule is None:
        return spec.budgets.over(rows)._map(np.array)
    amounts = spec.budgets.amounts[:, spec.schedule.phases_of_rows(rows), 0]
    return dataclasses.replace(spec.budgets, amounts=amounts)


def reward_scale(
    rewards: Float[HostOrDevice, "*B C A"],
    costs: Float[HostOrDevice, "*B C A K"],
    mass: Float[HostOrDevice, "*B H C A"],
    prices: Float[HostOrDevice, "*B H K"],
    reduced_costs: Float[HostOrDevice, "*B H C A"],
) -> Float[HostOrDevice, "*B"]:
    """Add up the spread of the rewards that a plan earns, its highest charge and its least loss."""
    xp = array_module(rewards, mass)
    mass = mass.mean(-3)
    cells = (-2, -1)
    mean_reward = (mass * rewards).sum(cells, keepdims=True)
    spread = (mass * abs(rewards - mean_reward)).sum(cells)
    highest_charge = (abs(prices).mean(-2) * costs.max((-3, -2))).sum(-1)
    least_loss = xp.where(reduced_costs > 0, reduced_costs, np.inf).min((-3, -2, -1))
    scale = spread + highest_charge + xp.where(least_loss < np.inf, least_loss, 0)
    return xp.where(scale > 0, scale, 1)


def side_by_side(solutions: Sequence[Solution]) -> Solution:
    """Join the solutions of some instances into one batch, with as many rows as the longest has."""
    if len(solutions) == 1:
        return solutions[0]
    rows = max(solution.rows for solution in solutions)
    steps = range(rows // (solutions[0].layout or Layout()).histories)
    return joined([x if x.rows == rows else x.at_steps(steps) for x in solutions])


def concluded(
    spec: Spec,
    certificate: Certificate,
    value: float,
    occupancy: Float[np.ndarray, "H C A"],
    prices: Float[np.ndarray, "H K"],
    spending: Float[np.ndarray, "H K"],
    reduced_costs: Float[np.ndarray, "H C A"],
    values: Float[np.ndarray, "H C"],
    is_tied: Bool[np.ndarray, "H C A"],
) -> Solution:
    """Return the solution of a batch of one.

    `is_tied` marks the actions that are as good as the best, to within the solver's accuracy.
    """
    reduced_costs = np.where(is_tied, 0, reduced_costs)
    # A mass too small to move the value may have been left on a worse action.
    used = np.where(is_tied, occupancy, 0)
    is_empty = over_actions(np.add, used) == 0
    used[is_empty] = np.arange(spec.num_actions) == reduced_costs[is_empty].argmin(-1)[:, None]
    return dataclasses.replace(
        Solution.blank(spec),
        value=np.array([value], float),
        occupancy=occupancy[None],
        policy=(used / over_actions(np.add, used)[..., None])[None],
        prices=prices[None] + 0.0,
        spending=spending[None],
        reduced_costs=reduced_costs[None],
        values=values[None],
        certificate=certificate,
        budgets=budgets_by_row(spec, len(prices)),
        chances=None if spec.schedule is None else np.ones((1, len(prices))),
    )


def typical_reward_difference(rewards: Float[np.ndarray, "..."]) -> float:
    """Return the size of a usual difference between rewards, which a few huge penalties do not change."""
    finite = rewards[np.isfinite(rewards)]
    sizes = np.abs(finite - np.quantile(finite, 0.5, method="higher"))
    return float(np.quantile(sizes[sizes > 0], 0.4, method="lower")) if sizes.any() else 1.0


def usual_difference(spec: Spec) -> float:
    """Return a model's typical difference of rewards, which may lie in its terminal rewards alone."""
    rewards = spec.rewards + spec.last_rewards
    if isinstance(spec.kernel, SparseKernel):  # Most of its states may be far from any arm.
        distances = spec.kernel.distances(spec.start[0] > 0)
        rewards = rewards[np.argsort(distances, kind="stable")[:_STATES_NEAR_THE_START]]
    return typical_reward_difference(rewards)
