"""The plug-in learner: plan on the posterior's mean as if it were the truth."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jaxrb.learners.model_based import Belief, ModelBased
from jaxrb.model.arguments import Integer
from jaxrb.planning.plan import Plan


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlugIn(ModelBased):
    """The learner "plug-in", which plans on the mean of the posterior and never explores on purpose.

    Attributes:
        prior: A `Fit`, or a fitted model, to begin from. By default each row begins with one move,
            spread evenly over the states.
        knows_rewards: Whether the rewards are known. Otherwise they are learned as they are paid.
        shares: Whether a fleet's types learn from one another, by empirical Bayes. With a `prior`
            they do not, since the fit has pooled them already.
        growth: The share by which time must grow before the learner plans again; 0 plans at every step.

    Examples:
        >>> jaxrb.PlugIn(shares=False)
        PlugIn(knows_rewards=True, shares=False, growth=0.1)
    """

    name = "plug-in"

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Plan:
        plan, _ = belief.plan_on(belief.mean)
        return plan
