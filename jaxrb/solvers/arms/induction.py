"""The rows of an LP over several steps, and backward induction at given prices."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.arrays import over_actions
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.rows import Rows


def constraint_matrices(
    flows: "Sequence[scipy.sparse.csr_array]",
    costs: Sequence[Float[np.ndarray, "cells K"]],
    phases: Int[np.ndarray, " H"],
    is_cycle: bool = False,
) -> "tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]":
    """Return the LP's rows: each step's mass in each place less its inflow, and its spending.

    There are `flows` and `costs` for each phase. In a cycle, the last step flows into the first.
    """
    places, cells = flows[0].shape
    steps = len(phases)
    kron = functools.partial(scipy.sparse.kron, format="csr")
    balance = kron(scipy.sparse.eye_array(steps * places), np.ones((1, cells // places)))
    spending = scipy.sparse.csr_array((steps * costs[0].shape[1], steps * cells))
    for phase in np.unique(phases):
        own = np.flatnonzero(phases == phase)
        leaving = own if is_cycle else own[own < steps - 1]
        balance -= kron(_links((leaving + 1) % steps, leaving, steps), flows[phase])
        spending += kron(_links(own, own, steps), scipy.sparse.csr_array(costs[phase].T))
    return balance, spending


def _links(rows: np.ndarray, columns: np.ndarray, size: int) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))


class Induced(NamedTuple):
    """What free arms do best at some prices: their Q-values, their values, and what they earn, net."""

    q_values: Float[np.ndarray, "H C A"]
    values: Float[np.ndarray, "H C"]
    earned: float


def backward_induction(
    spec: Spec,
    rows: Rows,
    prices: Float[np.ndarray, "H K"],
    tail_values: Float[np.ndarray, " C"] | None = None,
) -> Induced:
    """Solve one instance's arms, if they pay these prices.

    Q_t = r - c . p_t + discount P V_{t+1}, and V_t is the best Q_t of the actions that do not
    need an empty budget. If there is a tail, `tail_values` is any guess of the values at its first row.
    What is earned is raised by the guess's Bellman residual, so that it is an upper bound.
    """
    objective = spec.objective
    q_values = rows.net_rewards(prices)
    values = np.empty(q_values.shape[:-1])
    closed = rows.closed
    expectations = [
        scipy.sparse.csr_array(objective.discount_factor * flow.T) for flow in rows.flows
    ]

    def back_up(row: int, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        own = q_values[row] + (expectations[rows.phases[row]] @ later).reshape(q_values.shape[1:])
        return own, over_actions(np.maximum, np.where(closed[row], -np.inf, own))

    next_values = np.zeros(spec.num_places) if spec.terminal is None else spec.terminal
    if tail_values is not None and rows.head < len(rows):
        next_values = tail_values
        for row in reversed(range(rows.head, len(rows))):
            _, next_values = back_up(row, next_values)
        residual = (next_values - tail_values).reshape(-1, spec.num_states).max(1)
        next_values = tail_values
        if objective.is_total:
            shrinkage = 1 - objective.discount_factor**objective.period
            next_values = tail_values + residual.repeat(spec.num_states) / shrinkage
    for row in reversed(range(len(rows))):
        q_values[row], next_values = back_up(row, next_values)
        values[row] = next_values
    if objective.is_total:
        return Induced(q_values, values, (spec.place_weights * spec.start.ravel()) @ values[0])
    return Induced(q_values, values, spec.weights @ residual / objective.period)
