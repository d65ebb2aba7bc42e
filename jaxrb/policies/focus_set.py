"""The focus-set template (Algorithm 1 of the paper), and its two tie-breaks.

Arms in one state are alike, so a set of arms is kept as its number of arms in each state.

    The paper                          Here
    N X_t                              counts
    D_t, and D_{t-1}                   focus, and previous
    pi*(1 | s)                         params.pull
    Arms whose ideal action is 1, 0    eager, reluctant
    Arms with A_t(i) = 1               pulls
    alpha N                            budget.pulls
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxrb.model.base import Model, spec_of
from jaxrb.policies.allocation.identical import pull_in_order
from jaxrb.policies.allocation.rectification import spending
from jaxrb.policies.protocol import Budget, Decision, Diagnostics, Policy, State, Traits, by_action
from jaxrb.policies.single_arm import SingleArm, describe_following, describe_set, single_arm
from jaxrb.sampling import binomial, split, take_uniformly
from jaxrb.solvers.lp import Relaxation

_IS_INSIDE = np.array([[False], [True]])
Counts = Int[Array, " S"]
SetUpdate = Callable[[SingleArm, Counts, Counts], Counts]
TieBreak = Callable[[SingleArm, Counts, Counts, Budget, PRNGKeyArray], Counts]


def uniformly(
    arm: SingleArm, eager: Counts, reluctant: Counts, budget: Budget, key: PRNGKeyArray
) -> Counts:
    """Break ties by giving as many arms as possible their ideal action, and choosing them uniformly."""
    # `fill_classes` does the same, but stacking the two classes does not vectorise on the CPU.
    pulls = spending(budget, eager.sum())
    spare = pulls - eager.sum()
    tied = jnp.where(spare < 0, eager, reluctant)
    quota = jnp.where(spare < 0, pulls, spare)
    return jnp.where(spare < 0, 0, eager) + take_uniformly(key, tied, quota)


def by_lp_index(
    arm: SingleArm, eager: Counts, reluctant: Counts, budget: Budget, key: PRNGKeyArray
) -> Counts:
    """Break ties in order of LP index, whatever the arms' ideal actions are."""
    return pull_in_order(arm.order, eager + reluctant, budget)


@dataclasses.dataclass(frozen=True)
class FocusSet(Policy):
    """A policy in which the arms of a focus set have precedence in taking their ideal actions.

    This is Algorithm 1 of Hong, Xie, Chen and Wang. At each step, `update` chooses the set, and
    every arm draws an ideal action from the optimal single-armed policy. An arm is eager if that
    action is a pull, and otherwise reluctant. The budget goes first to the set's eager arms, then
    to the arms outside the set, and last to the set's reluctant arms.

    Attributes:
        update: A function `(arm, counts, previous) -> focus`. From a `SingleArm`, the counts of all
            the arms and those of the previous set, which is empty at first, it returns the counts
            of the new set.
        tie_break: A function `(arm, eager, reluctant, budget, key) -> pulls`, which chooses
            `budget.pulls` arms in the class where the budget runs out, or fewer if the budget is
            not exact. By default it chooses uniformly; `FocusSet.by_lp_index` is also built in.
        name: A name for tables and plots.
        remembers: If False, `previous` is always empty, and a step needs half as many draws.

    Examples:
        >>> def balanced(arm, counts, previous):
        ...     return jnp.minimum(counts, (0.9 * counts.sum() * arm.stationary).astype(int))
        >>> jaxrb.check_policy(jaxrb.FocusSet(balanced, name="balanced"), arms=10, steps=2)
    """

    update: SetUpdate
    tie_break: TieBreak = uniformly
    name: str = "focus-set"
    remembers: bool = True

    by_lp_index = staticmethod(by_lp_index)
    serves = ()

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits(groups=1 + self.remembers)

    def prepare(self, bandit: Model, lp: Relaxation) -> SingleArm:
        return single_arm(spec_of(bandit), lp)

    def init(self, params: SingleArm, population: Counts, key: PRNGKeyArray) -> State:
        """Put every arm in group 0, outside the set. Group 1 is the set, if it is remembered."""
        return State(jnp.stack([population, 0 * population] if self.remembers else [population]))

    def step(
        self, params: SingleArm, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        sampling_key, tie_key = split(key)
        counts = state.population.sum(0)
        previous = state.population[1] if self.remembers else 0 * counts

        # Line 2, the set update: choose D_t from X_t and D_{t-1}. Group 1 is D_t, and group 0 the others.
        focus = self.update(params, counts, previous)
        groups = jnp.where(_IS_INSIDE, focus[None], (counts - focus)[None])

        # Line 3, action sampling: each arm draws an ideal action from pi*.
        eager = binomial(sampling_key, groups, params.pull[None])
        reluctant = groups - eager

        # Lines 4 and 5, action rectification. The engine then applies the actions.
        pulls = self._rectify(params, eager, reluctant, budget, tie_key)
        decision = Decision.pull(groups, pulls)

        follows = jnp.minimum(decision.actions, by_action(reluctant, eager))
        diagnostics = describe_set(params, focus, budget.arms) | {"previous_focus": previous}
        diagnostics["focus_following"] = follows[1].sum() / budget.arms
        if not self.remembers:
            # A negative count would vanish in the sum, so it is kept for the simulator to report.
            merged = jnp.where(groups.min() < 0, -1, decision.actions.sum(0, keepdims=True))
            decision = Decision(merged)
            follows = follows.sum(0, keepdims=True)
        return decision, diagnostics | describe_following(follows, budget.arms)

    def _rectify(
        self,
        arm: SingleArm,
        eager: Int[Array, "2 S"],
        reluctant: Int[Array, "2 S"],
        budget: Budget,
        key: PRNGKeyArray,
    ) -> Int[Array, "2 S"]:
        """Return the pulls outside and inside the set that meet the budget, by Algorithm 2's three cases.

        1. The set has alpha N eager arms or more. Pull alpha N of them, and rest all the other arms.
        2. The set has so few that pulling them and every arm outside it leaves budget over. Pull all of
           those, and make up the budget from the set's reluctant arms. An at-most budget skips this case.
        3. Otherwise the set takes its ideal actions, and the arms outside it make up the budget.
        """
        eager_outside, eager_inside = eager
        reluctant_outside, reluctant_inside = reluctant
        outside = eager_outside + reluctant_outside
        left_after_set = budget.pulls - eager_inside.sum()
        left_after_outside = left_after_set - outside.sum()
        is_case_1 = left_after_set <= 0
        is_case_2 = budget.exact & (left_after_outside >= 0)

        def by_case(first: Array | int, second: Array | int, third: Array) -> Array:
            return jnp.where(is_case_1, first, jnp.where(is_case_2, second, third))

        # In each case the budget runs out within one class of arms, among which the tie-break chooses.
        tied_eager = by_case(eager_inside, 0, eager_outside)
        tied_reluctant = by_case(0, reluctant_inside, reluctant_outside)
        left = Budget(
            pulls=by_case(budget.pulls, left_after_outside, left_after_set),
            arms=(tied_eager + tied_reluctant).sum(),
            exact=budget.exact | is_case_1 | is_case_2,
        )
        chosen = self.tie_break(arm, tied_eager, tied_reluctant, left, key)
        pulls_inside = by_case(chosen, eager_inside + chosen, eager_inside)
        pulls_outside = by_case(0, outside, chosen)
        return jnp.where(_IS_INSIDE, pulls_inside[None], pulls_outside[None])
