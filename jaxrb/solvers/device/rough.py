"""Plan quickly and without any check, for a learner whose model is only a guess anyway."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.device import smoothed, two_policies
from jaxrb.solvers.device.workspace import by_place, workspace_of

# A guessed model may have several recurrent classes, so the long run is taken as this discount.
_PATIENCE = 0.999
_EFFORT = smoothed.Effort(iterations=40, rows=3, slack=0.002)
_TEMPERATURE = 0.02  # This is a share of the rewards' range.


class RoughPlan(NamedTuple):
    """Prices and advantages that are near the LP's, and the states' values, at each step."""

    prices: Float[Array, "H K"]
    advantages: Float[Array, "H C A"]
    values: Float[Array, "H T S"]


def rough_plan(spec: Spec) -> RoughPlan:
    work = workspace_of(
        spec if spec.objective.is_total else spec.with_objective(discount=_PATIENCE)
    )
    if work.amounts.size == 1 and not work.has_horizon:
        answer = two_policies.solve(work)
    else:
        temperature = _TEMPERATURE * work.reward_range + 1e-20
        found = smoothed.search(work, temperature, _EFFORT)
        answer = smoothed.respond(work, found.prices, 0.1 * temperature, found.values)
    q_values = jnp.where(work.allowed[None], jnp.nan_to_num(answer.q_values), -jnp.inf)
    return RoughPlan(
        jnp.nan_to_num(answer.prices) / work.units[None],
        by_place(q_values - q_values.max(2, keepdims=True)),
        jnp.nan_to_num(answer.values).swapaxes(1, 2),
    )
