"""Train the learned policy by gradient descent, through short windows of the Gaussian approximation."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrb.engine.signal import first_history, next_history
from jaxrb.gradients.dynamics import unit_noise, with_noise
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.mean_field import mean_field_step
from jaxrb.model.spec import Spec
from jaxrb.policies.network import Scorer
from jaxrb.policies.protocol import context_at
from jaxrb.sampling import split
from jaxrb.sampling.lanes import at_step
from jaxrb.sampling.noise import Words

_WINDOW = 24
STEPS_IN_A_GRADIENT = 32 * _WINDOW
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
    """One instance's training, at G numbers of arms. Its arrays have the H rows of the plan.

    Attributes:
        spec: The model.
        costs: The LP's reduced costs, scaled to be at most 1.
        idle_costs: The price of budget that is left unspent, on the same scale.
        amounts: The budgets for each arm, as each number of arms rounds them.
        arms: The numbers of arms.
    """

    spec: Spec
    costs: Float[HostOrDevice, "*B H C A"]
    idle_costs: Float[HostOrDevice, "*B H K"]
    amounts: Float[HostOrDevice, "*B G H K"]
    arms: Float[HostOrDevice, "*B G"]

    @property
    def steps(self) -> int:
        """The number of steps in an episode or, in the long run, in a cycle of the phases."""
        return self.costs.shape[-3] // self.spec.layout.histories

    @property
    def window(self) -> int:
        """The number of steps through which a gradient is taken."""
        return min(self.steps, _WINDOW) if self.spec.objective.is_total else _WINDOW

    @property
    def populations(self) -> int:
        return STEPS_IN_A_GRADIENT // self.window


class Populations(NamedTuple):
    """Each type's distribution, the step that the episode has reached, and any signal's history."""

    distribution: Float[HostOrDevice, "*E C"]
    step: Int[HostOrDevice, "*E"]
    history: Int[HostOrDevice, "*E"] | None


class Descent(NamedTuple):
    scorer: Scorer
    moments: PyTree
    populations: Populations


def begin(task: Task, scorer: Scorer) -> Descent:
    """Put the populations on the LP's plan. In an episode that outlasts a window, spread them over it."""
    spec = task.spec
    steps = jnp.zeros(task.populations, int)
    history = jax.tree.map(lambda first: first + steps, first_history(spec.schedule))
    mass = jnp.tile(scorer.network.centre, (task.populations, 1))
    if scorer.extension is not None and task.steps > task.window:
        steps = jnp.arange(task.populations) * task.steps // task.populations
        mass += scorer.extension.path[scorer.row(spec, context_at(spec.schedule, steps, history))]
    populations = Populations(_within_types(spec, jnp.maximum(mass, 1e-20)), steps, history)
    return Descent(scorer, _optimizer()[0].init(scorer), populations)


def _within_types(spec: Spec, weights: Float[Array, "E C"]) -> Float[Array, "E C"]:
    """Scale some weights so that those of each type's own states sum to 1."""
    by_type = weights.reshape(len(weights), spec.num_types, -1) * spec.is_real[None]
    return (by_type / by_type.sum(-1, keepdims=True)).reshape(weights.shape)


def _step(
    scorer: Scorer,
    task: Task,
    arms: Float[Array, ""],
    amounts: Float[Array, "H K"],
    population: Populations,
    draws: tuple[Float[Array, "... C A S"], Words],
) -> tuple[Populations, Float[Array, ""]]:
    """Move one population on, and return what its actions lost against the LP.

    The `draws` are the arms' noise in each phase, and the random words for a signal.
    """
    distribution, step, history = population
    schedule = task.spec.schedule
    context = context_at(schedule, step, history)
    row = scorer.row(task.spec, context)
    spec = task.spec.stage(context.phase)
    today = at_step(amounts, row)
    mass = distribution * spec.place_weights
    shares = scorer.ranking(task.spec, mass, arms, context).shares(mass, today).T
    taken = mass[:, None] * shares
    unspent = today - (taken[..., None] * spec.budgets.costs).sum((0, 1))
    loss = (taken * at_step(task.costs, row)).sum() + (
        unspent * at_step(task.idle_costs, row)
    ).sum()

    noise, pair = draws
    noise = noise if schedule is None else noise[context.phase]
    cells = distribution[:, None] * shares
    members = jnp.maximum(arms * spec.weights, 1)
    moved, _ = mean_field_step(
        spec, cells, step, functools.partial(with_noise, cells, members, noise)
    )
    following = Populations(moved, (step + 1) % task.steps, next_history(schedule, history, pair))
    if not spec.objective.is_total:
        return following, loss
    fresh = Populations(spec.start.ravel(), following.step, first_history(schedule))
    following = jax.tree.map(functools.partial(jnp.where, following.step == 0), fresh, following)
    return following, loss * spec.objective.discount_factor ** step.astype(loss.dtype)


def _loss(
    scorer: Scorer, task: Task, populations: Populations, key: PRNGKeyArray
) -> tuple[Float[Array, ""], Populations]:
    """Run the populations for one window, and return a mean of their losses and their new states."""
    size = jnp.arange(task.populations) % len(task.arms)
    arms = task.arms[size]
    step = functools.partial(
        jax.vmap(_step, (None, None, 0, 0, 0, 0)), scorer, task, arms, task.amounts[size]
    )
    noise = unit_noise(key, task.spec.kernel.dense, (task.window, task.populations))
    pairs = tuple(
        jax.random.bits(jax.random.fold_in(key, 1), (2, task.window, task.populations), jnp.uint32)
    )
    populations, losses = jax.lax.scan(step, populations, (noise, pairs))
    # The gap to the LP falls like 1 / sqrt(N), so this gives every N the same say.
    losses = losses.mean(0) * jnp.sqrt(arms)
    least = 1e-3 / jnp.sqrt(task.arms[-1])
    if task.spec.objective.is_total:
        return jnp.log(jnp.maximum(losses.mean(), 0) + least), populations
    # The logarithm keeps a population fresh from a bad start from drowning out the settled ones.
    losses = jnp.maximum(losses, 0)
    typical = jnp.median(jax.lax.stop_gradient(losses)) + least
    return jnp.log(losses + typical).mean(), populations


def _restarted(spec: Spec, populations: Populations, key: PRNGKeyArray) -> Populations:
    """In the long run, restart a few of the populations, anywhere between uniform and all in one state."""
    distribution = populations.distribution
    normals = jax.random.normal(key, (len(distribution), spec.num_places + 2))
    chance, sharpness, direction = jnp.split(normals, [1, 2], 1)
    logits = (direction * jnp.exp(1.5 + 1.5 * sharpness)).reshape(len(normals), spec.num_types, -1)
    fresh = jax.nn.softmax(logits, where=spec.is_real[None]).reshape(distribution.shape)
    restarts = ~jnp.isfinite(distribution).all(1, keepdims=True)
    if not spec.objective.is_total:
        restarts |= jax.scipy.special.ndtr(chance) < _RESTART_CHANCE
    return populations._replace(distribution=jnp.where(restarts, fresh, distribution))


def descend(
    task: Task, descent: Descent, key: PRNGKeyArray, iterations: Int[Array, " 3"]
) -> Descent:
    """Take the iterations from `iterations[0]` up to `iterations[1]`, out of `iterations[2]` in all."""
    first, last, total = iterations
    adam, learning_rate = _optimizer()

    def iterate(iteration: Array, descent: Descent) -> Descent:
        restart_key, noise_key = split(jax.random.fold_in(key, iteration))
        populations = _restarted(task.spec, descent.populations, restart_key)
        gradient, populations = jax.grad(_loss, has_aux=True)(
            descent.scorer, task, populations, noise_key
        )
        direction, moments = adam.update(gradient, descent.moments)
        rate = learning_rate(1000 * (iteration / total))
        scorer = jax.tree.map(
            lambda weight, change: weight - rate * change, descent.scorer, direction
        )
        return Descent(scorer, moments, populations)

    return jax.lax.fori_loop(first, last, iterate, descent)
