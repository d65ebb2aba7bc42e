"""Each learner's pseudocode on a plain array of arms, sharing no code with the simulator.

The models are fleets with two actions, and at most so many pulls of equal cost.
"""

import numpy as np
from scipy import optimize


def gains_by_lp(moves, rewards, alpha):
    """Solve the long-run LP with HiGHS. Return each pull's gain, and the states' values."""
    types, size = rewards.shape[:2]
    flows = np.eye(size)[:, None] - moves
    rows = np.zeros((types, size + 1, types, size, 2))
    for t in range(types):
        rows[t, :size, t], rows[t, size, t] = np.moveaxis(flows[t], -1, 0), 1
    sides = np.tile(np.eye(size + 1)[-1], types)
    pulls = np.tile([0, 1], types * size)[None]
    found = optimize.linprog(
        -rewards.ravel(), pulls, [alpha * types], rows.reshape(len(sides), -1), sides
    )
    values = -found.eqlin.marginals.reshape(types, -1)[:, :size]
    q_values = rewards + np.einsum("tsan,tn->tsa", moves, values)
    return q_values[..., 1] - q_values[..., 0], values


def most_hopeful(row, radius, values):
    row, order = row.copy(), np.argsort(values, kind="stable")
    excess = min(radius / 2, 1 - row[order[-1]])
    row[order[-1]] += excess
    for state in order[:-1]:
        taken = min(excess, row[state])
        row[state], excess = row[state] - taken, excess - taken
    return row


def planned_gains(name, counts, rewards, alpha, step, rng):
    posterior = counts + 1 / counts.shape[-1]
    model = posterior / posterior.sum(-1, keepdims=True)
    if name == "thompson":
        model = np.array(
            [rng.dirichlet(row) for row in posterior.reshape(-1, model.shape[-1])]
        ).reshape(model.shape)
        model = 0.999 * model + 0.001 / model.shape[-1]
    gains, values = gains_by_lp(model, rewards, alpha)
    for _ in range(2 if name == "optimistic" else 0):
        radii = 0.1 * np.sqrt(
            2 * model.shape[-1] * np.log(2 * rewards.size * (step + 1)) / posterior.sum(-1)
        )
        hopeful = [
            most_hopeful(model[cell], radii[cell], values[cell[0]])
            for cell in np.ndindex(rewards.shape)
        ]
        gains, values = gains_by_lp(np.reshape(hopeful, model.shape), rewards, alpha)
    return gains


class WIQL:
    def __init__(self, types, size):
        self.q, self.visits = np.zeros((2, types, size, 2))

    def learn(self, experience):
        before = self.q.copy()
        for kind, state, action, reward, after in experience:
            self.visits[kind, state, action] += 1
            error = reward + before[kind, after].max() - self.q[kind, state, action]
            self.q[kind, state, action] += error / (self.visits[kind, state, action] + 1)


class QWI:
    def __init__(self, types, size):
        self.q, self.visits = np.zeros((types, size, 2, size)), np.zeros((types, size, 2))
        self.subsidies = np.zeros((types, size))

    def learn(self, experience):
        before, visits, targets = self.q.copy(), self.visits.copy(), {}
        for kind, state, action, reward, after in experience:
            target = reward + (1 - action) * self.subsidies[kind] + before[kind, after].max(0)
            targets.setdefault((kind, state, action), []).append(target)
        for cell in targets:
            self.visits[cell] += 1
        for cell, own in targets.items():
            offset = before[cell[0]][self.visits[cell[0]] > 0].mean(0)
            self.q[cell] += self.visits[cell] ** -0.55 * (np.mean(own, 0) - offset - before[cell])
        for kind, state in np.argwhere(self.visits.min(-1) > visits.min(-1)):
            lead = self.q[kind, state, 1, state] - self.q[kind, state, 0, state]
            self.subsidies[kind, state] += 0.5 * self.visits[kind, state].min() ** -0.7 * lead


def mean_reward(name, fleet, pulls, steps, growth, rng):
    """Run a planning learner once, on one arm of each type."""
    arms, size = fleet.rewards.shape[:2]
    arm, state, counts, total = (
        np.arange(arms),
        rng.integers(size, size=arms),
        np.zeros(fleet.transitions.shape),
        0,
    )
    for step in range(steps):
        if not step or int(np.log(step + 1) / np.log(1 + growth)) > int(
            np.log(step) / np.log(1 + growth)
        ):
            gains = planned_gains(name, counts, fleet.rewards, pulls / arms, step, rng)
        scores = gains[arm, state] + 1e-6 * (0.5 + rng.random(arms))
        action = ((np.argsort(np.argsort(-scores)) < pulls) & (scores > 0)).astype(int)
        after = (
            rng.random((arms, 1)) > fleet.transitions[arm, state, action].cumsum(1)[:, :-1]
        ).sum(1)
        counts[arm, state, action, after] += 1
        state, total = after, total + fleet.rewards[arm, state, action].mean()
    return total / steps
