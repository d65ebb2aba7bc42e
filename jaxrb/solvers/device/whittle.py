"""Compute Whittle indices on the device, by raising the price until every state has turned passive.

This is the algorithm of Gast, Gaujal and Khun. Under a fixed policy, the advantage of pulling is linear
in the price. The active state whose advantage reaches zero first turns passive at that price, which
changes one row of the policy's linear system, so that its inverse has an update of rank one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxrb.model.spec import Spec
from jaxrb.solvers.device.workspace import Workspace, solve, workspace_of


class _Lines(NamedTuple):
    """The advantage of pulling, intercept - price * slope, and its slopes in each state's reward."""

    intercept: Float[Array, "S T"]
    slope: Float[Array, "S T"]
    influence: Float[Array, "S S T"]


def _lines(work: Workspace, discount: Array, is_active: Bool[Array, "S T"]) -> _Lines:
    policy = jnp.stack([~is_active, is_active], 1).astype(work.moves.dtype)
    undiscounted = work.system(policy)
    identity = jnp.eye(len(policy), dtype=policy.dtype)[..., None]
    system = identity + discount[None, None] * (undiscounted - identity)
    effect = discount[None, None] * (work.moves[:, 1] - work.moves[:, 0])
    influence = solve(system.swapaxes(0, 1), effect.swapaxes(0, 1)).swapaxes(0, 1)
    intercept, slope = (
        x[:, 1] - x[:, 0] + (influence * (policy * x).sum(1)[None]).sum(1)
        for x in (work.rewards, work.costs[0])
    )
    return _Lines(intercept, slope, influence)


def indices(spec: Spec, factor: Float[Array, ""]) -> Float[Array, "S T"]:
    """Return each type's indices for a unit of cost, or NaN if it has none or they are in doubt.

    The model must have two actions and one budget. The discount `factor` takes the place of its own.
    """
    work = workspace_of(spec.with_objective(discount=None))
    discount = jnp.broadcast_to(factor, work.weights.shape)
    may_rest = work.allowed[:, 0]
    may_pull = work.allowed[:, 1]
    number = jnp.arange(len(may_pull))[:, None]
    size = abs(work.rewards).max((0, 1))
    tolerance = work.accuracy * jax.lax.stop_gradient(size)

    def turn_passive(carry: tuple, _: None) -> tuple[tuple, None]:
        (intercept, slope, influence), is_active, index, is_sound = carry
        approaches = is_active & may_rest & (slope > 0)
        crossings = jnp.where(approaches, intercept / jnp.where(approaches, slope, 1), jnp.inf)
        turns = approaches & (number == crossings.argmin(0)[None])

        def of_turning(array: Array) -> Array:
            return jnp.where(jax.lax.broadcast_to_rank(turns, array.ndim), array, 0).sum(-2)

        price = of_turning(crossings)
        column = of_turning(influence)
        # An arm is indexable only if no passive state would rather be pulled at the new price.
        regrets = ~is_active & may_pull & (intercept - price[None] * slope > 0.1 * tolerance[None])
        pivot = 1 + of_turning(column)
        error = work.epsilon * abs(influence).max((0, 1)) * (size + abs(price))
        is_lost = (error > tolerance * abs(of_turning(slope))) | (
            abs(pivot) < work.epsilon / work.accuracy
        )
        is_sound &= ~((regrets.any(0) | is_lost) & turns.any(0))

        column = column / pivot[None]
        lines = _Lines(
            intercept - column * of_turning(intercept)[None],
            slope - column * of_turning(slope)[None],
            influence - column[:, None] * of_turning(influence.swapaxes(0, 1))[None],
        )
        return (lines, is_active & ~turns, jnp.where(turns, price[None], index), is_sound), None

    infinite = jnp.where(may_pull, jnp.inf, -jnp.inf).astype(size.dtype)
    lines = _lines(work, discount, may_pull)
    # At a very low price pulling must be best everywhere, which costs that differ by state can upset.
    starts_active = ((lines.slope > 0) | ~(may_rest & may_pull)).all(0)
    is_sound = work.is_valid & (discount >= 0) & (discount <= 1) & starts_active
    first = (lines, may_pull, infinite, is_sound)
    (_, is_active, index, is_sound), _ = jax.lax.scan(
        turn_passive, first, length=len(number), unroll=len(number) <= 3
    )
    is_sound &= ~(is_active & may_rest).any(0) & ((work.costs[0, :, 1] > 0) | ~may_pull).all(0)
    return index * jnp.where(is_sound, 1 / work.units[0], jnp.nan)[None]
