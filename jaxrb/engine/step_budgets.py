"""Turn a model's budgets into what N arms may spend at each step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.form import Form
from jaxrb.policies.protocol import Budget, at_step
from jaxrb.sampling import noise
from jaxrb.sampling.lanes import array_module

# Costs are summed in floating point. A policy is told a limit that leaves this share for rounding, and
# the audit allows for its own.
_MARGIN, _AUDITED = 4e-6, 1e-5
# Up to this many units of a common measure, rounding cannot hide one unit too many.
_COUNTABLE = 50_000


class Floors(NamedTuple):
    """What must be spent of each of a fleet's budgets, and the chance that an exact one is a `unit`
    larger.
    """

    least: Float[Any, "... K"]
    fraction: Float[Any, "... K"]
    unit: Float[Any, "... K"]


class StepBudgets(NamedTuple):
    """What N arms may spend, on the device.

    Attributes:
        whole: The number of pulls, or the limit on each kind of cost. It has an axis of steps if it
            changes.
        fraction: The chance of one more pull, which keeps the mean of an exact budget that is not
            whole.
        arms: The number of arms.
        exact: Whether every pull must be made.
        costs: The cost of each place and action, or None if pulls are simply counted.
        decay: The logarithm of the discount, if there is one.
        floors: For a fleet that may be forced to spend, what it must.
    """

    whole: Shaped[Any, "..."]
    fraction: Float[Any, "..."]
    arms: Int[Any, "*B"]
    exact: Bool[Any, "*B"]
    costs: Float[Any, "*B K cells"] | None
    decay: Float[Any, "*B"] | None
    floors: Floors | None = None

    def at(self, step: Integer) -> "StepBudgets":
        if not jnp.ndim(self.fraction):
            return self
        whole, fraction, floors = jax.tree.map(
            lambda x: at_step(x, step), (self.whole, self.fraction, self.floors)
        )
        return self._replace(whole=whole, fraction=fraction, floors=floors)

    def draw(self, key: PRNGKeyArray, step: Int[Any, ""] | int = 0) -> Budget:
        """Return this step's budget, with a fractional pull rounded at random."""
        whole, fraction, *_, floors = self.at(step)
        if floors is not None:
            more = jnp.where(
                noise.uniform(key) < floors.fraction.astype(jnp.float32), floors.unit, 0
            )
            return Budget(
                whole + more * (1 + _MARGIN),
                self.arms,
                self.exact,
                step,
                floors.least + more * (1 - _MARGIN),
            )
        extra = noise.uniform(key) < fraction.astype(jnp.float32)
        return Budget(whole + extra.astype(whole.dtype), self.arms, self.exact, step)

    def spent(self, visits: Int[Array, "C A"]) -> Array:
        """Return the number of pulls in some visits, or their cost of each kind."""
        if self.costs is None:
            return visits[:, 1].sum()
        return (visits.reshape(1, -1).astype(self.costs.dtype) * self.costs).sum(1)

    def broken_by(self, spent: Array, budget: Budget) -> Bool[Array, ""]:
        if self.costs is None:
            return jnp.where(budget.exact, spent != budget.pulls, spent > budget.pulls)
        return self.each_broken(spent, budget).any()

    def each_broken(self, spent: Float[Array, " K"], budget: Budget) -> Bool[Array, " K"]:
        is_over = spent > budget.pulls * (1 + _AUDITED)
        return (
            is_over if budget.least is None else is_over | (spent < budget.least * (1 - _AUDITED))
        )

    def discounted(self, amounts: Array, step: Integer) -> Array:
        if self.decay is None:
            return amounts
        return amounts.astype(float) * jnp.exp(self.decay * jnp.asarray(step, float))


def _common_measure(costs: Float[Any, "*B K cells"]) -> Float[Any, "*B K"]:
    """Find a round number of which all the costs of each kind are multiples, or else return 0."""
    xp = array_module(costs)
    least = xp.where(costs > 0, costs, np.inf).min(-1)
    least, found = xp.where(least < np.inf, least, 1), 0 * costs[..., 0]
    for unit in [
        *(least / parts for parts in (1, 2, 3, 4, 6, 10, 60, 100)),
        *(0 * least + 0.1**k for k in range(4)),
    ]:
        if xp is np and not _are_multiples(costs[..., :64], unit).any():
            continue
        found = xp.where(_are_multiples(costs, unit), xp.maximum(found, unit), found)
    return found


def _are_multiples(costs: Float[Any, "*B K cells"], unit: Float[Any, "*B K"]) -> Bool[Any, "*B K"]:
    units = costs / unit[..., None]
    return (
        (abs(units - array_module(costs).rint(units)) <= 3e-7 * units) & (units < _COUNTABLE)
    ).all(-1)


def _cost_limits(mean: Any, unit: Any) -> Any:
    """Return the limit on each kind of cost that leaves room for the rounding of sums."""
    xp = array_module(mean, unit)
    units = xp.floor(mean / xp.where(unit > 0, unit, 1) * (1 + 3e-7))
    # If all the costs are multiples of a unit, the last unit can be spent too.
    is_countable = (unit > 0) & (units < _COUNTABLE)
    return xp.where(is_countable, units * unit * (1 + _MARGIN), mean * (1 - _MARGIN))


def _with_floors(
    mean: Any, unit: Any, limits: Any, everything: Any, has_ceiling: Any, has_floor: Any
) -> tuple[Any, Floors]:
    """Return the upper limits and the floors. A floor is rounded up, and an exact budget at random."""
    xp = array_module(mean, unit)
    units = mean / xp.where(unit > 0, unit, 1)
    units = xp.where(abs(units - xp.rint(units)) <= 3e-7 * units, xp.rint(units), units)
    whole, is_exact = (
        xp.where(has_ceiling, xp.floor(units), xp.ceil(units)),
        has_ceiling & has_floor,
    )
    least = xp.where(unit > 0, whole * unit * (1 - _MARGIN), mean * (1 + _MARGIN))
    limits = xp.where(
        is_exact, whole * unit * (1 + _MARGIN), xp.where(has_ceiling, limits, everything)
    )
    return limits, Floors(
        xp.where(has_floor, least, 0), xp.where(is_exact, units - whole, 0), unit + 0 * mean
    )


def inexact_budgets(form: Form) -> Bool[np.ndarray, "*B K"]:
    """Mark a fleet's exact budgets whose costs have no common unit, and so cannot add up to them."""
    assert form.costs is not None and form.sides is not None
    costs = np.asarray(form.costs, float).reshape(*form.sides.shape[:-2], -1, form.sides.shape[-1])
    return form.sides.all(-2) & (_common_measure(costs.swapaxes(-2, -1)) == 0)


def step_budgets_for(form: Form, arms: Any) -> StepBudgets:
    """Scale the budgets to N arms. An at-most alpha N is rounded down, and an exact one at random."""
    xp = array_module(form.budgets, form.costs, arms)
    budgets, arms = xp.asarray(form.budgets, float), xp.asarray(arms)
    exact = xp.asarray(form.exact) & (arms > 0)
    arms = xp.broadcast_to(arms, exact.shape)
    by_step = (..., *(None,) * (budgets.ndim - arms.ndim))
    mean = budgets * arms.astype(float)[by_step]
    if form.costs is not None:
        costs = xp.asarray(form.costs, float).reshape(*arms.shape, -1, mean.shape[-1])
        costs = costs.swapaxes(-2, -1)
        unit = _common_measure(costs)[(*by_step[:-1], slice(None))]
        limits, floors = _cost_limits(mean, unit), None
        if form.sides is not None:
            own = (*by_step[:-1], slice(None))
            everything = (costs.max(-1) * arms.astype(float)[..., None])[own] * (1 + _AUDITED)
            limits, floors = _with_floors(
                mean, unit, limits, everything, *(form.sides[..., k, :][own] for k in (0, 1))
            )
        return StepBudgets(limits, 0 * mean[..., 0], arms, exact, costs, form.decay, floors)
    # A product such as 0.29 * 100 is taken as the whole number that was meant.
    epsilon = jax.dtypes.finfo(mean.dtype).eps
    rounding = xp.maximum(1e-14 * arms.astype(float)[by_step], 2 * epsilon * mean)
    mean = xp.where(abs(mean - xp.rint(mean)) <= rounding, xp.rint(mean), mean)
    fraction = xp.where(exact[by_step], mean % 1, 0)
    return StepBudgets(xp.floor(mean).astype(int), fraction, arms, exact, None, form.decay)


def in_precision(tree: PyTree, float64: bool) -> Any:
    """Cast a pytree of host arrays to the 32 or 64 bits in which a program runs."""
    kinds = {"f": np.float64, "i": np.int64} if float64 else {"f": np.float32, "i": np.int32}

    def narrow(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)
