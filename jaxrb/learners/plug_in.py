"""The plug-in learner: plan on the posterior's mean as if it were the truth."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxrb.learners.model_based import Belief, ModelBased
from jaxrb.model.arguments import Integer
from jaxrb.policies.allocation.scores import Scores


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlugIn(ModelBased):
    """The learner "plug-in", which plans on the mean of the posterior.

    Attributes:
        tries_everything: Whether an action that no arm has yet had in some state goes first. Without
            this, one whose prior looks poor is never tried. The learner explores in no other way.
        prior: A `Fit`, or a fitted model, to begin from. By default each row begins with one move,
            spread evenly over the states.
        knows_rewards: Whether the rewards are known. Otherwise they are learned as they are paid.
        shares: Whether a fleet's types learn from one another, by empirical Bayes. With a `prior`
            they do not, since the fit has pooled them already.
        growth: The share by which time must grow before the learner plans again; 0 plans at every step.

    Examples:
        >>> jaxrb.PlugIn(shares=False)
        PlugIn(knows_rewards=True, shares=False, growth=0.1, tries_everything=True)
    """

    tries_everything: bool = True
    name = "plug-in"

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Scores:
        plan, _ = belief.plan_on(belief.mean)
        if not self.tries_everything:
            return plan
        is_untried = (belief.posterior.sum(-1).max(0) < 1.5).at[:, 0].set(False)
        bonus = 2 * jnp.where(plan.advantages > -jnp.inf, abs(plan.advantages), 0).max()
        is_untried = jnp.tile(is_untried, (belief.spec.num_types, 1))[None]
        return plan._replace(advantages=plan.advantages + jnp.where(is_untried, bonus, 0))
