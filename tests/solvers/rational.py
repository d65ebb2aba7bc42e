"""The LP and the discounted arm in exact rational arithmetic, sharing no code with jaxrb."""

import numpy as np
from gmpy2 import mpq


def exact_model(bandit):
    """Rows as dicts that sum to exactly 1, and rewards with None for a forbidden action."""
    rows, size = [], bandit.num_states
    for state, both in enumerate(bandit.transitions):
        exits = [{t: mpq(row[t]) for t in range(size) if row[t] and t != state} for row in both]
        rows.append([row | {state: 1 - sum(row.values(), mpq(0))} for row in exits])
    return rows, [[None if r == -np.inf else mpq(r) for r in pair] for pair in bandit.rewards]


def _pivot(rows, number, column):
    pivot = rows[number][column]
    rows[number] = row = {key: entry / pivot for key, entry in rows[number].items()}
    for other in rows:
        if other is not row and (factor := other.get(column)):
            for key, entry in row.items():
                if left := other.get(key, 0) - factor * entry:
                    other[key] = left
                else:
                    other.pop(key, None)


def lp_value(bandit):
    """By the two-phase simplex method with Bland's rule. None if there is no solution."""
    moves, rewards = exact_model(bandit)
    size = len(moves)
    pairs = [(s, a) for s in range(size) for a in (0, 1) if rewards[s][a] is not None]
    rows = [{} for _ in range(size)]
    for column, (state, action) in enumerate(pairs):
        for target, chance in moves[state][action].items():
            if flow := chance - (target == state):
                rows[target][column] = flow
    rows[-1] = dict.fromkeys([*range(len(pairs)), "side"], mpq(1))
    rows.append({c: mpq(1) for c, (_, action) in enumerate(pairs) if action})
    rows[-1] |= {"side": mpq(float(bandit.alpha))} | (
        {len(pairs): mpq(1)} if bandit.budget != "exact" else {}
    )
    artificial = 3 * size
    basis = [artificial + number for number in range(len(rows))]
    infeasibility = {}
    for row in rows:
        for key, entry in row.items():
            infeasibility[key] = infeasibility.get(key, 0) + entry
    rows += [{c: rewards[s][a] for c, (s, a) in enumerate(pairs)}, infeasibility]

    def optimise(objective):
        while gains := [c for c, gain in rows[objective].items() if c != "side" and gain > 0]:
            column = min(gains)
            number = min(
                (n for n in range(len(basis)) if rows[n].get(column, 0) > 0),
                key=lambda n: (rows[n].get("side", 0) / rows[n][column], basis[n]),
            )
            _pivot(rows, number, column)
            basis[number] = column

    optimise(-1)
    if rows.pop().get("side"):
        return None
    for number, row in enumerate(rows[:-1]):
        if basis[number] >= artificial and (row := rows[number]):
            basis[number] = min(row)
            _pivot(rows, number, basis[number])
    optimise(-1)
    return -rows[-1].get("side", mpq(0))


def advantages(bandit, price, pull, leak):
    """Q(s, 1) - Q(s, 0) under the optimal policy for the discount 1 - leak, from the guess `pull`."""
    moves, rewards = exact_model(bandit)
    size, discount, pull = len(moves), 1 - leak, list(map(int, pull))
    while True:
        rows = [
            {t: (t == s) - discount * p for t, p in moves[s][a].items()}
            | {"side": rewards[s][a] - a * price}
            for s, a in enumerate(pull)
        ]
        for state in range(size - 1, 0, -1):
            head = rows[: state + 1]
            _pivot(head, state, state)
            rows[state] = head[state]
        value = []
        for state, row in enumerate(rows):
            known = sum(entry * value[t] for t, entry in row.items() if t not in ("side", state))
            value.append((row.get("side", 0) - known) / row[state])
        found = [
            rewards[s][1]
            - price
            - rewards[s][0]
            + discount
            * sum((2 * a - 1) * p * value[t] for a in (0, 1) for t, p in moves[s][a].items())
            for s in range(size)
        ]
        better = [
            action if gain == 0 else int(gain > 0) for action, gain in zip(pull, found, strict=True)
        ]
        if better == pull:
            return found
        pull = better
