"""The instances on which the literature tests its learners."""

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import seed_number, whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import MAX_STATES


def circulant(alpha: float = 0.2) -> Bandit:
    """Four states on a ring, which rest and a pull turn opposite ways (Fu, Nazarathy, Moka and Taylor)."""
    resting = (np.eye(4) + np.roll(np.eye(4), -1, 1)) / 2
    rewards = [-1, 0, 0, 1]
    return Bandit.from_matrices(resting, resting.T, rewards, rewards, alpha)


def restart(states: int = 5, alpha: float = 0.2) -> Bandit:
    """A resting arm earns less as it ages, and a pull restarts it (Avrachenkov and Borkar)."""
    size = whole_number("states", states, 2, MAX_STATES)
    age = np.arange(size)
    to = np.eye(size)
    resting = 0.9 * to[np.minimum(age + 1, size - 1)] + 0.1 * to[0]
    return Bandit.from_matrices(resting, to[0 * age], 0.9 ** (age + 1), 0 * age, alpha)


def mentoring(states: int = 10, alpha: float = 0.2) -> Bandit:
    """Students climb or slip a level, and a mentor helps them climb (Fu, Nazarathy, Moka and Taylor)."""
    size = whole_number("states", states, 2, MAX_STATES)
    level = np.arange(size)
    to = np.eye(size)
    up = to[np.minimum(level + 1, size - 1)]
    down = to[np.maximum(level - 1, 0)]
    rewards = np.sqrt((level + 1) / size)
    return Bandit.from_matrices(
        0.3 * up + 0.7 * down,
        0.7 * up + 0.3 * down,
        rewards,
        rewards,
        alpha,
        states=[f"level {k + 1}" for k in level],
        actions=["leave", "mentor"],
    )


def deadline(
    lead: int = 12, work: int = 9, cost: float = 0.5, penalty: float = 0.2, alpha: float = 0.25
) -> Bandit:
    """Cars arrive at chargers with work to be done by a deadline (Yu, Xu and Tong).

    A state is the steps that remain, up to `lead`, and the units of work that remain, up to `work`. A unit
    of work earns 1 less its `cost`, and b units that are left at the deadline cost `penalty` b^2. A charger
    that falls free stays empty for a step with chance 0.3, and otherwise gets any new job alike.
    """
    lead = whole_number("lead", lead, 1, 100)
    work = whole_number("work", work, 1, MAX_STATES // lead - 2)
    jobs = [(0, 0), *((steps, left) for steps in range(1, lead + 1) for left in range(work + 1))]
    arrivals = np.array([0.3, *(0.7 * (left > 0) / (lead * work) for _, left in jobs[1:])])
    transitions = np.zeros((len(jobs), 2, len(jobs)))
    rewards = np.zeros((len(jobs), 2))
    for state, (steps, left) in enumerate(jobs):
        for action in (0, 1):
            done = min(action, left)
            rewards[state, action] = (1 - cost) * done - penalty * (left - done) ** 2 * (steps == 1)
            if steps > 1:
                transitions[state, action, jobs.index((steps - 1, left - done))] = 1
            else:
                transitions[state, action] = arrivals
    labels = ["empty", *(f"{left} due in {steps}" for steps, left in jobs[1:])]
    return Bandit(transitions, rewards, alpha, "at-most", states=labels, actions=["wait", "charge"])


def _redrawn_upward(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw chances of being well by Wang et al.'s rule, by arm, state and action.

    All are uniform. One that is below the chance without a call, and then one that is below the chance of
    an ill patient, is drawn again above it.
    """
    well = rng.random((count, 2, 2))
    for lower, higher in ((well[..., 0], well[..., 1]), (well[:, 0], well[:, 1])):
        np.copyto(higher, rng.uniform(lower, 1), where=higher < lower)
    return well


def cohort(arms: int = 100, alpha: float = 0.2, seed: int = 0, published: bool = False) -> Fleet:
    """Random two-state patients who all differ; a call helps, and so does being well (after Wang et al.).

    By default a patient's four chances of being well are uniform on (0.05, 0.95), and then sorted. That
    is not the law in the code of Wang et al. (2023), which `published` gives: its mean chances are 0.50
    and 0.75 for an ill patient without and with a call, and 0.75 and 0.90 for a well one.
    """
    count = whole_number("arms", arms, 1, 10**7)
    rng = np.random.default_rng(seed_number(seed))
    if published:
        well = _redrawn_upward(rng, count)
    else:
        well = np.sort(np.sort(rng.uniform(0.05, 0.95, (count, 2, 2)), 1), 2)
    rewards = np.broadcast_to([[0.0], [1.0]], well.shape)
    return Fleet.from_arms(
        np.stack([1 - well, well], -1),
        rewards,
        alpha * count,
        states=["ill", "well"],
        actions=["wait", "call"],
    )
