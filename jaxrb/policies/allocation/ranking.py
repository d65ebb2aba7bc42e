"""The one way from scores to a feasible decision: `rank_actions` prepares it, and `allocate` applies it."""

import math
from typing import Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxrb.model.arguments import Numbers
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.spec import Spec
from jaxrb.model.validation import numbers
from jaxrb.policies.allocation import fleets, identical
from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.allocation.scores import Scores
from jaxrb.policies.allocation.vertices import are_few
from jaxrb.policies.by_row import ByRow
from jaxrb.policies.protocol import Budget, Decision, PolicyError, State
from jaxrb.sampling.lanes import array_module

_LARGEST_SCORE = 1e20  # Differences of such scores, and their ratios to costs, still fit float32.


@runtime_checkable
class Ranking(Protocol):
    """Scores that are ready to be allocated. Each is a pytree of arrays."""

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        """Return the `Decision.actions` that are best within the budget."""


def ranking_of(spec: Spec, scores: Scores, is_rough: bool = False) -> Ranking:
    """Do all the work that does not depend on a step's population. Rough scores are not sorted."""
    lists_vertices = are_few(spec, scores.advantages.shape[-3])
    if scores.layout is None:
        return _without_phases(spec, scores, is_rough, lists_vertices)
    return ByRow(_without_phases(*scores.rows_apart(spec), is_rough, lists_vertices), scores.layout)


def _without_phases(spec: Spec, scores: Scores, is_rough: bool, lists_vertices: bool) -> Ranking:
    if spec.budgets.counts_pulls:
        follows_a_plan = scores.mass is not None and spec.objective.is_total
        if follows_a_plan or scores.advantages.shape[-3] > 1:
            return identical.levels_of(spec, scores)
        return identical.order_of(spec, scores)
    if spec.num_budgets == 1:
        return fleets.by_rank(spec, scores, is_rough)
    return fleets.by_prices(spec, scores, lists_vertices)


def _by_cell(spec: Spec, name: str, given: HostOrDevice) -> HostOrDevice:
    """Put a user's array, which has a number for each action or for a pull alone, on the axes (H, C, A)."""
    xp = array_module(given)
    batch = spec.batch_shape
    phase_axes = (spec.phase_axis, ())
    for actions in ((spec.num_actions,), ()):
        plain = [(*batch, *axis, *spec.plain_shape, *actions) for axis in phase_axes]
        if spec.counters and given.shape in plain:
            given = spec.counters.repeated(given, -1 - len(actions))
            break
    if spec.num_actions == 2 and given.shape != (*batch, *spec.phase_axis, *spec.cell_shape):
        is_for_a_pull = any(given.shape == (*batch, *x, *spec.state_shape) for x in phase_axes)
        given = xp.stack([xp.zeros_like(given), given], -1) if is_for_a_pull else given
    if not any(given.shape == (*batch, *axis, *spec.cell_shape) for axis in phase_axes):
        wanted = (*batch, *spec.phase_axis, *spec.cell_shape)
        raise InputError(f"{name} must have shape {wanted}, not {given.shape}.")
    return given.reshape(*batch, -1, spec.num_places, spec.num_actions)


def scores_of_array(spec: Spec, given: Numbers, prices: Numbers | None = None) -> Scores:
    """Take an array as what each action is worth if it is free. With phases there is a row for each."""
    xp = array_module(given, spec.rewards, spec.budgets.costs, prices)
    worth = xp.clip(_by_cell(spec, "scores", given), -_LARGEST_SCORE, _LARGEST_SCORE)
    rows = (*spec.batch_shape, math.prod(spec.phase_axis))
    cells = (*rows, spec.num_places, spec.num_actions)
    if prices is not None:
        prices = xp.broadcast_to(xp.asarray(prices)[..., None, :], (*rows, spec.num_budgets))
        by_phase = prices.reshape(*spec.stages.batch_shape, 1, -1)
        worth = worth - spec.budgets.charges(by_phase).reshape(cells)
    layout = None if spec.schedule is None else spec.schedule.by_phase
    return Scores(xp.where(spec.allowed.reshape(cells), worth, -np.inf), prices, layout=layout)


def rank_actions(model: Model, scores: Numbers, *, prices: Numbers | None = None) -> Ranking:
    """Prepare some scores for `allocate`.

    Call it in `Policy.prepare` if the scores never change, so that they are sorted once. Call it in
    `Policy.step` if they do; the model can be part of the `params`, since it is a pytree.

    Args:
        model: The model, which says what the actions cost and which are forbidden. It may be traced.
        scores: What each action is worth in each state, in the shape of the model's rewards. With two
            actions it may be one number for each state, which is what a pull gains over resting. The
            axis of phases may be left out, if the scores are the same in all, and so may the
            counters of any rules.
        prices: A guess at what a unit of each budget is worth in scores, such as the LP's prices. With
            several budgets, a good one shortens each step's search.

    Returns:
        A pytree of arrays for `allocate`, whose form may change from one release to the next.

    Raises:
        InputError: If a shape is wrong, or a score is NaN.

    Examples:
        >>> outreach = jaxrb.example("outreach")
        >>> ranking = jaxrb.rank_actions(outreach, outreach.rewards)
        >>> len(jax.tree.leaves(ranking)) > 0
        True
    """
    spec = spec_of(model)
    scores = (
        jnp.asarray(scores, float) if isinstance(scores, jax.Array) else numbers("scores", scores)
    )
    if isinstance(scores, np.ndarray) and np.isnan(scores).any():
        raise InputError("scores has a NaN.")
    if prices is not None:
        prices = numbers("prices", prices)
        if prices.size != np.prod(shape := (*spec.batch_shape, spec.num_budgets)):
            raise InputError(f"prices must have shape {shape}, not {prices.shape}.")
        prices = prices.reshape(shape)
    return ranking_of(spec, scores_of_array(spec, scores, prices))


def allocate(
    ranking: Ranking,
    state: State,
    budget: Budget,
    key: PRNGKeyArray,
    *,
    few_arms: int = 0,
    equal_costs: bool = False,
) -> Decision:
    """Choose the actions whose scores sum highest, within the budgets and what the model allows.

    Identical arms are pulled in the order of their states. A fleet's choice is a knapsack, whose LP is
    solved and then rounded to whole arms. An action that gains nothing over resting gets only budget that
    must be spent. A policy that relies on this should have the trait `seeks_feasibility`.

    Args:
        ranking: The result of `rank_actions`.
        state: The state that `Policy.step` received, with counts in one group or a list of arms.
        budget: The budget that it received.
        key: A JAX key, for the lots that break ties.
        few_arms: In a fleet, a number that N is known not to exceed. The rounding is then improved by
            exchanges between arms, whose work grows with the square of that number.
        equal_costs: Whether a fleet is known to have one action besides resting, which costs the same
            everywhere. A list of arms is then served several times as fast.

    Returns:
        The decision, which keeps the state's memory.

    Examples:
        >>> class Myopic(jaxrb.Policy):
        ...     traits = jaxrb.Traits(seeks_feasibility=True)
        ...
        ...     def prepare(self, model, lp):
        ...         return jaxrb.rank_actions(model, model.rewards)
        ...
        ...     def step(self, ranking, state, budget, key):
        ...         return jaxrb.allocate(ranking, state, budget, key), {}
        >>> jaxrb.check_policy(Myopic(), jaxrb.example("three-state"), arms=10, steps=2)
    """
    if not isinstance(ranking, Ranking):
        raise PolicyError(
            f"allocate needs the result of rank_actions, not {type(ranking).__name__}."
        )
    if not isinstance(state, State) or (state.population.ndim == 2 and len(state.population) > 1):
        raise PolicyError("allocate needs a jaxrb.State whose arms are all in one group.")
    ranking = jax.tree.map(jnp.asarray, ranking)
    shortcuts = Shortcuts(few_arms, equal_costs)
    return Decision(ranking.actions(state.population, budget, key, shortcuts), state.memory)
