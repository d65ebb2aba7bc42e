"""Thompson sampling: draw a model from the posterior, plan on it, and act by its index."""

import dataclasses

from jaxtyping import PRNGKeyArray

from jaxrb.learners.model_based import Belief, ModelBased
from jaxrb.model.arguments import Integer
from jaxrb.policies.allocation.scores import Scores
from jaxrb.sampling.dirichlet import dirichlet


@dataclasses.dataclass(frozen=True, kw_only=True)
class Thompson(ModelBased):
    """The learner "thompson", which plans on a model that it draws from each row's Dirichlet posterior.

    Attributes:
        prior: A `Fit`, or a fitted model, to begin from. By default each row begins with one move,
            spread evenly over the states.
        knows_rewards: Whether the rewards are known. Otherwise they are learned as they are paid.
        shares: Whether a fleet's types learn from one another, by empirical Bayes. With a `prior`
            they do not, since the fit has pooled them already.
        growth: The share by which time must grow before the learner plans again; 0 plans at every step.

    Examples:
        >>> learner = jaxrb.Thompson(knows_rewards=False)
        >>> result = jaxrb.simulate(jaxrb.example("mentoring"), learner, 100, 300, burn_in=200)
        >>> bool(result.ratio[0] > 0.95)
        True
    """

    name = "thompson"

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Scores:
        plan, _ = belief.plan_on(dirichlet(key, belief.posterior))
        return plan
