"""LP-update (Gast and Narasimha, 2025): plan the mean field over some steps, and take the first.

The plan is an LP that is solved on the host. It minimises reduced costs, which is the same as
maximising reward with the bias as terminal value.
"""

import dataclasses
import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.backends import NO_CPU, has_cpu
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import whole_number
from jaxrb.model.kernel import Kernel
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.exchanges import arms_to_exchange
from jaxrb.policies.allocation.items import as_actions, best_rounding, costs_by_kind, items_of
from jaxrb.policies.allocation.price_search import FORBIDDEN
from jaxrb.policies.allocation.rectification import round_to_budget
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    PolicyUndefined,
    State,
    Traits,
)
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.replanning.lookahead import Planner

# These limit the default plan: its most steps, the weight at which a discounted plan ends, and the
# number of variables in a fleet's plan.
_WHOLE_HORIZON = 100
_LAST_WEIGHT = 0.01
_FLEET_VARIABLES = 2000
# Every action but resting is charged this share of the reward scale, so that nothing is spent for
# no gain.
_THRIFT = 1e-5


class _Default(int):
    """A number that the user did not ask for, and that may therefore be suited to the model."""


_USUAL_HORIZON = _Default(30)
_MAX_IDLE_PLANNERS = 256


class Replanning(NamedTuple):
    """The model whose plan is sought, and what each action costs the plan at each step."""

    spec: Spec
    step_costs: Float[HostOrDevice, "*B H C A"]


class _Request(NamedTuple):
    """What the host is told in advance. The numbers follow as one array, since each argument is slow."""

    shapes: tuple[tuple[int, ...], ...]
    structure: Any
    window: int  # This is the number of steps in a plan.

    def unpacked(self, numbers: Float[np.ndarray, " numbers"]) -> Replanning:
        parts = np.split(numbers.astype(float), np.cumsum([*map(math.prod, self.shapes)])[:-1])
        return jax.tree.unflatten(self.structure, map(np.reshape, parts, self.shapes))


class _IdlePlanners:
    """The planners that no thread is using, by request, model and step, the latest last."""

    def __init__(self) -> None:
        self._planners: dict[tuple[_Request, bytes, int], list[Planner]] = {}
        self._lock = threading.Lock()

    def take(self, request: _Request, model: bytes, step: int) -> tuple[Planner | None, bool]:
        """Return a planner if there is one, and whether it is already set to this step.

        A long horizon passes through more steps than are kept, so dropping the oldest would always
        drop the next one needed. The previous step's planner moves on instead.
        """
        with self._lock:
            is_full = len(self._planners) >= _MAX_IDLE_PLANNERS
            for source in (step, step - 1) if is_full else (step,):
                if idle := self._planners.get(key := (request, model, source)):
                    planner = idle.pop()
                    if not idle:
                        del self._planners[key]
                    return planner, source == step
        return None, False

    def put(self, request: _Request, model: bytes, step: int, planner: Planner) -> None:
        with self._lock:
            self._planners.setdefault((request, model, step), []).append(planner)
            # The margin is for the planners that other threads hold at the moment.
            if len(self._planners) > _MAX_IDLE_PLANNERS + 32:
                del self._planners[next(iter(self._planners))]


_IDLE = _IdlePlanners()


def _planner(problem: Replanning, window: int, step: int, spare: Planner | None) -> Planner:
    """Set a spare planner of the same model to this step, or build one."""
    spec = problem.spec
    steps = len(problem.step_costs)
    if spec.objective.horizon:
        ahead = np.arange(step, min(step + window, steps))
    else:
        ahead = np.minimum(np.arange(window), steps - 1)
    weights = spec.objective.discount_factor ** np.arange(len(ahead))
    costs = weights[:, None, None] * problem.step_costs[ahead]
    # An at-least budget is planned as a ceiling on costs of the opposite sign.
    signs = np.where(spec.budgets.has_ceiling, 1, -1)
    amounts = signs * spec.budgets.amounts[ahead]
    if spare is None or spare.horizon < len(ahead):
        assert isinstance(spec.kernel, Kernel)
        return Planner(
            spec.kernel, signs * spec.budgets.costs, costs, amounts, spec.budgets.is_exact
        )
    spare.aim(costs, amounts)
    return spare


def _plan(
    request: _Request, cells: tuple[int, int], known: int, inputs: PyTree
) -> Float[np.ndarray, "*runs 2 C A"]:
    """Plan the first step of each run, from a row of its counts, its budgets, the step and the model.

    The counts and the budgets together are the first `known` numbers of a row.
    """
    rows = np.asarray(inputs).reshape(-1, inputs.shape[-1])
    now = rows[:, :known].astype(float)
    now /= now[:, : cells[0]].sum(1, keepdims=True)
    plans = []
    for row, shares in zip(rows, now, strict=True):
        step = int(row[known])
        numbers = row[known + 1 :]
        planner, is_ready = _IDLE.take(request, key := numbers.tobytes(), step)
        if planner is None or not is_ready:
            planner = _planner(request.unpacked(numbers), request.window, step, planner)
        plans.append(planner.first_step(shares))
        _IDLE.put(request, key, step, planner)
    return np.array(plans, np.float32).reshape(*inputs.shape[:-1], 2, *cells)


@dataclasses.dataclass(frozen=True)
class LPUpdate(Policy):
    """Model-predictive control: at each step, solve an LP over the coming steps and take its first.

    This is the LP-update policy of Gast and Narasimha (2025). The LP is solved on the host.

    Attributes:
        horizon: The number of steps to plan. If it is not given, it suits the model: 30 for a long-
            run average; the steps that remain of a horizon, up to 100; the steps until a discount's
            weight is 1%; and on a large fleet as few as 2.

    Examples:
        >>> jaxrb.LPUpdate(horizon=10).name
        'lp-update-10'
    """

    horizon: int = _USUAL_HORIZON
    serves = ("fleet", "horizon", "discount", "total")
    traits = Traits(float64=False, calls_host=True)

    def __post_init__(self) -> None:
        if not isinstance(self.horizon, _Default):
            object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, 1000))

    @property
    def name(self) -> str:
        return "lp-update" if self.horizon == LPUpdate.horizon else f"lp-update-{self.horizon}"

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        spec = spec_of(model)
        window = self.horizon
        if isinstance(window, _Default):
            if spec.objective.is_total:
                steps_that_matter = int((spec.objective.step_weights > _LAST_WEIGHT).sum())
                window = min(steps_that_matter, _WHOLE_HORIZON)
            if spec.has_types:
                window = min(
                    window, max(_FLEET_VARIABLES // (spec.num_places * spec.num_actions), 2)
                )
        return Replanner(
            self.name, int(window), 0 if spec.budgets.counts_pulls else spec.num_actions
        )


@dataclasses.dataclass(frozen=True)
class Replanner(Policy):
    """LP-update for one kind of model.

    Attributes:
        window: The number of steps in a plan.
        exchanged_actions: A fleet's number of actions, and 0 for identical arms.
        few_arms: The room for arms in the exchanges that improve a small fleet's rounding.
    """

    name: str
    window: int
    exchanged_actions: int
    few_arms: int = 0

    traits = LPUpdate.traits._replace(seeks_feasibility=True)

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if not has_cpu():
            raise PolicyUndefined(NO_CPU)
        if not self.exchanged_actions:
            return self
        return dataclasses.replace(self, few_arms=arms_to_exchange(arms, self.exchanged_actions))

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[Replanning, Shaped[np.ndarray, " B"]]:
        spec = spec_of(bandit).unlabelled()
        solution = lp.solution
        steps = spec.objective.most_steps(min(spec.objective.steps, self.window))
        planned = solution.at_steps(range(steps))
        costs = planned.step_costs / solution.reward_scale[:, None, None, None]
        if not spec.budgets.all_exact:
            costs[..., 1:] += _THRIFT
        return Replanning(spec.with_budgets(amounts=planned.budgets.amounts), costs), lp.status

    def _first_step(
        self, params: Replanning, counts: Int[Array, " C"], budget: Budget
    ) -> Float[Array, "2 C A"]:
        """Ask the host for the plan's first occupancy, and for what each action is worth to the plan."""
        spec = params.spec
        amounts = budget.pulls
        if budget.least is not None:
            amounts = jnp.where(spec.budgets.has_ceiling, budget.pulls, -budget.least)
        # Without a horizon, every plan begins at the first of the steps.
        step = jnp.minimum(budget.step, len(params.step_costs) - 1) if spec.objective.horizon else 0
        arrays, structure = jax.tree.flatten(params)
        request = _Request(tuple(array.shape for array in arrays), structure, self.window)
        cells = (spec.num_places, spec.num_actions)
        # A callback's thread does not see this one's precision, so only 32-bit values cross.
        numbers = [jnp.asarray(x, jnp.float32).ravel() for x in (counts, amounts, step, *arrays)]
        return jax.pure_callback(
            functools.partial(_plan, request, cells, spec.num_places + spec.num_budgets),
            jax.ShapeDtypeStruct((2, *cells), jnp.float32),
            jnp.concatenate(numbers),
            vmap_method="broadcast_all",
        ).astype(float)

    def step(
        self, params: Replanning, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        spec = params.spec
        counts = state.population[0]
        planned, worth = self._first_step(params, counts, budget)
        if spec.budgets.counts_pulls:
            pulls = round_to_budget(key, planned[:, 1] * budget.arms.astype(float), counts, budget)
            return Decision.pull(counts, pulls), {}
        best = jnp.where(spec.allowed, worth, -jnp.inf).max(1, keepdims=True)
        gains = jnp.where(spec.allowed, worth - best, FORBIDDEN).T
        # The small addition keeps a forced arm from resting where the plan has no mass.
        shares = jnp.maximum(planned.T, 0) + jnp.where(spec.allowed[:, :1], 0, 1e-20).T
        items = items_of(costs_by_kind(spec), state.population, budget)
        chosen = best_rounding(key, items, shares, gains, self.few_arms)
        return Decision(as_actions(chosen, state.population)), {}


LP_UPDATE = LPUpdate()
