"""LP-update (Gast and Narasimha, 2025): plan the mean field over a horizon, and take its first step.

The plan is an LP that HiGHS solves on the host, starting from the same run's previous basis. It
minimises reduced costs, which is the same as maximising reward with the bias as terminal value.
"""

import dataclasses
import functools
import threading
from typing import Any, NamedTuple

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
from jaxrb.relaxation.costs import reduced_costs
from jaxrb.relaxation.lp import Relaxation

_MAX_WAITING = 256


class Model(NamedTuple):
    transitions: Float[Array, "S 2 S"]
    costs: Float[Array, "S 2"]
    alpha: Float[Array, ""]


class _Planner:
    """Rows: each step's mass in each state, then each step's pulls."""

    def __init__(self, model: Any, exact: bool, horizon: int) -> None:
        size = len(model.costs)
        flow = model.transitions.reshape(-1, size).astype(float)
        # HiGHS ignores entries this small; the rest must still conserve mass.
        flow[flow < 1e-8] = 0
        flow /= flow.sum(1, keepdims=True)
        mass = sparse.kron(sparse.eye_array(horizon * size), [[1, 1]])
        mass -= sparse.kron(sparse.eye_array(horizon, k=-1), sparse.csr_array(flow.T))
        matrix = sparse.vstack(
            [mass, sparse.kron(sparse.eye_array(horizon), np.tile([[0, 1]], size))], "csr"
        )
        matrix.eliminate_zeros()
        upper = np.r_[np.zeros(horizon * size), np.full(horizon, float(model.alpha))]
        columns = np.arange(matrix.shape[1], dtype=np.int32)

        self.exact, self.size = exact, size
        self.changing = np.r_[np.arange(size), horizon * size].astype(np.int32)
        self.solver = highspy.Highs()
        for option, value in {"output_flag": False, "presolve": "off", "solver": "simplex"}.items():
            self.solver.setOptionValue(option, value)
        self.solver.addVars(len(columns), np.zeros(len(columns)), np.full(len(columns), np.inf))
        self.solver.changeColsCost(
            len(columns), columns, np.tile(model.costs.ravel().astype(float), horizon)
        )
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


def _plan(horizon: int, *arguments: Any) -> Float[np.ndarray, " S"]:
    model, (run, step), counts, budget = jax.tree.map(np.asarray, arguments)
    owner = (horizon, bool(budget.exact), *(array.tobytes() for array in (*model, run)))
    with _lock:
        planners = _waiting.pop((*owner, int(step)), [])
        planner = planners.pop() if planners else None
        if planners:
            _waiting[*owner, int(step)] = planners
    planner = planner or _Planner(model, bool(budget.exact), horizon)
    pulls = planner.first_pulls(counts / budget.arms, float(budget.pulls / budget.arms))
    with _lock:
        _waiting[*owner, int(step) + 1] = [
            *_waiting.get((*owner, int(step) + 1), [])[-63:],
            planner,
        ]
        if len(_waiting) > _MAX_WAITING:
            del _waiting[next(iter(_waiting))]
    return pulls.astype(np.float32)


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

    def prepare(self, bandit: Bandit, lp: Relaxation) -> Model:
        costs = reduced_costs(bandit, lp) - np.array([0, lp.price]) * (bandit.budget == "at-most")
        return Model._make(
            (bandit.transitions, costs / (np.ptp(bandit.rewards) or 1), bandit.alpha)
        )

    def init(self, params: Model, population: Int[Array, " S"], key: PRNGKeyArray) -> State:
        return State(population[None], (jax.random.key_data(key), jnp.int32(0)))

    def step(
        self, params: Model, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts, (run, step) = state.population[0], state.memory
        # A callback's thread does not see this one's precision, so only 32-bit values cross.
        given = jax.tree.map(
            lambda x: x.astype({"f": jnp.float32, "i": jnp.int32}.get(x.dtype.kind, x.dtype)),
            (params, state.memory, counts, budget),
        )
        planned = jax.pure_callback(
            functools.partial(_plan, self.horizon),
            jax.ShapeDtypeStruct(counts.shape, jnp.float32),
            *given,
            vmap_method="sequential",
        )
        pulls = round_to_budget(
            key, planned.astype(float) * budget.arms.astype(float), counts, budget
        )
        return Decision.pull(counts, pulls, (run, step + 1)), {}


LP_UPDATE = LPUpdate()
