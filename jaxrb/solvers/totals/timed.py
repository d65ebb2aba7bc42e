"""Solve an LP with an occupancy and budgets for each step: of a horizon, a discount or a cycle of phases.

A small LP is solved whole by cvxpy, and a large one by its prices. Each method is the other's fallback.
Backward induction at the prices then gives a bound that holds whatever the solver did, and the
certificate compares that bound with the occupancy's reward.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.errors import OK
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import LOOSE, Floors, certify_rows
from jaxrb.solvers.answers.solution import (
    Infeasible,
    Outcome,
    Solution,
    concluded,
    usual_difference,
)
from jaxrb.solvers.arms.induction import backward_induction
from jaxrb.solvers.arms.rows import Rows
from jaxrb.solvers.arms.sparse_arm import SparseArm
from jaxrb.solvers.blas import one_blas_thread
from jaxrb.solvers.totals import price_search, whole_lp
from jaxrb.solvers.totals.soft_dual import SoftDual
from jaxrb.solvers.totals.whole_lp import Occupancy, Prices

# An action that the smoothed solution uses is at most this many temperatures from the best.
_TIED_TEMPERATURES = 20


def _prices_of_empty_budgets(
    rows: Rows, mass: Occupancy, q_values: Occupancy, values: Float[np.ndarray, "H C"]
) -> Prices:
    """Return what a first unit of each empty budget would earn at its step, and 0 elsewhere.

    Every high enough price is optimal for a budget of 0. The least of them is the best use of one
    unit on an arm that is there, by an action that needs no other empty budget.
    """
    is_empty = rows.budgets.is_empty
    prices = np.zeros(is_empty.shape)
    for step, kind in np.argwhere(is_empty & rows.budgets.costs.any((0, 1))).tolist():
        costs = rows.stage(step).budgets.costs
        needs = (costs > 0) & is_empty[step]
        advantages = q_values[step] - values[step, :, None]
        is_present = mass[step].sum(-1, keepdims=True) > 1e-9 / len(costs)
        uses = needs[..., kind] & (needs.sum(-1) == 1) & is_present & (advantages > -np.inf)
        if uses.any():
            prices[step, kind] = (advantages[uses] / costs[uses, kind]).max()
    return rows.budgets.nearest_valid(prices)


def _judged(
    batch: Spec,
    occupancy: Occupancy,
    prices: Prices,
    tail_values: Float[np.ndarray, " C"] | None = None,
    blur: float = 0.0,
) -> Solution:
    """Complete a solver's answer by backward induction, and measure its certificate.

    `blur` is how far from the best an action may be, at the first step, and still count as tied.
    """
    spec = batch[0]
    rows = Rows(spec, len(prices))
    reward_scale = usual_difference(spec)
    induced = backward_induction(spec, rows, prices, tail_values)
    floors = Floors(reward=1e-3 * reward_scale, budget=1.0)
    certificate = certify_rows(spec, rows, occupancy, prices, induced, floors)

    q_values, values, bound = induced
    mass = occupancy * spec.place_weights[:, None]
    spending = rows.spending(mass)
    bound += rows.weights @ (prices * rows.budgets.amounts).sum(-1)
    size = rows.weights @ rows.earned(mass)[1]
    first_units = _prices_of_empty_budgets(rows, mass, q_values, values)
    reduced_costs = np.maximum(values[..., None] - q_values + rows.charges(first_units), 0)
    del mass, q_values, induced  # On a large fleet, each of these arrays takes 100 MB.

    # Both solvers are less exact at a late step, by the square root of its weight.
    lateness = spec.objective.discount_factor ** (-np.arange(len(rows))[:, None, None] / 2)
    noise = 1e-10 * reward_scale * lateness + 1e-13 * abs(values[..., None])
    is_used = occupancy > 1e-7
    is_tied = (reduced_costs <= noise) | is_used & (reduced_costs <= 1e4 * noise + blur * lateness)
    return concluded(
        batch,
        certificate,
        0.0 if abs(bound) < 1e-12 * max(size, floors.reward) else bound,
        np.where(is_tied | is_used, occupancy, 0),
        prices + first_units,
        spending,
        reduced_costs,
        values,
        is_tied,
    )


class _Reach(NamedTuple):
    """The part of an instance that its arms can reach in time, and that part's places in the whole."""

    spec: Spec
    places: Int[np.ndarray, " reached"] | slice

    def in_the_whole(self, occupancy: Occupancy, whole: Spec) -> Float[np.ndarray, "H places A"]:
        padded = np.zeros((len(occupancy), whole.num_places, whole.num_actions))
        padded[:, self.places] = occupancy
        return padded


def _reach(spec: Spec) -> _Reach:
    if not isinstance(spec.kernel, SparseKernel):
        return _Reach(spec, slice(None))
    distances = spec.kernel.distances(spec.start[0] > 0)
    places = np.flatnonzero(distances <= spec.objective.steps)
    return _Reach(spec.among(places), places)


def _values_for_ever(spec: Spec, price: float) -> Float[np.ndarray, " S"]:
    """Return a sparse arm's discounted values under a constant price, raised by their rounding errors.

    Otherwise the rounding of one huge value, far from any arm, would loosen the bound everywhere.
    """
    discount = spec.objective.discount_factor
    arm = SparseArm.of(spec, discount)
    rewards = spec.rewards - [0, price]
    pull, chain, values = arm.best(rewards)
    earned = arm.taken(rewards, pull) + arm.noise(rewards, values)
    return chain.values(earned) / discount + chain.law @ earned / (1 - discount)


def _by_prices(batch: Spec) -> Solution:
    """Solve by prices. The bound is valid even if the search stops short of the optimum."""
    spec = batch[0]
    reach = _reach(spec)
    with one_blas_thread():
        dual, response = price_search.search(reach.spec, price_search.most_rows(spec))
    occupancy = np.moveaxis(response.policy * response.distribution[:, None], 1, 2)
    prices = dual.origin / dual.units
    tail_values: Float[np.ndarray, " C"] | None
    if spec.kernel.is_sparse and dual.has_tail:
        tail_values = _values_for_ever(spec, float(prices[-1, 0]))
    else:
        tail_values = dual.tail_values(response)
    blur = _TIED_TEMPERATURES * response.temperature
    solution = _judged(batch, reach.in_the_whole(occupancy, spec), prices, tail_values, blur)
    if solution.certificate.largest_miss[0] > LOOSE:
        # The occupancy is not feasible, so only a mended one shows how loose the bound can be.
        reached = dual.reward_within_budgets(response)
        size = abs(solution.value[0]) + 1e-300
        solution.certificate.duality_gap[:] = abs(solution.value - reached) / size
    return solution


def _long_run_values(spec: Spec, prices: Prices) -> Float[np.ndarray, " C"]:
    """Return the relative values of arms that pay a cycle of prices for ever."""
    dual = SoftDual(spec, len(prices))
    temperature = 1e-13 * usual_difference(spec)
    return dual.solve_tail(prices * dual.units, temperature, dual.origin_values).values


def _whole(batch: Spec) -> Solution:
    """Solve the whole LP by one method after another, until one is certified."""
    failure = "the solvers found no solution"
    reach = _reach(batch[0])
    for occupancy, prices in whole_lp.WholeLP(reach.spec).attempts():
        tail_values = None if batch.objective.is_total else _long_run_values(batch[0], prices)
        solution = _judged(batch, reach.in_the_whole(occupancy, batch[0]), prices, tail_values)
        if not (failure := solution.certificate.failures()[0]):
            return solution
    return Solution.blank(batch, Outcome.UNCERTIFIED, failure)


def _too_large(spec: Spec) -> str:
    if spec.objective.truncated_weight and spec.schedule is None:
        return (
            f"it has {spec.rewards.size:,} pairs of a state and an action, and with a discount the limit is "
            f"{price_search.MOST_DISCOUNTED_CELLS:,}. Use the Whittle index, fewer types, or the "
            "long-run average"
        )
    remedy = "a shorter horizon, fewer types, a discount alone, or the long-run average"
    if spec.schedule is not None:
        remedy = "fewer and longer steps, or fewer types"
    return (
        f"it has {spec.num_cells:,} pairs of a state and an action, and "
        f"{spec.num_budgets} of the budgets, for each of {spec.objective.steps:,} steps. The limits are "
        f"{price_search.MAX_CELLS:,} pairs and {price_search.MAX_PRICES:,} budgets over all the steps. Use "
        f"{remedy}"
    )


def methods_for(spec: Spec) -> list[Callable[[Spec], Solution]]:
    """List the methods in the order in which to try them. There are none if the LP is too large."""
    methods: list[Callable[[Spec], Solution]] = []
    if price_search.most_rows(spec):
        methods.append(_by_prices)
    reached = _reach(spec).spec
    has_room_for_every_step = spec.objective.steps * spec.num_cells <= price_search.MAX_CELLS
    if whole_lp.fits(reached) and has_room_for_every_step:
        methods.insert(0 if whole_lp.is_quick(reached) else len(methods), _whole)
    return methods


# A method that diverges, as on budgets that cannot be met, overflows and then fails its certificate.
@np.errstate(over="ignore", invalid="ignore")
def solve(batch: Spec) -> Solution:
    """Solve a batch of one. If no method closes the gap, keep the best bound that any found."""
    spec = batch[0]
    found = []
    try:
        for method in methods_for(spec):
            found.append(solution := method(batch))
            if solution.certificate.largest_miss[0] <= LOOSE:
                return solution
    except Infeasible:
        reason = "on some step, forbidden actions leave no way to meet it"
        return Solution.blank(batch, Outcome.INFEASIBLE, reason)
    found.sort(key=lambda solution: solution.status[0] != OK)
    return found[0] if found else Solution.blank(batch, Outcome.TOO_LARGE, _too_large(spec))
