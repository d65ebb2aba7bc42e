"""The set-expansion policy (Algorithms 2, 5 and 7 of the paper): grow the focus set, or else shrink it.

This module has the set update, which is lines 2 to 6. The other lines are those of `FocusSet`.

    The paper                 Here
    N X_t                     counts
    N X_t(D_{t-1})            previous
    N m(D_t)                  size
    N delta(X_t, D)           slack
    mu*, and beta             mu, and beta
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrb.policies.focus_set import Counts, FocusSet, by_lp_index
from jaxrb.policies.protocol import Traits
from jaxrb.policies.single_arm import SingleArm, slack
from jaxrb.sampling.lanes import lanewise, stored

# Up to this many states, trying every piece at once is cheaper than Newton's method.
_ALL_PIECES = 24
# On an accelerator, each of Newton's steps would wait for the host.
_ALL_PIECES_ON_ACCELERATORS = 128


@lanewise
def largest_set(
    arm: SingleArm, counts: Int[Array, "S *lanes"], previous: Int[Array, "S *lanes"]
) -> Float[Array, "S *lanes"]:
    """Solve the paper's LP for the next focus set, in arms and before rounding.

    The set lies in a box, low <= z <= high, and a size m is feasible exactly when max(sum (low - m
    mu)+, sum (m mu - high)+) <= beta (N - m). Each sum is convex and piecewise linear in m, so each
    of its pieces bounds m from above, and the least of these bounds is the size.
    """
    mu = arm.stationary
    beta = arm.beta
    # Line 2: with slack, D_t must contain D_{t-1} (line 3). Otherwise it must lie within it (line 5).
    expanding = (slack(arm, previous, counts.sum(0)) > 0)[None]
    low = jnp.where(expanding, previous, 0).astype(mu.dtype)
    high = jnp.where(expanding, counts, previous).astype(mu.dtype)
    arms = counts.sum(0).astype(mu.dtype)

    def bounds(over: Bool[Array, "S K ..."], under: Bool[Array, "S K ..."]) -> Array:
        """Bound the size by K linear pieces of each sum, each given by the states whose terms it keeps."""

        def total(states: Array, values: Array) -> Array:
            return jnp.where(states, values[:, None], 0).sum(0)

        room = beta * arms + _noise(arms)
        rise = beta - total(over, mu)
        by_surplus = jnp.where(rise > 0, (room - total(over, low)) / jnp.maximum(rise, 1e-9), arms)
        by_deficit = (room + total(under, high)) / (beta + total(under, mu))
        return jnp.clip(jnp.minimum(by_surplus, by_deficit), low.sum(0), high.sum(0))

    def newton(size: Array) -> Array:
        return jnp.minimum(size, bounds((low > size * mu)[:, None], (high < size * mu)[:, None])[0])

    def by_all_pieces() -> Array:
        leaves, joins = (edge / jnp.maximum(mu, 1e-20) for edge in (low, high))
        return stored(bounds(leaves[:, None] >= leaves[None], joins[:, None] <= joins[None])).min(0)

    def by_newton() -> Array:
        return jax.lax.while_loop(
            lambda sizes: (sizes[0] < sizes[1]).any(),
            lambda sizes: (newton(sizes[0]), sizes[0]),
            (high.sum(0), jnp.full_like(arms, jnp.inf)),
        )[0]

    # Lines 3 and 5: the largest m(D_t) whose slack is not negative.
    if len(mu) <= _ALL_PIECES:
        size = by_all_pieces()
    elif len(mu) <= _ALL_PIECES_ON_ACCELERATORS:
        size = jax.lax.platform_dependent(cpu=by_newton, default=by_all_pieces)
    else:
        size = by_newton()

    # Of the sets of that size, take the one nearest to m mu, spread in proportion to the room left.
    nearest = jnp.clip(size[None] * mu, low, high)
    missing = size - nearest.sum(0)
    room = jnp.where((missing > 0)[None], high - nearest, nearest - low)
    return jnp.clip(nearest + room * (missing / jnp.maximum(room.sum(0), 1e-9))[None], low, high)


def _noise(arms: Float[Array, "..."]) -> Float[Array, "..."]:
    return 2 * jnp.finfo(arms.dtype).eps * arms


def expand_or_shrink(arm: SingleArm, counts: Counts, previous: Counts) -> Counts:
    """Return the counts of the next focus set."""
    focus = largest_set(arm, counts, previous)
    return jnp.floor(focus + _noise(counts.sum().astype(focus.dtype))).astype(counts.dtype)


@dataclasses.dataclass(frozen=True)
class SetExpansion(FocusSet):
    traits = Traits(groups=2, float64=False)


SET_EXPANSION = SetExpansion(expand_or_shrink, name="set-expansion")
SET_EXPANSION_LP = SetExpansion(expand_or_shrink, by_lp_index, name="set-expansion-lp")
