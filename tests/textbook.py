"""Textbook arms whose long chains and wide rewards defeat float64."""

import numpy as np
from hypothesis import strategies as st

import jaxrb


def _arm(size, moves, rewards, alpha):
    """`moves(state, action)` lists (next state, chance); what is left of 1 stays."""
    transitions = np.zeros((size, 2, size))
    for state, action in np.ndindex(size, 2):
        for target, chance in moves(state, action):
            transitions[state, action, np.clip(target, 0, size - 1)] += chance
        transitions[state, action, state] += max(1 - transitions[state, action].sum(), 0)
    return jaxrb.Bandit(transitions, np.broadcast_to(np.transpose(rewards), (2, size)).T, alpha)


def queue(size, arrival, service, alpha, slow=0.0, costs=None):
    costs = np.arange(size) if costs is None else costs
    return _arm(
        size, lambda s, a: [(s + 1, arrival), (s - 1, service if a else slow)], -costs, alpha
    )


def sensor(costs, success, alpha):
    def moves(age, sends):
        return [(0, sends * success), (age + 1, 1 - sends * success)]

    return _arm(len(costs), moves, -np.asarray(costs), alpha)


def machine(rewards, wear, failure, alpha):
    def moves(level, repairs):
        return [(0, 1)] if repairs else [(level + 1, wear), (len(rewards) - 1, failure)]

    return _arm(len(rewards), moves, rewards, alpha)


def hidden_channel(memory, stays_bad, stays_good, alpha):
    """States: the steps since the channel was seen bad, then since it was seen good."""
    beliefs = [[1 - stays_bad], [stays_good]]
    for chain in beliefs:
        while len(chain) < memory:
            chain.append(chain[-1] * stays_good + (1 - chain[-1]) * (1 - stays_bad))
    good = np.ravel(beliefs)

    def moves(state, senses):
        older = state + ((state + 1) % memory > 0)
        return [(0, 1 - good[state]), (memory, good[state])] if senses else [(older, 1)]

    return _arm(2 * memory, moves, np.c_[0 * good, good], alpha)


def deadlines(alpha=0.5):
    """A job has up to 6 steps left and up to 3 units of work; work left at the end is fined."""
    left, work = np.divmod(np.arange(24), 4)
    arrivals = [(0, 0.3), *((job, 0.7 / 18) for job in range(24) if work[job])]
    done = np.c_[0 * work, work > 0]
    rewards = 0.6 * done - 0.3 * (left == 0)[:, None] * (work[:, None] - done) ** 2
    return _arm(24, lambda s, a: [(s - 4 - done[s, a], 1)] if left[s] else arrivals, rewards, alpha)


def pupil(size, alpha):
    def moves(level, taught):
        return [(level + 1, 0.7 if taught else 0.3), (level - 1, 0.3 if taught else 0.7)]

    return _arm(size, moves, np.sqrt(np.arange(1, size + 1) / size), alpha)


@st.composite
def hard_arms(draw, largest=24):
    """Masses go down to 1e-300, and rewards span up to 15 orders of magnitude."""
    size = draw(st.integers(3, largest))
    rare = 2.0 ** -draw(st.sampled_from([2, 3, 5, 1000 // size]))
    alpha = draw(st.sampled_from([0.03125, 0.125, 0.3125, 0.5625, 0.875]))
    costs = {
        "linear": np.arange(size) * 1.0,
        "geometric": np.round(10 ** np.linspace(0, 15, size)),
        "penalty": np.r_[np.arange(size - 1), 1e15],
        "loss": np.eye(size)[-1],
    }[draw(st.sampled_from(["linear", "geometric", "penalty", "loss"]))]
    kind = draw(st.sampled_from(["queue", "two-speed queue", "sensor", "machine"]))
    if kind == "sensor":
        bandit = sensor(costs, 1 - rare, alpha)
    elif kind == "machine":
        repair = draw(st.sampled_from([0.5, 2.0**30]))
        bandit = machine(np.c_[-costs, np.full(size, -repair)], 0.25, rare, alpha)
    else:
        bandit = queue(size, rare, 0.625, alpha, (kind != "queue") * rare / 2, costs)
    return bandit.replace(budget=draw(st.sampled_from(["exact", "at-most"])))
