"""The optimistic learner: plan on the best model within a confidence set, as in UCWhittle.

The best model is found by extended policy iteration. Given the states' values, each row moves as much
chance as its confidence set allows from the worst next states to the best one. The plan on that model
gives new values.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxrb.learners.base import check_constant
from jaxrb.learners.model_based import Belief, ModelBased, blank_scores
from jaxrb.learners.posterior import Moves
from jaxrb.model.arguments import Integer
from jaxrb.model.errors import whole_number
from jaxrb.policies.allocation.scores import Scores
from jaxrb.sampling.lanes import at_step

_RISK = 0.001  # Wang et al. allow this chance that the truth lies outside the confidence set.


def most_hopeful(
    mean: Moves, radius: Float[Array, "T S A 1"], values: Float[Array, "T S"]
) -> Moves:
    """Return the rows of highest expected value that are within an L1 `radius` of the `mean`."""
    number = jnp.arange(values.shape[1])
    own = values[:, None]
    other = values[:, :, None]
    is_worse = (other < own) | (other == own) & (number[:, None] < number[None])[None]
    worse = jnp.einsum("tsai,tij->tsaj", mean, is_worse.astype(mean.dtype), precision="highest")
    removed = jnp.clip(radius / 2 - worse, 0, mean)
    is_best = ~is_worse.any(2)[:, None, None]
    return mean - removed + jnp.where(is_best, removed.sum(-1, keepdims=True), 0)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimistic(ModelBased):
    """The learner "optimistic", which plans on the best model that its data allow, after Wang et al. (2023).

    A row that has been seen n times by step t may be moved by an L1 distance of
    `scale` sqrt(2 S log(2 T S A (t + 1)) / n). That is narrower than the radius in their code, which
    `Optimistic(scale=1, episode=20)` gives for episodes of 20 steps.

    Attributes:
        scale: The multiple of that radius. The theory needs about 1, which explores for far too long.
        rounds: The number of times that the model is improved and planned on again.
        episode: If given, the logarithm has Wang et al.'s (k + 1)^4 / 0.001 in place of t + 1, after k
            whole episodes of so many steps; and, as in their code, the radius is at most `scale`.
        prior: A `Fit`, or a fitted model, to begin from. By default each row begins with one move,
            spread evenly over the states.
        knows_rewards: Whether the rewards are known. Otherwise they are learned as they are paid.
        shares: Whether a fleet's types learn from one another, by empirical Bayes. With a `prior`
            they do not, since the fit has pooled them already.
        growth: The share by which time must grow before the learner plans again; 0 plans at every step.

    Examples:
        >>> jaxrb.Optimistic(scale=1.0).name
        'optimistic'
    """

    scale: float = 0.1
    rounds: int = 2
    episode: int | None = None
    name = "optimistic"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_constant("scale", self.scale, 0, 1e6)
        whole_number("rounds", self.rounds, 1, 100)
        if self.episode is not None:
            whole_number("episode", self.episode, 1, 10**9)

    def _radius(self, visits: Float[Array, "T S A 1"], step: Integer) -> Float[Array, "T S A 1"]:
        time = jnp.asarray(step, visits.dtype)
        states = visits.shape[1]
        if self.episode is None:
            return self.scale * jnp.sqrt(
                2 * states * jnp.log(2 * visits.size * (time + 1)) / visits
            )
        confidence = jnp.log(2 * visits.size / _RISK) + 4 * jnp.log(time // self.episode + 1)
        return self.scale * jnp.minimum(jnp.sqrt(2 * states * confidence / visits), 1)

    def plan(self, belief: Belief, step: Integer, key: PRNGKeyArray) -> Scores:
        mean = belief.mean
        radius = self._radius(belief.posterior.sum(-1, keepdims=True), step)

        def improve(_: Array, last: tuple[Scores, Moves]) -> tuple[Scores, Moves]:
            plan, values = belief.plan_on(last[1])
            return plan, most_hopeful(mean, radius, at_step(values, step))

        return jax.lax.fori_loop(0, self.rounds + 1, improve, (blank_scores(belief.spec), mean))[0]
