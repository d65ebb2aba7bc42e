"""Polishing, for a whole batch at once, the usual case: a unique, non-degenerate optimum.

Such a vertex is a policy that randomises in one "neutral" state, or in none if an at-most budget is
slack. The solver's answer names the policy; the numbers are recomputed from it in float64.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.relaxation import chains
from jaxrb.relaxation.priced import TIE

_IMPROVEMENTS = 8


class Polished(NamedTuple):
    occupancy: Float[np.ndarray, "*B S 2"]
    price: Float[np.ndarray, "*B"]
    advantage: Float[np.ndarray, "*B S"]
    unique: Bool[np.ndarray, "*B"]


def solve_each(
    matrices: Float[np.ndarray, "B K K"], sides: Float[np.ndarray, "B K M"]
) -> Float[np.ndarray, "B K M"]:
    """`np.linalg.solve`, with NaN for a singular system in place of an error for the batch."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(sides.shape, np.nan)
        halves = zip(np.array_split(matrices, 2), np.array_split(sides, 2), strict=True)
        return np.concatenate([solve_each(*half) for half in halves])


def advantage_line(
    transitions: Float[np.ndarray, "B S 2 S"],
    rewards: Float[np.ndarray, "B S 2"],
    pull: Bool[np.ndarray, "B S"],
) -> tuple[Float[np.ndarray, "B S"], Float[np.ndarray, "B S"]]:
    """(a, b) such that Q(s, 1) - Q(s, 0) = a - price * b under a unichain policy."""
    system = chains.generator(chains.under_policy(transitions, pull))
    system[..., 0] = 1  # the bias is pinned to 0 in state 0, and the gain takes its place
    reward = np.where(pull, rewards[..., 1], rewards[..., 0])
    bias = solve_each(system, np.stack([reward, pull], -1))
    bias[:, 0] = 0
    future = (transitions[:, :, 1] - transitions[:, :, 0]) @ bias
    return rewards[..., 1] - rewards[..., 0] + future[..., 0], 1 + future[..., 1]


def _improve(
    transitions: Float[np.ndarray, "B S 2 S"],
    rewards: Float[np.ndarray, "B S 2"],
    pull: Bool[np.ndarray, "B S"],
    neutral: Bool[np.ndarray, "B S"],
) -> tuple[Bool[np.ndarray, "B S"], Float[np.ndarray, " B"], Float[np.ndarray, "B S"]]:
    """Settle the states whose mass was too small for the solver to care about their action."""
    for _ in range(_IMPROVEMENTS):
        intercept, slope = advantage_line(transitions, rewards, pull)
        price = np.where(neutral, intercept / slope, 0).sum(-1)
        index = np.where(neutral, 0, intercept - price[:, None] * slope)
        pull, previous = index > 0, pull
        if (pull == previous).all():
            break
    return previous, price, index


def _occupancy(
    transitions: Float[np.ndarray, "B S 2 S"],
    pull: Bool[np.ndarray, "B S"],
    root: Int[np.ndarray, " B"],
) -> Float[np.ndarray, "B S 2"]:
    law = chains.stationary(chains.under_policy(transitions, pull), root)
    return law[..., None] * np.stack([~pull, pull], -1)


@np.errstate(all="ignore")  # instances of another kind fill with NaN, and come out as not unique
def polish_regular(
    transitions: Float[np.ndarray, "B S 2 S"],
    rewards: Float[np.ndarray, "B S 2"],
    alpha: Float[np.ndarray, " B"],
    exact: bool,
    guess: Float[np.ndarray, "B S 2"],
) -> Polished:
    """Numbers that are certified optimal where `unique` is set, and meaningless elsewhere."""
    count, size = guess.shape[:2]
    binding = exact | (guess[..., 1].sum(-1) > alpha - 1e-9)
    root = np.where(binding, guess.min(-1).argmax(-1), guess.sum(-1).argmax(-1))
    neutral = binding[:, None] & (np.arange(size) == root[:, None])
    pull, price, index = _improve(
        transitions, rewards, (guess[..., 1] > guess[..., 0]) & ~neutral, neutral
    )

    resting, pulling = (_occupancy(transitions, p, root) for p in (pull, pull | neutral))
    low, high = resting[..., 1].sum(-1), pulling[..., 1].sum(-1)
    share = np.where(binding, (alpha - low) / (high - low), 0)[:, None, None]
    occupancy = (1 - share) * resting + share * pulling

    leaders = chains.class_leaders(chains.under_policy(transitions, np.where(neutral, 0.5, pull)))
    unichain = (chains.count_classes(leaders) == 1) & (leaders[np.arange(count), root] >= 0)
    inside = np.minimum(low, high) + TIE < alpha
    inside &= alpha < np.maximum(low, high) - TIE
    feasible = np.where(binding, inside & (exact | (price > TIE)), low < alpha - TIE)
    strict = (neutral | (np.where(pull, index, -index) > TIE)).all(-1)
    return Polished(occupancy, price, index, unichain & feasible & strict)
