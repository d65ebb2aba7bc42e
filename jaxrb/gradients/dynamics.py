"""The Gaussian noise of a population's step, and a scan whose gradient needs little memory."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.policies.protocol import by_action
from jaxrb.sampling import uniform
from jaxrb.sampling.normal import normal_score


def occupancy(distribution: Float[Array, " S"], shares: Float[Array, " S"]) -> Float[Array, "S 2"]:
    return by_action(distribution * (1 - shares), distribution * shares)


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


def with_noise(
    cells: Float[Array, "S 2"],
    arms: Float[Array, ""] | float,
    noise: Float[Array, "S 2 S"],
    mean: Float[Array, " S"],
) -> Float[Array, " S"]:
    """Give the `mean` of the next distribution the covariance of N arms' moves, within the simplex."""
    moved = mean + (noise * _root(cells * arms, 1e-2)[..., None]).sum((0, 1)) / arms
    return jnp.maximum(moved, 0) / jnp.maximum(moved, 0).sum()


def checkpointed_scan(
    step: Callable[[PyTree, Array], tuple[PyTree, PyTree]], carry: PyTree, steps: int
) -> PyTree:
    """Stack the outputs of `step(carry, time)`. The gradient stores about 2 sqrt(steps) carries."""
    length = math.isqrt(steps)
    times = jnp.arange(-(-steps // length) * length).reshape(-1, length)
    stretch = jax.checkpoint(lambda carry, times: jax.lax.scan(jax.checkpoint(step), carry, times))
    _, outputs = jax.lax.scan(stretch, carry, times)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
