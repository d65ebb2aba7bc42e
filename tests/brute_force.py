"""Independent answers for tiny models: the LP in cvxpy, and dynamic programming on listed arms."""

import functools
import itertools

import cvxpy as cp
import numpy as np

import jaxrb


def as_fleet_arrays(model):
    if isinstance(model, jaxrb.Fleet):
        initial = model.initial
        return model.transitions, model.rewards, model.costs, model.budgets, model.weights, initial
    costs = np.broadcast_to([[0.0], [1.0]], (1, model.num_states, 2, 1))
    initial = None if model.initial is None else model.initial[None]
    return (
        model.transitions[None],
        model.rewards[None],
        costs,
        model.alpha[..., None],
        np.ones(1),
        initial,
    )


def lp_value(model):
    moves, rewards, costs, budgets, weights, initial = as_fleet_arrays(model)
    (types, size, choices), steps = rewards.shape, model.objective.steps
    y = cp.Variable((steps, rewards.size), nonneg=True)
    mass = np.kron(np.eye(types * size), np.ones((choices, 1)))
    flow = np.einsum("tu,tsav->tsauv", np.eye(types), moves).reshape(rewards.size, -1)
    if model.length:
        rules = [
            y[0] @ mass == initial.ravel(),
            *([y[1:] @ mass == y[:-1] @ flow] if steps > 1 else []),
        ]
    else:
        rules = [
            y @ mass == y @ flow,
            y[0] @ np.kron(np.eye(types), np.ones((size * choices, 1))) == 1,
        ]
    shares = np.repeat(weights, size * choices)
    limits = np.broadcast_to(budgets, (steps, costs.shape[-1]))
    spent = y @ (shares[:, None] * costs.reshape(rewards.size, -1))
    rules += [
        spent == limits if model.budget == "exact" else spent <= limits,
        y @ np.isinf(rewards.ravel()) == 0,
    ]
    worth = (model.objective.discount_factor) ** np.arange(steps)
    earned = worth @ y @ (shares * np.nan_to_num(rewards.ravel(), neginf=0))
    return cp.Problem(cp.Maximize(earned), rules).solve(cp.HIGHS)


class ListedArms:
    """Every joint state and joint action of arms of these types, as one MDP."""

    def __init__(self, model, types):
        moves, rewards, costs, self.budgets, _, _ = as_fleet_arrays(model)
        self.model, self.arms, (_, size, choices) = model, len(types), rewards.shape
        self.states = np.array(list(itertools.product(range(size), repeat=len(types))))
        self.actions = np.array(list(itertools.product(range(choices), repeat=len(types))))
        cell = (np.array(types), self.states[:, None], self.actions[None])
        self.rewards, self.spent = rewards[cell].mean(-1), costs[cell].sum(-2)
        if model.rates is None:
            self.moves = moves[
                (*(x[..., None, :] if x.ndim > 1 else x for x in cell), self.states)
            ].prod(-1)
        else:  # one arm jumps at a time
            differs = self.states[:, None] != self.states[None]
            each = model.rates[self.states[:, None, None], self.actions[None, :, None], self.states]
            jumps = (each * (differs & (differs.sum(-1, keepdims=True) == 1))[:, None]).sum(-1)
            jumps /= 2 * jumps.sum(-1).max()
            self.moves = (
                jumps + (1 - jumps.sum(-1, keepdims=True)) * np.eye(len(self.states))[:, None]
            )

    def backup(self, value, step=0, rule=None):
        """`rule(states, pulls)` gives a priority policy's actions; without it, the best are taken."""
        limit = self.arms * np.atleast_2d(self.budgets).take(step, 0, mode="clip")
        worth = self.rewards + self.moves @ value
        if rule is not None:
            chosen = np.array([rule(states, round(limit[0])) for states in self.states])
            return worth[(chosen[:, None] == self.actions).all(-1)]
        miss = self.spent - limit
        return np.where(
            ((abs(miss) if self.model.budget == "exact" else miss) < 1e-9).all(-1), worth, -np.inf
        ).max(1)

    def total(self, first, rule=None):
        def earlier(value, step):
            return self.backup((self.model.objective.discount_factor) * value, step, rule)

        value = functools.reduce(
            earlier, range(self.model.length)[::-1], np.zeros(len(self.states))
        )
        return value[(self.states == first).all(1)].item()

    def gain(self, rule=None):
        value = np.zeros(len(self.states))
        while np.ptp(change := self.backup(value, 0, rule) - value) > 1e-11:
            value += 0.9 * (change - change[0])
        return change[0]


def by_priority(order):
    return lambda states, pulls: (
        np.argsort(np.argsort(np.argsort(order)[states], kind="stable")) < pulls
    )
