"""Simulate logs with known models, and write them as people do."""

import numpy as np
import pandas as pd

TRUTH = np.array([[[0.85, 0.15], [0.45, 0.55]], [[0.2, 0.8], [0.1, 0.9]]])
SETTINGS = {"alpha": 0.2, "budget": "at-most", "rewards": {"ill": 0, "well": 1}}


def simulated(arms=30, weeks=8, moves=TRUTH, seed=0, calls=0.3):
    """Return a data frame in order of id and week. `moves` may have an axis of arms."""
    rng, well = np.random.default_rng(seed), np.broadcast_to(moves[..., 1], (arms, 2, 2))
    state, action = rng.integers(2, size=(arms, weeks)), (rng.random((arms, weeks)) < calls) * 1
    for week in range(weeks - 1):
        state[:, week + 1] = (
            rng.random(arms) < well[np.arange(arms), state[:, week], action[:, week]]
        )
    return pd.DataFrame(
        {
            "id": np.repeat([f"p{arm}" for arm in range(arms)], weeks),
            "week": np.tile(np.arange(weeks), arms),
            "state": np.array(["ill", "well"])[state.ravel()],
            "action": np.array(["wait", "call"])[action.ravel()],
        }
    )


def dated(log, days=0):
    """Put dates in place of the weeks, which begin on a Monday."""
    dates = pd.Timestamp("2026-01-05") + pd.to_timedelta(7 * log.week + days, "D")
    return log.assign(week=dates.dt.strftime("%Y-%m-%d")).rename(columns={"week": "date"})


def counted(log):
    """Count the moves of a frame from `simulated` with pandas."""
    pairs = log.assign(after=log.groupby("id").state.shift(-1)).dropna()
    return np.array(
        [
            [
                [
                    ((pairs.state == s) & (pairs.action == a) & (pairs.after == t)).sum()
                    for t in ("ill", "well")
                ]
                for a in ("wait", "call")
            ]
            for s in ("ill", "well")
        ]
    )
