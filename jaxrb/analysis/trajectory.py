"""The mean-field dynamics of a priority policy: what infinitely many arms would do."""

import numpy as np

from jaxrb.interface.registry import resolve
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import flattened, on_host, require
from jaxrb.model.errors import OK, InputError, whole_number
from jaxrb.model.limits import MAX_ENTRIES
from jaxrb.policies.priority import ByOrder
from jaxrb.policies.protocol import Policy, name_of, undefined_here
from jaxrb.relaxation.lp import relax
from jaxrb.simulation.result import Trajectory
from jaxrb.simulation.start import Initial, initial_law


def priority_trajectory(
    bandit: Bandit,
    policy: str | Policy = "lp-index",
    steps: int = 1000,
    *,
    initial: Initial = None,
) -> Trajectory:
    """Follow a priority policy with N infinite, in float64, to show its cycles and false attractors.

    `initial` is as in `simulate`. In a batch, instances on which the policy is undefined get NaN.
    """
    given, chosen = on_host(bandit, "priority_trajectory"), resolve(policy)
    require(given, "priority_trajectory")
    if not isinstance(chosen, ByOrder):
        raise InputError(
            f"{name_of(chosen)} is not a priority policy: use lp-index, whittle or a Priority."
        )
    bandit = flattened(given)
    steps = whole_number("steps", steps, 1, MAX_ENTRIES // bandit.rewards.size)
    lp = relax(bandit)
    order, status = chosen.prepare_batch(bandit, lp)
    if not given.batch_shape and status[0] != OK:
        raise undefined_here(name_of(chosen), status[0])

    best_first = np.argsort(order.rank)
    eligible = order.worth_pulling | (bandit.budget == "exact")
    now = np.where((status == OK)[:, None], initial_law(initial, given, lp.stationary, [1]), np.nan)
    distribution = np.empty((len(now), steps, bandit.num_states))
    reward = np.empty((len(now), steps))
    for step in range(steps):
        queue = np.take_along_axis(now * eligible, best_first, 1)
        served = np.clip(bandit.alpha[:, None] - (queue.cumsum(1) - queue), 0, queue)
        pulled = np.take_along_axis(served, order.rank, 1)
        cells = np.stack([now - pulled, pulled], -1)
        distribution[:, step], reward[:, step] = now, (cells * bandit.rewards).sum((1, 2))
        now = np.einsum("bsa,bsat->bt", cells, bandit.transitions)
    shape = (*given.batch_shape, steps)
    return Trajectory(distribution.reshape(*shape, -1), reward.reshape(shape))
