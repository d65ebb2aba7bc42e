"""Test a fitted model against its own log, as a guard against misreadings that no other check foresees.

The model is run from the log's own start, under the log's own chances of each action in each state, for as
long as the log's arms were followed. It should then give back the log's mean reward.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxrb.fitting import gaps
from jaxrb.fitting.records import Tally
from jaxrb.fitting.rewards import Rewards
from jaxrb.model.notes import MeanRewards

# The means may differ by this share of the rewards' range, and by more if the log has few arms.
_MISFIT = 0.03
_NOISE_OF_ONE_ARM = 0.5


def _chain(counted: Tally, transitions: Float[np.ndarray, "G S A S"]) -> Float[np.ndarray, "S S"]:
    """Return the model's chances from one row of an arm to the next, leaving out the final states."""
    table = counted.table
    size = len(counted.states)
    is_live = ~counted.is_final
    of_groups = counted.moves.sum(-1, keepdims=True) + 1e-9
    pooled = (of_groups * transitions).sum(0) / of_groups.sum(0)
    seen = gaps.by_length(table, 0 * table.group, 1, size, len(counted.actions))[0]
    surviving = gaps.laws_by_length(pooled, counted.law, len(seen)) * is_live
    surviving /= np.maximum(surviving.sum(-1, keepdims=True), 1e-300)
    flows = np.einsum("ksa,ksat->st", seen[..., :-1] @ is_live, surviving)
    if counted.newcomers is not None:
        flows += np.outer(
            (seen[..., :-1] @ ~is_live).sum((0, 2)), counted.newcomers / counted.newcomers.sum()
        )
    departures = seen[..., :-1].sum((0, 2, 3))[:, None]
    return np.where(departures > 0, flows / np.maximum(departures, 1e-300), np.eye(size))


def _ages(counted: Tally) -> Int[np.ndarray, " R"]:
    """Count the steps of the chain that lead to each row: from its arm's first row, or from the log's."""
    visits = counted.visits
    is_uneven = visits.length.max() > 1
    if counted.newcomers is not None:  # The chain then goes on from one arm to the next.
        usual_step = visits.length[visits.length > 0].mean()
        return np.floor((visits.time - visits.time.min()) / usual_step + 1e-6).astype(int)
    clock = np.arange(len(visits.arm)) if is_uneven else visits.time
    first_rows = np.searchsorted(visits.arm, visits.arm)
    return np.rint(clock - clock[first_rows]).astype(int)


def mean_rewards(
    counted: Tally, transitions: Float[np.ndarray, "G S A S"], rewards: Rewards
) -> MeanRewards | None:
    """Return the log's mean reward and the model's, over the rows that are in no final state."""
    visits = counted.visits
    size = len(counted.states)
    is_live = ~counted.is_final[visits.state]
    states = visits.state[is_live]
    ages = _ages(counted)[is_live]
    if not len(states) or not visits.length.any():
        return None
    fitted = rewards.means[visits.group, visits.state, np.maximum(visits.action, 0)][is_live]
    assert rewards.is_given is not None
    is_logged = ~np.isnan(visits.reward[is_live]) & ~rewards.is_given[states]
    logged = np.where(is_logged, visits.reward[is_live], fitted)
    rows_by_state = np.bincount(states, minlength=size)
    by_state = np.bincount(states, fitted, size) / np.maximum(rows_by_state, 1)
    by_state = np.where(rows_by_state > 0, by_state, rewards.means[..., 0].mean(0))

    chain = _chain(counted, transitions)
    shares = 1.0 * np.bincount(states[ages == ages.min()], minlength=size)
    rows_by_age = np.bincount(ages - ages.min())
    total = 0.0
    for age, rows in enumerate(rows_by_age):
        shares /= shares.sum()
        following = shares @ chain
        if not following.any() or abs(following / following.sum() - shares).max() < 1e-10:
            total += rows_by_age[age:].sum() * shares @ by_state
            break
        total += rows * shares @ by_state
        shares = following
    modelled = total / len(states)
    spread = max(np.ptp(by_state[rows_by_state > 0]), logged.std(), 1e-9 * abs(modelled))
    allowed = spread * (_MISFIT + _NOISE_OF_ONE_ARM / np.sqrt(len(np.unique(visits.arm))))
    return MeanRewards(
        float(logged.mean()), float(modelled), bool(abs(logged.mean() - modelled) <= allowed)
    )
