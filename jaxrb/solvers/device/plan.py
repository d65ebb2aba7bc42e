"""`Plan`, and the checks that turn a planner's answer into one, or into NaN."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrb.model.base import Model
from jaxrb.solvers.device import smoothed, two_policies
from jaxrb.solvers.device.derivatives import first_order
from jaxrb.solvers.device.problem import Answer, Problem, occupancy_of, rounding_error, values_of


class Plan(NamedTuple):
    """A solution of the LP that was found on the device. `jaxrb.rollout` runs it as "lp-index".

    The shapes are a fleet's; a `Bandit` has no axis T, and K = 1. With a horizon, all but `value` have a
    first axis of steps, and no step's numbers are discounted. Everything is NaN if the planner failed.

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


def _reward(problem: Problem, occupancy: Float[Array, "H S A T"]) -> Float[Array, ""]:
    mean = (problem.step_shares * problem.mean(occupancy, problem.rewards)).sum()
    if problem.has_horizon:
        mean += (
            problem.step_shares[-1]
            * problem.mean(occupancy[-1:], problem.expected(problem.terminal))[0]
        )
    return problem.total_weight * (mean + (problem.weights * problem.offsets).sum())


def _error(
    problem: Problem, answer: Answer, state_values: Float[Array, "H S T"]
) -> Float[Array, ""]:
    """Bound how far the answer's mean reward is from the optimum, by the conditions of optimality."""
    unspent = smoothed.unspent_by(problem, answer)
    error = (problem.step_shares[:, None] * abs(answer.prices * unspent)).sum()
    if problem.has_horizon:  # Backward induction is exact, but for its rounding.
        return error + problem.epsilon * abs(answer.values).max(1).mean(0).dot(problem.weights)
    # The Bellman equation holds if the backup adds the same gain to every state's value.
    residual = jnp.ptp(state_values[0] - answer.values[0], axis=0).max()
    return error + residual + rounding_error(problem, answer.occupancy[0], answer.values[0])


def _is_sound(problem: Problem, answer: Answer, error: Float[Array, ""]) -> Bool[Array, ""]:
    unspent = smoothed.unspent_by(problem, answer)
    overspent = abs(problem.valid(-unspent))
    is_feasible = (problem.step_shares[:, None] * overspent).sum(0) <= problem.accuracy * (
        problem.amounts.mean(0) + 0.01
    )
    is_optimal = error <= problem.accuracy * smoothed.reward_scale(problem, answer)
    return problem.is_valid & is_feasible.all() & is_optimal


def _checked(
    problem: Problem, answer: Answer, state_values: Array, loss: Array | float = 0.0
) -> Plan:
    """Make a plan on the problem's axes, which is NaN, in its derivatives too, unless it is sound."""
    is_sound = _is_sound(problem, answer, _error(problem, answer, state_values) + loss)
    advantage = jnp.where(
        problem.allowed[None], answer.q_values - state_values[:, :, None], -jnp.inf
    )
    prices, occupancy = answer.prices / problem.units[None], jnp.maximum(answer.occupancy, 0)
    plan = Plan(_reward(problem, answer.occupancy), prices, answer.policy, advantage, occupancy)
    return jax.tree.map(lambda array: array * jnp.where(is_sound, 1, jnp.nan), plan)


def _soft(problem: Problem, temperature: Array, answer: Answer) -> Plan:
    values = jax.vmap(lambda q: smoothed.soft_choice(problem, q, temperature)[1])(answer.q_values)
    return _checked(problem, answer, values)


def _if_failed(plan: Plan, changes: tuple) -> Float[Array, ""]:
    """Return a term that makes a failed plan's derivative NaN in every input, and is otherwise 0."""
    tangents = [x.sum() for x in jax.tree.leaves(changes) if x.dtype != jax.dtypes.float0]
    return jnp.where(jnp.isnan(plan.value), jnp.nan, 0) * sum(tangents)


@jax.custom_jvp
def soft_plan(problem: Problem, temperature: Float[Array, ""]) -> Plan:
    """Plan at a positive temperature."""
    prices, values, *_ = smoothed.search(problem, temperature)
    return _soft(problem, temperature, smoothed.respond(problem, prices, temperature, values))


@soft_plan.defjvp
def _soft_slopes(given: tuple, changes: tuple) -> tuple[Plan, Plan]:
    prices, values, *_ = smoothed.search(*jax.tree.map(first_order, given))

    def plan(problem: Problem, temperature: Array) -> Plan:
        return _soft(
            problem, temperature, smoothed.at_solution(problem, temperature, prices, values)
        )

    found, slopes = jax.jvp(plan, given, changes)
    return found, jax.tree.map(lambda slope: slope + _if_failed(found, changes), slopes)


def _optimum(problem: Problem) -> tuple[Plan, Answer]:
    if problem.amounts.size == 1 and not problem.has_horizon:
        answer = two_policies.solve(problem)
    else:
        answer = smoothed.coldest_answer(problem)
    best = jnp.where(problem.allowed[None], answer.q_values, -jnp.inf).max(2)
    losses = problem.mean(
        answer.occupancy * (best[:, :, None] - answer.q_values), 1.0 * problem.allowed
    )
    return _checked(problem, answer, best, (problem.step_shares * losses).sum()), answer


@jax.custom_jvp
def optimal_plan(problem: Problem) -> Plan:
    """Plan at temperature 0. Only the value has derivatives, and the rest have NaN for theirs."""
    return _optimum(problem)[0]


@optimal_plan.defjvp
def _optimal_slopes(given: tuple, changes: tuple) -> tuple[Plan, Plan]:
    plan, answer = _optimum(*jax.tree.map(first_order, given))

    def lagrangian(problem: Problem) -> Array:
        """By the envelope theorem, the value changes as this does under the same policy and prices."""
        followed = answer._replace(occupancy=occupancy_of(problem, answer.policy))
        worth = (
            problem.step_shares[:, None] * answer.prices * smoothed.unspent_by(problem, followed)
        )
        return _reward(problem, followed.occupancy) + problem.total_weight * worth.sum()

    slope = jax.jvp(lagrangian, given, changes)[1] + _if_failed(plan, changes)
    return plan, Plan(slope, *(jnp.full_like(array, jnp.nan) * slope for array in plan[1:]))


def on_model_axes(model: Model, plan: Plan) -> Plan:
    """Put the types before the states, and drop the axes that this kind of model has not."""
    steps = (model.horizon,) * bool(model.horizon)
    cells = (jnp.moveaxis(x, -1, 1).reshape(*steps, *model.rewards.shape) for x in plan[2:])
    return Plan(plan.value, plan.prices.reshape(*steps, -1), *cells)


def outcome_of(
    problem: Problem, policy: Float[Array, "H S A T"]
) -> tuple[Array, Float[Array, "H K"]]:
    """Return the reward and the spending of arms that follow a policy freely, or NaN if in doubt."""
    occupancy = occupancy_of(problem, policy)
    is_sound = problem.is_valid & (policy >= 0).all()
    if not problem.has_horizon:
        fixed, (chances,), (cells,) = jax.lax.stop_gradient((problem, policy, occupancy))
        for quantity in (fixed.rewards, fixed.costs.sum(0)):
            values = values_of(fixed, chances, (chances * quantity).sum(1))
            size = fixed.mean(abs(cells)[None], abs(quantity))[0] + 0.01 * abs(quantity).mean()
            is_sound &= rounding_error(fixed, cells, values) <= fixed.accuracy * size
    validity = jnp.where(is_sound, 1, jnp.nan)
    is_forbidden = ((occupancy > problem.epsilon) & ~problem.allowed[None]).any()
    reward = jnp.where(is_forbidden, -jnp.inf, _reward(problem, occupancy))
    return validity * reward, validity * problem.mean(occupancy, problem.costs) * problem.units[
        None
    ]
