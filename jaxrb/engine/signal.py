"""Draw the path of a signal. It has random numbers of its own, so every policy meets the same path."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrb.model.arguments import Integer
from jaxrb.model.schedule import Schedule
from jaxrb.sampling import noise

_STREAM = 16


def first_history(schedule: Schedule | None) -> Int[Array, ""] | None:
    """Return the history with which a run begins, or None if there is no signal."""
    if schedule is None or not schedule.is_signal:
        return None
    return jnp.asarray(schedule.history_of(schedule.order[0]), int)


def next_phase(schedule: Schedule, phase: Integer, key: PRNGKeyArray) -> Int[Array, ""]:
    chances = jnp.asarray(schedule.switching)[phase]
    # The uniform number is scaled to the last sum, so that rounding never picks a phase of chance 0.
    sums = jnp.cumsum(chances)
    return (noise.uniform(key).astype(sums.dtype) * sums[-1] > sums[:-1]).sum()


def next_history(
    schedule: Schedule | None, history: Int[Array, ""] | None, pair: noise.Words
) -> Int[Array, ""] | None:
    """Move one run's signal on by a step, given that step's random words."""
    if schedule is None or history is None:
        return None
    key = noise.as_key(noise.branch(pair, _STREAM))
    return schedule.extended(history, next_phase(schedule, history % schedule.count, key))
