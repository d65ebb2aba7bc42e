"""Look-ahead: LP-update as a pure function, whose plan is improved by a fixed number of Newton steps.

At each step the policy does the following.

1. It takes the last step's prices for the coming steps, moved on by one.
2. It improves them by Newton's method on the smoothed dual of those steps' LP, from today's counts.
3. It rounds the plan's first step to whole arms, within today's budgets.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import whole_number
from jaxrb.model.sparse import SparseMoves
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.identical import levels_of
from jaxrb.policies.allocation.items import mass_of
from jaxrb.policies.allocation.ranking import Ranking
from jaxrb.policies.allocation.scores import Scores, may_be_needed, scores_of_solution
from jaxrb.policies.allocation.soft_prices import BySoftPrices, amounts_of, step_budgets
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, PolicyUndefined, State
from jaxrb.sampling.lanes import array_module, at_step
from jaxrb.solvers.answers.solution import LARGEST_REDUCED_COST
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.device import receding

_USUAL_HORIZON = 10
_LONGEST_HORIZON = 100
# A fleet's default plan is shortened to this many variables, but keeps at least these steps.
_FLEET_VARIABLES = 2000
_FEWEST_FLEET_STEPS = 3
_MOST_LISTED_MOVES = 200_000
# There is one Newton step at each of these temperatures, which are in units of the LP's reward scale.
# A simulation starts from the last step's prices. Real arms get a search from nothing, and a long one.
_WARM_START = receding.cooling(0.05, 0.02, 4)
_THOROUGH = receding.cooling(10, 0.002, 240) + (0.002,) * 20
# A smaller gain than this, in the same units, is only rounding error.
_NEGLIGIBLE_GAIN = 1e-5


class Outlook(NamedTuple):
    """What look-ahead knows of a model. Rewards are counted in units of `scale`.

    Attributes:
        spec: The model.
        advantages: What each action is worth at the LP's prices, with a row for each step or one for all.
        prices: The LP's price of each budget's largest cost.
        scale: The LP's reward scale.
    """

    spec: Spec
    advantages: Float[HostOrDevice, "*B H C A"]
    prices: Float[HostOrDevice, "*B H K"]
    scale: Float[HostOrDevice, "*B"]


def outlook_of(spec: Spec, scores: Scores) -> Outlook:
    assert scores.prices is not None and scores.unit is not None
    scale = scores.unit[..., None, None]
    advantages = scores.advantages / scale[..., None]
    advantages = array_module(advantages).maximum(advantages, -LARGEST_REDUCED_COST)
    prices = scores.prices * spec.budgets.units[..., None, :] / scale
    return Outlook(spec.unlabelled().normalised(), advantages, prices, scores.unit)


def _rows(
    by_step: Float[Array, "rows *cells"], steps: Int[Array, " H"]
) -> Float[Array, "H *cells"]:
    """Return an array's rows for some steps. Past the end, return its last row."""
    if len(by_step) == 1:
        return jnp.broadcast_to(by_step, (len(steps), *by_step.shape[1:]))
    return by_step[jnp.minimum(steps, len(by_step) - 1)]


def _amounts(spec: Spec, steps: Int[Array, " H"], budget: Budget) -> Float[Array, "H K"]:
    """Return each step's budgets for each arm, with today's as they were rounded for whole arms."""
    budgets = spec.budgets
    # A constant budget is rounded alike at every step, unless it is exact and so rounded at random.
    is_constant = ~budgets.is_exact & (not budgets.is_scheduled)
    is_as_today = (steps == budget.step)[:, None] | is_constant[None]
    return jnp.where(is_as_today, amounts_of(budgets, budget)[None], _rows(budgets.amounts, steps))


def _window(
    outlook: Outlook, mass: Float[Array, " C"], budget: Budget, length: int
) -> receding.Window:
    """Return the LP of so many steps, from the share of the arms that is in each place today."""
    spec = outlook.spec
    budgets = spec.budgets
    kernel = spec.kernel
    steps = jnp.arange(length) + budget.step
    discounts = jnp.where(steps > budget.step, spec.objective.discount_factor, 1.0)
    if spec.objective.horizon:
        discounts = jnp.where(steps < spec.objective.horizon, discounts, 0)
    return receding.Window(
        moves=kernel.moves if isinstance(kernel, SparseKernel) else spec.by_type(kernel.dense).T,
        costs=spec.by_type(budgets.costs / budgets.units[None, None]).T,
        advantages=spec.by_type(jnp.moveaxis(_rows(outlook.advantages, steps), 0, -1)).T,
        budgets=step_budgets(budgets, _amounts(spec, steps, budget), _rows(outlook.prices, steps)),
        discounts=discounts.astype(mass.dtype),
        start=spec.by_type(mass).T,
    )


def _gains(
    spec: Spec, q_values: Float[Array, "C A"], prices: Float[Array, " K"]
) -> Float[Array, "C A"]:
    """Return what each action gains over resting if it is free today, or -inf if it is forbidden."""
    worth = q_values + spec.budgets.charges((prices / spec.budgets.units)[None])[0]
    gains = worth - jnp.where(spec.allowed[:, :1], worth[:, :1], 0)
    return jnp.where(spec.allowed, jnp.where(abs(gains) > _NEGLIGIBLE_GAIN, gains, 0), -jnp.inf)


def _check_size(moves: SparseMoves) -> None:
    size = moves.rows.shape[0] * int(moves.widths.max())
    if size > _MOST_LISTED_MOVES:
        raise PolicyUndefined(
            f"it plans for all the states at each step, so the pairs of a state and an action, times "
            f"the most next states of any, may be at most {_MOST_LISTED_MOVES:,}, and here they are {size:,}"
        )


@dataclasses.dataclass(frozen=True)
class LookAhead(Policy):
    """Model-predictive control on the device: plan a few steps from today's counts, and take the first.

    It aims at the plan of `LPUpdate`, but improves the last step's prices by four Newton steps in place
    of solving an LP. So it is a pure function, which never calls the host. Its decision meets the
    budgets whether or not the prices have converged. A `Controller` takes 260 Newton steps.

    A trace can record two diagnostics. "miss" is the most by which the plan missed any coming step's
    budget before the last Newton step, for each arm and in units of that budget's largest cost. "gains"
    is what the plan found each action in each place to be worth over resting.

    Attributes:
        horizon: The number of steps to plan, up to 100. By default it is 10, and on a large fleet as
            few as 3. The LP's own values stand for all the later steps.

    Examples:
        >>> jaxrb.LookAhead(horizon=12).name
        'look-ahead-12'
    """

    horizon: int | None = None
    serves = ("fleet", "horizon", "discount", "sparse")
    traits = Allocating.traits._replace(reports_gains=True)

    def __post_init__(self) -> None:
        if self.horizon is not None:
            horizon = whole_number("horizon", self.horizon, 1, _LONGEST_HORIZON)
            object.__setattr__(self, "horizon", horizon)

    @property
    def name(self) -> str:
        return "look-ahead" if self.horizon is None else f"look-ahead-{self.horizon}"

    def for_model(self, model: Model) -> Policy:
        super().for_model(model)
        spec = spec_of(model)
        if isinstance(spec.kernel, SparseKernel):
            _check_size(spec.kernel.moves)
        window = self.horizon or _USUAL_HORIZON
        if self.horizon is None and spec.has_types:
            affordable = _FLEET_VARIABLES // (spec.num_places * spec.num_actions)
            window = min(window, max(affordable, _FEWEST_FLEET_STEPS))
        window = min(window, spec.objective.most_steps(window))
        return LookingAhead(self.name, window).for_model(model)


@dataclasses.dataclass(frozen=True)
class LookingAhead(Allocating):
    """Look-ahead for one kind of model. Its memory is the shifts of the coming steps' prices.

    Attributes:
        window: The number of steps in a plan.
        is_thorough: Whether it searches afresh and at length at each step, and so keeps no memory.
    """

    name: str
    window: int
    is_thorough: bool = False

    traits = LookAhead.traits

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        return dataclasses.replace(super().for_size(arms, states, real), is_thorough=real)

    def prepare_batch(
        self, bandit: Model, lp: AnyRelaxation
    ) -> tuple[Outlook, Shaped[np.ndarray, " B"]]:
        return outlook_of(spec_of(bandit), scores_of_solution(lp.solution)), lp.status

    def init(self, params: Outlook, population: Array, key: PRNGKeyArray) -> State:
        shifts = None if self.is_thorough else jnp.zeros((self.window, params.spec.num_budgets))
        return super().init(params, population, key)._replace(memory=shifts)

    def step(
        self, params: Outlook, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        spec = params.spec
        mass = mass_of(state.population, budget.arms, spec.num_places)
        window = _window(params, mass, budget, self.window)
        if self.is_thorough:
            temperatures = _THOROUGH
            plan = receding.improved(window, 0 * window.budgets.amounts, temperatures)
        else:
            temperatures = _WARM_START
            plan = receding.improved(window, state.memory, temperatures)
            state = state._replace(memory=jnp.pad(plan.shifts[1:], ((0, 1), (0, 0))))

        q_values = plan.q_values.T.reshape(spec.rewards.shape)
        prices = at_step(params.prices, budget.step) + plan.shifts[0]
        gains = _gains(spec, q_values, prices)
        ranking: Ranking
        if spec.budgets.counts_pulls:
            shares = receding.softmax(q_values.T, temperatures[-1])[0].T
            scores = Scores(gains[None], shares=shares[None], mass=(mass[:, None] * shares)[None])
            ranking = levels_of(spec, scores)
        else:
            # An action that gains nothing is ruled out, so that no tie or rounding can choose it.
            is_useful = (gains > 0) | ~spec.allowed[:, :1] | may_be_needed(spec)
            useful_gains = jnp.where(is_useful, gains, -jnp.inf)
            # The reward scale adds up the charges of all the budgets, and the gaps between actions do not.
            temperature = temperatures[-1] / spec.num_budgets
            ranking = BySoftPrices(spec.budgets, useful_gains / temperature, prices / temperature)
        diagnostics = {"miss": plan.miss, "gains": params.scale * gains}
        return self._allocate(ranking, state, budget, key), diagnostics
