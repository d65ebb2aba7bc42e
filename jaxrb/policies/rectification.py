"""Fitting the arms' ideal actions to the budget."""

import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrb.policies.protocol import Budget
from jaxrb.sampling import take_uniformly


def spending(budget: Budget, ideal_pulls: Int[Array, ""]) -> Int[Array, ""]:
    """How many arms to pull: an at-most budget never forces a pull."""
    return jnp.where(budget.exact, budget.pulls, jnp.minimum(budget.pulls, ideal_pulls))


def fill_classes(
    key: PRNGKeyArray, classes: Int[Array, "K cells"], pulls: Int[Array, ""]
) -> Int[Array, "K cells"]:
    """Pull whole classes in order, then uniformly within the class in which `pulls` runs out."""
    sizes = classes.sum(1)
    left = pulls - (jnp.cumsum(sizes) - sizes)
    whole, divided = left >= sizes, (left > 0) & (left < sizes)
    part = take_uniformly(
        key, jnp.where(divided[:, None], classes, 0).sum(0), jnp.where(divided, left, 0).sum()
    )
    return jnp.where(whole[:, None], classes, jnp.where(divided[:, None], part[None], 0))
