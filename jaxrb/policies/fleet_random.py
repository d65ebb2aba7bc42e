"""A fleet's random policy."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray, PyTree, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.policies.allocation.knapsack import (
    FORBIDDEN,
    Items,
    best_shares_and_prices,
    whole_actions,
)
from jaxrb.policies.on_items import OnItems, costs_by_kind
from jaxrb.policies.protocol import (
    all_defined,
)
from jaxrb.sampling import split, uniform


@dataclasses.dataclass(frozen=True)
class AtRandom(OnItems):
    """Every arm has the same chance of some action but 0, as high as the tightest budget allows."""

    name = "random"

    def prepare_batch(self, bandit: Fleet, lp: Any) -> tuple[PyTree, Shaped[np.ndarray, " B"]]:
        return (
            costs_by_kind(bandit),
            form_of(bandit).rewards.swapaxes(1, 2) > -np.inf,
        ), all_defined(bandit)

    def choose(
        self, own: PyTree, items: Items, of_items: PyTree, step: Integer, key: PRNGKeyArray
    ) -> Int[Array, "A I"]:
        (rounding_key, lot_key), allowed = split(key), of_items(own)
        acting = (jnp.arange(len(allowed)) > 0)[:, None]
        options = (allowed & acting).astype(items.costs.dtype)
        shares = options / jnp.maximum(options.sum(0, keepdims=True), 1)
        asked = items.spent(shares * items.counts.astype(shares.dtype)[None])
        shares *= jnp.minimum(jnp.where(asked > 0, items.limits / asked, 1).min(), 1)
        shares = jnp.where(acting, shares, 1 - shares.sum(0, keepdims=True))
        if items.least is not None:  # The prices tilt those chances as little as the budgets allow.
            units = jnp.maximum(items.costs.max((1, 2)), 1e-30)
            indifferent = jnp.where(allowed, 0 * shares, FORBIDDEN)
            shares, _ = best_shares_and_prices(
                items, indifferent, jnp.log(shares + 1e-6), 0 * units, units
            )
        lots = jnp.where(acting, uniform(lot_key, items.counts.shape).astype(shares.dtype)[None], 0)
        return whole_actions(
            rounding_key, items, shares, jnp.where(allowed, lots, FORBIDDEN), filling=False
        )
