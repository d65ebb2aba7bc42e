"""LP-update (Gast and Narasimha, 2025): plan the mean field over a horizon, and take its first step.

The plan is an LP that is solved on the host. It minimises reduced costs, which is the same as
maximising reward with the bias as terminal value.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import whole_number
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits
from jaxrb.policies.rectification import round_to_budget
from jaxrb.relaxation.costs import step_costs, usual_cost
from jaxrb.relaxation.lookahead import Planner
from jaxrb.relaxation.lp import Relaxation


@functools.lru_cache(maxsize=128)
def _idle_planners(horizon: int, model: bytes) -> list[Planner]:
    return []


def _plan_run(
    horizon: int, now: Float[np.ndarray, " shares"], model: Float[np.ndarray, " numbers"]
) -> np.ndarray:
    idle, size = _idle_planners(horizon, model.tobytes()), len(now) - 1
    try:
        planner = idle.pop()
    except IndexError:
        transitions, costs, (alpha, exact) = np.split(model.astype(float), [2 * size**2, -2])
        planner = Planner(transitions.reshape(-1, size), costs, alpha, bool(exact), horizon)
    pulls = planner.first_pulls(now[:-1], now[-1])
    idle.append(planner)
    return pulls


def _plan(horizon: int, inputs: Any, size: int) -> Float[np.ndarray, "*runs S"]:
    rows = np.asarray(inputs).reshape(-1, inputs.shape[-1])
    counts = rows[:, : size + 1].astype(float)
    shares = counts / counts[:, :-1].sum(1, keepdims=True)
    pulls = [
        _plan_run(horizon, now, row[size + 1 :]) for row, now in zip(rows, shares, strict=True)
    ]
    return np.array(pulls, np.float32).reshape(*inputs.shape[:-1], size)


@dataclasses.dataclass(frozen=True)
class LPUpdate(Policy):
    """Model-predictive control that looks `horizon` steps ahead."""

    horizon: int = 30
    traits = Traits(float64=False, calls_host=True)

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

    def step(
        self, params: Array, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts = state.population[0]
        # A callback's thread does not see this one's precision, so only 32-bit values cross.
        planned = jax.pure_callback(
            functools.partial(_plan, self.horizon, size=len(counts)),
            jax.ShapeDtypeStruct(counts.shape, jnp.float32),
            jnp.concatenate([x.astype(jnp.float32) for x in (counts, budget.pulls[None], params)]),
            vmap_method="broadcast_all",
        )
        pulls = round_to_budget(
            key, planned.astype(float) * budget.arms.astype(float), counts, budget
        )
        return Decision.pull(counts, pulls), {}


LP_UPDATE = LPUpdate()
