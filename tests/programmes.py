"""Small programmes, and their LPs written out independently for cvxpy."""

import itertools

import cvxpy as cp
import numpy as np

import jaxrb


def bandit(seed=0, alpha=0.25, budget="at-most", **objective):
    """Return three states in which a pull is tempting, so that the rules bind."""
    rng = np.random.default_rng(seed)
    rewards = rng.random((3, 2)) + np.array([0, 0.4])
    return jaxrb.Bandit(rng.dirichlet(np.ones(3), (3, 2)), rewards, alpha, budget, **objective)


def fleet(seed=0, types=3, actions=2, **keywords):
    rng = np.random.default_rng(seed)
    cells = (types, 2, actions)
    rewards = rng.random(cells) + 0.3 * np.arange(actions)
    keywords = {"costs": np.arange(actions), "budgets": [0.25]} | keywords
    return jaxrb.Fleet(rng.dirichlet(np.ones(2), cells), rewards, **keywords)


def obeys(pulls, cooldown=0, max_pulls=None, max_wait=None, **_):
    """Say whether one arm's whole sequence of pulls keeps the rules."""
    steps = np.flatnonzero(pulls)
    gaps = np.diff(np.r_[-1, steps, len(pulls)])
    return (
        (np.diff(steps) > cooldown).all()
        and (max_pulls is None or len(steps) <= max_pulls)
        and (max_wait is None or gaps.max() <= max_wait)
    )


def value_over_histories(model, switching_cost=0.0, **rules):
    """Solve a `Bandit`'s LP with an occupancy for each whole past of pulls, so that no counter is needed."""
    steps = model.horizon
    whole = [x for x in itertools.product((0, 1), repeat=steps) if obeys(x, **rules)]
    pasts = sorted({x[: t + 1] for x in whole for t in range(steps)})
    mass = {past: cp.Variable(model.num_states, nonneg=True) for past in pasts}
    limits, reward = [], 0
    for past in {x[:-1] for x in pasts}:
        arriving = np.full(model.num_states, 1 / model.num_states)
        if past:
            arriving = mass[past] @ model.transitions[:, past[-1]]
        limits.append(sum(mass.get((*past, a), 0) for a in (0, 1)) == arriving)
    for past, own in mass.items():
        is_a_switch = past[-1] and past[-2:] != (1, 1)
        reward += own @ (model.rewards[:, past[-1]] - switching_cost * is_a_switch)
    for t in range(steps):
        pulls = [cp.sum(own) for past, own in mass.items() if past[t:] == (1,)]
        limits += [sum(pulls) <= model.alpha] if pulls else []
    return cp.Problem(cp.Maximize(reward), limits).solve(cp.HIGHS)


def type_rewards_and_limits(model):
    """Return each type's reward, and the constraints, of a fleet's LP under any objective."""
    steps, discount = model.length or 1, model.discount or 1
    kinds = np.broadcast_to(model.budget, model.num_budgets)
    size = model.num_states
    rewards, limits, spent = [], [], 0
    for t, weight in enumerate(model.weights):
        mass = cp.Variable((steps, size * model.num_actions), nonneg=True)
        present = mass @ np.eye(size).repeat(model.num_actions, 0)
        arriving = mass @ model.transitions[t].reshape(-1, size)
        if model.length:
            limits += [present[0] == 1 / size, present[1:] == arriving[:-1]]
        else:
            limits += [present == arriving, cp.sum(mass) == 1]
        rewards.append(discount ** np.arange(steps) @ mass @ model.rewards[t].ravel())
        spent += weight * mass @ model.costs[t].reshape(-1, model.num_budgets)
    for k, kind in enumerate(kinds):
        limits.append((cp.sum(spent[:, k]) if kind == "total" else spent[:, k]) <= model.budgets[k])
    return cp.hstack(rewards), limits
