"""Turn shares into whole numbers of arms, without randomness."""

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.base import AnyModel, spec_without_rules
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module

# Rounding the start by less than this is not worth solving another LP.
_NEGLIGIBLE = 1e-5
# A type has too few arms to follow its start if rounding must misplace more than this share of them.
_TOLERATED_ROUNDING = 0.01


def apportion(
    shares: Float[HostOrDevice, "*rows K"], total: HostOrDevice, offset: HostOrDevice = 0.5
) -> Int[HostOrDevice, "*rows K"]:
    """Split a total by its shares, so that every run of neighbours is within one arm of its share."""
    xp = array_module(shares, total)
    running = xp.cumsum(shares, -1)
    ends = xp.floor(running / running[..., -1:] * xp.asarray(total, float)[..., None] + offset)
    return xp.diff(ends.astype(int), prepend=0)


def placed_arms(
    law: Float[HostOrDevice, "*B T S"], members: Int[HostOrDevice, "*B T"]
) -> Int[HostOrDevice, "*B T S"]:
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


def with_whole_arms(model: AnyModel, arms: int) -> AnyModel:
    """Round a model's shares of types and of first states to those that N arms can have.

    A start that is drawn needs no rounding. If nothing changes, the very same object is returned.
    """
    spec = spec_without_rules(model)
    changes = {}
    members = apportion(spec.weights, np.full(spec.batch_shape, arms))
    if abs(members / arms - spec.weights).max() > 1e-12:
        changes["weights"] = members / arms
    if spec.objective.is_total:
        wanted = spec.start
        counts = placed_arms(wanted, members)
        is_rounded = (counts.sum(-1) == members) & (members > 0)
        shares = np.where(is_rounded[..., None], counts / np.maximum(members, 1)[..., None], wanted)
        if (abs(shares - wanted) * members[..., None]).sum(-2).max() > _NEGLIGIBLE * arms:
            changes["initial"] = shares.reshape(*spec.batch_shape, *spec.state_shape)
    return model.replace(**changes) if changes else model


def usual_number_of_arms(spec: Spec) -> int:
    """Return N for a model that does not say. Several types of equal shares are likely an arm each."""
    has_equal_shares = spec.weights.min() == spec.weights.max()
    return spec.num_types if spec.num_types > 4 and has_equal_shares else 100
