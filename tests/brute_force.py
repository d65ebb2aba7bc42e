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


def sides(model):
    """Mark the budgets that are ceilings, and those that are floors."""
    kinds = np.broadcast_to(model.budget, model.num_budgets)
    return kinds != "at-least", kinds != "at-most"


def lp_value(model):
    """Return -inf if no plan meets the budgets."""
    moves, rewards, costs, budgets, weights, initial = as_fleet_arrays(model)
    (types, size, choices), steps = rewards.shape, model.objective.steps
    y = cp.Variable((steps, rewards.size), nonneg=True)
    mass = np.kron(np.eye(types * size), np.ones((choices, 1)))
    flow = np.einsum("tu,tsav->tsauv", np.eye(types), moves).reshape(rewards.size, -1)
    if model.rates is not None:
        rates = model.rates.reshape(moves.shape)
        flow = np.einsum("tu,tsav->tsauv", np.eye(types), rates).reshape(rewards.size, -1)
        change = y @ (flow - flow.sum(1, keepdims=True) * mass)
        rules = [y[0] @ np.kron(np.eye(types), np.ones((size * choices, 1))) == 1, change == 0]
        if model.discount:
            rules = [change[0] == -np.log(model.discount) * (y[0] @ mass - initial.ravel())]
    elif model.length:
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
    is_ceiling, is_floor = sides(model)
    rules += [
        (spent - limits) @ np.diag(1.0 * is_ceiling) <= 0,
        (spent - limits) @ np.diag(1.0 * is_floor) >= 0,
        y @ np.isinf(rewards.ravel()) == 0,
    ]
    worth = (model.objective.discount_factor) ** np.arange(steps)
    earned = worth @ y @ (shares * np.nan_to_num(rewards.ravel(), neginf=0))
    if model.terminal is not None:
        last = (weights[:, None] * model.terminal).ravel()
        earned += model.objective.discount_factor**steps * y[-1] @ flow @ last
    if model.rates is not None and model.discount:
        earned /= -np.log(model.discount)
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
        self.discount, self.step_length = model.objective.discount_factor, 1
        last = np.broadcast_to(0 if model.terminal is None else model.terminal, rewards.shape[:2])
        self.last = last[np.array(types), self.states].mean(-1)
        if model.rates is None:
            self.moves = moves[
                (*(x[..., None, :] if x.ndim > 1 else x for x in cell), self.states)
            ].prod(-1)
        else:  # one arm jumps at a time
            differs = self.states[:, None] != self.states[None]
            rates = model.rates.reshape(moves.shape)
            each = rates[
                cell[0], self.states[:, None, None], self.actions[None, :, None], self.states
            ]
            jumps = (each * (differs & (differs.sum(-1, keepdims=True) == 1))[:, None]).sum(-1)
            clock = 2 * jumps.sum(-1).max()
            self.step_length = 1 / (clock - np.log(self.discount))
            jumps, self.discount = jumps / clock, clock * self.step_length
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
        miss, (is_ceiling, is_floor) = self.spent - limit, sides(self.model)
        fits = ((miss * is_ceiling < 1e-9) & (miss * is_floor > -1e-9)).all(-1)
        return np.where(fits, worth, -np.inf).max(1)

    def total(self, first, rule=None):
        def earlier(value, step):
            return self.backup(self.discount * value, step, rule)

        steps = self.model.horizon or int(np.log(1e-11) / np.log(self.discount))
        value = functools.reduce(earlier, range(steps)[::-1], self.last)
        return self.step_length * value[(self.states == first).all(1)].item()

    def gain(self, rule=None):
        value = np.zeros(len(self.states))
        while np.ptp(change := self.backup(value, 0, rule) - value) > 1e-11:
            value += 0.9 * (change - change[0])
        return change[0]


def by_priority(order):
    return lambda states, pulls: (
        np.argsort(np.argsort(np.argsort(order)[states], kind="stable")) < pulls
    )
