"""Keep the rule `max_wait` under any policy, even when many arms fall due together.

At every step, and for each j, the arms that are due within j steps must fit in j steps' budgets. Whatever
the later budgets cannot take is pulled now, the earliest deadlines first. The pulls of the arms with the
latest deadlines make room for that.

A group's floor leaves less of the first budget for all the other arms. So here the K budgets are followed by
one more for each of the F floors, which counts what those others spend.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxrb.engine.quota import Quota
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.population import apportion
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import Budget
from jaxrb.sampling.lanes import array_module

_NO_HORIZON = 2**30
_ROUNDING = 1e-3  # This is a share of one pull's cost.


class Pulls(NamedTuple):
    """What is known of each place's pulls. With phases, the arrays have an axis of those after the runs'.

    Attributes:
        costs: What each action takes of each budget.
        cheapest: The allowed pull that costs least.
        may_rest_for: How many more steps an arm may rest. It is `max_wait` if there is no deadline.
    """

    costs: Float[HostOrDevice, "... C A K"]
    cheapest: Int[HostOrDevice, "... C"]
    may_rest_for: Int[HostOrDevice, "... C"]


class Deadlines(NamedTuple):
    """What a run needs in order to keep `max_wait`.

    Attributes:
        pulls: The places' pulls.
        capacity: What each step can surely spend on the arms that are due. The rows repeat.
        ahead: The numbers from 0 to `max_wait` - 1.
        horizon: The number of steps, after which no deadline counts.
        floors: For each group's floor, a 1 for the budget that it is.
    """

    pulls: Pulls
    capacity: Float[HostOrDevice, "*B rows K"]
    ahead: Int[HostOrDevice, "*B W"]
    horizon: Int[HostOrDevice, "*B"]
    floors: Float[HostOrDevice, "*B F budgets"]


def _pulls_of(spec: Spec) -> Pulls:
    assert spec.counters is not None
    counters = spec.counters
    xp = array_module(spec.rewards, spec.budgets.costs)
    costs = spec.budgets.costs
    by_counter = (*spec.rewards.shape[:-2], spec.num_types, len(counters), -1)
    # A cooldown ends before the deadline, so only what the model itself forbids excuses an arm.
    is_possible = spec.allowed[..., 1:].reshape(*by_counter, spec.num_actions - 1)
    is_possible = xp.broadcast_to(is_possible.any(-3, keepdims=True), is_possible.shape)
    burdens = (costs / spec.budgets.units[..., None, None, :])[..., 1:, spec.budgets.has_ceiling]
    burdens = xp.where(is_possible.reshape(burdens.shape[:-1]), burdens.sum(-1), np.inf)
    steps = np.broadcast_to(counters.steps_to_deadline[:, None], is_possible.shape[:-1])
    steps = xp.where(is_possible.any(-1), steps, counters.rules.max_wait).reshape(
        burdens.shape[:-1]
    )
    return Pulls(costs, 1 + burdens.argmin(-1), xp.where(spec.allowed[..., 0], steps, 0))


def cheapest_costs(pulls: Pulls) -> Float[HostOrDevice, "... C K"]:
    xp = array_module(*pulls)
    return xp.take_along_axis(pulls.costs, pulls.cheapest[..., None, None], -2)[..., 0, :]


def _by_step(spec: Spec, limits: HostOrDevice) -> Float[HostOrDevice, "*B rows K"]:
    """Put a quota's limits in the order of the steps. Under a signal, only the lowest is sure."""
    limits = limits.astype(float).reshape(*spec.batch_shape, -1, spec.num_budgets)
    if spec.schedule is None:
        return limits
    if spec.schedule.is_signal:
        return limits.min(-2, keepdims=True)
    return limits[..., np.array(spec.schedule.order), :]


def _beside_floors(
    floors: HostOrDevice, amounts: HostOrDevice, of_groups: HostOrDevice
) -> HostOrDevice:
    """Extend some amounts of the budgets by what each group leaves of the first."""
    xp = array_module(floors, amounts, of_groups)
    return xp.concatenate([amounts, xp.maximum(amounts[..., :1] - of_groups @ floors.T, 0)], -1)


def deadlines_of(spec: Spec, quota: Quota) -> Deadlines | None:
    """Return the deadlines of one instance or of several runs, if the model has a `max_wait`."""
    if not (longest := spec.max_wait):
        return None
    pulls = _pulls_of(spec)
    batch = spec.batch_shape
    floors = np.eye(spec.num_budgets)[spec.budgets.is_group_floor]
    limits = _by_step(spec, quota.down.most)
    if len(floors):
        assert quota.down.least is not None
        pulls = pulls._replace(costs=_beside_floors(floors, pulls.costs, pulls.costs))
        highest_floors = -_by_step(spec, -quota.down.least)
        limits = _beside_floors(floors, limits, highest_floors)
    costs = cheapest_costs(pulls).reshape(*batch, -1, limits.shape[-1])
    xp = array_module(costs, quota.down.most)
    dearest = costs.max(-2, keepdims=True)
    # Pulls of unequal costs may leave nearly one of them unspent.
    are_equal = ((costs == dearest) | (costs == 0)).all(-2, keepdims=True)
    in_whole_pulls = xp.floor(limits / xp.maximum(dearest, 1e-30)) * dearest
    return Deadlines(
        pulls,
        xp.where(are_equal, in_whole_pulls, xp.maximum(limits - dearest, 0)),
        np.broadcast_to(np.arange(longest), (*batch, longest)),
        np.full(batch, spec.objective.horizon or _NO_HORIZON),
        np.broadcast_to(floors, (*batch, *floors.shape)),
    )


def shortage_in_words(spec: Spec, quota: Quota) -> str | None:
    """Say how much more budget `max_wait` needs, if N arms of no instance can all be pulled in time."""
    longest = spec.max_wait or 0
    if not longest or longest > (spec.objective.horizon or longest):
        return None
    pulls = _pulls_of(spec)
    costs = np.where((pulls.may_rest_for < longest)[..., None], cheapest_costs(pulls), np.inf)
    by_type = (*spec.batch_shape, -1, spec.num_types, spec.num_states, spec.num_budgets)
    least = np.nan_to_num(costs.reshape(by_type).min((-4, -2)), posinf=0)
    needed = (apportion(spec.weights, quota.arms)[..., None] * least).sum(-2)
    limits = _by_step(
        spec, np.floor(quota.down.most) if spec.budgets.counts_pulls else quota.down.most
    )
    rows = limits.shape[-2]
    starts = rows - longest + 1 if spec.budgets.is_scheduled else rows
    windows = (np.arange(starts)[:, None] + np.arange(longest)) % rows
    allowed = limits[..., windows, :].sum(-2).min(-2)
    if not (is_short := needed > allowed * (1 + 1e-5)).any(-1).all():
        return None
    worst = tuple(np.argwhere(is_short)[0])
    unit = "pulls" if least.max() == 1 else "units of the budget"
    return (
        f"max_wait={longest} needs {needed[worst]:,.0f} {unit} in any {longest:,} steps in a row, which is "
        f"{math.ceil(needed[worst] / longest):,} a step, and the budget allows only {allowed[worst]:,.0f} in "
        f"{longest:,} steps"
    )


def needed_now(
    deadlines: Deadlines, due: Float[HostOrDevice, "W K"], step: Integer
) -> Float[HostOrDevice, "W K"]:
    """From the cost of the arms that are due within each number of steps, take what later steps can do."""
    xp = array_module(due, step)
    steps = step + deadlines.ahead
    later = xp.asarray(deadlines.capacity)[steps % len(deadlines.capacity)]
    needed = due - (later.cumsum(0) - later[:1])
    return xp.where((steps < deadlines.horizon)[:, None], needed, 0)


def _first_to_reach(
    counts: Int[Array, " I"], costs: Float[Array, "I K"], targets: Float[Array, " K"]
) -> Int[Array, " I"]:
    """Take arms from the front of a line until their costs reach every target."""
    own = counts.astype(costs.dtype)[:, None] * costs
    missing = (targets[None] - (own.cumsum(0) - own)) / jnp.maximum(costs, 1e-30)
    wanted = jnp.where(costs > 0, jnp.ceil(missing - _ROUNDING), 0).max(1)
    return jnp.clip(wanted, 0, counts.astype(costs.dtype)).astype(counts.dtype)


def _first_that_fit(
    counts: Int[Array, "I A"], costs: Float[Array, "I A K"], room: Float[Array, " K"]
) -> Int[Array, "I A"]:
    """Take pulls from the front of a line for as long as their costs fit in the room."""
    own = counts.astype(costs.dtype)[..., None] * costs
    before = own.reshape(-1, len(room)).cumsum(0).reshape(own.shape) - own
    fitting = jnp.where(costs > 0, (room[None, None] - before) / jnp.maximum(costs, 1e-30), jnp.inf)
    return jnp.clip(jnp.floor(fitting.min(-1)), 0, counts.astype(costs.dtype)).astype(counts.dtype)


class _Line:
    """A decision whose I items, which are groups of like arms or single ones, stand in order of deadline."""

    def __init__(
        self,
        deadlines: Deadlines,
        pulls: Pulls,
        may_pull: Bool[Array, " I"],
        chosen: Int[Array, "I A"],
        budget: Budget,
    ) -> None:
        self._pulls = pulls
        self._may_pull = may_pull
        self._chosen = chosen
        self._arms = chosen.sum(1)
        self._costs = cheapest_costs(pulls)
        dtype = self._costs.dtype
        self._is_due = (pulls.may_rest_for[None] <= deadlines.ahead[:, None]).astype(dtype)
        self._has_floors = len(deadlines.floors) > 0
        self._limits = jnp.atleast_1d(budget.pulls).astype(dtype)
        self._least = jnp.zeros(self._costs.shape[1], dtype)
        if self._has_floors:
            floors = deadlines.floors.sum(0) * budget.least
            self._least = self._least.at[: len(self._limits)].set(floors)
            self._limits = _beside_floors(deadlines.floors, self._limits, budget.least)
        self._needed = needed_now(deadlines, self._due(self._arms), budget.step)

    def _due(self, counts: Int[Array, " I"]) -> Float[Array, "W K"]:
        """Return the cost of pulling those of some arms that are due within each number of steps."""
        costs = counts.astype(self._costs.dtype)[:, None] * self._costs
        return jnp.matmul(self._is_due, costs, precision="highest")

    def _spent(self, actions: Int[Array, "I A"]) -> Float[Array, " K"]:
        return (actions.astype(self._costs.dtype)[..., None] * self._pulls.costs).sum((0, 1))

    def _as_cheapest_pulls(self, counts: Int[Array, " I"]) -> Int[Array, "I A"]:
        is_cheapest = jnp.arange(self._chosen.shape[1])[None] == self._pulls.cheapest[:, None]
        return jnp.where(is_cheapest, counts[:, None], 0)

    def _completed(self, kept: Int[Array, "I A"], others: Int[Array, "I A"]) -> Int[Array, "I A"]:
        """Keep some pulls, add as many of the others as fit, and let the remaining arms rest."""
        room = self._limits - self._spent(kept)
        acting = kept + _first_that_fit(others, self._pulls.costs, room)
        return acting.at[:, 0].set(self._arms - acting.sum(1))

    def _with_missing_pulls(self) -> Int[Array, "I A"]:
        """Return the policy's pulls and those that the deadlines still need. They may exceed the budget."""
        resting = self._chosen[:, 0]
        missing = (self._needed - self._due(self._arms - resting)).max(0)
        added = _first_to_reach(jnp.where(self._may_pull, resting, 0), self._costs, missing)
        return self._chosen.at[:, 0].set(0) + self._as_cheapest_pulls(added)

    def _urgent_first(self, wanted: Int[Array, "I A"]) -> Int[Array, "I A"]:
        """Fit the wanted pulls into the budget. If need be, the urgent arms get their cheapest pull."""
        urgent = _first_to_reach(wanted.sum(1), self._costs, self._needed.max(0))
        of_urgent = jnp.clip(urgent[:, None] - (wanted.cumsum(1) - wanted), 0, wanted)
        is_too_dear = (self._spent(of_urgent) > self._limits).any()
        kept = jnp.where(is_too_dear, self._as_cheapest_pulls(urgent), of_urgent)
        return self._completed(kept, wanted - of_urgent)

    def _floors_first(self, wanted: Int[Array, "I A"]) -> Int[Array, "I A"]:
        """Fill each group's floor with its own most urgent arms, and then see to the other deadlines."""
        free = jnp.where(self._may_pull, self._arms, 0)
        urgent = _first_to_reach(free, self._costs, self._least)
        is_first_budget = jnp.arange(len(self._limits)) == 0
        for is_counted in (~is_first_budget, is_first_budget):
            missing = jnp.where(is_counted, (self._needed - self._due(urgent)).max(0), 0)
            urgent += _first_to_reach(free - urgent, self._costs, missing)
        others = jnp.clip(wanted.cumsum(1) - urgent[:, None], 0, wanted)
        return self._completed(self._as_cheapest_pulls(urgent), others)

    def in_time(self) -> Int[Array, "I A"]:
        """Return the decision, mended so that every deadline can still be kept."""
        wanted = self._with_missing_pulls()
        mended = self._urgent_first(wanted)
        if not self._has_floors:
            return mended
        spent = self._spent(mended)
        is_broken = ((spent < self._least) | (spent > self._limits)).any()
        return jnp.where(is_broken, self._floors_first(wanted), mended)


def with_deadlines_kept(
    deadlines: Deadlines,
    forbidden: tuple[Any, Any],
    population: Array,
    actions: Array,
    budget: Budget,
) -> Array:
    """Mend a `Decision.actions`. Among arms with one deadline, those of the lowest `rank` come first."""
    allowed, rank = forbidden
    places, choices = allowed.shape
    if population.ndim == 1:
        place = population
        is_present = jnp.arange(len(place)) < budget.arms
        is_chosen = actions.astype(place.dtype)[:, None] == jnp.arange(choices)[None]
        chosen = (is_chosen & is_present[:, None]).astype(place.dtype)
    else:
        place = jnp.tile(jnp.arange(places), len(population))
        chosen = actions.reshape(-1, choices)
    order = jnp.lexsort((rank[place], deadlines.pulls.may_rest_for[place]))
    pulls = Pulls._make(array[place[order]] for array in deadlines.pulls)
    may_pull = allowed[place[order], 1:].any(1)
    mended = _Line(deadlines, pulls, may_pull, chosen[order], budget).in_time()
    mended = chosen.at[order].set(mended, unique_indices=True)
    if population.ndim == 1:
        return mended.argmax(1).astype(actions.dtype)
    return mended.reshape(actions.shape)
