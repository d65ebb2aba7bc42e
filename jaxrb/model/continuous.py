"""Rates of moves in continuous time, and the discrete chain that has the same long run."""

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model import validation
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.sparse import SparseMoves
from jaxrb.sampling.lanes import array_module


def _diagonal(rates: Float[HostOrDevice, "*B S A S"]) -> Bool[np.ndarray, "..."]:
    size = rates.shape[-1]
    return np.eye(size, dtype=bool).reshape(*(1,) * (rates.ndim - 3), size, 1, size)


def off_diagonal(rates: Float[HostOrDevice, "*B S A S"]) -> Float[HostOrDevice, "*B S A S"]:
    return array_module(rates).where(_diagonal(rates), 0, rates)


def tick_rate(
    rates: Float[HostOrDevice, "... A S"], batch_axes: int | None = None
) -> Float[HostOrDevice, "..."]:
    """Return the rate of the Poisson clock by which the arm is uniformised.

    It is a power of 2, so that dividing by it is exact. It is also at least twice the fastest rate of
    leaving a state, so that the uniformised chain is aperiodic. A fleet's types share one clock, so
    its number of `batch_axes` must be given.
    """
    own_axes = range(rates.ndim - 3 if batch_axes is None else batch_axes, rates.ndim - 1)
    return clock_for(rates.sum(-1).max(tuple(own_axes)))


def clock_for(fastest: Float[HostOrDevice, "*B"]) -> Float[HostOrDevice, "*B"]:
    """Return the `tick_rate`, given the highest rate at which an arm leaves a state."""
    xp = array_module(fastest)
    return xp.ldexp(xp.ones_like(fastest), xp.frexp(fastest)[1] + 1)


def uniformised(
    rates: Float[HostOrDevice, "*B S A S"], batch_axes: int | None = None
) -> Float[HostOrDevice, "*B S A S"]:
    """Return the chain seen at the clock's ticks, which has the same LP and indices as the rates."""
    clock = tick_rate(rates, batch_axes)
    moves = rates / clock.reshape(*clock.shape, *(1,) * (rates.ndim - clock.ndim))
    return array_module(rates).where(_diagonal(rates), 1 - moves.sum(-1, keepdims=True), moves)


def uniformised_sparse(rates: SparseMoves) -> SparseMoves:
    moves = SparseMoves(rates.rows / float(clock_for(rates.sums.max())))
    return moves.with_staying(1 - moves.sums)


def checked(given: object, names: validation.Names) -> Float[np.ndarray, "*B S A S"]:
    """Check a user's rates, and return them with a diagonal of zeros."""
    rates = validation.as_floats("rates", given)
    moves = off_diagonal(rates) + 0.0
    validation.require("rates", moves, (moves >= 0) & (moves < 1e100), "a rate, from 0", names, 1)
    exits = moves.sum(-1, keepdims=True)
    fits = ~_diagonal(rates) | (rates == 0) | (abs(rates + exits) <= 1e-3 * exits)
    validation.require("rates", rates, fits, "0 or minus the sum of its row", names, 1)
    return moves
