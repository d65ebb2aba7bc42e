"""Block-ID: the ID policy on ordered blocks of arms, with ties within a block broken uniformly.

Each block holds a share beta of the arms that remain. That many can always conform once the earlier
ones have settled, and it gives of order log(N) / beta blocks. The policy has no theorem.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.base import Model, spec_of
from jaxrb.policies.allocation.rectification import fill_classes, spending
from jaxrb.policies.protocol import (
    MAX_ARMS,
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    Traits,
    by_action,
)
from jaxrb.policies.single_arm import describe_following
from jaxrb.sampling import binomial, split, take_uniformly
from jaxrb.solvers.lp import Relaxation

_SMALLEST_SHARE = 0.05
_CAPACITIES = (10**3, 10**6, MAX_ARMS)


def _last_block(capacity: int) -> float:
    """Return the share of the arms in the last block.

    The budget runs out within about sqrt(N) arms of the end, so finer blocks there would be wasted.
    """
    return 1 / (4 * capacity**0.5)


class Blocks(NamedTuple):
    """The chance that an arm's ideal action is a pull, and the share of the arms after each block."""

    pull: Float[Array, " S"]
    later: Float[Array, " G"]


@dataclasses.dataclass(frozen=True)
class BlockID(Policy):
    name = "block-id"
    serves = ()
    traits = Traits(groups=10, float64=False)
    capacity: int = MAX_ARMS

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        return BlockID(next(capacity for capacity in _CAPACITIES if arms <= capacity))

    def prepare_batch(
        self, bandit: Model, lp: Relaxation
    ) -> tuple[Blocks, Shaped[np.ndarray, " B"]]:
        share = np.maximum(spec_of(bandit).beta, _SMALLEST_SHARE)
        blocks = int(np.log(_last_block(self.capacity)) / np.log1p(-share.min())) + 2
        return Blocks._make(
            (lp.policy, (1 - share[:, None]) ** np.arange(1, blocks + 1))
        ), lp.status

    def init(self, params: Blocks, population: Int[Array, " S"], key: PRNGKeyArray) -> State:
        def deal(carry: tuple[Array, Array], later: Array) -> tuple[tuple[Array, Array], Array]:
            left, key = carry
            now, key = split(key)
            block = take_uniformly(now, left, left.sum() - later)
            return (left - block, key), block

        arms = population.sum()
        last = jnp.select([arms <= most for most in _CAPACITIES], [*map(_last_block, _CAPACITIES)])
        later = jnp.where(params.later < last, 0, params.later).at[-1].set(0)
        later = jnp.round(later * arms.astype(float)).astype(population.dtype)
        return State(jax.lax.scan(deal, (population, key), later)[1])

    def step(
        self, params: Blocks, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        sampling_key, tie_key = split(key)
        blocks = state.population
        eager = binomial(sampling_key, blocks, params.pull[None])
        reluctant = blocks - eager
        # Early blocks are the first to get a wanted pull and the last to get an unwanted one.
        classes = jnp.concatenate([eager, reluctant[::-1]])
        wanted, unwanted = jnp.split(
            fill_classes(tie_key, classes, spending(budget, eager.sum())), 2
        )
        follows = by_action(reluctant - unwanted[::-1], wanted)
        return Decision.pull(blocks, wanted + unwanted[::-1]), describe_following(
            follows, budget.arms
        )


BLOCK_ID = BlockID()
