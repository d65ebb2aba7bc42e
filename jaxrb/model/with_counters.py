"""Put the counter of a model's rules beside each state of its `Spec`."""

import dataclasses

import numpy as np

from jaxrb.model.additions import Turnover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.counters import Counters, staying_and_replaced
from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.spec import Spec
from jaxrb.sampling.lanes import array_module


def _kernel(plain: Spec, counters: Counters, turnover: Turnover | None) -> FactoredKernel:
    moves = plain.kernel.dense
    by_type = moves.reshape(*moves.shape[:-3], -1, plain.num_states, *moves.shape[-2:])
    parts = [part for part in staying_and_replaced(by_type, turnover) if part is not None]
    chances = array_module(*parts).concatenate(parts, -1).reshape(*moves.shape[:-1], -1)
    following = tuple(map(tuple, counters.following(plain.num_actions).tolist()))
    return FactoredKernel(chances, following, plain.num_states)


def with_counters(plain: Spec, counters: Counters, turnover: Turnover | None) -> Spec:
    """Describe a model by its own states, given its description by the user's."""
    size = plain.num_states

    def repeated(array: HostOrDevice, axis: int) -> HostOrDevice:
        """Give an array the same entries for every counter. Its places are on the `axis`, from the end."""
        before = array.shape[:axis]
        after = array.shape[array.ndim + axis + 1 :]
        by_type = array.reshape(*before, -1, size, *after)
        return counters.repeated(by_type, axis).reshape(*before, -1, *after)

    free = repeated(plain.rewards, -2)
    added = np.tile(counters.added_rewards(plain.num_actions).repeat(size, 0), (plain.num_types, 1))
    rewards = free + np.broadcast_to(added, free.shape)
    # An arm that is due may wait while the model itself forbids a pull.
    is_stuck = (rewards == -np.inf).all(-1, keepdims=True)
    return plain.replace(
        kernel=_kernel(plain, counters, turnover),
        rewards=array_module(rewards).where(is_stuck, free, rewards),
        budgets=dataclasses.replace(plain.budgets, costs=repeated(plain.budgets.costs, -3)),
        start=counters.of_newcomers(plain.start),
        terminal=None if plain.terminal is None else repeated(plain.terminal, -1),
        padding=tuple(
            (kind, m * size + state) for kind, state in plain.padding for m in range(len(counters))
        ),
        states=counters.labels,
        counters=counters,
    )
