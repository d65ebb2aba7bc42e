"""A model comes back from its own log, within its intervals, whatever gaps, deaths or leavers that has."""

import os

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb

LIVING = ["well", "ill"]


def log_of(moves, seed, waits, deaths):
    """Follow 500 arms for 25 weeks. An arm is called only at a visit, and state 2 is death."""
    rng, arms, frames = np.random.default_rng(seed), 500, []
    state, visit, is_open = rng.integers(2, size=arms), np.zeros(arms, int), np.ones(arms, bool)
    for week in range(25):
        is_visited, is_dead = is_open & (visit == week), state == 2
        action = is_visited & ~is_dead & (rng.random(arms) < 0.4)
        is_logged = is_visited & ~is_dead
        if deaths != "unlogged":
            is_logged |= is_dead & (is_open if deaths == "dated" else is_visited)
        rows = {"id": np.arange(arms), "week": week, "state": np.array([*LIVING, "died"])[state]}
        frames.append(pd.DataFrame(rows | {"action": np.where(action, "call", "wait")})[is_logged])
        is_open &= ~(is_logged & is_dead)
        visit = np.where(is_visited, week + rng.choice(waits, arms), visit)
        chances = moves[np.minimum(state, 1), 1 * action].cumsum(1)[:, :-1]
        state = np.where(is_dead, 2, (rng.random((arms, 1)) > chances).sum(1))
    return pd.concat(frames)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@settings(max_examples=2 * int(os.environ.get("LAW_EXAMPLES", "1")))
@given(
    st.integers(0, 2**16),
    st.sampled_from([(1,), (1, 2, 3)]),
    st.sampled_from(["dated", "found", "unlogged", "none"]),
)
def test_a_fit_finds_the_model_of_its_log(seed, waits, deaths):
    rng = np.random.default_rng(seed)
    dying = rng.uniform(0.01, 0.08, (2, 2, 1)) * (deaths != "none")
    well = rng.uniform([[0.6], [0.1]], [[0.9], [0.5]], (2, 2))[..., None]
    moves = np.concatenate([(1 - dying) * well, (1 - dying) * (1 - well), dying], -1)
    states = LIVING if deaths == "none" else [*LIVING, "died"]
    found = jaxrb.fit(
        log_of(moves, seed, waits, deaths),
        alpha=0.2,
        discount=0.9,
        rewards=dict(zip(states, [1, 0.5, 0], strict=False)),
        bridge_gaps=len(waits) > 1,
        leavers="died" if deaths == "unlogged" else None,
    )
    order = [found.model.states.index(state) for state in states]
    draws = found.draw(200).transitions[:, order[:2]][..., order]
    errors = abs(draws.mean(0) - moves[..., : len(states)]) / draws.std(0)
    assert errors.max() < 5
