"""Give infinitely many arms their actions by scores, smoothly and within the budgets."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxrb.model.arguments import Integer
from jaxrb.model.kernel import Kernel
from jaxrb.model.objective import Objective
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.soft import pull_shares
from jaxrb.policies.protocol import by_action
from jaxrb.policies.scored import checked_scores
from jaxrb.sampling.lanes import at_step
from jaxrb.solvers.device.plan import plan_of


def _of_pulls(
    spec: Spec, scores: Float[Array, " S"], distribution: Float[Array, " S"], alpha: Array
) -> Float[Array, "S 2"]:
    """Pull a share sigmoid(score - t) of each state's arms. A state with one allowed action takes it."""
    may_rest, may_pull = spec.allowed.T
    is_exact = spec.budgets.all_exact
    free = jnp.where(may_rest & may_pull, distribution, 0)
    forced = jnp.where(may_rest, 0, distribution).sum()
    shares = pull_shares(scores, free, alpha - forced, is_exact)
    shares = jnp.where(may_rest & may_pull, shares, may_pull.astype(shares.dtype))
    can_be_met = forced <= alpha + 1e-6
    if is_exact:
        can_be_met &= forced + free.sum() >= alpha - 1e-6
    shares *= jnp.where(can_be_met, 1, jnp.nan)
    return by_action(1 - shares, shares)


def _of_actions(
    spec: Spec,
    scores: Float[Array, "C A"],
    distribution: Float[Array, " C"],
    amounts: Float[Array, " K"],
) -> Float[Array, "C A"]:
    """Take a softmax of the scores less their costs, at the prices that keep every budget.

    That is itself a plan: of a single step at temperature 1, in which each place is a type with one state
    and the scores are the rewards.
    """
    choice = Spec(
        kernel=Kernel(jnp.ones((*scores.shape, 1))),
        rewards=jnp.where(spec.allowed, scores, -jnp.inf),
        budgets=dataclasses.replace(spec.budgets, amounts=amounts[None]),
        weights=distribution * spec.place_weights,
        start=jnp.ones((len(scores), 1)),
        terminal=None,
        objective=Objective(horizon=1),
        has_types=True,
    )
    return plan_of(choice, jnp.ones((), scores.dtype)).policy[0]


def soft_choice(
    spec: Spec, scores: Array, distribution: Float[Array, " C"], step: Integer
) -> Float[Array, "C A"]:
    """Return the chance of each action in each place, or NaN if the budgets cannot be met."""
    scores = checked_scores(spec, scores)
    amounts = at_step(spec.budgets.amounts, step)
    if spec.budgets.counts_pulls:
        return _of_pulls(spec, scores, distribution, amounts[0])
    return _of_actions(spec, scores, distribution, amounts)
