"""Whittle indices, and the priority order that an index gives."""

import dataclasses

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.model.bandit import Bandit
from jaxrb.relaxation import chains
from jaxrb.relaxation.lp import unit_rewards
from jaxrb.relaxation.priced import TIE
from jaxrb.relaxation.regular import advantage_line

INDEXABLE, NON_INDEXABLE, MULTICHAIN = "indexable", "non-indexable", "multichain"
_SAME_PRICE = 1e-9


@dataclasses.dataclass(frozen=True)
class Whittle:
    index: Float[np.ndarray, "B S"]  # NaN unless indexable
    status: Shaped[np.ndarray, " B"]
    turn: Int[np.ndarray, "B S"]  # the order in which the states turn passive


@np.errstate(divide="ignore", invalid="ignore")
def whittle(bandit: Bandit, discount: Float[np.ndarray, "B 1 1 1"] | None = None) -> Whittle:
    """Raise the price from minus infinity, turning states passive one by one.

    After Gast, Gaujal and Khun, "Testing indexability and computing Whittle and Gittins index in
    subcubic time". The bandit has one batch axis.
    """
    transitions = bandit.transitions
    rewards, spread = unit_rewards(bandit.rewards)
    count, size, _ = rewards.shape
    if discount is not None:
        # Restarting with probability 1 - discount gives the discounted problem's advantages.
        transitions = discount * transitions + (1 - discount) / size
    index, turn = np.full((count, size), np.inf), np.full((count, size), size)
    status, price = np.full(count, INDEXABLE, object), np.full(count, -np.inf)
    live = np.arange(count)
    for step in range(size + 1):
        leaders = chains.class_leaders(chains.under_policy(transitions[live], turn[live] == size))
        status[live[chains.count_classes(leaders) > 1]] = MULTICHAIN
        live = live[status[live] == INDEXABLE]
        if step == size or not len(live):
            break
        pull, previous = turn[live] == size, price[live]
        intercept, slope = advantage_line(transitions[live], rewards[live], pull)
        crossing = np.where(pull & (slope > TIE), intercept / slope, np.inf)
        # A state that is indifferent at every price from here on turns passive at once.
        indifferent = pull & (np.abs(slope) <= TIE) & (np.abs(intercept) <= TIE)
        crossing = np.maximum(np.where(indifferent, -np.inf, crossing), previous[:, None])
        state, price[live] = crossing.argmin(-1), crossing.min(-1)

        now = price[live, None]
        regret = np.where(
            np.isfinite(now),
            intercept - now * slope > _SAME_PRICE * (1 + np.abs(intercept)),
            slope < -TIE,
        )
        status[live[(regret & ~pull).any(-1)]] = NON_INDEXABLE
        status[live[np.isnan(slope).any(-1)]] = MULTICHAIN  # to the precision of float64
        going = (status[live] == INDEXABLE) & (price[live] < np.inf)
        live, state = live[going], state[going]
        index[live, state], turn[live, state] = price[live], step
        if not len(live):
            break
    index[status != INDEXABLE] = np.nan
    return Whittle(index * spread[:, None], status, turn)


def settled(
    index: Float[np.ndarray, "*B S"], rewards: Float[np.ndarray, "*B S 2"]
) -> Float[np.ndarray, "*B S"]:
    """An index in units of the rewards' range, with rounding noise removed so that ties are ties."""
    spread = np.ptp(rewards, axis=(-2, -1))[..., None]
    return np.round(index / np.where(spread > 0, spread, 1), 9)


def ranks(index: Float[np.ndarray, "*B S"]) -> Int[np.ndarray, "*B S"]:
    """Each state's place in order of falling index, ties going to the lower state."""
    return np.argsort(np.argsort(-index, axis=-1, kind="stable"), axis=-1)
