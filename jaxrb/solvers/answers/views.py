"""The records that `solve_lp` returns. Each shows a `Solution` on the axes of one kind of model."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.arrays import Host, Status
from jaxrb.model.errors import OK
from jaxrb.model.records import STATIC, Record, Stepwise
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import Certificate
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.arms import chains


@dataclasses.dataclass(frozen=True, eq=False)
class Relaxation(Record):
    """The LP's solution for a `Bandit` with a long-run average. Index it as you would the batch.

    Attributes:
        value: The optimal value, which bounds every policy's long-run reward per arm and step.
        occupancy: The optimal frequencies y*(s, a) of states and actions.
        stationary: Their distribution of states, mu*.
        policy: The probability that the optimal single-armed policy pulls in each state. Where mu*
            is 0 it is the paper's 1/2, which is a convention; `index` says which action is better. A
            sparse model takes that action there.
        price: The slope of the value in alpha. At a kink it is the midpoint of the two slopes.
        index: The LP index, Q(s, 1) - Q(s, 0), of an arm that is charged `price` for each pull. It
            is infinite where an action is forbidden, or decides between classes of different gain.
        bias: That arm's relative values, with mean 0 under mu*. They are -inf in the states from
            which the best gain cannot be reached.
        unique: Whether y* is the only optimal solution.
        classes: The number of recurrent classes of the chain under `policy`.
        period: That chain's period. The paper's Assumption 1 is that both numbers are 1.
        certificate: The proof that the solution is optimal.
        status: "ok", or the reason why the instance has NaN for numbers.

    Examples:
        >>> lp = jaxrb.solve_lp(jaxrb.example("three-state"))
        >>> lp.policy
        array([1.   , 0.297, 0.   ])
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "*B S 2"]
    stationary: Float[np.ndarray, "*B S"]
    policy: Float[np.ndarray, "*B S"]
    price: Float[Host, "*B"]
    index: Float[np.ndarray, "*B S"]
    bias: Float[np.ndarray, "*B S"]
    unique: Bool[Host, "*B"]
    classes: Int[Host, "*B"]
    period: Int[Host, "*B"]
    certificate: Certificate
    status: Status
    solution: Solution = dataclasses.field(repr=False)


@dataclasses.dataclass(frozen=True, eq=False)
class TimedRelaxation(Stepwise):
    """The LP's solution for a `Bandit` with a horizon or a discount.

    The arrays have an axis of steps after the batch's, and no step's numbers are discounted.

    Attributes:
        value: The bound on every policy's total reward for each arm.
        occupancy: The share of the arms in each state that takes each action, at each step.
        stationary: Each step's distribution of states.
        policy: The probability of a pull. In a state without mass it takes the better action.
        price: What one more pull at that step is worth.
        index: The LP index, Q(s, 1) - Q(s, 0), of an arm that is charged those prices.
        bias: That arm's value in each state, from that step on.
        truncation_error: A bound on the discounted reward of the steps that were left out.
        certificate: The proof that the solution is optimal.
        status: "ok", or the reason why the instance has NaN for numbers.

    Examples:
        >>> jaxrb.solve_lp(jaxrb.example("three-state").replace(horizon=5)).index.shape
        (5, 3)
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "*B H S 2"]
    stationary: Float[np.ndarray, "*B H S"]
    policy: Float[np.ndarray, "*B H S"]
    price: Float[np.ndarray, "*B H"]
    index: Float[np.ndarray, "*B H S"]
    bias: Float[np.ndarray, "*B H S"]
    truncation_error: Float[Host, "*B"]
    certificate: Certificate
    status: Status
    solution: Solution = dataclasses.field(repr=False)
    _steps: Int[Host, "*B"] = dataclasses.field(repr=False)
    _BY_STEP = ("occupancy", "stationary", "policy", "price", "index", "bias")


@dataclasses.dataclass(frozen=True, eq=False)
class FleetRelaxation(Stepwise):
    """The LP's solution for a `Fleet` of T types, S states, A actions and K budgets.

    With a horizon or a discount, the arrays have an axis of steps after the batch's, and no step's
    numbers are discounted.

    Attributes:
        value: The bound on every policy's reward for each arm.
        occupancy: The share of each type's arms in each state that takes each action, (T, S, A).
        policy: The chance of each action, (T, S, A). A state without mass gets the best action.
        prices: What one more unit of each budget is worth, (K,). At a kink they are one valid choice.
        spending: What is spent of each budget for each arm, (K,).
        reduced_costs: What each action loses against the best one at those prices, (T, S, A).
        bias: The values of an arm that is charged those prices, (T, S).
        truncation_error: A bound on the discounted reward of the steps that were left out.
        certificate: The proof that the solution is optimal.
        status: "ok", or the reason why the instance has NaN for numbers.

    Examples:
        >>> jaxrb.solve_lp(jaxrb.example("outreach")).spending
        array([0.12 , 0.025])
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "... T S A"]
    policy: Float[np.ndarray, "... T S A"]
    prices: Float[np.ndarray, "... K"]
    spending: Float[np.ndarray, "... K"]
    reduced_costs: Float[np.ndarray, "... T S A"]
    bias: Float[np.ndarray, "... T S"]
    truncation_error: Float[Host, "*B"]
    certificate: Certificate
    status: Status
    solution: Solution = dataclasses.field(repr=False)
    _steps: Int[Host, "*B"] = dataclasses.field(repr=False)
    _BY_STEP = ("occupancy", "policy", "prices", "spending", "reduced_costs", "bias")

    @property
    def stationary(self) -> Float[np.ndarray, "... T S"]:
        """Each type's distribution of states."""
        return self.occupancy.sum(-1)


@dataclasses.dataclass(frozen=True, eq=False)
class PhasedRelaxation(Record):
    """The LP's solution for a `Phased` model, as a table. Its arrays have an axis of rows after the batch's.

    Under an order there is a row for each step of the horizon or, in the long run, of the cycle. Under a
    signal each step has a row for every history of the last `depth` phases. With a discount, the last
    cycle of steps stands for all the later ones. No row's numbers are discounted.

    Under a signal the arms' distribution depends on the whole past, of which the prices see only a part. So
    the bound is valid, but even infinitely many arms may fall a little short of it.

    Attributes:
        value: The bound on every policy's reward for each arm.
        depth: Under a signal, the number of latest phases on which the prices depend. Otherwise it is 0.
        step: The step of each row.
        phase: The number of each row's phase.
        history: The last `depth` phases of each row, from the earliest to its own, (depth,).
        chance: The chance of the row at its step. A row that cannot occur repeats another of its phase.
        occupancy: The share of each type's arms in each state that takes each action, (T, S, A). Identical
            arms have no axis T.
        policy: The chance of each action, (T, S, A). A state without mass gets the best action.
        prices: What one more unit of each budget is worth, (K,).
        spending: What is spent of each budget for each arm, (K,).
        reduced_costs: What each action loses against the best one at those prices, (T, S, A).
        bias: The values of an arm that is charged those prices, (T, S).
        truncation_error: A bound on the discounted reward of the steps that were left out.
        certificate: The proof that the solution is optimal.
        status: "ok", or the reason why the instance has NaN for numbers.

    Examples:
        >>> machines = jaxrb.example("maintenance")
        >>> lp = jaxrb.solve_lp(jaxrb.Phased([machines, machines.replace(alpha=0.02)], order=[0, 0, 1]))
        >>> lp.phase, lp.prices.shape
        (array([0, 0, 1]), (3, 1))
    """

    value: Float[Host, "*B"]
    depth: int = dataclasses.field(metadata=STATIC)
    step: Int[np.ndarray, " R"] = dataclasses.field(metadata=STATIC)
    phase: Int[np.ndarray, " R"] = dataclasses.field(metadata=STATIC)
    history: Int[np.ndarray, "R depth"] = dataclasses.field(metadata=STATIC)
    chance: Float[np.ndarray, "*B R"]
    occupancy: Float[np.ndarray, "... S A"]
    policy: Float[np.ndarray, "... S A"]
    prices: Float[np.ndarray, "*B R K"]
    spending: Float[np.ndarray, "*B R K"]
    reduced_costs: Float[np.ndarray, "... S A"]
    bias: Float[np.ndarray, "... S"]
    truncation_error: Float[Host, "*B"]
    certificate: Certificate
    status: Status
    solution: Solution = dataclasses.field(repr=False)

    @property
    def stationary(self) -> Float[np.ndarray, "... S"]:
        """Each row's distribution of states."""
        return self.occupancy.sum(-1)

    @property
    def index(self) -> Float[np.ndarray, "... S"]:
        """The LP index in each row and state: what action 1 gains over resting, once it has paid."""
        return self.solution.advantages[..., 1].reshape(self.bias.shape)


AnyRelaxation = Relaxation | TimedRelaxation | FleetRelaxation | PhasedRelaxation


def _truncation_error(spec: Spec, solution: Solution) -> Float[np.ndarray, " B"]:
    objective = spec.objective
    largest = abs(solution.rewards).max(-1).reshape(len(spec), -1)
    if isinstance(spec.kernel, SparseKernel):  # A far state's reward cannot be earned for a while.
        distances = np.stack([spec.kernel.distances(start[0] > 0) for start in spec.start])
        order = np.argsort(distances)
        records = np.maximum.accumulate(np.take_along_axis(largest, order, 1), 1)
        delays = np.maximum(np.sort(distances) - objective.steps, 0)
        rises = np.diff(records, prepend=0) * objective.discount_factor**delays
        largest = rises.sum(1, keepdims=True)
    error = objective.truncated_weight * largest.max(1)
    return np.where(solution.status == OK, error, np.nan)


def _of_two_actions(solution: Solution) -> dict[str, np.ndarray]:
    """Return the arrays that both records of a `Bandit` have, each with an axis of steps."""
    return {
        "occupancy": solution.occupancy,
        "stationary": solution.occupancy.sum(-1),
        "policy": solution.policy[..., 1],
        "price": solution.prices[..., 0],
        "index": solution.advantages[..., 1],
        "bias": solution.values,
    }


def for_long_run(spec: Spec, solution: Solution) -> Relaxation:
    arrays = {name: by_step[:, 0] for name, by_step in _of_two_actions(solution).items()}
    pull = np.nan_to_num(arrays["policy"])
    classes, period = chains.structure(spec.kernel.chains(np.stack([1 - pull, pull], -1)))
    is_solved = solution.status == OK
    return Relaxation(
        value=solution.value,
        unique=solution.unique,
        classes=np.where(is_solved, classes, 0),
        period=np.where(is_solved, period, 0),
        certificate=solution.certificate,
        status=solution.status,
        solution=solution,
        **arrays,
    )


def for_steps(spec: Spec, solution: Solution) -> TimedRelaxation:
    return TimedRelaxation(
        value=solution.value,
        truncation_error=_truncation_error(spec, solution),
        certificate=solution.certificate,
        status=solution.status,
        solution=solution,
        _steps=np.full(len(spec), spec.objective.steps),
        **_of_two_actions(solution),
    )


def for_fleet(spec: Spec, solution: Solution) -> FleetRelaxation:
    by_step = (len(solution.value), *(solution.rows for _ in spec.objective.step_axis))
    cells = (*by_step, *spec.cell_shape)
    return FleetRelaxation(
        solution.value,
        solution.occupancy.reshape(cells),
        solution.policy.reshape(cells),
        solution.prices.reshape(*by_step, -1),
        solution.spending.reshape(*by_step, -1),
        solution.reduced_costs.reshape(cells),
        solution.values.reshape(cells[:-1]),
        _truncation_error(spec, solution),
        solution.certificate,
        solution.status,
        solution,
        np.full(len(solution.value), spec.objective.steps * spec.objective.is_total),
    )


def for_phases(spec: Spec, solution: Solution) -> PhasedRelaxation:
    schedule = spec.schedule
    assert schedule is not None and solution.chances is not None
    depth = schedule.depth or 0
    step, history = np.divmod(np.arange(solution.rows), schedule.layout.histories)
    cells = (len(spec), solution.rows, *spec.cell_shape)
    return PhasedRelaxation(
        value=solution.value,
        depth=depth,
        step=step,
        phase=schedule.phases_of_rows(solution.rows),
        history=history[:, None] // schedule.count ** np.arange(depth)[::-1] % schedule.count,
        chance=solution.chances,
        occupancy=solution.occupancy.reshape(cells),
        policy=solution.policy.reshape(cells),
        prices=solution.prices,
        spending=solution.spending,
        reduced_costs=solution.reduced_costs.reshape(cells),
        bias=solution.values.reshape(cells[:-1]),
        truncation_error=_truncation_error(spec, solution),
        certificate=solution.certificate,
        status=solution.status,
        solution=solution,
    )
