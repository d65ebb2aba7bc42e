"""One differentiable step of a population, and a scan whose gradient needs little memory."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.policies.protocol import by_action
from jaxrb.policies.single_arm import FULL_PRECISION
from jaxrb.sampling import uniform
from jaxrb.sampling.normal import normal_score


def occupancy(distribution: Float[Array, " S"], shares: Float[Array, " S"]) -> Float[Array, "S 2"]:
    return by_action(distribution * (1 - shares), distribution * shares)


def mean_step(transitions: Float[Array, "S 2 S"], cells: Float[Array, "S 2"]) -> Float[Array, " S"]:
    return jnp.einsum("sa,sat->t", cells, transitions, precision=FULL_PRECISION)


def _root(x: Float[Array, "..."], floor: Float[Array, ""] | float) -> Float[Array, "..."]:
    """Approximate a square root by a function that is 0 at 0, and has a finite slope there."""
    return x / jnp.sqrt(jnp.maximum(x, 0) + floor)


def unit_noise(
    key: PRNGKeyArray, transitions: Float[Array, "S 2 S"], shape: tuple[int, ...] = ()
) -> Float[Array, "*shape S 2 S"]:
    """Draw, for each state and action, a centred Gaussian with the covariance of one arm's move."""
    normals = normal_score(uniform(key, (*shape, *transitions.shape))).astype(transitions.dtype)
    rows = jax.lax.broadcast_to_rank(transitions, normals.ndim)
    draws = _root(rows, 1e-9) * normals
    return draws - rows * draws.sum(-1, keepdims=True)


def gaussian_step(
    transitions: Float[Array, "S 2 S"],
    cells: Float[Array, "S 2"],
    arms: Float[Array, ""] | float,
    noise: Float[Array, "S 2 S"],
) -> Float[Array, " S"]:
    """Return the next distribution, with the mean and covariance of N arms' moves, kept on the simplex."""
    moved = (
        mean_step(transitions, cells)
        + (noise * _root(cells * arms, 1e-2)[..., None]).sum((0, 1)) / arms
    )
    return jnp.maximum(moved, 0) / jnp.maximum(moved, 0).sum()


def checkpointed_scan(
    step: Callable[[Any, Array], tuple[Any, Any]], carry: PyTree, steps: int
) -> Any:
    """Stack the outputs of `step(carry, time)`. The gradient stores about 2 sqrt(steps) carries."""
    length = math.isqrt(steps)
    times = jnp.arange(-(-steps // length) * length).reshape(-1, length)
    stretch = jax.checkpoint(lambda carry, times: jax.lax.scan(jax.checkpoint(step), carry, times))
    _, outputs = jax.lax.scan(stretch, carry, times)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
