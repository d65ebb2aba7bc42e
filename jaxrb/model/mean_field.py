"""One step of infinitely many arms, in NumPy or in JAX."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Float

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module


def _mean(spec: Spec, by_place: Float[HostOrDevice, "... C"]) -> Float[HostOrDevice, "..."]:
    """Average a quantity over all the arms, given its sum over each place's share of its own type."""
    return (by_place * _spread(spec, spec.place_weights, by_place)).sum(-1)


def _spread(spec: Spec, array: HostOrDevice, like: HostOrDevice) -> HostOrDevice:
    """Give one of the model's arrays an axis of length 1 for each axis of populations in `like`."""
    rank = len(spec.batch_shape)
    return array.reshape(*spec.batch_shape, *(1,) * (like.ndim - array.ndim), *array.shape[rank:])


def mean_reward(
    spec: Spec, occupancy: Float[HostOrDevice, "... C A"], time: Integer
) -> Float[HostOrDevice, "..."]:
    """Return the reward for each arm at some time, with the discount of that time."""
    earned = (occupancy * _spread(spec, spec.finite_rewards, occupancy)).sum(-1)
    weight = spec.objective.discount_factor ** array_module(earned).asarray(time, earned.dtype)
    return weight * _mean(spec, earned)


def mean_field_step(
    spec: Spec,
    occupancy: Float[HostOrDevice, "... C A"],
    step: Integer,
    disturb: Callable[[Any], Any] | None = None,
) -> tuple[Float[HostOrDevice, "... C"], Float[HostOrDevice, "..."]]:
    """Move the arms by their expected transitions, and pay them.

    Args:
        spec: A model in discrete time.
        occupancy: The share of each type's arms in each place that takes each action. After the batch's
            axes there may be further ones, for several populations.
        step: The number of the step, from 0.
        disturb: A function that adds the noise of finitely many arms to the next distribution.

    Returns:
        The next distribution, and the discounted reward for each arm. A horizon's last step includes the
        terminal reward.
    """
    moved = spec.kernel.forward(occupancy)
    if disturb is not None:
        moved = disturb(moved)
    reward = mean_reward(spec, occupancy, step)
    if spec.terminal is not None:
        at_the_end = spec.objective.terminal_weight * _mean(
            spec, moved * _spread(spec, spec.terminal, moved)
        )
        is_last = step + 1 == spec.objective.horizon
        reward = reward + array_module(reward, is_last).where(is_last, at_the_end, 0)
    return moved, reward
