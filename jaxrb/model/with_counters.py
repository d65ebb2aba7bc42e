"""Put the counter of a model's rules beside each state of its `Spec`."""

import dataclasses
import math

import numpy as np

from jaxrb.model import limits
from jaxrb.model.additions import Turnover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.counters import MOST_COUNTED, Counters, staying_and_replaced
from jaxrb.model.errors import InputError
from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.sparse import SparseMoves
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.model.validation import is_traced
from jaxrb.sampling.lanes import array_module


def _factored(plain: Spec, counters: Counters, turnover: Turnover | None) -> FactoredKernel:
    moves = plain.kernel.dense
    by_type = moves.reshape(*moves.shape[:-3], -1, plain.num_states, *moves.shape[-2:])
    parts = [part for part in staying_and_replaced(by_type, turnover) if part is not None]
    chances = array_module(*parts).concatenate(parts, -1).reshape(*moves.shape[:-1], -1)
    following = tuple(map(tuple, counters.following(plain.num_actions).tolist()))
    return FactoredKernel(chances, following, plain.num_states)


def _kernel(
    plain: Spec, counters: Counters, turnover: Turnover | None
) -> FactoredKernel | SparseKernel:
    """Return the moves between the model's own states. Past the limit of dense ones, they are sparse."""
    size = plain.num_states
    if isinstance(plain.kernel, SparseKernel):
        cell, target, chance = plain.kernel.moves.entries
        cells = 2 * size * np.arange(len(counters))[:, None] + cell
        targets = size * counters.following(2)[:, cell % 2] + target
        chances = np.tile(chance, len(counters))
        moves = SparseMoves.listing(cells.ravel(), targets.ravel(), chances, len(counters) * size)
        return SparseKernel.of(moves, None, plain.batch_shape)
    factored = _factored(plain, counters, turnover)
    if len(counters) * size <= limits.MAX_STATES:
        return factored
    first = factored[(0,) * len(plain.batch_shape)]
    return SparseKernel.of(SparseMoves(first.flow_matrix().T), None, plain.batch_shape)


def _may_be_sparse(plain: Spec) -> bool:
    if plain.kernel.is_sparse:
        return True
    if plain.has_types or plain.phase_axis or is_traced(plain.kernel):
        return False
    return not np.ptp(np.asarray(plain.kernel.by_arm), axis=0).any()


def check_size(plain: Spec, count: int) -> None:
    """Refuse a counter with so many values if that would pass a limit, before anything is allocated."""
    states = count * plain.num_states
    if states <= limits.MAX_STATES:
        return
    over = "over " if count >= MOST_COUNTED else ""
    found = (
        f"These rules put {over}{count:,} values of a counter beside each of the "
        f"{plain.num_states:,} states. That makes {over}{states:,} states"
    )
    if count >= MOST_COUNTED:
        raise InputError(f"{found}, and a counter must have fewer than {MOST_COUNTED:,} values.")
    if not _may_be_sparse(plain):
        raise InputError(
            f"{found}, and the limit is {limits.MAX_STATES:,}. Only a Bandit may have more, if its "
            "transitions are not traced and are the same in all its instances."
        )
    if (moves := count * plain.kernel.nonzeros // math.prod(plain.batch_shape)) > limits.MAX_MOVES:
        raise InputError(
            f"{found} with {moves:,} non-zero transitions, and the limit is {limits.MAX_MOVES:,}."
        )


def with_counters(plain: Spec, counters: Counters, turnover: Turnover | None) -> Spec:
    """Return the `Spec` whose states include the rules' counter, given the `Spec` without rules."""
    check_size(plain, len(counters))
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
