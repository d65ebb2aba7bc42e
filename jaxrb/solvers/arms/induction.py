"""How arms flow from one step to the next, and backward induction at given prices."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.base import Model
from jaxrb.model.budgets import budgets_of
from jaxrb.model.form import form_of


def flow_matrix(transitions: Float[np.ndarray, "C A S"]) -> "scipy.sparse.csr_array":
    """Return the matrix that takes an occupancy of places and actions to the next places."""
    places, choices, size = transitions.shape
    cell, state = np.nonzero(rows := transitions.reshape(-1, size))
    next_place = cell // (choices * size) * size + state
    return scipy.sparse.csr_array((rows[cell, state], (next_place, cell)), (places, len(rows)))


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
    model: Model,
    prices: Float[np.ndarray, "H K"],
    tail_values: Float[np.ndarray, " C"] | None = None,
) -> tuple[Float[np.ndarray, "H C A"], Float[np.ndarray, "H C"]]:
    """Return the Q-values and the values of one instance's arms, if they pay these prices.

    Q_t = r - c . p_t + discount P V_{t+1}, and V_t is the best Q_t of the actions that do not
    need an empty budget. If the last prices hold for ever, `tail_values` is any guess of the values
    under them. It is raised by its Bellman residual, so that the result is an upper bound.
    """
    form, budgets = form_of(model), budgets_of(model, len(prices))
    q_values = form.rewards - budgets.charges(prices)
    values, closed = np.empty(q_values.shape[:-1]), budgets.closed(form.rewards > -np.inf)
    expectation = scipy.sparse.csr_array(
        model.objective.discount_factor * flow_matrix(form.transitions).T
    )
    next_values = np.zeros(len(form.rewards)) if model.terminal is None else model.terminal.ravel()
    if tail_values is not None and model.objective.has_tail(len(prices)):
        backed_up = q_values[-1] + (expectation @ tail_values).reshape(form.rewards.shape)
        residual = np.where(closed[-1], -np.inf, backed_up).max(-1) - tail_values
        residual = residual.reshape(-1, model.num_states).max(1).repeat(model.num_states)
        next_values = tail_values + residual / (1 - model.objective.discount_factor)
    for step in reversed(range(len(prices))):
        q_values[step] += (expectation @ next_values).reshape(form.rewards.shape)
        values[step] = next_values = np.where(closed[step], -np.inf, q_values[step]).max(-1)
    return q_values, values
