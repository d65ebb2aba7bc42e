"""Read what a live learner has learned out of its memory."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxrb.control.situation import Estimate
from jaxrb.learners.model_based import ModelBased
from jaxrb.learners.plug_in import PlugIn
from jaxrb.learners.priors import prior_moves
from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, spec_of, with_arrays
from jaxrb.model.evidence import with_moves_seen
from jaxrb.sampling.lanes import at_step


@jax.jit(static_argnums=0)
def _best_guess(
    learner: ModelBased, params: PyTree, memory: PyTree, step: Integer
) -> tuple[Any, ...]:
    belief = learner.belief(params, memory.seen)
    scores, _ = belief.plan_on(belief.mean)
    return (
        belief.mean,
        belief.spec.rewards,
        at_step(scores.advantages, step),
        at_step(scores.prices, step),
    )


def estimate_of(
    learner: ModelBased, model: Model, params: PyTree, memory: PyTree, step: Integer
) -> Estimate:
    """Return the posterior's mean as a model that remembers its counts, and the gains in that model."""
    mean, rewards, advantage, prices = (
        np.asarray(x, float) for x in _best_guess(learner, params, memory, step)
    )
    spec = spec_of(model)
    counts = np.asarray(memory.seen.moves, float)
    if learner.prior is not None:
        counts = counts + prior_moves(learner.prior, spec)
    mean = (mean / mean.sum(-1, keepdims=True)).reshape(*spec.cell_shape, -1)
    rewards = spec.rewards if learner.knows_rewards else rewards
    learned = with_arrays(model, transitions=mean, rewards=rewards.reshape(spec.cell_shape))
    with np.errstate(invalid="ignore"):
        advantages = np.where(np.arange(model.num_actions) > 0, advantage - advantage[:, :1], 0)
    gains = advantages + spec.budgets.costs @ prices
    learned = with_moves_seen(learned, counts.reshape(mean.shape))
    return Estimate(learned, gains, advantages, not isinstance(learner, PlugIn))
