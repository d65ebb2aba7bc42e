"""Look-ahead: LP-update as a pure function, whose plan is improved by a fixed number of Newton steps.

At each step the policy does the following.

1. It takes the last step's prices for the coming steps, moved on by one.
2. It improves them by Newton's method on the smoothed dual of those steps' LP, from today's counts.
3. It rounds the plan's first step to whole arms, within today's budgets.
"""

import dataclasses
from typing import Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Shaped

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
from jaxrb.policies.allocation.soft_prices import BySoftPrices
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, PolicyUndefined, State
from jaxrb.policies.windows import Outlook, first_step, outlook_of, window_of
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.device import receding
from jaxrb.solvers.lp import with_one_price_for_each_phase

_USUAL_HORIZON = 10
_LONGEST_HORIZON = 100
# A fleet's default plan is shortened to this many variables, but keeps at least these steps.
_FLEET_VARIABLES = 2000
_FEWEST_FLEET_STEPS = 3
_MOST_LISTED_MOVES = 200_000
_USUAL_PRICES_OF_A_SIGNAL = 16
_MOST_PRICES_OF_A_SIGNAL = 100
# There is one Newton step at each of these temperatures, which are in units of the LP's reward scale.
# A simulation starts from the last step's prices. Real arms get a search from nothing, and a long one.
_WARM_START = receding.cooling(0.05, 0.02, 4)
_THOROUGH = receding.cooling(10, 0.002, 240) + (0.002,) * 20
# A smaller gain than this, in the same units, is only rounding error.
_NEGLIGIBLE_GAIN = 1e-5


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


def _window_under_a_signal(window: int, prices_in_a_step: int, asked: int | None) -> int:
    """Shorten a default plan, since each of its steps has prices for every phase."""
    if asked is None:
        window = min(
            window, max(_USUAL_PRICES_OF_A_SIGNAL // prices_in_a_step, _FEWEST_FLEET_STEPS)
        )
    if window * prices_in_a_step > _MOST_PRICES_OF_A_SIGNAL:
        raise PolicyUndefined(
            f"under a signal it has a price for each step, phase and budget. That makes "
            f"{window * prices_in_a_step:,} prices here, and the limit is {_MOST_PRICES_OF_A_SIGNAL}"
        )
    return window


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
        horizon: The number of steps to plan, up to 100. By default it is 10, and on a large fleet or
            under a signal as few as 3. The LP's own values stand for all the later steps.

    Examples:
        >>> jaxrb.LookAhead(horizon=12).name
        'look-ahead-12'
    """

    horizon: int | None = None
    serves = ("fleet", "horizon", "discount", "sparse", "phases", "total")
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
        if (histories := spec.layout.histories) > 1:
            window = _window_under_a_signal(window, histories * spec.num_budgets, self.horizon)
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
        spec = spec_of(bandit)
        lp = with_one_price_for_each_phase(spec, lp)
        return outlook_of(spec, scores_of_solution(lp.solution)), lp.status

    def init(self, params: Outlook, population: Array, key: PRNGKeyArray) -> State:
        prices_in_a_step = params.spec.layout.histories * params.spec.num_budgets
        shifts = None if self.is_thorough else jnp.zeros((self.window, prices_in_a_step))
        return super().init(params, population, key)._replace(memory=shifts)

    def step(
        self, params: Outlook, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        spec = params.spec.stage(budget.context.phase)
        mass = mass_of(state.population, budget.arms, spec.num_places)
        window = window_of(params, mass, budget, self.window)
        if self.is_thorough:
            temperatures = _THOROUGH
            plan = receding.improved(window, 0 * window.budgets.amounts, temperatures)
        else:
            temperatures = _WARM_START
            plan = receding.improved(window, state.memory, temperatures)
            state = state._replace(memory=jnp.pad(plan.shifts[1:], ((0, 1), (0, 0))))

        q_values, prices = first_step(params, plan, budget.context)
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
