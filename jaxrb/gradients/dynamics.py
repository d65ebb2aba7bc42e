"""The Gaussian noise of a population's step, and a scan whose gradient needs little memory."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxrb.sampling import uniform
from jaxrb.sampling.normal import normal_score


def _root(x: Float[Array, "..."], floor: Float[Array, ""] | float) -> Float[Array, "..."]:
    """Approximate a square root by a function that is 0 at 0, and has a finite slope there."""
    return x / jnp.sqrt(jnp.maximum(x, 0) + floor)


def unit_noise(
    key: PRNGKeyArray, transitions: Float[Array, "... C A S"], shape: tuple[int, ...] = ()
) -> Float[Array, "... C A S"]:
    """Draw, for each state and action, a centred Gaussian with the covariance of one arm's move."""
    normals = normal_score(uniform(key, (*shape, *transitions.shape))).astype(transitions.dtype)
    rows = jax.lax.broadcast_to_rank(transitions, normals.ndim)
    draws = _root(rows, 1e-9) * normals
    return draws - rows * draws.sum(-1, keepdims=True)


def with_noise(
    cells: Float[Array, "C A"],
    members: Float[Array, "*T"] | float,
    noise: Float[Array, "C A S"],
    mean: Float[Array, " C"],
) -> Float[Array, " C"]:
    """Give the `mean` of each type's next distribution the covariance of its members' moves.

    The result stays within the simplex.
    """
    size = noise.shape[-1]
    members = jnp.reshape(members, (-1, 1))
    arms_in_cells = cells.reshape(len(members), -1) * members
    arrivals = noise.reshape(*arms_in_cells.shape, size) * _root(arms_in_cells, 1e-2)[..., None]
    moved = jnp.maximum(mean.reshape(-1, size) + arrivals.sum(1) / members, 0)
    return (moved / moved.sum(1, keepdims=True)).ravel()


def checkpointed_scan(
    step: Callable[[PyTree, Array], tuple[PyTree, PyTree]], carry: PyTree, steps: int
) -> PyTree:
    """Stack the outputs of `step(carry, time)`. The gradient stores about 2 sqrt(steps) carries."""
    length = math.isqrt(steps)
    times = jnp.arange(-(-steps // length) * length).reshape(-1, length)
    stretch = jax.checkpoint(lambda carry, times: jax.lax.scan(jax.checkpoint(step), carry, times))
    _, outputs = jax.lax.scan(stretch, carry, times)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
