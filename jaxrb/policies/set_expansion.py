"""The set-expansion policy: grow the focus set while it has slack, else shrink it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.policies.focus_set import Counts, FocusSet, by_lp_index
from jaxrb.policies.single_arm import SingleArm, slack
from jaxrb.sampling.lanes import lanewise


@lanewise
def largest_set(arm: SingleArm, counts: Counts, previous: Counts) -> Float[Array, " S"]:
    """A solution of the paper's set-update LP, in arms, before rounding.

    The set lies in a box, low <= z <= high, and a size m is feasible exactly when
    max(sum (low - m mu)+, sum (m mu - high)+) <= beta (N - m). The left side is convex and piecewise
    linear, so Newton's method from above ends on the largest such m.
    """
    mu, beta = arm.stationary, arm.beta
    expanding = (slack(arm, previous, counts.sum(0)) > 0)[None]
    low = jnp.where(expanding, previous, 0).astype(mu.dtype)
    high = jnp.where(expanding, counts, previous).astype(mu.dtype)
    arms, smallest = counts.sum(0).astype(mu.dtype), low.sum(0)

    def newton(size: Array) -> Array:
        over, under = low - size[None] * mu, size[None] * mu - high
        surplus, deficit = jnp.maximum(over, 0).sum(0), jnp.maximum(under, 0).sum(0)
        tilt = jnp.where(
            (surplus > deficit)[None], jnp.where(over > 0, -mu, 0), jnp.where(under > 0, mu, 0)
        )
        violation = jnp.maximum(surplus, deficit) - beta * (arms - size)
        lower = jnp.maximum(size - violation / jnp.maximum(beta + tilt.sum(0), 1e-9), smallest)
        return jnp.where(violation > _noise(arms), lower, size)

    size, _ = jax.lax.while_loop(
        lambda sizes: (sizes[0] < sizes[1]).any(),
        lambda sizes: (newton(sizes[0]), sizes[0]),
        (high.sum(0), jnp.full_like(arms, jnp.inf)),
    )

    # Of the sets of that size, take the one nearest to m mu, spread in proportion to the room left.
    nearest = jnp.clip(size[None] * mu, low, high)
    missing = size - nearest.sum(0)
    room = jnp.where((missing > 0)[None], high - nearest, nearest - low)
    return jnp.clip(nearest + room * (missing / jnp.maximum(room.sum(0), 1e-9))[None], low, high)


def _noise(arms: Float[Array, "..."]) -> Float[Array, "..."]:
    return 2 * jnp.finfo(arms.dtype).eps * arms


def expand_or_shrink(arm: SingleArm, counts: Counts, previous: Counts) -> Counts:
    focus = largest_set(arm, counts, previous)
    return jnp.floor(focus + _noise(counts.sum().astype(focus.dtype))).astype(counts.dtype)


SET_EXPANSION = FocusSet(expand_or_shrink, name="set-expansion")
SET_EXPANSION_LP = FocusSet(expand_or_shrink, by_lp_index, name="set-expansion-lp")
