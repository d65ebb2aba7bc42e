"""Nudge a run's budgets and its start at random, so that a likelihood ratio gives their slopes.

Whole arms feel no change smaller than one arm, so each slope is that of a secant over a nudge. The counts
fluctuate by about sqrt(N) arms, and a nudge grows with that, or its effect would be lost in their noise.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.engine.quota import Quota, quota_for
from jaxrb.model.arguments import Integer
from jaxrb.model.spec import Spec
from jaxrb.sampling import noise, take_uniformly
from jaxrb.sampling.lanes import at_step

_SHARE_OF_A_FLUCTUATION = 0.2
_LEAST_CHANCE = 0.05  # A rarer level would have a very noisy score.
_STREAM = 15


def _nudged_arms(arms: Integer) -> Float[Array, ""]:
    return jnp.maximum(jnp.round(_SHARE_OF_A_FLUCTUATION * jnp.sqrt(jnp.asarray(arms, float))), 1)


class Levels(NamedTuple):
    """A lower and a higher amount of each budget, their quotas, and the chance of the higher."""

    low: Float[Array, "H K"]
    high: Float[Array, "H K"]
    low_quota: Quota
    high_quota: Quota
    chance: Float[Array, "H K"]


def levels_of(spec: Spec, quota: Quota) -> Levels:
    """Put the levels on both sides of the budgets, by the largest cost of a few arms."""
    budgets = spec.budgets
    arms = jnp.asarray(quota.arms, float)
    nudge = _nudged_arms(arms) * budgets.units[None] / arms
    low = jnp.maximum(budgets.amounts - nudge, 0)
    high = budgets.amounts + nudge
    if budgets.counts_pulls:
        # A last pull that the engine draws anyway is the nudge, and the slope is then exact.
        is_drawn = abs(quota.chance[:, None] - 0.5) < 0.5 - _LEAST_CHANCE
        is_drawn &= _nudged_arms(arms) == 1
        low = jnp.where(is_drawn, quota.down.most[:, None].astype(float) / arms, low)
        high = jnp.where(
            is_drawn, quota.up.most[:, None].astype(float) / arms, jnp.minimum(high, 1)
        )
    is_forced = quota.down.least is not None
    low_quota, high_quota = (
        quota_for(dataclasses.replace(budgets, amounts=amounts), quota.arms, is_forced)
        for amounts in (low, high)
    )
    chance = jnp.clip((budgets.amounts - low) / (high - low), _LEAST_CHANCE, 1 - _LEAST_CHANCE)
    return Levels(low, high, low_quota, high_quota, chance)


def nudged_budgets(
    levels: Levels, pair: noise.Words, step: Integer
) -> tuple[Quota, Float[Array, " K"], Float[Array, "H K"]]:
    """Draw a level of each budget for one step. Return the quota, the nudge, and the score."""
    low, high, chance = (at_step(x, step) for x in (levels.low, levels.high, levels.chance))
    is_high = noise.uniform(noise.as_key(noise.branch(pair, _STREAM)), chance.shape) < chance

    def chosen(if_high: Array, if_low: Array) -> Array:
        if not jnp.ndim(if_high):
            return if_high
        return jnp.where(jnp.broadcast_to(is_high, jnp.shape(if_high)), if_high, if_low)

    score = jnp.where(is_high, 1 / chance, -1 / (1 - chance)) / (high - low)
    rows = len(levels.low)
    is_today = jnp.arange(rows) == jnp.minimum(step, rows - 1)
    quota = jax.tree.map(chosen, levels.high_quota, levels.low_quota)
    nudge = chosen(high, low) - (low + chance * (high - low))
    return quota, nudge, jnp.where(is_today[:, None], score[None], 0)


def nudged_start(
    spec: Spec, counts: Int[Array, " C"], key: PRNGKeyArray
) -> tuple[Int[Array, " C"], Float[Array, "T S"]]:
    """Move a few arms of one type to a random place. Return the counts, and the score in the start."""
    place_key, arms_key = noise.split(key)
    real_places = jnp.asarray(np.flatnonzero(spec.is_real))
    place = real_places[jax.random.randint(place_key, (), 0, len(real_places))]
    places = jnp.arange(spec.num_places)
    members = jnp.where(places // spec.num_states == place // spec.num_states, counts, 0)
    moved = jnp.minimum(_nudged_arms(counts.sum()).astype(counts.dtype), members.sum())
    counts = (
        counts - take_uniformly(arms_key, members, moved) + jnp.where(places == place, moved, 0)
    )
    share_moved = jnp.maximum(moved, 1) / jnp.maximum(members.sum(), 1)
    return counts, spec.by_type(jnp.where(places == place, len(real_places) / share_moved, 0))
