"""LP-update (Gast and Narasimha, 2025): plan the mean field over a horizon, and take its first step.

The plan is an LP that HiGHS solves on the host, starting from the same run's previous basis. It
minimises reduced costs, which is the same as maximising reward with the bias as terminal value.
"""

import dataclasses
import functools
import threading
from typing import Any

import highspy
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import sparse

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import whole_number
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State
from jaxrb.policies.rectification import round_to_budget
from jaxrb.relaxation.costs import step_costs, usual_cost
from jaxrb.relaxation.lp import Relaxation

_MAX_WAITING = 256


class _Planner:
    """Rows: each step's mass in each state, then each step's pulls."""

    def __init__(
        self,
        flow: Float[np.ndarray, "2*S S"],
        costs: Float[np.ndarray, " 2*S"],
        alpha: float,
        exact: bool,
        horizon: int,
    ) -> None:
        size = flow.shape[1]
        # HiGHS ignores entries this small; the rest must still conserve mass.
        flow[flow < 1e-8] = 0
        flow /= flow.sum(1, keepdims=True)
        mass = sparse.kron(sparse.eye_array(horizon * size), [[1, 1]])
        mass -= sparse.kron(sparse.eye_array(horizon, k=-1), sparse.csr_array(flow.T))
        matrix = sparse.vstack(
            [mass, sparse.kron(sparse.eye_array(horizon), np.tile([[0, 1]], size))], "csr"
        )
        matrix.eliminate_zeros()
        upper = np.r_[np.zeros(horizon * size), np.full(horizon, alpha)]
        columns = np.arange(matrix.shape[1], dtype=np.int32)

        self.exact, self.size = exact, size
        self.changing = np.r_[np.arange(size), horizon * size].astype(np.int32)
        self.solver = highspy.Highs()
        self.solver.setOptionValue("output_flag", False)
        self.solver.setOptionValue("solver", "simplex")
        self.solver.addVars(len(columns), np.zeros(len(columns)), np.full(len(columns), np.inf))
        self.solver.changeColsCost(len(columns), columns, np.tile(costs, horizon))
        self.solver.addRows(
            len(upper), upper * exact, upper, matrix.nnz, matrix.indptr, matrix.indices, matrix.data
        )

    def first_pulls(
        self, shares: Float[np.ndarray, " S"], budget: float
    ) -> Float[np.ndarray, " S"]:
        for row, high, low in zip(
            self.changing, [*shares, budget], [*shares, budget * self.exact], strict=True
        ):
            self.solver.changeRowBounds(row, low, high)
        for presolve in ("off", "off", "on"):  # warm, then from nothing
            self.solver.setOptionValue("presolve", presolve)
            self.solver.run()
            if (status := self.solver.getModelStatus()) == highspy.HighsModelStatus.kOptimal:
                return np.array(self.solver.getSolution().col_value[1 : 2 * self.size : 2])
            self.solver.clearSolver()
        raise ArithmeticError(f"lp-update: HiGHS could not plan from {shares}: {status.name}")


# Planners between two steps, by model, run and step. Identical runs wait under one key.
_waiting: dict[tuple[Any, ...], list[_Planner]] = {}
_lock = threading.Lock()


def _plan_run(
    horizon: int, model: np.ndarray, now: np.ndarray, ticket: np.ndarray
) -> Float[np.ndarray, " S"]:
    *run, step = ticket.tolist()
    owner, size = (horizon, model.tobytes(), *run), len(now) - 1
    with _lock:
        planners = _waiting.pop((*owner, step), [])
        planner = planners.pop() if planners else None
        if planners:
            _waiting[*owner, step] = planners
    if planner is None:
        transitions, costs, (alpha, exact) = np.split(model.astype(float), [2 * size**2, -2])
        planner = _Planner(transitions.reshape(-1, size), costs, alpha, bool(exact), horizon)
    shares = now[:-1].astype(float)
    pulls = planner.first_pulls(shares / shares.sum(), float(now[-1]))
    with _lock:
        _waiting[*owner, step + 1] = [*_waiting.get((*owner, step + 1), [])[-63:], planner]
        if len(_waiting) > _MAX_WAITING:
            del _waiting[next(iter(_waiting))]
    return pulls


def _plan(horizon: int, *arguments: Any) -> Float[np.ndarray, "*runs S"]:
    *runs, width = arguments[1].shape
    rows = zip(*(np.asarray(x).reshape(-1, x.shape[-1]) for x in arguments), strict=True)
    return np.array([_plan_run(horizon, *row) for row in rows], np.float32).reshape(
        *runs, width - 1
    )


@dataclasses.dataclass(frozen=True)
class LPUpdate(Policy):
    """Model-predictive control that looks `horizon` steps ahead."""

    horizon: int = 30
    _calls_host = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, 1000))

    @property
    def name(self) -> str:
        return "lp-update" if self.horizon == LPUpdate.horizon else f"lp-update-{self.horizon}"

    def prepare(self, bandit: Bandit, lp: Relaxation) -> Float[np.ndarray, " numbers"]:
        """The model in one array, since each argument of a callback costs as much as a pivot."""
        exact = bandit.budget == "exact"
        costs = step_costs(bandit, lp) / usual_cost(bandit, lp)
        return np.r_[bandit.transitions.ravel(), costs.ravel(), bandit.alpha, exact]

    def init(self, params: Array, population: Int[Array, " S"], key: PRNGKeyArray) -> State:
        """The memory names the run and counts its steps."""
        return State(population[None], jnp.append(jax.random.key_data(key), jnp.uint32(0)))

    def step(
        self, params: Array, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        # A callback's thread does not see this one's precision, so only 32-bit values cross.
        planned = jax.pure_callback(
            functools.partial(_plan, self.horizon),
            jax.ShapeDtypeStruct(counts.shape, jnp.float32),
            params.astype(jnp.float32),
            (jnp.append(counts, budget.pulls) / budget.arms).astype(jnp.float32),
            state.memory,
            vmap_method="broadcast_all",
        )
        pulls = round_to_budget(
            key, planned.astype(float) * budget.arms.astype(float), counts, budget
        )
        return Decision.pull(counts, pulls, state.memory.at[-1].add(1)), {}


LP_UPDATE = LPUpdate()
