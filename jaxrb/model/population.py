"""Turn shares into whole numbers of arms, without randomness."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.base import AnyModel, Model
from jaxrb.model.fleet import Fleet, own_states
from jaxrb.model.form import form_of
from jaxrb.sampling.lanes import array_module

# Rounding the start by less than this is not worth solving another LP.
_NEGLIGIBLE = 1e-5
# A type has too few arms to follow its start if rounding must misplace more than this share of them.
_TOLERATED_ROUNDING = 0.01


def apportion(shares: Float[Any, "*rows K"], total: Any, offset: Any = 0.5) -> Int[Any, "*rows K"]:
    """Split a total by its shares, so that every run of neighbours is within one arm of its share."""
    xp = array_module(shares, total)
    running = xp.cumsum(shares, -1)
    ends = xp.floor(running / running[..., -1:] * xp.asarray(total, float)[..., None] + offset)
    return xp.diff(ends.astype(int), prepend=0)


def placed_arms(law: Float[Any, "*B T S"], members: Int[Any, "*B T"]) -> Int[Any, "*B T S"]:
    """Count the arms that start in each state for certain. The others draw their states.

    A type whose arms are enough to follow its law is rounded to counts. Any other type places only the
    whole part of each state's count, since rounding would bias its start.
    """
    xp = array_module(law, members)
    wanted = law * members[..., None]
    misplaced = abs(wanted - xp.rint(wanted)).sum(-1) / 2
    has_enough = misplaced <= _TOLERATED_ROUNDING * members
    whole_parts = xp.floor(wanted * (1 + 1e-9)).astype(int)
    return xp.where(has_enough[..., None], apportion(law, members), whole_parts)


def uniform_shares(model: Model) -> Float[Any, "... S"]:
    own = own_states(model).astype(float)
    return own / own.sum(-1, keepdims=True)


def first_shares(model: Model) -> Float[Any, "... S"]:
    """Return the share of each type's arms that starts in each state."""
    return uniform_shares(model) if model.initial is None else model.initial


def with_whole_arms(model: AnyModel, arms: int) -> AnyModel:
    """Round a model's shares of types and of first states to those that N arms can have.

    A start that is drawn needs no rounding. If nothing changes, the very same object is returned.
    """
    changes, members = {}, np.full((*model.batch_shape, 1), arms)
    if isinstance(model, Fleet):
        members = apportion(model.weights, members[..., 0])
        if abs(members / arms - model.weights).max() > 1e-12:
            changes["weights"] = members / arms
    if model.length:
        wanted = first_shares(model).reshape(*members.shape, -1)
        counts = placed_arms(wanted, members)
        is_rounded = (counts.sum(-1) == members) & (members > 0)
        shares = np.where(is_rounded[..., None], counts / np.maximum(members, 1)[..., None], wanted)
        if (abs(shares - wanted) * members[..., None]).sum(-2).max() > _NEGLIGIBLE * arms:
            changes["initial"] = shares.reshape(model.rewards.shape[:-1])
    return model.replace(**changes) if changes else model


def usual_number_of_arms(model: Model) -> int:
    """Return N for a model that does not say. Several types of equal shares are likely an arm each."""
    weights = form_of(model).weights
    return model.num_types if model.num_types > 4 and weights.min() == weights.max() else 100
