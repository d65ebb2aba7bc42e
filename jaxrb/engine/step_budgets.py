"""From a model's budgets to what N arms may spend in a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.form import Form
from jaxrb.policies.protocol import Budget, at_step
from jaxrb.sampling import noise
from jaxrb.sampling.lanes import array_module

# Costs are summed in floating point. A policy is told a limit that leaves this share for rounding, and
# the audit allows for its own.
_MARGIN, _AUDITED = 4e-6, 1e-5
# Up to so many units of a common measure, one unit too many shows through the rounding.
_COUNTABLE = 50_000


class StepBudgets(NamedTuple):
    """A step's budget: `whole`, and one more pull with probability `fraction`; by step if they change."""

    whole: Shaped[Any, "..."]
    fraction: Float[Any, "..."]
    arms: Int[Any, "*B"]
    exact: Bool[Any, "*B"]
    costs: Float[Any, "*B K cells"] | None
    decay: Float[Any, "*B"] | None

    def at(self, step: Any) -> "StepBudgets":
        if not jnp.ndim(self.fraction):
            return self
        return self._replace(whole=at_step(self.whole, step), fraction=at_step(self.fraction, step))

    def draw(self, key: PRNGKeyArray, step: Int[Any, ""] | int = 0) -> Budget:
        whole, fraction, *_ = self.at(step)
        extra = noise.uniform(key) < fraction.astype(jnp.float32)
        return Budget(whole + extra.astype(whole.dtype), self.arms, self.exact, step)

    def spent(self, visits: Int[Array, "C A"]) -> Array:
        """The pulls, or the costs of each kind."""
        if self.costs is None:
            return visits[:, 1].sum()
        return (visits.reshape(1, -1).astype(self.costs.dtype) * self.costs).sum(1)

    def broken_by(self, spent: Array, budget: Budget) -> Bool[Array, ""]:
        if self.costs is None:
            return jnp.where(budget.exact, spent != budget.pulls, spent > budget.pulls)
        return (spent > budget.pulls * (1 + _AUDITED)).any()

    def discounted(self, amounts: Array, step: Any) -> Array:
        if self.decay is None:
            return amounts
        return amounts.astype(float) * jnp.exp(self.decay * jnp.asarray(step, float))


def _common_measure(costs: Float[Any, "*B K cells"]) -> Float[Any, "*B K"]:
    """A round number of which each kind's costs are all multiples, or 0."""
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


def step_budgets_for(form: Form, arms: Any) -> StepBudgets:
    """Round alpha N at random if the budget is exact, keeping its mean; down if it is at-most."""
    xp = array_module(form.budgets, form.costs, arms)
    budgets, arms = xp.asarray(form.budgets, float), xp.asarray(arms)
    exact = xp.asarray(form.exact) & (arms > 0)
    arms = xp.broadcast_to(arms, exact.shape)
    by_step = (..., *(None,) * (budgets.ndim - arms.ndim))
    mean = budgets * arms.astype(float)[by_step]
    if form.costs is not None:
        costs = (
            xp.asarray(form.costs, float).reshape(*arms.shape, -1, mean.shape[-1]).swapaxes(-2, -1)
        )
        unit = _common_measure(costs)[(*by_step[:-1], slice(None))]
        units = xp.floor(mean / xp.where(unit > 0, unit, 1) * (1 + 3e-7))
        # With a common measure, the last unit can be spent too.
        limit = xp.where(
            (unit > 0) & (units < _COUNTABLE), units * unit * (1 + _MARGIN), mean * (1 - _MARGIN)
        )
        return StepBudgets(limit, 0 * mean[..., 0], arms, exact, costs, form.decay)
    rounding = xp.maximum(
        1e-14 * arms.astype(float)[by_step], 2 * jax.dtypes.finfo(mean.dtype).eps * mean
    )
    mean = xp.where(abs(mean - xp.rint(mean)) <= rounding, xp.rint(mean), mean)
    return StepBudgets(
        xp.floor(mean).astype(int),
        xp.where(exact[by_step], mean % 1, 0),
        arms,
        exact,
        None,
        form.decay,
    )


def in_precision(tree: Any, float64: bool) -> Any:
    """Host arrays in a program's precision."""
    kinds = {"f": np.float64, "i": np.int64} if float64 else {"f": np.float32, "i": np.int32}

    def narrow(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)
