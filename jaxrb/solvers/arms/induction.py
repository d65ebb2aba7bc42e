"""The rows of an LP over several steps, and backward induction at given prices."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.arrays import over_actions
from jaxrb.model.spec import Spec


def constraint_matrices(
    flow: "scipy.sparse.csr_array", costs: Float[np.ndarray, "cells K"], steps: int
) -> "tuple[scipy.sparse.csr_array, scipy.sparse.csr_array]":
    """Return the LP's rows: each step's mass in each place less its inflow, and its spending."""
    places, cells = flow.shape
    balance = scipy.sparse.kron(
        scipy.sparse.eye_array(steps * places), np.ones((1, cells // places)), "csr"
    )
    if steps > 1:
        balance = balance - scipy.sparse.kron(scipy.sparse.eye_array(steps, k=-1), flow, "csr")
    return balance, scipy.sparse.kron(
        scipy.sparse.eye_array(steps), scipy.sparse.csr_array(costs.T), "csr"
    )


def backward_induction(
    spec: Spec,
    prices: Float[np.ndarray, "H K"],
    tail_values: Float[np.ndarray, " C"] | None = None,
) -> tuple[Float[np.ndarray, "H C A"], Float[np.ndarray, "H C"]]:
    """Return the Q-values and the values of one instance's arms, if they pay these prices.

    Q_t = r - c . p_t + discount P V_{t+1}, and V_t is the best Q_t of the actions that do not
    need an empty budget. If the last prices hold for ever, `tail_values` is any guess of the values
    under them. It is raised by its Bellman residual, so that the result is an upper bound.
    """
    budgets = spec.budgets.over(len(prices))
    q_values = spec.rewards - budgets.charges(prices)
    values = np.empty(q_values.shape[:-1])
    closed = budgets.closed(spec.allowed)
    expectation = scipy.sparse.csr_array(
        spec.objective.discount_factor * spec.kernel.flow_matrix().T
    )
    next_values = np.zeros(len(spec.rewards)) if spec.terminal is None else spec.terminal
    if tail_values is not None and spec.objective.has_tail(len(prices)):
        backed_up = q_values[-1] + (expectation @ tail_values).reshape(spec.rewards.shape)
        residual = np.where(closed[-1], -np.inf, backed_up).max(-1) - tail_values
        residual = residual.reshape(-1, spec.num_states).max(1).repeat(spec.num_states)
        next_values = tail_values + residual / (1 - spec.objective.discount_factor)
    for step in reversed(range(len(prices))):
        q_values[step] += (expectation @ next_values).reshape(spec.rewards.shape)
        open_values = np.where(closed[step], -np.inf, q_values[step])
        values[step] = next_values = over_actions(np.maximum, open_values)
    return q_values, values
