"""Estimate what a run of finite length gets wrong about the long run.

The mean remembers the start, and neighbouring batch means are correlated. Both effects are read off
the Markov chain of one arm that takes each action as often as the simulated arms did.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxrb.model.sparse import Matrix
from jaxrb.model.spec import Spec
from jaxrb.results.rare_events import Exposure
from jaxrb.solvers.arms.chains import Chains

# The chain is followed for this many times the run's length, which stands for the long run.
_FORESIGHT = 64
_MOST_STATES_FOLLOWED = 600
# These settle how many of a fleet's types are followed. Squaring a chain takes S^3 products.
_MOST_PRODUCTS = 2 * 10**8
_FEWEST_TYPES = 200


class Memory(NamedTuple):
    """How an arm remembers its past.

    Attributes:
        start_bias: The expected reward over the measured steps, less the long-run reward.
        correlation_time: The sum of the reward's autocorrelations, in steps.
    """

    start_bias: Float[np.ndarray, " B"]
    correlation_time: Float[np.ndarray, " B"]


def _running_sums(
    chains: Float[np.ndarray, "M S S"],
    rewards: Float[np.ndarray, "M S"],
    weights: Float[np.ndarray, "M 2 S"],
    doublings: int,
) -> Float[np.ndarray, "M 2 times"]:
    """Weigh each state's expected reward over the first 1, 2, 4, ... steps, less its long-run part."""
    sums = np.empty((*weights.shape[:2], doublings + 1))
    totals = rewards[..., None]
    live = np.arange(len(chains))
    for k in range(doublings + 1):
        later = chains @ totals  # The reward of the next 2^k steps.
        is_done = (np.ptp(chains, axis=1).max(-1) < 1e-9) | (k == doublings)
        sums[live, :, k] = (weights[live] @ totals)[..., 0]
        if len(done := live[is_done]):
            rate = (weights[done] @ later[is_done]) / 2**k
            sums[done, :, : k + 1] -= rate * 2.0 ** np.arange(k + 1)
            sums[done, :, k + 1 :] = sums[done, :, k : k + 1]
            live, chains, totals, later = (x[~is_done] for x in (live, chains, totals, later))
        if not len(live):
            break
        totals = totals + later
        chains = chains @ chains
        chains[chains < 1e-100] = 0  # Denormal numbers would slow every product.
    return sums


def _sums_of_all_types(
    chains: Chains,
    rewards: Float[np.ndarray, "M S"],
    weights: Float[np.ndarray, "M 2 S"],
    doublings: int,
    types: int,
) -> Float[np.ndarray, "B 2 times"]:
    """Add up the `_running_sums` of each instance's types. If they are many, a sample stands for all."""
    size = rewards.shape[1]
    count = min(max(_MOST_PRODUCTS // size**3, _FEWEST_TYPES), types)
    sampled = np.arange(count) * types // count
    arms = (np.arange(0, len(rewards), types)[:, None] + sampled).ravel()
    rows = chains.reshape(-1, size)[(arms[:, None] * size + np.arange(size)).ravel()]
    rows = rows if isinstance(rows, np.ndarray) else rows.toarray()
    lazy = (rows.reshape(-1, size, size) + np.eye(size)) / 2
    sums = _running_sums(lazy, rewards[arms], weights[arms], doublings)
    return sums.reshape(-1, count, 2, doublings + 1).sum(1) * (types / count)


def _where_the_arms_are(
    chains: Matrix,
    rewards: Float[np.ndarray, "M S"],
    weights: Float[np.ndarray, "M 2 S"],
    presence: Float[np.ndarray, "M S"],
) -> tuple[Float[np.ndarray, "M kept kept"], np.ndarray, np.ndarray]:
    """Keep the states of some sparse chains in which the arms began or spent most time.

    An arm that would leave them stays where it is.
    """
    size = rewards.shape[1]
    count = min(np.count_nonzero(presence, 1).max(initial=1), _MOST_STATES_FOLLOWED)
    kept = np.argsort(-presence, 1)[:, :count]
    dense = np.stack([chains[m * size + own][:, own].toarray() for m, own in enumerate(kept)])
    dense += (1 - dense.sum(-1, keepdims=True)) * np.eye(count)
    return (
        dense,
        np.take_along_axis(rewards, kept, 1),
        np.take_along_axis(weights, kept[:, None], 2),
    )


@np.errstate(all="ignore")
def memory_of(
    spec: Spec,
    planned: Float[np.ndarray, "B C A"],
    exposure: Exposure,
    start: Shaped[np.ndarray, "B ... S"],
    burn_in: Float[np.ndarray, " B"],
) -> Memory:
    """Estimate the memory of a long-run average, for runs from the distribution `start`.

    In a state that no arm visited, the actions have the chances that were `planned`.
    """
    count = len(spec)
    size = spec.num_states
    choices = spec.num_actions
    visits = exposure.visits.reshape(-1, size, choices)
    present = visits.sum(-1)
    policy = np.where(present[..., None] > 0, visits, np.nan_to_num(planned).reshape(visits.shape))
    policy = np.nan_to_num(policy / policy.sum(-1, keepdims=True))
    rewards = (policy * spec.finite_rewards.reshape(visits.shape)).sum(-1)

    # Each type counts by its share of the arms, and its reward is measured from its own mean.
    shares = np.nan_to_num(present.reshape(count, -1) / exposure.visits.sum((1, 2))[:, None])
    shares = shares.reshape(present.shape)
    of_type = shares.sum(-1, keepdims=True)
    rewards -= np.nan_to_num((shares * rewards).sum(-1, keepdims=True) / of_type)
    variance = (shares * rewards**2).reshape(count, -1).sum(1)
    start = start.reshape(present.shape)
    start = np.nan_to_num(of_type * start / start.sum(-1, keepdims=True))

    # A chain that stays put half of the time has no period, and takes two ticks for each step.
    ticks = 2 * spec.kernel.ticks
    ends = ticks * (burn_in + np.nan_to_num(exposure.steps))
    doublings = int(np.ceil(np.log2(_FORESIGHT * max(ends.max(), 1))))
    weights = np.stack([start, shares * rewards], 1)
    chains = spec.kernel.chains(policy.reshape(spec.rewards.shape))
    if spec.kernel.is_sparse:
        chains, rewards, weights = _where_the_arms_are(chains, rewards, weights, shares + start)
    sums = _sums_of_all_types(chains, rewards, weights, doublings, spec.num_types)
    excess, covariance = sums.swapaxes(0, 1)

    def at(time: Float[np.ndarray, " B"], sums: Float[np.ndarray, "B times"]) -> np.ndarray:
        power = np.log2(np.maximum(time, 1))
        low = np.floor(power).astype(int)
        before, after = (sums[np.arange(count), k] for k in (low, low + 1))
        return (before + (power - low) * (after - before)) * np.minimum(time, 1)

    bias = (at(ends, excess) - at(ticks * burn_in, excess)) / (ticks * exposure.steps)
    time = (at(ends, covariance) / variance - 2) / ticks
    return Memory(np.nan_to_num(bias), np.where(np.isfinite(time), np.maximum(time, 0), 0))
