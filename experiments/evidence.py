"""How often the interval of a fit's gain covers the truth, on simulated logs with and without an effect.

The truth is what the fitted rule gains in the mean field of the true model, computed here without jaxrb.
"""

import warnings
from typing import NamedTuple

import numpy as np

import jaxrb
from experiments.common import Study, launch

ALPHA, CALLS = 0.2, 0.3


class Programme(NamedTuple):
    """A call makes the best state more likely by the share `effect`. A row is logged with the
    chance `logged`.
    """

    states: int
    arms: int
    weeks: int
    effect: float
    logged: float = 1.0


CASES = {
    "No effect, 3 states": Programme(3, 100, 12, 0),
    "No effect, 12 states, a short log": Programme(12, 40, 12, 0),
    "No effect, 5 arms": Programme(3, 5, 200, 0),
    "No effect, uneven visits": Programme(3, 100, 24, 0, 0.5),
    "An effect, 3 states": Programme(3, 100, 12, 0.4),
    "A weak effect, 3 states": Programme(3, 100, 12, 0.1),
    "An effect, 12 states": Programme(12, 300, 12, 0.4),
    "An effect, uneven visits": Programme(3, 100, 24, 0.4, 0.5),
}


def mean_field_reward(moves: np.ndarray, rewards: np.ndarray, order: list[int]) -> float:
    shares = np.full(len(rewards), 1 / len(rewards))
    for _ in range(500):
        pulled = np.zeros_like(shares)
        pulled[order] = np.clip(ALPHA - (shares[order].cumsum() - shares[order]), 0, shares[order])
        shares = (shares - pulled) @ moves[:, 0] + pulled @ moves[:, 1]
    return float(shares @ rewards)


def one_log(case: Programme, rng: np.random.Generator) -> tuple[bool, bool]:
    """Say whether the interval covers the truth, and whether it shows that pulls help."""
    resting = (np.eye(case.states) + rng.dirichlet(np.ones(case.states), case.states)) / 2
    moves = np.stack(
        [resting, (1 - case.effect) * resting + case.effect * np.eye(case.states)[-1]], 1
    )
    rewards, shape = np.linspace(0, 1, case.states), (case.arms, case.weeks)
    is_logged = rng.random(shape) < case.logged
    state, action = (
        rng.integers(case.states, size=shape),
        (is_logged & (rng.random(shape) < CALLS)) * 1,
    )
    for week in range(case.weeks - 1):
        chances = moves[state[:, week], action[:, week]].cumsum(1)[:, :-1]
        state[:, week + 1] = (rng.random((case.arms, 1)) > chances).sum(1)
    arm, week = np.nonzero(is_logged)
    log = {
        "id": arm,
        "week": week,
        "state": state[is_logged],
        "action": action[is_logged],
        "reward": rewards[state[is_logged]],
    }
    with warnings.catch_warnings(action="ignore", category=jaxrb.JaxrbWarning):
        found = jaxrb.fit(log, alpha=ALPHA, budget="at-most", period=1, bridge_gaps=True)
    lp, numbers = (
        jaxrb.solve_lp(found.model),
        np.array(found.model.states or range(case.states), int),
    )
    order = [numbers[s] for s in np.argsort(-lp.index) if lp.index[s] + lp.price > 0]
    truth = mean_field_reward(moves, rewards, order) - mean_field_reward(moves, rewards, [])
    assert found.gain is not None
    return found.gain.low - 1e-12 <= truth <= found.gain.high + 1e-12, found.gain.low > 0


def outcomes(case: Programme, logs: int) -> np.ndarray:
    return np.array([one_log(case, np.random.default_rng(seed)) for seed in range(logs)])


def main(study: Study) -> None:
    lines = ["| Log | Covers the truth | Shows that pulls help |", "|---|--:|--:|"]
    for name, case in list(CASES.items())[: study.size(None, 1)]:
        covers, shows = outcomes(case, study.size(100, 2)).mean(0)
        lines.append(f"| {name} | {covers:.0%} | {shows:.0%} |")
        print(lines[-1], flush=True)
    study.write_table("evidence", lines)


if __name__ == "__main__":
    launch(main)
