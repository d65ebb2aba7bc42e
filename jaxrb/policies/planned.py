"""Make a policy's parameters from a device's plan, so that planning and acting fit in one `jit`."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxrb.model.errors import InputError
from jaxrb.model.features import features
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.identical import order_of
from jaxrb.policies.allocation.ranking import ranking_of
from jaxrb.policies.allocation.scores import Scores, scores_of_plan
from jaxrb.policies.by_row import for_each_row
from jaxrb.policies.fleet_id import ideal_actions
from jaxrb.policies.id import IDPolicy
from jaxrb.policies.indices import LPIndex
from jaxrb.policies.look_ahead import LookAhead
from jaxrb.policies.protocol import Policy, name_of
from jaxrb.policies.set_expansion import SetExpansion
from jaxrb.policies.single_arm import SingleArm
from jaxrb.policies.windows import outlook_of
from jaxrb.solvers.device.plan import Plan

# The plan never visits a state that has less than this share of the arms.
_NO_MASS = 1e-7


def _single_arm(spec: Spec, plan: Plan, scores: Scores) -> SingleArm:
    """Return what the paper's policies need. W serves only their diagnostics, and is left as NaN."""
    stationary = plan.occupancy.sum(1)
    # The paper's single-armed policy tosses a coin in the states that it never visits.
    pull = jnp.where(stationary > _NO_MASS, plan.policy[:, 1], 0.5)
    beta = jnp.minimum(spec.alpha, 1 - spec.alpha)
    weights = jnp.full((spec.num_states, spec.num_states), jnp.nan)
    return SingleArm(pull, stationary, beta, weights, weights[0, 0], order_of(spec, scores))


def params_of_plan(policy: Policy, spec: Spec, plan: Plan) -> PyTree:
    """Return what `prepare` would, for one instance."""
    scores = scores_of_plan(spec, plan)
    if isinstance(policy, LPIndex):
        return ranking_of(spec, scores)
    if isinstance(policy, LookAhead):
        return outlook_of(spec, scores)
    if not isinstance(policy, IDPolicy | SetExpansion):
        raise InputError(
            "A plan runs as 'lp-index', 'look-ahead', 'id', 'set-expansion' or 'set-expansion-lp', "
            f"not as {name_of(policy)!r}."
        )
    chances = scores.tie_shares
    if not features(spec):
        return _single_arm(spec, plan, scores)
    if spec.budgets.counts_pulls:
        batch = for_each_row(chances[None, ..., 1], scores.layout)
    else:
        occupancy = plan.occupancy.reshape(1, *chances.shape)
        batch = ideal_actions(spec.flat, chances[None], occupancy, scores.layout)
    return jax.tree.map(lambda array: array[0], batch)
