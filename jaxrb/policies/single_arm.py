"""What the paper's policies know of one arm, and the quantities that they steer by."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from jaxrb.model.bandit import Bandit, beta
from jaxrb.policies.priority import Order, lp_order
from jaxrb.policies.protocol import Diagnostics
from jaxrb.relaxation import chains
from jaxrb.relaxation.lp import Relaxation, assumption_holds

# Accelerators round matrix products to 8 or 11 bits by default, which would lose arms.
FULL_PRECISION = jax.lax.Precision.HIGHEST


class SingleArm(NamedTuple):
    """The optimal single-armed policy and what follows from it. Device arrays, inside a step.

    Attributes:
        pull: pi*(1 | s).
        stationary: mu*.
        beta: min(alpha, 1 - alpha).
        weights: the matrix W; NaN if Assumption 1 fails.
        lambda_w: its largest eigenvalue.
        order: the LP index policy's order.
    """

    pull: Float[Array, " S"]
    stationary: Float[Array, " S"]
    beta: Float[Array, ""]
    weights: Float[Array, "S S"]
    lambda_w: Float[Array, ""]
    order: Order


def single_arm(bandit: Bandit, lp: Relaxation) -> SingleArm:
    weights, lambda_w = np.full((bandit.num_states,) * 2, np.nan), np.array(np.nan)
    if assumption_holds(lp):
        chain = chains.under_policy(bandit.transitions, lp.policy)
        weights, lambda_w = chains.weight_matrix(chain, lp.stationary)
    return SingleArm._make(
        (lp.policy, lp.stationary, beta(bandit), weights, lambda_w, lp_order(bandit, lp))
    )


def deviation(stationary: Float[Array, "S ..."], counts: Array) -> Float[Array, "S ..."]:
    """N (x(D) - m(D) mu*), for the set D with these counts."""
    counts = counts.astype(stationary.dtype)
    return counts - counts.sum(0) * stationary


def slack(arm: SingleArm, counts: Array, arms: Shaped[Array, "*lanes"]) -> Float[Array, "*lanes"]:
    """N times the paper's slack: how much further the set could stray with all of it conforming."""
    outside = (arms - counts.sum(0)).astype(arm.beta.dtype)
    return arm.beta * outside - jnp.abs(deviation(arm.stationary, counts)).sum(0) / 2


def distance(arm: SingleArm, counts: Int[Array, " S"]) -> Float[Array, ""]:
    """N times h_W: the set's distance from stationarity in the W norm."""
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
    """`follows` has the shape of the actions, and counts the arms whose action is their ideal one."""
    return {"follows": follows, "following": follows.sum() / arms}
