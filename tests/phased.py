"""Small models with phases, and independent answers for them."""

import itertools

import numpy as np
from scipy import optimize, sparse

import jaxrb

TIGHT = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}
CHAIN = np.array([[0.7, 0.3], [0.4, 0.6]])
SCHEDULES = {"order": {"order": [0, 1, 1]}, "signal": {"switching": CHAIN, "first": 1}}
OBJECTIVES = {
    "long run": {},
    "horizon": {"horizon": 4, "discount": 0.9},
    "discount": {"discount": 0.6},
}


def bandits(seed=0, states=3, budget="at-most", alphas=(0.25, 0.5)):
    rng = np.random.default_rng(seed)
    return [
        jaxrb.Bandit(
            rng.dirichlet(np.full(states, 0.5), (states, 2)), rng.random((states, 2)), alpha, budget
        )
        for alpha in alphas
    ]


def fleets(seed=0, types=2, states=2, actions=3, budgets=2):
    rng = np.random.default_rng(seed)
    cells = (types, states, actions)
    return [
        jaxrb.Fleet(
            rng.dirichlet(np.ones(states), cells),
            rng.random(cells),
            rng.integers(1, 3, (*cells, budgets)) * (np.arange(actions) > 0)[:, None],
            rng.choice([0.25, 0.5], budgets),
        )
        for _ in range(2)
    ]


def graph_of(model, depth):
    """Return each node's phase, the chances of the next nodes, and the law of the first node."""
    if model.order:
        steps = model.length or len(model.order)
        links = np.eye(steps, k=1) if model.length else np.roll(np.eye(steps), 1, 1)
        return np.resize(model.order, steps), links, np.eye(steps)[0]
    pasts = list(itertools.product(range(len(model.switching)), repeat=depth))
    links = np.array(
        [[model.switching[a[-1], b[-1]] * (a[1:] == b[:-1]) for b in pasts] for a in pasts]
    )
    phases = np.array(pasts)[:, -1]
    first = 1.0 * np.array([past == (model.first,) * depth for past in pasts])
    if not (steps := model.length):
        return phases, links, first
    return (
        np.tile(phases, steps),
        np.kron(np.eye(steps, k=1), links),
        np.kron(np.eye(steps)[0], first),
    )


def lp_value(model, depth=1):
    """Write the LP out node by node, and solve it by HiGHS."""
    phases, links, first = graph_of(model, depth)
    count, (types, size, choices) = len(phases), (model.num_types, *model.rewards.shape[-2:])
    is_fleet, discount = model.costs is not None, model.discount or 1
    moves = model.transitions.reshape(-1, types, size * choices, size)
    weights = np.repeat(model.weights if is_fleet else 1, size * choices)
    costs = model.costs if is_fleet else np.broadcast_to([[0], [1]], (*model.rewards.shape, 1))
    amounts = model.budgets if is_fleet else model.alpha[:, None]
    flows = [sparse.block_diag(own).T for own in moves]
    balance = sparse.kron(sparse.eye(count * types * size), np.ones((1, choices)))
    for phase, flow in enumerate(flows):
        balance = balance - discount * sparse.kron((links * (phases == phase)[:, None]).T, flow)
    if model.length:
        mass = np.linalg.solve(np.eye(count) - discount * links.T, first)
        start = np.full(types * size, 1 / size) if model.initial is None else model.initial.ravel()
        arriving = np.kron(first, start)
    else:
        mass = np.linalg.matrix_power((links + np.eye(count)) / 2, 2**12)[0]
        totals = np.tile(np.eye(types).repeat(size * choices, 1), count)
        balance, arriving = (
            sparse.vstack([balance, totals]),
            np.r_[np.zeros(balance.shape[0]), np.ones(types)],
        )
    rewards = model.rewards.reshape(len(flows), -1)[phases]
    if model.terminal is not None:
        for node in np.flatnonzero(~links.any(1)):
            rewards[node] += discount * flows[phases[node]].T @ model.terminal.ravel()
    spending = sparse.block_diag([costs[p].reshape(len(weights), -1).T * weights for p in phases])
    limits = (mass[:, None] * amounts[phases]).ravel()
    if model.budget == "exact":
        spending, limits = sparse.vstack([spending, -spending]), np.r_[limits, -limits]
    return -optimize.linprog(
        -(rewards * weights).ravel(), spending, limits, balance, arriving, options=TIGHT
    ).fun


def joint_law(model, arms, phase, action):
    """Return the matrix of moves of some identical arms, each with its own state, under a joint action."""
    law = np.ones((1, 1))
    for arm in range(arms):
        law = np.kron(law, model.transitions[phase, :, action[arm]])
    return law


def optimum(model, arms, steps):
    """Return the best total of some arms over so many steps, from each joint state in the first phase."""
    states = np.array(list(itertools.product(range(model.num_states), repeat=arms)))
    count = len(model.phase_names)
    values = np.zeros((count, len(states)))
    for step in reversed(range(steps)):
        chain = model.switching
        if model.order:
            chain = np.tile(np.eye(count)[model.order[(step + 1) % len(model.order)]], (count, 1))
        later = (model.discount or 1) * chain @ values
        for phase in range(count):
            pulls = int(model.alpha[phase] * arms)
            actions = [a for a in itertools.product((0, 1), repeat=arms) if sum(a) <= pulls]
            values[phase] = np.max(
                [
                    model.rewards[phase, states, a].mean(1)
                    + joint_law(model, arms, phase, a) @ later[phase]
                    for a in actions
                ],
                0,
            )
    return values[model.order[0] if model.order else model.first]


def reward_of_random(model):
    """Return what the random policy earns. Each arm is then a Markov chain, together with the phase."""
    phases, links, first = graph_of(model, 1)
    chances = np.c_[1 - model.alpha, model.alpha]
    moves = np.einsum("pa,psat->pst", chances, model.transitions)[phases]
    rewards = np.einsum("pa,psa->ps", chances, model.rewards)[phases].ravel()
    chain = np.einsum("nm,nst->nsmt", links, moves).reshape(len(rewards), -1)
    start = np.kron(first, np.full(model.num_states, 1 / model.num_states))
    if model.length:
        return start @ np.linalg.solve(np.eye(len(chain)) - (model.discount or 1) * chain, rewards)
    return start @ np.linalg.matrix_power((chain + np.eye(len(chain))) / 2, 2**16) @ rewards
