"""Simulate the logs of programmes, arm by arm, from known models."""

import warnings

import numpy as np
import pandas as pd

import jaxrb

LABELS = np.array(["well", "ill", "died"])
# A call halves the risk of death.
MORTAL = np.array(
    [[[0.85, 0.13, 0.02], [0.86, 0.13, 0.01]], [[0.15, 0.75, 0.1], [0.16, 0.79, 0.05]]]
)
SETTINGS = {"alpha": 0.2, "discount": 0.9, "rewards": {"well": 1, "ill": 0.5, "died": 0}}


def visited(arms, weeks=24, waits=(1, 2, 3, 5), deaths="dated", continues=False, seed=0, calls=0.4):
    """Return a log of uneven visits. A death has its own row, is found at a visit, or is "unlogged"."""
    rng, rows = np.random.default_rng(seed), []
    state, visit = rng.integers(2, size=arms), np.zeros(arms, int)
    action, is_open = np.zeros(arms, int), np.ones(arms, bool)
    for week in range(weeks):
        is_visited = is_open & (visit == week)
        chosen = (rng.random(arms) < calls) * (state < 2)
        action = np.where(is_visited, chosen, action * continues)
        is_logged = is_visited | (is_open & (state == 2) & (deaths == "dated"))
        for arm in np.flatnonzero(is_logged & ((state < 2) | (deaths != "unlogged"))):
            rows.append(
                (arm, week, LABELS[state[arm]], ("wait", "call")[action[arm] * (state[arm] < 2)])
            )
        is_open &= ~(is_logged & (state == 2))
        visit = np.where(is_visited, week + rng.choice(waits, arms), visit)
        chances = MORTAL[np.minimum(state, 1), action].cumsum(1)[:, :-1]
        state = np.where(state < 2, (rng.random((arms, 1)) > chances).sum(1), 2)
    return pd.DataFrame(rows, columns=["id", "week", "state", "action"])


def with_turnover(seats=400, weeks=40, leaving=(0.02, 0.25), seed=0, visits=1.0):
    """Return the log of a programme in which a newcomer, usually well, takes each leaver's seat."""
    rng, frames = np.random.default_rng(seed), []
    ids, state = np.arange(seats), np.zeros(seats, int)
    for week in range(-20, weeks):
        is_seen = rng.random(seats) < visits
        action = is_seen * (rng.random(seats) < 0.2)
        rows = {
            "id": ids,
            "week": week,
            "state": LABELS[state],
            "action": np.where(action, "call", "wait"),
        }
        frames.append(pd.DataFrame(rows)[is_seen])
        leaves = rng.random(seats) < np.array(leaving)[state]
        well = np.array([[0.8, 0.9], [0.12, 0.55]])[state, 1 * action]
        state = 1 * (rng.random(seats) > np.where(leaves, 0.9, well))
        ids = np.where(leaves, ids.max() + leaves.cumsum(), ids)
    return pd.concat(frames).query("week >= 0")


def fitted(log, **keywords):
    """Return a fit, and all that it warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jaxrb.fit(log, **keywords)
    return found, " ".join(str(warning.message) for warning in caught)


def in_order(model, labels=LABELS):
    order = [model.states.index(label) for label in labels]
    return model.transitions[order][..., order]
