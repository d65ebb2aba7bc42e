"""Turn a score for each state into pulls that meet the budget, differentiably."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxrb.policies.allocation.items import Shortcuts
from jaxrb.policies.allocation.rectification import round_to_budget
from jaxrb.policies.protocol import Budget, Decision, by_action
from jaxrb.sampling.lanes import lanewise

_BISECTIONS = 18
# The threshold is sought this far beyond the scores, where the sigmoid is 0 or 1 in float32.
_SATURATED = 17.0


@lanewise
def _threshold(
    scores: Float[Array, "S *lanes"],
    distribution: Float[Array, "S *lanes"],
    alpha: Float[Array, "*lanes"],
) -> Float[Array, "*lanes"]:
    """Find by bisection the t at which the shares sigmoid(scores - t) add up to alpha."""
    bottom = scores.min(0) - _SATURATED
    span = scores.max(0) + _SATURATED - bottom

    def halve(done: Array, low: Array) -> Array:
        middle = low + span / jnp.asarray(2 << done, low.dtype)
        return jnp.where(
            (distribution * jax.nn.sigmoid(scores - middle[None])).sum(0) > alpha, middle, low
        )

    return jax.lax.fori_loop(0, _BISECTIONS, halve, bottom) + span / (2 << _BISECTIONS)


def pull_shares(
    scores: Float[Array, " S"],
    distribution: Float[Array, " S"],
    alpha: Float[Array, ""],
    exact: Bool[Array, ""] | bool,
) -> Float[Array, " S"]:
    """Return the share sigmoid(score - t) of each state's arms to pull.

    The threshold t is set so that a share alpha of all the arms is pulled. With an at-most budget it
    is not negative.
    """
    threshold = _threshold(*jax.lax.stop_gradient((scores, distribution, alpha)))
    binding = exact | (threshold > 0)
    threshold = jnp.where(binding, threshold, 0)

    def newton_step(threshold: Array) -> tuple[Array, Array, Array]:
        """Return the shares at a threshold, their slopes, and how far the threshold should fall."""
        shares = jax.nn.sigmoid(scores - threshold)
        # Where every share is saturated the step is 0 / 0; the floor under the slopes bounds it.
        slopes = shares * (1 - shares) + 1e-6
        fall = (alpha - (distribution * shares).sum()) / ((distribution * slopes).sum() + 1e-30)
        return shares, slopes, jnp.where(binding, fall, 0)

    # Bisection has no derivative. Each Newton step squares the error, so two of them give the implicit
    # function's derivatives up to the third. The last is linear in the shares, and so meets the budget.
    _, _, fall = newton_step(threshold)
    shares, slopes, fall = newton_step(threshold - jnp.clip(fall, -1, 1))
    return shares + fall * slopes


class Softly(NamedTuple):
    """A score for each state of identical arms, with which the share of its arms that is pulled rises."""

    scores: Float[Array, " S"]
    is_exact: bool

    def shares(self, mass: Float[Array, " S"], amounts: Float[Array, " 1"]) -> Float[Array, "2 S"]:
        """Return the share of each state's arms that takes each action, given each state's `mass`."""
        pulled = pull_shares(self.scores, mass, amounts[0], self.is_exact)
        return by_action(1 - pulled, pulled).T

    def actions(
        self, population: Array, budget: Budget, key: PRNGKeyArray, shortcuts: Shortcuts
    ) -> Array:
        counts = population[0]
        arms = budget.arms.astype(float)
        alpha = budget.pulls.astype(float) / arms
        shares = pull_shares(self.scores, counts.astype(float) / arms, alpha, budget.exact)
        pulls = round_to_budget(key, shares * counts.astype(float), counts, budget)
        return Decision.pull(counts, pulls).actions
