"""Warn when the gradient of a smooth run explodes.

On locally unstable arms the product of the steps' Jacobians grows without bound. The gradient is then
right for one path, and says nothing of the mean (Metz et al., "Gradients are not all you need", 2021).
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrb.backends import has_cpu
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.errors import warn
from jaxrb.results.result import Trajectory

_MOST_GROWTH = 1000.0
Advance = Callable[[PyTree, Array, Array], tuple[Array, Trajectory]]


def _largest_growth(
    advance: Advance, run: PyTree, path: Float[Array, "steps ..."]
) -> Float[Array, ""]:
    """Return the logarithm of the most by which any stretch of the steps magnifies a sensitivity."""
    arbitrary = jnp.sin(jnp.arange(path[0].size, dtype=path.dtype) ** 2 + 1)

    def step_back(carry: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], Array]:
        direction, growth = carry
        _, pull_back = jax.vjp(lambda now: advance(run, now, step)[0], path[step].ravel())
        earlier = pull_back(direction)[0].reshape(path[0].shape)
        # Each type's shares sum to 1, so a change that is the same in all its states cannot happen.
        earlier = (earlier - earlier.mean(-1, keepdims=True)).ravel()
        length = jnp.linalg.norm(earlier)
        growth = jnp.maximum(growth + jnp.log(length), 0)
        return (jnp.where(length > 0, earlier / length, first), growth), growth

    first = arbitrary / jnp.linalg.norm(arbitrary)
    start = (first, jnp.zeros((), path.dtype))
    return jnp.nanmax(jax.lax.scan(step_back, start, jnp.arange(len(path)), reverse=True)[1])


def _warn_of(growth: HostOrDevice) -> np.ndarray:
    growth = np.asarray(growth)
    if (growth > np.log(_MOST_GROWTH)).any():
        warn(
            "This gradient is not to be trusted: the arms are unstable under the policy, and a small change "
            f"grows by a factor of 1e{np.nanmax(growth) / np.log(10):.0f} along the run. Take fewer steps, "
            "or use jaxrb.diff.reward with a jaxrb.Scored policy."
        )
    return np.ones_like(growth)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def watched(advance: Advance, run: PyTree, trajectory: Trajectory) -> Trajectory:
    """Return the path that `advance(run, distribution, step)` made. It is checked if it is differentiated."""
    return trajectory


@watched.defjvp
def _checked(advance: Advance, primals: tuple, tangents: tuple) -> tuple[Trajectory, Trajectory]:
    run, trajectory = primals
    if not has_cpu():  # A warning is a call to the host.
        return trajectory, tangents[1]
    held = jax.lax.stop_gradient((run, trajectory.distribution))
    growth = _largest_growth(advance, *held).astype(jnp.float32)
    # The derivative is made to depend on the warning, so that no transformation drops it.
    one = jax.lax.cond(
        growth > np.log(_MOST_GROWTH),
        lambda: jax.pure_callback(_warn_of, growth, growth, vmap_method="broadcast_all"),
        lambda: jnp.ones_like(growth),
    )
    return trajectory, jax.tree.map(lambda change: change * one, tangents[1])
