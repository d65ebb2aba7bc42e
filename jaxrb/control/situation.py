"""The model as it applies to today's arms, and the record of what was decided for them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from jaxrb.control.ledger import Id, Ruled
from jaxrb.engine.preparation import Preparation, prepare_lazily, prepare_policy
from jaxrb.model.arguments import Numbers
from jaxrb.model.base import Model, flattened, spec_of, spec_without_rules, with_amounts
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.spec import Spec
from jaxrb.model.validation import numbers
from jaxrb.policies.protocol import Budget, Context, Policy, PolicyUndefined
from jaxrb.solvers.answers.solution import Solution
from jaxrb.solvers.answers.views import AnyRelaxation
from jaxrb.solvers.cautions import warn_of_instances
from jaxrb.solvers.lp import is_quick, relax


class Situation:
    """A batch of one model, with today's mix of types and today's budget, and its LP.

    A quick LP is solved at once, since it enriches the reasons. A slow one waits until a policy
    asks for it.

    Attributes:
        model: The batch, as policies are prepared on it.
        spec: Its `Spec`.
        lp: Its LP, or None if that has not been solved.
    """

    def __init__(self, model: Model, is_known: bool = True) -> None:
        """A model that is not `known` only holds a learner's place, so its LP would mean nothing."""
        self.model = flattened(model)
        self.spec = spec_of(self.model)
        self.lp: AnyRelaxation | None = None
        if is_known and is_quick(self.spec):
            self._solve()

    def _solve(self) -> AnyRelaxation:
        self.lp = lp = relax(self.spec)
        if lp.solution.is_infeasible[0]:
            raise PolicyUndefined(f"No policy can run: {lp.status[0]}.")
        warn_of_instances(self.spec, lp)
        return lp

    def prepare(self, policy: Policy) -> Preparation:
        """Prepare a policy, and solve the LP if the policy needs it."""
        if self.lp is None:
            return prepare_lazily(policy, self.model, self._solve).take(0)
        return prepare_policy(policy, self.model, self.lp).take(0)

    @property
    def solution(self) -> Solution:
        """The LP's solution, which is NaN if it was not solved."""
        return Solution.blank(self.spec) if self.lp is None else self.lp.solution

    def plan_at(self, context: Context) -> Solution:
        """Return the LP's solution at one step alone."""
        return self.solution.at(int(context.step), int(context.history))


class Estimate(NamedTuple):
    """What a learner that plans has learned so far.

    Attributes:
        model: The model with the mean of the posterior as its transitions.
        gains: What each action gains over resting in that model.
        advantages: The same, less what the action pays at that model's prices.
        explores: Whether the learner acts on another model than this one.
    """

    model: Model
    gains: Float[np.ndarray, "C A"]
    advantages: Float[np.ndarray, "C A"]
    explores: bool


class Step(NamedTuple):
    """One decision, for the arms in the order in which they were given.

    The `places` are those of the `situation`'s model, and the `given_places` those of the user's.
    """

    ids: list[Id]
    given_places: Int[np.ndarray, " N"]
    phase: str | None
    ruled: Ruled | None
    places: Int[np.ndarray, " N"]
    actions: Int[np.ndarray, " N"]
    following: Bool[np.ndarray, " N"] | None
    budget: Budget
    policy: Policy
    params: PyTree
    situation: Situation
    moves_seen: Float[np.ndarray, "C A"]  # The moves behind each row of a fitted model.
    estimate: Estimate | None = None
    own_gains: Float[np.ndarray, "C A"] | None = None  # These are what the policy reported.

    @property
    def gains(self) -> Float[np.ndarray, "C A"]:
        """What each action gains over resting, by the policy's own reckoning or else by the LP."""
        if self.own_gains is not None:
            return self.own_gains
        return self.plan.gains[0, 0] if self.estimate is None else self.estimate.gains

    @property
    def plan(self) -> Solution:
        """The LP's solution at this step alone."""
        return self.situation.plan_at(self.budget.context)

    @property
    def spec(self) -> Spec:
        """The model in this step's phase, as a batch of one."""
        return self.situation.spec.stage(int(self.budget.context.phase))


def planned_from(fleet: Model, first_counts: list[int], arms: int) -> Model:
    """Plan a total budget as on the first day: for that day's number of arms, and from their states."""
    spec = spec_without_rules(fleet)
    scale = np.where(spec.budgets.is_total, sum(first_counts) / arms, 1)
    shares = spec.is_real * (np.array(first_counts) + 1e-9)
    start = shares / shares.sum(1, keepdims=True) if fleet.initial is None else fleet.initial
    return with_amounts(fleet.replace(initial=start), spec.budgets.amounts * scale)


def with_totals_left(fleet: Model, spent: list[float], arms: int) -> Model:
    """Take what so many arms have spent off a fleet's total budgets."""
    budgets = spec_without_rules(fleet).budgets
    used = np.where(budgets.is_total, spent, 0) / arms
    return with_amounts(fleet, np.maximum(budgets.amounts - used, 0))


def with_pulls(model: Model, pulls: Numbers, arms: int, context: Context) -> Model:
    """Return the model to plan on, if there are so many pulls for so many arms at this step.

    If the model schedules its budgets, the other steps or phases keep theirs. Otherwise every step is
    taken to have as many pulls. Alpha must then lie strictly between 0 and 1, so none or all of the arms is
    clipped.
    """
    spec = spec_without_rules(model)
    budgets = spec.budgets
    if not budgets.counts_pulls:
        amounts = np.atleast_1d(numbers("pulls", pulls)) / arms
        wanted = int((~budgets.is_group_floor).sum())
        if amounts.shape[-1] not in (wanted, model.num_budgets):
            raise InputError(
                f"pulls needs a number for each of this fleet's budgets, which makes {wanted}, "
                f"but it has {amounts.shape[-1]}."
            )
        constant = model.replace(budgets=amounts)
        today = spec_without_rules(constant).stage(context.phase).budgets.amounts[0]
    else:
        pulls = whole_number("pulls", pulls, 0, 10**18)
        if pulls > arms and budgets.all_exact:
            raise InputError(f"Exactly {pulls:,} pulls cannot be made with {arms:,} arms.")
        constant = model.replace(alpha=np.clip(pulls, 0.5, arms - 0.5) / arms)
        today = np.array(min(pulls / arms, 1))
    if not spec.has_changing_budgets or spec_without_rules(constant).budgets.is_scheduled:
        return constant
    amounts = budgets.amounts.copy()
    amounts[context.step if budgets.is_scheduled else context.phase] = today
    return with_amounts(model, np.where(budgets.is_total, today, amounts))
