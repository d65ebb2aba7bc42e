"""Train the learned policy by gradient descent, through short windows of the Gaussian approximation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxrb.gradients.dynamics import occupancy, unit_noise, with_noise
from jaxrb.model.mean_field import mean_field_step
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.soft import pull_shares
from jaxrb.policies.learned import Network
from jaxrb.sampling import split

POPULATIONS = 32
WINDOW = 24
_RESTART_CHANCE = 0.015


@functools.cache
def _optimizer() -> tuple[Any, Any]:
    """Return Adam, and its learning rate by thousandths of the training. Optax is slow to import."""
    import optax

    adam = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99)
    )
    return adam, optax.warmup_cosine_decay_schedule(0.003, 0.03, 50, 1000, 0.001)


class Task(NamedTuple):
    spec: Spec  # Its rewards are the reduced costs, scaled to be at most 1.
    idle_cost: Float[Array, ""]  # This is the price of budget that is left unspent.
    alpha: Float[Array, ""]
    exact: Bool[Array, ""]
    arms: Float[Array, ""]


class Descent(NamedTuple):
    network: Network
    moments: PyTree
    populations: Float[Array, "E S"]


def begin(network: Network) -> Descent:
    return Descent(
        network, _optimizer()[0].init(network), jnp.tile(network.centre, (POPULATIONS, 1))
    )


def _loss(
    network: Network, task: Task, populations: Float[Array, "E S"], key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Run the populations for one window, and return their mean log cost and their new states."""

    def step(distribution: Array, noise: Array) -> tuple[Array, Array]:
        shares = pull_shares(
            network.scores(distribution, task.arms), distribution, task.alpha, task.exact
        )
        cells = occupancy(distribution, shares)
        disturb = functools.partial(with_noise, cells, task.arms, noise)
        moved, cost = mean_field_step(task.spec, cells, 0, disturb)
        return moved, cost + task.idle_cost * (task.alpha - cells[:, 1].sum())

    noise = unit_noise(key, task.spec.kernel.dense, (WINDOW, POPULATIONS))
    populations, costs = jax.lax.scan(jax.vmap(step), populations, noise)
    costs = jnp.maximum(costs.mean(0), 0)
    # The logarithm keeps a population fresh from a bad start from drowning out the settled ones.
    typical = jnp.median(jax.lax.stop_gradient(costs)) + 1e-3 / task.arms
    return jnp.log(costs + typical).mean(), populations


def _restarted(populations: Float[Array, "E S"], key: PRNGKeyArray) -> Float[Array, "E S"]:
    """Restart a few of the populations, anywhere between uniform and all in one state."""
    chance, sharpness, direction = jnp.split(
        jax.random.normal(key, (POPULATIONS, populations.shape[1] + 2)), [1, 2], 1
    )
    fresh = jax.nn.softmax(direction * jnp.exp(1.5 + 1.5 * sharpness))
    broken = ~jnp.isfinite(populations).all(1, keepdims=True)
    return jnp.where(
        (jax.scipy.special.ndtr(chance) < _RESTART_CHANCE) | broken, fresh, populations
    )


def descend(
    task: Task, descent: Descent, key: PRNGKeyArray, iterations: Int[Array, " 3"]
) -> Descent:
    """Take the iterations from `iterations[0]` up to `iterations[1]`, out of `iterations[2]` in all."""
    first, last, total = iterations
    adam, learning_rate = _optimizer()

    def iterate(iteration: Array, descent: Descent) -> Descent:
        restart_key, noise_key = split(jax.random.fold_in(key, iteration))
        populations = _restarted(descent.populations, restart_key)
        gradient, populations = jax.grad(_loss, has_aux=True)(
            descent.network, task, populations, noise_key
        )
        direction, moments = adam.update(gradient, descent.moments)
        rate = learning_rate(1000 * (iteration / total))
        return Descent(
            jax.tree.map(lambda w, d: w - rate * d, descent.network, direction),
            moments,
            populations,
        )

    return jax.lax.fori_loop(first, last, iterate, descent)
