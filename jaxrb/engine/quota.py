"""Round a model's budgets to what N whole arms may spend at each step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import Budgets
from jaxrb.policies.protocol import Budget, Context
from jaxrb.sampling import noise
from jaxrb.sampling.lanes import array_module, at_step

# Costs are summed in floating point. A policy is told a limit that leaves this share for rounding, and
# the audit allows for its own.
_MARGIN = 4e-6
AUDITED = 1e-5
# Up to this many units of a common measure, rounding cannot hide one unit too many.
_COUNTABLE = 50_000


class Limits(NamedTuple):
    """The most that may be spent and, if resting may be no way to meet the budgets, the least."""

    most: Shaped[HostOrDevice, "..."]
    least: Float[HostOrDevice, "..."] | None = None


class Quota(NamedTuple):
    """What N arms may spend, with a row for each step or one for all. A fleet has an axis of budgets last.

    An exact budget that is not whole is rounded at random, so that its mean is kept.

    Attributes:
        down: The limits where such a budget is rounded down.
        up: The limits where it is rounded up.
        chance: The chance that it is rounded up.
        arms: The number of arms.
        exact: Whether every budget must be spent in full.
    """

    down: Limits
    up: Limits
    chance: Float[HostOrDevice, "..."]
    arms: Int[HostOrDevice, "*B"]
    exact: Bool[HostOrDevice, "*B"]

    def at(self, context: Context) -> "Quota":
        """Keep only this step's row of one run."""
        by_step = (self.down, self.up, self.chance)
        down, up, chance = jax.tree.map(lambda rows: at_step(rows, context.step), by_step)
        return self._replace(down=down, up=up, chance=chance)

    def draw(self, key: PRNGKeyArray, context: Context) -> Budget:
        """Return this step's budget."""
        now = self.at(context)
        is_up = noise.uniform(key) < now.chance.astype(jnp.float32)
        most, least = jax.tree.map(lambda *both: jnp.where(is_up, *both), now.up, now.down)
        return Budget(most, self.arms, self.exact, least=least, context=context)

    def fixed_at(self, pulls: int) -> "Quota":
        """Give one run of identical arms this number of pulls at every step."""
        shape = (*self.chance.shape[:-1], 1)
        limits = Limits(np.full(shape, pulls))
        return self._replace(down=limits, up=limits, chance=np.zeros(shape))


def _common_measure(costs: Float[HostOrDevice, "*B K cells"]) -> Float[HostOrDevice, "*B K"]:
    """Find a round number of which all the costs of each kind are multiples, or else return 0."""
    xp = array_module(costs)
    least = xp.where(costs > 0, costs, np.inf).min(-1)
    least = xp.where(least < np.inf, least, 1)
    found = 0 * costs[..., 0]
    for unit in [
        *(least / parts for parts in (1, 2, 3, 4, 6, 10, 60, 100)),
        *(0 * least + 0.1**k for k in range(4)),
    ]:
        if xp is np and not _are_multiples(costs[..., :64], unit).any():
            continue
        found = xp.where(_are_multiples(costs, unit), xp.maximum(found, unit), found)
    return found


def _are_multiples(
    costs: Float[HostOrDevice, "*B K cells"], unit: Float[HostOrDevice, "*B K"]
) -> Bool[HostOrDevice, "*B K"]:
    units = costs / unit[..., None]
    return (
        (abs(units - array_module(costs).rint(units)) <= 3e-7 * units) & (units < _COUNTABLE)
    ).all(-1)


def _cost_limits(mean: HostOrDevice, unit: HostOrDevice) -> HostOrDevice:
    """Return the limit on each kind of cost that leaves room for the rounding of sums."""
    xp = array_module(mean, unit)
    units = xp.floor(mean / xp.where(unit > 0, unit, 1) * (1 + 3e-7))
    # If all the costs are multiples of a unit, the last unit can be spent too.
    is_countable = (unit > 0) & (units < _COUNTABLE)
    return xp.where(is_countable, units * unit * (1 + _MARGIN), mean * (1 - _MARGIN))


def costs_by_cell(budgets: Budgets) -> Float[HostOrDevice, "*B K cells"]:
    costs = array_module(budgets.costs).asarray(budgets.costs, float)
    return costs.reshape(*costs.shape[:-3], -1, costs.shape[-1]).swapaxes(-2, -1)


def inexact_budgets(budgets: Budgets) -> Bool[np.ndarray, "*B K"]:
    """Mark the exact budgets whose costs have no common unit, and so cannot add up to them."""
    on_host = dataclasses.replace(budgets, costs=np.asarray(budgets.costs))
    return budgets.is_exact & (_common_measure(costs_by_cell(on_host)) == 0)


def _of_pulls(
    mean: Float[HostOrDevice, "*B H"], arms: Any, is_exact: bool
) -> tuple[Limits, Limits, Any]:
    """Round alpha N to whole pulls: down if the budget is at-most, and at random if it is exact."""
    xp = array_module(mean)
    # A product such as 0.29 * 100 is taken as the whole number that was meant.
    rounding = xp.maximum(1e-14 * arms[..., None], 2 * jax.dtypes.finfo(mean.dtype).eps * mean)
    mean = xp.where(abs(mean - xp.rint(mean)) <= rounding, xp.rint(mean), mean)
    whole = xp.floor(mean).astype(int)
    return Limits(whole), Limits(whole + 1), mean % 1 if is_exact else 0 * mean


def _of_costs(
    budgets: Budgets, mean: Float[HostOrDevice, "*B H K"], arms: Any, is_forced: bool
) -> tuple[Limits, Limits, Any]:
    """Round each budget to its costs' common unit: a ceiling down, a floor up, and an exact one at random."""
    xp = array_module(mean)
    costs = costs_by_cell(budgets)
    unit = _common_measure(costs)[..., None, :]
    most = _cost_limits(mean, unit)
    if not is_forced:
        return Limits(most), Limits(most), 0 * mean
    has_ceiling, has_floor, is_exact = (
        np.broadcast_to(side, mean.shape)
        for side in (budgets.has_ceiling, budgets.has_floor, budgets.is_exact)
    )
    units = mean / xp.where(unit > 0, unit, 1)
    units = xp.where(abs(units - xp.rint(units)) <= 3e-7 * units, xp.rint(units), units)
    whole = xp.where(has_ceiling, xp.floor(units), xp.ceil(units))
    everything = costs.max(-1)[..., None, :] * arms[..., None, None] * (1 + AUDITED)
    most = xp.where(has_ceiling, most, everything)

    def limits(units: HostOrDevice) -> Limits:
        least = xp.where(unit > 0, units * unit * (1 - _MARGIN), mean * (1 + _MARGIN))
        return Limits(
            xp.where(is_exact, units * unit * (1 + _MARGIN), most), xp.where(has_floor, least, 0)
        )

    return (
        limits(whole),
        limits(xp.where(is_exact, whole + 1, whole)),
        xp.where(is_exact, units - whole, 0),
    )


def quota_for(budgets: Budgets, arms: Integer, is_forced: bool) -> Quota:
    """Scale the budgets to N arms. They get lower limits too if spending `is_forced`."""
    xp = array_module(budgets.amounts, budgets.costs, arms)
    amounts = xp.asarray(budgets.amounts, float)
    arms = xp.broadcast_to(xp.asarray(arms), amounts.shape[:-2])
    size = arms.astype(float)
    mean = amounts * size[..., None, None]
    if budgets.counts_pulls:
        rounded = _of_pulls(mean[..., 0], size, budgets.all_exact)
    else:
        rounded = _of_costs(budgets, mean, size, is_forced)
    return Quota(*rounded, arms, xp.full(arms.shape, budgets.all_exact))
