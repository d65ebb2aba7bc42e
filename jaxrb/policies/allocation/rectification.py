"""Fit the arms' ideal actions to the budget."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxrb.policies.protocol import Budget
from jaxrb.sampling import round_systematically, take_uniformly, uniform


def spending(budget: Budget, ideal_pulls: Int[Array, ""]) -> Int[Array, ""]:
    """Return how many arms to pull. An at-most budget never forces a pull."""
    return jnp.where(budget.exact, budget.pulls, jnp.minimum(budget.pulls, ideal_pulls))


def fill_classes(
    key: PRNGKeyArray, classes: Int[Array, "K cells"], pulls: Int[Array, ""]
) -> Int[Array, "K cells"]:
    """Pull whole classes in order, then uniformly within the class in which `pulls` runs out."""
    sizes = classes.sum(1)
    left = pulls - (jnp.cumsum(sizes) - sizes)
    whole = left >= sizes
    divided = (left > 0) & (left < sizes)
    part = take_uniformly(
        key, jnp.where(divided[:, None], classes, 0).sum(0), jnp.where(divided, left, 0).sum()
    )
    return jnp.where(whole[:, None], classes, jnp.where(divided[:, None], part[None], 0))


def round_to_budget(
    key: PRNGKeyArray, pulls: Float[Array, " S"], counts: Int[Array, " S"], budget: Budget
) -> Int[Array, " S"]:
    """Round fractional pulls at random, without bias, to whole numbers that meet the budget."""
    # Rounding the cells and their total with the same uniform makes the two agree.
    wanted = jnp.floor(pulls.sum() + uniform(key).astype(pulls.dtype)).astype(counts.dtype)
    return round_systematically(key, pulls, counts, spending(budget, jnp.maximum(wanted, 0)))
