"""Solve the knapsack's LP of a small fleet in a fixed number of operations, from a list of prices.

The LP's dual is piecewise linear in the K prices. It bends where two actions of a place tie, and that
depends neither on the population nor on the budgets. So its vertices are listed once, on the host. A step
finds the lowest of them, and splits the arms that tie there so as to meet the budgets.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.price_search import COLD, FORBIDDEN, Demand
from jaxrb.sampling.folds import fold_max, fold_sum, lowest_position
from jaxrb.sampling.lanes import lanewise, positions, stored, until_settled
from jaxrb.sampling.linear import solve_without_pivoting

# This limits the points that are tried, times the places. Under two budgets it allows 15 places with three
# actions, and 33 with two.
_MOST_NUMBERS = 20_000
_MOST_ROWS_IN_THE_LONG_RUN = 40
_HOST_ROUNDING = 1e-9
_DEVICE_ROUNDING = 1e-6
_LEAST_FACTOR = 1e-6


class Vertices(NamedTuple):
    """The vertices of the dual, in the units of `Demand`.

    Attributes:
        shifts: The change of the prices that leads to each vertex.
        surpluses: The advantage of each place's best action there.
    """

    shifts: Float[HostOrDevice, "*B H V K"]
    surpluses: Float[HostOrDevice, "*B H V C"]


def are_few(spec: Spec, rows: int) -> bool:
    """Say whether a fleet has few enough vertices to list, for a plan of so many rows."""
    planes = spec.num_places * math.comb(spec.num_actions, 2) + spec.num_budgets
    numbers = spec.num_places * math.comb(planes, spec.num_budgets)
    # Every run gets a copy of the list, which the many short runs of a total would not repay.
    most_in_all = _MOST_NUMBERS * (1 if spec.objective.is_total else _MOST_ROWS_IN_THE_LONG_RUN)
    return numbers <= _MOST_NUMBERS and rows * numbers <= most_in_all


@np.errstate(invalid="ignore")
def vertices_of(
    costs: Float[np.ndarray, "*B K A C"],
    advantages: Float[np.ndarray, "*B H A C"],
    prices: Float[np.ndarray, "*B H K"],
) -> Vertices:
    """List the points where K planes meet, given the advantages at the `prices`.

    On each plane two actions of a place tie, or a price is 0. Not every such point is a vertex, but the
    others do no harm, and keeping them gives all fleets of one size a list of one length.
    """
    *steps, kinds = prices.shape
    costs = np.broadcast_to(costs[..., None, :, :, :], (*steps, *costs.shape[-3:]))
    first, second = np.triu_indices(costs.shape[-2], 1)
    is_open = np.minimum(advantages[..., first, :], advantages[..., second, :]) > FORBIDDEN
    gaps = np.where(is_open, advantages[..., first, :] - advantages[..., second, :], 0)
    slopes = (costs[..., first, :] - costs[..., second, :]).reshape(*steps, kinds, -1)
    axes = np.broadcast_to(np.eye(kinds), (*steps, kinds, kinds))
    normals = np.concatenate([slopes.swapaxes(-2, -1), axes], -2)
    offsets = np.concatenate([gaps.reshape(*steps, -1), -prices], -1)

    planes = np.array(list(itertools.combinations(range(offsets.shape[-1]), kinds)))
    systems = normals[..., planes, :]
    do_meet = abs(np.linalg.det(systems)) > _HOST_ROUNDING * np.linalg.norm(systems, axis=-1).prod(
        -1
    )
    systems[~do_meet] = np.eye(kinds)
    shifts = np.linalg.solve(systems, offsets[..., planes, None])[..., 0]
    to_zero = -prices[..., None, :]
    is_zero = abs(shifts - to_zero) <= _HOST_ROUNDING * (1 + abs(shifts).sum(-1, keepdims=True))
    shifts = np.where(is_zero | ~do_meet[..., None], to_zero, shifts)
    by_action = (
        advantages[..., action, None, :] - shifts @ costs[..., action, :]
        for action in range(costs.shape[-2])
    )
    return Vertices(shifts, functools.reduce(np.maximum, by_action))


def _lowest(demand: Demand, shifts: Array, surpluses: Array) -> Float[Array, "K *lanes"]:
    """Return the shift of the prices at which the dual is lowest."""
    # A limit that is out of reach would only drown the other terms.
    limits = jnp.minimum(demand.limits, demand.costs.max((1, 2)))
    dual = stored((surpluses * demand.mass[None]).sum(1)) + fold_sum(shifts * limits[None], 1)
    outside = fold_max(jnp.maximum(demand.lowest[None] - shifts, shifts - demand.highest[None]), 1)
    best = lowest_position(jnp.where(outside > 0, jnp.inf, dual))
    return stored(jnp.take_along_axis(shifts, best[None, None], 0, mode="promise_in_bounds")[0])


def _normalised(weights: Float[Array, "A I *lanes"]) -> Float[Array, "A I *lanes"]:
    weights = stored(weights)
    return weights / fold_sum(weights)[None]


@lanewise
def shares_at_best_vertex(
    demand: Demand, shifts: Float[Array, "V K *lanes"], surpluses: Float[Array, "V I *lanes"]
) -> Float[Array, "A I *lanes"]:
    """Solve the knapsack's LP, and return each item's shares of the actions."""
    mass, costs, advantages, tie_weights, limits, lowest, highest = demand
    shift = _lowest(demand, shifts, surpluses)
    charges = shift[:, None, None] * costs
    net = advantages - fold_sum(charges)
    tolerance = COLD + _DEVICE_ROUNDING * fold_max(fold_sum(abs(charges)))
    is_tied = (net >= (fold_max(net) - tolerance)[None]) & (advantages > FORBIDDEN)
    has_price = (shift > lowest) & (shift < highest)
    kind = positions(limits.shape[:1], limits[0])
    is_diagonal = kind[:, None] == kind[None]

    def tilted(shares: Array, mends_any: bool = True) -> Array:
        """Change the tied actions' shares, in proportion to their costs, so as to meet the budgets."""
        mean = stored(fold_sum(shares[None] * costs, 1))
        centred = costs - mean[:, None]
        excess = (mean * mass[None]).sum(1) - limits
        is_broken = jnp.where(excess > 0, shift < highest, shift > lowest)
        binds = has_price | (is_broken & mends_any)
        excess = jnp.where(binds, excess, 0)
        weighted = centred * (shares * mass[None])[None]
        covariance = stored(fold_sum(weighted[:, None] * centred[None], 2)).sum(2)
        system = jnp.where(binds[:, None] & binds[None], covariance, 0)
        system += jnp.where(is_diagonal, _DEVICE_ROUNDING * covariance + 1e-15, 0)
        slopes = stored(solve_without_pivoting(system, excess[:, None]))
        weights = shares * jnp.maximum(1 - fold_sum(slopes[:, None] * centred), _LEAST_FACTOR)
        is_met = fold_max(abs(excess)) <= _DEVICE_ROUNDING
        return jnp.where(is_met[None, None], shares, _normalised(weights))

    # The first turn settles the split, unless more than K actions tie or a budget without a price binds.
    shares = stored(_normalised(jnp.where(is_tied, jnp.exp(tie_weights), 0)))
    return until_settled(tilted, tilted(shares, mends_any=False), 2 * len(limits) - 1)
