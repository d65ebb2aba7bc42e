"""A fleet's lp-index and whittle under a single budget, where the actions can be ranked beforehand."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.base import must_spend_a_budget
from jaxrb.model.fleet import Fleet, type_labels
from jaxrb.model.form import form_of
from jaxrb.model.validation import is_traced
from jaxrb.policies.allocation.knapsack import FORBIDDEN, Items
from jaxrb.policies.allocation.one_budget import (
    NEVER,
    RANK_BITS,
    Ladders,
    ladders_of,
    lowest_ranks,
    shares_in_order,
)
from jaxrb.policies.on_items import Maximising, costs_by_kind
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Policy,
    State,
    all_defined,
    at_step,
)
from jaxrb.sampling.lanes import array_module, lookup, stored
from jaxrb.sampling.selection import count_marked
from jaxrb.solvers.arms.indices import INDEXABLE, whittle_of_types

_SAME_PRICE = (
    1e-9  # Two actions tie if their gains for a unit of cost differ by less than this share.
)


class Ranked(NamedTuple):
    """Each step's ladders under a single budget, and the gains over resting that they come from."""

    ladders: Ladders
    gains: Float[Any, "*B H A C"]


def ranked(
    gains: Float[Any, "*B H A C"],
    costs: Float[Any, "*B 1 A C"],
    policy: Float[Any, "*B H A C"],
    fleet: Any,
    tolerance: float | None = _SAME_PRICE,
) -> Ranked:
    xp, has_floor = array_module(gains, costs), must_spend_a_budget(fleet)
    is_rest = xp.broadcast_to(np.arange(gains.shape[-2])[:, None] == 0, gains.shape)
    is_kept = (gains > -np.inf) & (
        (gains > 0) | is_rest | has_floor | (gains[..., :1, :] == -np.inf)
    )
    return Ranked(
        ladders_of(gains, costs, policy, tolerance, has_floor),
        xp.where(is_kept, xp.minimum(gains, 1e20), FORBIDDEN),
    )


def has_equal_costs(fleet: Fleet) -> bool:
    """Say whether a fleet is known to have one action besides resting, which costs the same everywhere."""
    if fleet.costs.shape[-2:] != (2, 1) or is_traced(fleet.costs):
        return False
    return not np.ptp(np.asarray(fleet.costs)[..., 1, 0], axis=(-2, -1)).any()


@dataclasses.dataclass(frozen=True)
class ByRank(Maximising):
    """Maximise the sum of the LP's Q-values within a single budget, by gain for a unit of cost."""

    equal_costs: bool = False
    by_bits: bool = False  # Whether the ranks are the prices' leading bits, as a learner's are.
    name = "lp-index"

    def _ranks(self, rungs: int) -> int:
        """Return a number above every rank."""
        return 2**RANK_BITS - 1 if self.by_bits else rungs

    @property
    def may_fall_short(self) -> bool:  # type: ignore[override]
        return not self.equal_costs

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        sized: Any = super().for_size(arms, states, real)
        return dataclasses.replace(sized, few=0) if self.equal_costs else sized

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        costs, solution = costs_by_kind(bandit), lp.solution
        return (
            costs,
            ranked(
                solution.choice_values.swapaxes(2, 3), costs, solution.policy.swapaxes(2, 3), bandit
            ),
        ), lp.status

    def step(
        self, params: PyTree, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        if not (self.listed and self.equal_costs):
            return super().step(params, state, budget, key)
        (costs, own, *_), places = params, state.population
        ranks = at_step(own.ladders.rank, budget.step)[1]
        rank = stored(
            jnp.where(jnp.arange(len(places)) < budget.arms, lookup(ranks, places), NEVER)
        )
        cost, arms = jnp.maximum(costs.max(), 1e-30), budget.arms.astype(costs.dtype)
        quota = jnp.minimum(budget.pulls[0] / cost, arms).astype(places.dtype)
        if budget.least is not None:
            is_wanted = (rank < NEVER) & (
                lookup(at_step(own.ladders.wanted_cost, budget.step)[1], places) > 0
            )
            fewest = jnp.ceil(budget.least[0] / cost).astype(quota.dtype)
            quota = jnp.minimum(jnp.maximum(count_marked(is_wanted), fewest), quota)
        return Decision(
            lowest_ranks(key, rank, quota, self._ranks(len(ranks))).astype(places.dtype)
        ), {}

    def choose(
        self, own: Ranked, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        ladders, gains = jax.tree.map(lambda array: of_items(at_step(array, step)), own)
        shares = shares_in_order(items, ladders, self._ranks(math.prod(own.gains.shape[1:])))
        return self.rounded(key, items, shares, gains)


@dataclasses.dataclass(frozen=True)
class ByWhittle(ByRank):
    """Pull in order of Whittle index for a unit of cost, while that index is positive or a floor demands.

    Its `params` end with those indices, for the reasons that `explain` gives.
    """

    name = "whittle"
    may_fall_short = False  # It is an order, and aims at no optimum.

    def for_size(self, arms: int, states: int, real: bool = False) -> Policy:
        sized: Any = super().for_size(arms, states, real)
        return dataclasses.replace(sized, few=0)

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        found, status = whittle_of_types(bandit), all_defined(bandit)
        for i, t in np.argwhere(found.status != INDEXABLE)[::-1]:
            status[i] = f"no Whittle index: type {type_labels(bandit)[t]!r} is {found.status[i, t]}"
        index, costs = (
            np.clip(np.nan_to_num(found.index), -1e20, 1e20).reshape(len(status), 1, 1, -1),
            costs_by_kind(bandit),
        )
        gains = np.where(
            form_of(bandit).rewards.swapaxes(1, 2)[:, None] > -np.inf, index * costs, -np.inf
        )
        return (
            costs,
            ranked(gains, costs, np.full(gains.shape, 0.5), bandit),
            index[:, 0, 0],
        ), status
