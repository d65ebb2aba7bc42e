"""`Scored`: a score function of `jaxrb.diff`, with its parameters, as a policy for whole arms."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxrb.model.arguments import Integer
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.spec import Spec
from jaxrb.policies.allocation.items import Shortcuts, as_actions, costs_by_kind, items_of
from jaxrb.policies.allocation.knapsack import within_budgets
from jaxrb.policies.allocation.price_search import FORBIDDEN
from jaxrb.policies.allocation.rectification import fill_classes, spending
from jaxrb.policies.allocation.soft import Softly
from jaxrb.policies.allocation.soft_prices import BySoftPrices, amounts_of
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits, by_action
from jaxrb.sampling import multinomial, split

Score = Callable[[PyTree, Array], Array]
# A state with one allowed action gets a score this far beyond the others, where the sigmoid is 0 or 1.
_BEYOND = 40.0


class ScoredParams(NamedTuple):
    """What `prepare` returns for a `Scored` policy: the model, and the score's own parameters."""

    spec: Spec
    params: PyTree


def scores_in_phase(spec: Spec, scores: Array, phase: Integer) -> Array:
    """Pick one phase's scores, if a model has phases and a score function gives a row for each."""
    by_phase = [(*spec.phase_axis, *shape) for shape in (spec.state_shape, spec.cell_shape)]
    if spec.schedule is None or jnp.shape(scores) not in by_phase[: 1 + spec.has_types]:
        return scores
    return jnp.asarray(scores)[phase]


def checked_scores(spec: Spec, scores: Array) -> Float[Array, "..."]:
    """Return a score's result with the shape (S,) for identical arms, and (C, A) for a fleet."""
    scores = jnp.asarray(scores, float)
    wanted = spec.state_shape if spec.budgets.counts_pulls else spec.cell_shape
    if scores.shape == spec.state_shape != wanted and spec.num_actions == 2:
        scores = by_action(0 * scores, scores)
    if scores.shape != wanted:
        raise InputError(f"score must return shape {wanted}, not {scores.shape}.")
    return scores if spec.budgets.counts_pulls else scores.reshape(spec.rewards.shape)


def _ranking(spec: Spec, scores: Array) -> Softly | BySoftPrices:
    if not spec.budgets.counts_pulls:
        return BySoftPrices(
            spec.budgets, jnp.where(spec.allowed, scores, -jnp.inf), jnp.zeros(spec.num_budgets)
        )
    may_rest, may_pull = spec.allowed.T
    furthest = jax.lax.stop_gradient(abs(scores).max()) + _BEYOND
    scores = jnp.where(may_rest, jnp.where(may_pull, scores, -furthest), furthest)
    return Softly(scores, spec.budgets.all_exact)


def granted(
    spec: Spec, wishes: Int[Array, "C A"], budget: Budget, key: PRNGKeyArray
) -> Int[Array, "1 C A"]:
    """Overrule as few of the arms' wishes as the budgets demand. No place is favoured."""
    counts = wishes.sum(1)
    if spec.budgets.counts_pulls:
        forced = jnp.where(spec.allowed[:, 0], 0, counts)
        willing = jnp.where(spec.allowed.all(1)[None], wishes.T[::-1], 0)
        left = budget._replace(pulls=budget.pulls - forced.sum())
        pulls = forced + fill_classes(key, willing, spending(left, willing[0].sum())).sum(0)
        return Decision.pull(counts, pulls).actions
    # The last places give way, so the line of places begins at a random one.
    turn_key, search_key = split(key)
    turn = jax.random.randint(turn_key, (), 0, len(counts))
    losses = jnp.where(spec.allowed.T, 0.0, FORBIDDEN)
    costs, counts, losses, turned = (
        jnp.roll(array, turn, -1) for array in (costs_by_kind(spec), counts, losses, wishes.T)
    )
    chosen = within_budgets(search_key, items_of(costs, counts[None], budget), losses, turned)
    return as_actions(jnp.roll(chosen, -turn, -1), counts[None])


def log_likelihood(counts: Array, chances: Array) -> Float[Array, ""]:
    """Return the logarithm of the chance that so many arms drew each outcome, but for a constant."""
    return (counts.astype(chances.dtype) * jnp.log(jnp.maximum(chances, 1e-30))).sum()


@dataclasses.dataclass(frozen=True)
class Scored(Policy):
    """The policy that a score function gives, as in `jaxrb.diff.mean_field`, for whole arms.

    Identical arms are pulled with the chance sigmoid(score - p), where the price p is set to meet the
    budget. A fleet takes a softmax of its actions' scores less their costs. So what was tuned in
    `jaxrb.diff` runs in `compare`, a sweep or a `Controller`.

    Attributes:
        score: A function `(params, distribution)`, as for `jaxrb.diff.mean_field`.
        params: A pytree of arrays, which is passed to `score`. `rollout` and `jaxrb.diff.reward` take
            other values of it as their `params`.
        draws: If True, each arm draws its action, and random arms are overruled to meet the budgets.
            `jaxrb.diff.reward` can then differentiate the `params`. If False, the shares are rounded to
            whole arms, which is nearer to `mean_field` and `gaussian`.
        name: A name for tables.

    Examples:
        >>> policy = jaxrb.Scored(lambda params, distribution: params, np.array([4.0, 0.0, -4.0]))
        >>> print(f"{jaxrb.simulate(jaxrb.example('three-state'), policy, 100, 2000).ratio[0]:.1f}")
        0.9
    """

    score: Score
    # This is left out of comparisons, so that all its values share one compiled program.
    params: PyTree = dataclasses.field(default=None, compare=False, repr=False)
    draws: bool = True
    name: str = "scored"

    serves = ("fleet", "horizon", "discount", "phases", "total", "fairness")
    traits = Traits(seeks_feasibility=True)

    def prepare(self, bandit: Model, lp: object) -> ScoredParams:
        return ScoredParams(spec_of(bandit).unlabelled(), self.params)

    def step(
        self, params: ScoredParams, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        phase = budget.context.phase
        spec = params.spec.stage(phase)
        counts = state.population[0]
        by_type = spec.by_type(counts.astype(float))
        distribution = by_type / jnp.maximum(by_type.sum(1, keepdims=True), 1)
        scores = self.score(params.params, distribution.reshape(spec.state_shape))
        scores = checked_scores(spec, scores_in_phase(params.spec, scores, phase))
        ranking = _ranking(spec, scores)
        if not self.draws:
            return Decision(ranking.actions(state.population, budget, key, Shortcuts())), {}
        wish_key, budget_key = split(key)
        mass = counts.astype(float) / budget.arms.astype(float)
        chances = jnp.clip(ranking.shares(mass, amounts_of(spec.budgets, budget)).T, 0, 1)
        wishes = multinomial(wish_key, counts, jax.lax.stop_gradient(chances))
        actions = granted(jax.lax.stop_gradient(spec), wishes, budget, budget_key)
        return Decision(actions), {"log_chance": log_likelihood(wishes, chances)}
