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


def apportion(shares: Float[Any, "*rows K"], total: Any, offset: Any = 0.5) -> Int[Any, "*rows K"]:
    """Split a total by its shares, so that every run of neighbours is within one arm of its share."""
    xp = array_module(shares, total)
    running = xp.cumsum(shares, -1)
    ends = xp.floor(running / running[..., -1:] * xp.asarray(total, float)[..., None] + offset)
    return xp.diff(ends.astype(int), prepend=0)


def spread_over_states(law: Float[Any, "*B T S"], members: Int[Any, "*B T"]) -> Int[Any, "*B T S"]:
    """Split each type's arms among the states by the type's law.

    Each type rounds at a different point, so that types with a single arm do not all start alike.
    """
    offsets = (0.5 + 0.6180339887498949 * np.arange(law.shape[-2])) % 1
    offsets = np.clip(offsets, 0.05, 0.95).reshape(*(1,) * (law.ndim - 2), -1, 1)
    return apportion(law, members, offsets)


def uniform_shares(model: Model) -> Float[Any, "... S"]:
    own = own_states(model).astype(float)
    return own / own.sum(-1, keepdims=True)


def first_shares(model: Model) -> Float[Any, "... S"]:
    """Return the share of each type's arms that starts in each state."""
    return uniform_shares(model) if model.initial is None else model.initial


def with_whole_arms(model: AnyModel, arms: int) -> AnyModel:
    """Round a model's shares of types and of first states to those that N arms can have.

    If nothing changes, the very same object is returned.
    """
    changes, members = {}, np.full((*model.batch_shape, 1), arms)
    if isinstance(model, Fleet):
        members = apportion(model.weights, members[..., 0])
        if abs(members / arms - model.weights).max() > 1e-12:
            changes["weights"] = members / arms
    if model.length:
        wanted = first_shares(model).reshape(*members.shape, -1)
        counts = spread_over_states(wanted, members)
        if abs(counts - wanted * members[..., None]).sum(-2).max() > _NEGLIGIBLE * arms:
            shares = np.where(
                members[..., None] > 0, counts / np.maximum(members, 1)[..., None], wanted
            )
            changes["initial"] = shares.reshape(model.rewards.shape[:-1])
    return model.replace(**changes) if changes else model


def usual_number_of_arms(model: Model) -> int:
    """Return N for a model that does not say. Several types of equal shares are likely an arm each."""
    weights = form_of(model).weights
    return model.num_types if model.num_types > 4 and weights.min() == weights.max() else 100
