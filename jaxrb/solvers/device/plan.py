"""`Plan`, and the checks that turn a planner's answer into one, or into NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrb.model.signals import as_a_signal, as_rows, mean_chances, with_signal_in_states
from jaxrb.model.spec import Spec
from jaxrb.solvers.device import smoothed, two_policies
from jaxrb.solvers.device.derivatives import first_order
from jaxrb.solvers.device.workspace import (
    Answer,
    Workspace,
    by_place,
    occupancy_of,
    rounding_error,
    values_of,
    workspace_of,
)


class Plan(NamedTuple):
    """A solution of the LP that was found on the device.

    `jaxrb.rollout` and `jaxrb.diff.reward` run it as "lp-index", "look-ahead", "id" or a set-expansion.

    The shapes are a fleet's; a `Bandit` has no axis T, and K = 1. With a horizon, all but `value` have a
    first axis of steps, and no step's numbers are discounted. With phases that axis has the rows of a
    `PhasedRelaxation` of depth 1, or of one cycle under a discount. Everything is NaN if the planner failed.

    Attributes:
        value: The plan's reward for each arm: the long-run average, or the total.
        prices: What one more unit of each budget is worth, (K,).
        policy: The chance of each action, (T, S, A).
        advantage: Each action's Q-value less the state's value, at those prices, (T, S, A). The
            difference of a `Bandit`'s two columns is its LP index.
        occupancy: The share of each type's arms in each state that takes each action, (T, S, A).

    Examples:
        >>> jaxrb.diff.plan(jaxrb.example("outreach")).policy.shape
        (3, 3, 3)
    """

    value: Float[Array, "*B"]
    prices: Float[Array, "... K"]
    policy: Float[Array, "... S A"]
    advantage: Float[Array, "... S A"]
    occupancy: Float[Array, "... S A"]


def row_axis(spec: Spec) -> tuple[int, ...]:
    """Return the axis of rows in a model's `Plan`. There is none without a horizon or phases."""
    horizon = spec.objective.horizon
    if spec.schedule is None:
        return (horizon,) if horizon else ()
    layout = spec.schedule.layout
    return ((horizon or layout.period) * layout.histories,)


def _reward(work: Workspace, occupancy: Float[Array, "H S A T"]) -> Float[Array, ""]:
    mean = (work.step_shares * work.mean(occupancy, work.by_step(work.rewards))).sum()
    if work.has_horizon:
        mean += (
            work.step_shares[-1]
            * work.mean(occupancy[-1:], work.at(-1).expected(work.terminal)[None])[0]
        )
    return work.total_weight * (mean + (work.weights * work.offsets).sum())


def _error(
    work: Workspace, answer: Answer, state_values: Float[Array, "H S T"]
) -> Float[Array, ""]:
    """Bound how far the answer's mean reward is from the optimum, by the conditions of optimality."""
    unspent = smoothed.unspent_by(work, answer)
    error = (work.step_shares[:, None] * abs(answer.prices * unspent)).sum()
    if work.has_horizon:  # Backward induction is exact, but for its rounding.
        return error + work.epsilon * abs(answer.values).max(1).mean(0).dot(work.weights)
    # The Bellman equation holds if the backup adds the same gain to every state's value.
    residual = jnp.ptp(state_values[0] - answer.values[0], axis=0).max()
    return error + residual + rounding_error(work, answer.occupancy[0], answer.values[0])


def _is_sound(work: Workspace, answer: Answer, error: Float[Array, ""]) -> Bool[Array, ""]:
    unspent = smoothed.unspent_by(work, answer)
    overspent = abs(work.valid(-unspent))
    is_feasible = (work.step_shares[:, None] * overspent).sum(0) <= work.accuracy * (
        work.amounts.mean(0) + 0.01
    )
    is_optimal = error <= work.accuracy * smoothed.reward_scale(work, answer)
    return work.is_valid & is_feasible.all() & is_optimal


def _checked(
    work: Workspace, answer: Answer, state_values: Array, loss: Array | float = 0.0
) -> Plan:
    """Make a plan on the workspace's axes, which is NaN, in its derivatives too, unless it is sound."""
    is_sound = _is_sound(work, answer, _error(work, answer, state_values) + loss)
    advantage = jnp.where(
        work.by_step(work.allowed), answer.q_values - state_values[:, :, None], -jnp.inf
    )
    prices = answer.prices / work.units[None]
    occupancy = jnp.maximum(answer.occupancy, 0)
    plan = Plan(_reward(work, answer.occupancy), prices, answer.policy, advantage, occupancy)
    return jax.tree.map(lambda array: array * jnp.where(is_sound, 1, jnp.nan), plan)


def _soft(work: Workspace, temperature: Array, answer: Answer) -> Plan:
    def best_of(step: Array, q_values: Array) -> Array:
        return smoothed.soft_choice(work.at(step), q_values, temperature)[1]

    values = jax.vmap(best_of)(jnp.arange(len(answer.q_values)), answer.q_values)
    return _checked(work, answer, values)


def _if_failed(plan: Plan, changes: tuple) -> Float[Array, ""]:
    """Return a term that makes a failed plan's derivative NaN in every input, and is otherwise 0."""
    tangents = [x.sum() for x in jax.tree.leaves(changes) if x.dtype != jax.dtypes.float0]
    return jnp.where(jnp.isnan(plan.value), jnp.nan, 0) * sum(tangents)


@jax.custom_jvp
def _soft_plan(work: Workspace, temperature: Float[Array, ""]) -> Plan:
    """Plan at a positive temperature."""
    found = smoothed.search(work, temperature)
    return _soft(work, temperature, smoothed.respond(work, found.prices, temperature, found.values))


@_soft_plan.defjvp
def _soft_slopes(given: tuple, changes: tuple) -> tuple[Plan, Plan]:
    found = smoothed.search(*jax.tree.map(first_order, given))

    def plan(work: Workspace, temperature: Array) -> Plan:
        return _soft(
            work, temperature, smoothed.at_solution(work, temperature, found.prices, found.values)
        )

    planned, slopes = jax.jvp(plan, given, changes)
    return planned, jax.tree.map(lambda slope: slope + _if_failed(planned, changes), slopes)


def _optimum(work: Workspace) -> tuple[Plan, Answer]:
    if work.amounts.size == 1 and not work.has_horizon:
        answer = two_policies.solve(work)
    else:
        answer = smoothed.coldest_answer(work)
    best = jnp.where(work.by_step(work.allowed), answer.q_values, -jnp.inf).max(2)
    losses = work.mean(
        answer.occupancy * (best[:, :, None] - answer.q_values), 1.0 * work.by_step(work.allowed)
    )
    return _checked(work, answer, best, (work.step_shares * losses).sum()), answer


@jax.custom_jvp
def _optimal_plan(work: Workspace) -> Plan:
    """Plan at temperature 0. Only the value has derivatives, and the rest have NaN for theirs."""
    return _optimum(work)[0]


@_optimal_plan.defjvp
def _optimal_slopes(given: tuple, changes: tuple) -> tuple[Plan, Plan]:
    plan, answer = _optimum(*jax.tree.map(first_order, given))

    def lagrangian(work: Workspace) -> Array:
        """By the envelope theorem, the value changes as this does under the same policy and prices."""
        followed = answer._replace(occupancy=occupancy_of(work, answer.policy))
        worth = work.step_shares[:, None] * answer.prices * smoothed.unspent_by(work, followed)
        return _reward(work, followed.occupancy) + work.total_weight * worth.sum()

    slope = jax.jvp(lagrangian, given, changes)[1] + _if_failed(plan, changes)
    return plan, Plan(slope, *(jnp.full_like(array, jnp.nan) * slope for array in plan[1:]))


def _with_phase_in_states(spec: Spec, temperature: Float[Array, ""] | None) -> Plan:
    """Plan with a signal's phase, or the place in a cycle, beside each state. Each has its own prices."""
    spec = as_a_signal(spec).normalised()
    chances = mean_chances(spec)
    found = plan_of(with_signal_in_states(spec, chances), temperature)
    occupancy = as_rows(spec, found.occupancy)
    chance = chances.reshape(-1, 1, 1)
    return Plan(
        found.value,
        found.prices.reshape(-1, spec.num_budgets),
        as_rows(spec, found.policy),
        as_rows(spec, found.advantage),
        occupancy / jnp.where(chance > 0, chance, 1),
    )


def plan_of(spec: Spec, temperature: Float[Array, ""] | None) -> Plan:
    """Plan one instance, at temperature 0 if that is None. The plan has the axes (H, C, A) and (H, K)."""
    if spec.schedule is not None and (spec.schedule.is_signal or not spec.objective.horizon):
        return _with_phase_in_states(spec, temperature)
    work = workspace_of(spec)
    found = _optimal_plan(work) if temperature is None else _soft_plan(work, temperature)
    return Plan(
        found.value,
        found.prices,
        by_place(found.policy),
        by_place(found.advantage),
        by_place(found.occupancy),
    )


def outcome_of(spec: Spec, chances: Float[Array, "rows C A"]) -> tuple[Array, Float[Array, "H K"]]:
    """Return the reward and the spending of arms that follow a policy freely, or NaN if in doubt."""
    work = workspace_of(spec)
    policy = jnp.moveaxis(chances.reshape(len(chances), spec.num_types, spec.num_states, -1), 1, -1)
    policy = jnp.broadcast_to(policy, (len(work.amounts), *policy.shape[1:]))
    occupancy = occupancy_of(work, policy)
    is_sound = work.is_valid & (policy >= 0).all()
    if not work.has_horizon:
        fixed, (stationary,), (cells,) = jax.lax.stop_gradient((work, policy, occupancy))
        for quantity in (fixed.rewards, fixed.costs.sum(0)):
            values = values_of(fixed, stationary, (stationary * quantity).sum(1))
            size = (
                fixed.mean(abs(cells)[None], abs(quantity)[None])[0] + 0.01 * abs(quantity).mean()
            )
            is_sound &= rounding_error(fixed, cells, values) <= fixed.accuracy * size
    validity = jnp.where(is_sound, 1, jnp.nan)
    is_forbidden = ((occupancy > work.epsilon) & ~work.allowed[None]).any()
    reward = jnp.where(is_forbidden, -jnp.inf, _reward(work, occupancy))
    return validity * reward, validity * work.mean(occupancy, work.costs[None]) * work.units[None]
