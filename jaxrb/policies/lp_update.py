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
from jaxtyping import Float, PRNGKeyArray, PyTree, Shaped

from jaxrb.backends import NO_CPU, has_cpu
from jaxrb.model.base import Model, budget_sides
from jaxrb.model.errors import whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.allocation.exchanges import arms_to_exchange, exchanged
from jaxrb.policies.allocation.knapsack import FORBIDDEN, Items, whole_actions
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
_WHOLE_HORIZON, _LAST_WEIGHT, _FLEET_VARIABLES = 100, 0.01, 2000
# Every action but resting is charged this share of the reward scale, so that nothing is spent for
# no gain.
_THRIFT = 1e-5


class _Default(int):
    """A number that the user did not ask for, and that may therefore be suited to the model."""


_USUAL_HORIZON = _Default(30)
_MAX_IDLE_PLANNERS = 256


class _Layout(NamedTuple):
    """The shapes in the one array as which the model goes to the host, since each argument is slow."""

    places: int
    choices: int
    size: int
    kinds: int
    window: int  # The number of steps in a plan.
    steps: int  # The number of steps that have costs and budgets of their own.
    slides: bool  # Whether a plan begins at the present step, or always at the first.
    is_fleet: bool
    # An at-least budget is planned as a ceiling on costs of the opposite sign.
    signs: tuple[int, ...]


class _IdlePlanners:
    """The planners that no thread is using, by layout, model and step, the latest last."""

    def __init__(self) -> None:
        self._planners: dict[tuple[_Layout, bytes, int], list[Planner]] = {}
        self._lock = threading.Lock()

    def take(self, layout: _Layout, model: bytes, step: int) -> tuple[Planner | None, bool]:
        """Return a planner if there is one, and whether it is already set to this step.

        A long horizon passes through more steps than are kept, so dropping the oldest would always
        drop the next one needed. The previous step's planner moves on instead.
        """
        with self._lock:
            is_full = len(self._planners) >= _MAX_IDLE_PLANNERS
            for source in (step, step - 1) if is_full else (step,):
                if idle := self._planners.get(key := (layout, model, source)):
                    planner = idle.pop()
                    if not idle:
                        del self._planners[key]
                    return planner, source == step
        return None, False

    def put(self, layout: _Layout, model: bytes, step: int, planner: Planner) -> None:
        with self._lock:
            self._planners.setdefault((layout, model, step), []).append(planner)
            # The margin is for the planners that other threads hold at the moment.
            if len(self._planners) > _MAX_IDLE_PLANNERS + 32:
                del self._planners[next(iter(self._planners))]


_IDLE = _IdlePlanners()


def _planner(
    layout: _Layout, step: int, model: Float[np.ndarray, " numbers"], spare: Planner | None
) -> Planner:
    """Set a spare planner of the same model to this step, or build one."""
    places, choices, size, kinds, window, steps, slides, *_ = layout
    shapes = [
        (places, choices, size),
        (places, choices, kinds),
        (steps, places, choices),
        (steps, kinds),
    ]
    *parts, (discount, *exact) = np.split(model.astype(float), np.cumsum([*map(math.prod, shapes)]))
    transitions, spends, costs, budgets = map(np.reshape, parts, shapes)
    ahead = (
        np.arange(step, min(step + window, steps))
        if slides
        else np.minimum(np.arange(window), steps - 1)
    )
    weights = discount ** np.arange(len(ahead))
    costs = weights[:, None, None] * costs[ahead]
    if spare is None or spare.horizon < len(ahead):
        return Planner(transitions, spends, costs, budgets[ahead], np.array(exact) > 0)
    spare.aim(costs, budgets[ahead])
    return spare


def _plan(layout: _Layout, inputs: Any) -> Float[np.ndarray, "*runs 2 C A"]:
    """Plan the first step of each run, from a row of its counts, its budgets, the step and the model."""
    rows, known = np.asarray(inputs).reshape(-1, inputs.shape[-1]), layout.places + layout.kinds
    now = rows[:, :known].astype(float)
    now /= now[:, : layout.places].sum(1, keepdims=True)
    plans = []
    for row, shares in zip(rows, now, strict=True):
        step, model = min(int(row[known]), layout.steps - 1) * layout.slides, row[known + 1 :]
        planner, is_ready = _IDLE.take(layout, key := model.tobytes(), step)
        if planner is None or not is_ready:
            planner = _planner(layout, step, model, planner)
        plans.append(planner.first_step(shares))
        _IDLE.put(layout, key, step, planner)
    return np.array(plans, np.float32).reshape(*inputs.shape[:-1], 2, layout.places, layout.choices)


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
    serves = ("fleet", "horizon", "discount")
    traits = Traits(float64=False, calls_host=True)

    def __post_init__(self) -> None:
        if not isinstance(self.horizon, _Default):
            object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, 1000))

    @property
    def name(self) -> str:
        return "lp-update" if self.horizon == LPUpdate.horizon else f"lp-update-{self.horizon}"

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        (places, choices), window = form_of(model).rewards.shape[-2:], self.horizon
        if isinstance(window, _Default):
            if model.objective.is_total:
                steps_that_matter = int((model.objective.step_weights > _LAST_WEIGHT).sum())
                window = min(steps_that_matter, _WHOLE_HORIZON)
            if isinstance(model, Fleet):
                window = min(window, max(_FLEET_VARIABLES // (places * choices), 2))
        steps = model.objective.most_steps(min(model.objective.steps, window))
        return _Planning(
            self.name,
            _Layout(
                places,
                choices,
                model.num_states,
                model.num_budgets,
                int(window),
                steps,
                bool(model.horizon),
                isinstance(model, Fleet),
                tuple((2 * budget_sides(model)[0] - 1).tolist()),
            ),
        )


@dataclasses.dataclass(frozen=True)
class _Planning(Policy):
    """LP-update for one shape of model."""

    name: str
    layout: _Layout
    few: int = 0  # The room for arms in the exchanges that improve a small fleet's rounding.
    traits = LPUpdate.traits
    _seeks_feasibility = True

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        if not has_cpu():
            raise PolicyUndefined(NO_CPU)
        is_fleet = self.layout.is_fleet
        return dataclasses.replace(self, few=arms_to_exchange(arms, self.layout.choices) * is_fleet)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        solution, exact = lp.solution, bandit.budget == "exact"
        planned = solution.at_steps(range(self.layout.steps))
        costs = planned.step_costs / solution.reward_scale[:, None, None, None]
        costs[..., 1:] += 0 if exact else _THRIFT
        ends = np.tile(
            [bandit.objective.discount_factor, *solution.budgets.is_exact[0]], (len(costs), 1)
        )
        parts = (
            bandit.transitions,
            solution.budgets.costs * self.layout.signs,
            costs,
            planned.budgets.amounts * self.layout.signs,
            ends,
        )
        model = np.concatenate([part.reshape(len(costs), -1) for part in parts], 1)
        return (
            model,
            (np.transpose(solution.budgets.costs, (0, 3, 2, 1)), form_of(bandit).rewards > -np.inf)
            if self.layout.is_fleet
            else None,
        ), lp.status

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        counts, (model, of_fleet) = state.population[0], params
        amounts = budget.pulls
        if budget.least is not None:
            amounts = jnp.where(np.array(self.layout.signs) > 0, budget.pulls, -budget.least)
        # A callback's thread does not see this one's precision, so only 32-bit values cross.
        planned, worth = jax.pure_callback(
            functools.partial(_plan, self.layout),
            jax.ShapeDtypeStruct((2, *self.layout[:2]), jnp.float32),
            jnp.concatenate(
                [jnp.asarray(x, jnp.float32).ravel() for x in (counts, amounts, budget.step, model)]
            ),
            vmap_method="broadcast_all",
        ).astype(float)
        if of_fleet is None:
            return Decision.pull(
                counts,
                round_to_budget(key, planned[:, 1] * budget.arms.astype(float), counts, budget),
            ), {}
        costs, allowed = of_fleet
        items, gains = (
            Items(counts, costs, budget.pulls, budget.least),
            jnp.where(
                allowed,
                worth - jnp.where(allowed, worth, -jnp.inf).max(1, keepdims=True),
                FORBIDDEN,
            ).T,
        )
        # The small addition keeps a forced arm from resting where the plan has no mass.
        shares = jnp.maximum(planned.T, 0) + jnp.where(allowed[:, :1], 0, 1e-20).T
        actions = whole_actions(key, items, shares, gains)
        return Decision(
            (exchanged(items, gains, actions, self.few) if self.few else actions).T[None]
        ), {}


LP_UPDATE = LPUpdate()
