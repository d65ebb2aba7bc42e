"""What the paper's policies know about one arm, and the quantities by which they steer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.identical import Order, order_of
from jaxrb.policies.allocation.scores import scores_of_solution
from jaxrb.policies.protocol import Diagnostics
from jaxrb.solvers.arms import chains
from jaxrb.solvers.lp import Relaxation, assumption_holds

# Accelerators round matrix products to 8 or 11 bits by default, which would lose arms.
FULL_PRECISION = jax.lax.Precision.HIGHEST


class SingleArm(NamedTuple):
    """The optimal single-armed policy and what follows from it, as a `FocusSet`'s functions see it.

    Attributes:
        pull: The chance pi*(1 | s) that the policy pulls in each state.
        stationary: Its stationary distribution, mu*.
        beta: The smaller of alpha and 1 - alpha.
        weights: The paper's matrix W, or NaN if Assumption 1 fails.
        lambda_w: The largest eigenvalue of W.
        order: The order of the states under the LP index policy.

    Examples:
        >>> jaxrb.prepare(jaxrb.example("three-state"), "set-expansion").stationary
        array([0.299, 0.338, 0.362])
    """

    pull: Float[Array, " S"]
    stationary: Float[Array, " S"]
    beta: Float[Array, ""]
    weights: Float[Array, "S S"]
    lambda_w: Float[Array, ""]
    order: Order


def lp_order(spec: Spec, lp: Relaxation) -> Order:
    """Order the states by LP index. An at-most budget goes only to states that gain by a pull."""
    return order_of(spec, scores_of_solution(lp.solution))


def single_arm(spec: Spec, lp: Relaxation) -> SingleArm:
    weights = np.full((spec.num_states,) * 2, np.nan)
    lambda_w = np.array(np.nan)
    if assumption_holds(lp):
        chain = chains.under_policy(spec.kernel.dense, lp.policy)
        weights, lambda_w = chains.weight_matrix(chain, lp.stationary)
    return SingleArm._make(
        (lp.policy, lp.stationary, spec.beta, weights, lambda_w, lp_order(spec, lp))
    )


def deviation(stationary: Float[Array, "S ..."], counts: Array) -> Float[Array, "S ..."]:
    """Return N (x(D) - m(D) mu*): how far the counts of a set D are from the proportions mu*."""
    counts = counts.astype(stationary.dtype)
    return counts - counts.sum(0) * stationary


def slack(arm: SingleArm, counts: Array, arms: Shaped[Array, "*lanes"]) -> Float[Array, "*lanes"]:
    """Return N times the paper's slack: how much further the set could stray and still fit the budget."""
    outside = (arms - counts.sum(0)).astype(arm.beta.dtype)
    return arm.beta * outside - jnp.abs(deviation(arm.stationary, counts)).sum(0) / 2


def distance(arm: SingleArm, counts: Int[Array, " S"]) -> Float[Array, ""]:
    """Return N h_W: the set's distance from the proportions mu*, in the norm of W."""
    away = deviation(arm.stationary, counts)
    return jnp.sqrt(jnp.einsum("s,st,t->", away, arm.weights, away, precision=FULL_PRECISION))


def describe_set(arm: SingleArm, focus: Int[Array, " S"], arms: Int[Array, ""]) -> Diagnostics:
    total = arms.astype(arm.beta.dtype)
    return {
        "focus": focus,
        "focus_size": focus.sum().astype(total.dtype) / total,
        "slack": slack(arm, focus, arms) / total,
        "h_w": distance(arm, focus) / total,
    }


def describe_following(follows: Array, arms: Int[Array, ""]) -> Diagnostics:
    """Make diagnostics from `follows`, which counts the arms that took their ideal action."""
    return {"follows": follows, "following": follows.sum() / arms}
