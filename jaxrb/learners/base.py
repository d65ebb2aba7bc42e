"""What all learners share: a view of the model without its transitions, and a rule for spending."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jaxrb.model.errors import InputError
from jaxrb.model.kernel import Kernel
from jaxrb.model.spec import Spec
from jaxrb.policies.allocating import Allocating
from jaxrb.policies.allocation.ranking import Ranking, ranking_of
from jaxrb.policies.allocation.scores import Scores
from jaxrb.sampling import uniform

# Advantages are raised at random by up to this share of their size, so that ties are broken by lot
# and an action that seems to change nothing is still tried.
_JITTER = 1e-4


def blinded(
    spec: Spec, knows_rewards: bool, prior: Float[np.ndarray, "T S A S"] | None = None
) -> Spec:
    """Return a model without its labels, whose transitions are a `prior` or else uniform."""
    shape = (*spec.rewards.shape, spec.num_states)
    rows = 1 / spec.num_states if prior is None else prior.reshape(shape[-3:])
    rewards = spec.rewards if knows_rewards else np.where(spec.allowed, 0, -np.inf)
    return spec.unlabelled().replace(kernel=Kernel(np.full(shape, rows)), rewards=rewards)


def check_constant(name: str, value: object, low: float, high: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not low <= value <= high
    ):
        upper = f" to {high:g}" if high < np.inf else ""
        raise InputError(f"{name} must be a number from {low:g}{upper}, not {value!r:.40}.")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learner(Allocating):
    """The base of the learners. Every array of a live learner's memory has the types on its first axis."""

    _is_live: bool = dataclasses.field(default=False, repr=False)

    def for_size(self, arms: int, states: int, real: bool = False) -> Self:
        return dataclasses.replace(super().for_size(arms, states, real), _is_live=real)

    def _ranking(self, spec: Spec, scores: Scores, key: PRNGKeyArray) -> Ranking:
        """Rank the actions by the learner's own scores, with ties broken by lot."""
        advantages = scores.advantages
        size = jnp.where(advantages > -jnp.inf, abs(advantages), 0).mean() + 1e-12
        lots = uniform(key, advantages.shape).astype(size.dtype)
        is_pull = jax.lax.broadcasted_iota(jnp.int32, lots.shape, lots.ndim - 1) > 0
        jitter = jnp.where(is_pull, _JITTER * size * (0.5 + lots), 0)
        return ranking_of(spec, scores._replace(advantages=advantages + jitter), is_rough=True)
