"""Plan quickly and without any check, for a learner whose model is only a guess anyway."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.model.base import Model, with_arrays
from jaxrb.solvers.device import smoothed, two_policies
from jaxrb.solvers.device.plan import Plan, on_model_axes
from jaxrb.solvers.device.problem import problem_of

# A guessed model may have several recurrent classes, so the long run is taken as this discount.
_PATIENCE = 0.999
_EFFORT = smoothed.Effort(iterations=40, rows=3, slack=0.002)
_TEMPERATURE = 0.02  # This is a share of the rewards' range.


def rough_plan(model: Model) -> tuple[Plan, Float[Array, "H T S"]]:
    """Return a plan whose prices and advantages are near the LP's, and the states' values at each step.

    Its other fields are placeholders that split every tie evenly.
    """
    problem = problem_of(model if model.length else with_arrays(model, discount=_PATIENCE))
    if problem.amounts.size == 1 and not problem.has_horizon:
        answer = two_policies.solve(problem)
    else:
        temperature = _TEMPERATURE * problem.reward_range + 1e-20
        found = smoothed.search(problem, temperature, _EFFORT)
        answer = smoothed.respond(problem, found.prices, 0.1 * temperature, found.values)
    q_values = jnp.where(problem.allowed[None], jnp.nan_to_num(answer.q_values), -jnp.inf)
    advantage, even = q_values - q_values.max(2, keepdims=True), jnp.ones_like(q_values)
    prices = jnp.nan_to_num(answer.prices) / problem.units[None]
    plan = Plan(jnp.zeros(()), prices, even / model.num_actions, advantage, even)
    return on_model_axes(model, plan), jnp.nan_to_num(answer.values).swapaxes(1, 2)
