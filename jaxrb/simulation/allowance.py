"""From a model's budgets to what N arms may spend in a step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.form import Form
from jaxrb.policies.protocol import Budget
from jaxrb.sampling import noise
from jaxrb.sampling.lanes import array_module

# Costs are summed in floating point, so a step may spend this share more than its budget.
_COST_ROUNDING = 2e-6


class Allowance(NamedTuple):
    """The budget of every step: `whole`, and one more pull with probability `fraction`."""

    whole: Shaped[Any, "..."]
    fraction: Float[Any, "*B"]
    arms: Int[Any, "*B"]
    exact: Bool[Any, "*B"]
    costs: Float[Any, "*B C A K"] | None

    def draw(self, key: PRNGKeyArray, step: Int[Array, ""] | int = 0) -> Budget:
        extra = noise.uniform(key) < self.fraction.astype(jnp.float32)
        return Budget(self.whole + extra.astype(self.whole.dtype), self.arms, self.exact, step)

    def broken_by(self, visits: Int[Array, "C A"], budget: Budget) -> Bool[Array, ""]:
        if self.costs is None:
            pulls = visits[:, 1].sum()
            return jnp.where(budget.exact, pulls != budget.pulls, pulls > budget.pulls)
        spent = (visits[..., None].astype(self.costs.dtype) * self.costs).sum((0, 1))
        return (spent > budget.pulls * (1 + _COST_ROUNDING)).any()


def allowance(form: Form, arms: Any) -> Allowance:
    """Round alpha N at random if the budget is exact, keeping its mean; down if it is at-most."""
    xp = array_module(form.budgets, arms)
    budgets, arms = xp.asarray(form.budgets, float), xp.asarray(arms)
    exact = xp.asarray(form.exact) & (arms > 0)
    arms = xp.broadcast_to(arms, exact.shape)
    if form.costs is not None:
        return Allowance(
            budgets * arms[..., None].astype(float), xp.zeros(arms.shape), arms, exact, form.costs
        )
    mean = budgets * arms.astype(float)
    rounding = xp.maximum(1e-14 * arms.astype(float), 2 * jax.dtypes.finfo(mean.dtype).eps * mean)
    mean = xp.where(abs(mean - xp.rint(mean)) <= rounding, xp.rint(mean), mean)
    return Allowance(xp.floor(mean).astype(int), xp.where(exact, mean % 1, 0), arms, exact, None)


def narrowed(tree: Any, float64: bool) -> Any:
    """Host arrays in a program's precision."""
    kinds = {"f": np.float64, "i": np.int64} if float64 else {"f": np.float32, "i": np.int32}

    def narrow(leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(kinds.get(array.dtype.kind, array.dtype), copy=False)

    return jax.tree.map(narrow, tree)
