"""Check a decision against the arms and the budgets, and work out what it earns."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxrb.engine.assembly import Run
from jaxrb.engine.movers import Mover
from jaxrb.engine.quota import AUDITED
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.labels import resource_labels
from jaxrb.model.spec import Spec
from jaxrb.policies.protocol import (
    Budget,
    Context,
    Policy,
    PolicyError,
    PolicyUndefined,
    name_of,
)

_FIRST_BUDGET = 16
_BUDGETS_NAMED = 24


class Fault(enum.IntFlag):
    """The ways in which a step can go wrong, as bits that a compiled program can return.

    The higher bits say which of a fleet's first budgets could not be met.
    """

    NEGATIVE = 1
    NOT_CONSERVED = 2
    BUDGET = 4
    CANNOT_MEET = 8

    def describe(self) -> str:
        texts = {
            Fault.NEGATIVE: "gave an action to a negative number of arms (or pulled more than a state holds)",
            Fault.NOT_CONSERVED: (
                "did not conserve the arms: each state's actions must add up to its count, and be "
                "actions of the model"
            ),
            Fault.BUDGET: "broke the budget",
        }
        return " and ".join(text for fault, text in texts.items() if fault in self)

    @property
    def is_unmeetable_budget(self) -> bool:
        """Whether the only fault is a budget that cannot be met, for which the policy is not to blame."""
        return self % _FIRST_BUDGET == Fault.CANNOT_MEET

    def error(self, policy: Policy, when: str, spec: Spec) -> Exception:
        if self.is_unmeetable_budget and spec.max_wait:
            return PolicyUndefined(
                f"the budget cannot be met {when}: no way was found to keep it together with "
                f"max_wait={spec.max_wait}, which needs a pull for 1 in {spec.max_wait} arms at each step"
            )
        if self.is_unmeetable_budget and spec.has_types:
            labels = list(map(repr, resource_labels(spec)))
            missed = [
                label for k, label in enumerate(labels) if self // _FIRST_BUDGET >> k & 1
            ] or labels
            others = [label for label in labels if label not in missed]
            beside = f" together with {' and '.join(others)}" if others else ""
            return PolicyUndefined(
                f"the budget cannot be met {when}: no allowed actions of whole arms were found that keep to "
                f"{' and '.join(missed)}{beside}"
            )
        if self.is_unmeetable_budget:
            return PolicyUndefined(
                f"the budget cannot be met {when}: too many arms are in states with a forbidden action"
            )
        return PolicyError(
            f"Policy {name_of(policy)!r} {self.describe()} {when}. jaxrb.check_policy shows an example."
        )


def fault_bits(raised: dict[Fault, Array | bool]) -> Int[Array, ""]:
    return sum((jnp.where(flag, int(fault), 0) for fault, flag in raised.items()), jnp.array(0))


class Audit(NamedTuple):
    """What a decision does.

    Attributes:
        visits: The arms in each place under each action.
        spent: The number of pulls, or what a fleet spends of each budget.
        is_negative: Whether some number of arms is negative.
        is_lost: Whether any arm appeared or vanished.
        is_broken: Whether each budget is broken.
    """

    visits: Int[Array, "C A"]
    spent: Array
    is_negative: Any
    is_lost: Any
    is_broken: Bool[Array, " K"]

    @property
    def unmet(self) -> Int[Array, ""]:
        """The fault of budgets that cannot be met, with a bit for each that is broken."""
        is_named = self.is_broken[:_BUDGETS_NAMED]
        named = jnp.where(is_named, _FIRST_BUDGET << jnp.arange(len(is_named)), 0).sum()
        return fault_bits({Fault.CANNOT_MEET: self.is_broken.any()}) + named


def audit(mover: Mover, run: Run, budget: Budget, population: Array, actions: Array) -> Audit:
    visits, is_negative, is_lost = mover.tally(population, actions, budget.arms)
    if run.counts_pulls:
        spent = mover.pulls(actions, visits, budget.arms)
        is_broken = jnp.where(budget.exact, spent != budget.pulls, spent > budget.pulls)[None]
    else:
        assert run.costs is not None
        spent = mover.spent(run.costs, population, actions, visits, budget.arms)
        left = budget.context.left
        limits = budget.pulls if left is None else jnp.where(left < jnp.inf, left, budget.pulls)
        is_broken = spent > limits * (1 + AUDITED)
        if budget.least is not None:
            is_broken |= spent < budget.least * (1 - AUDITED)
    return Audit(visits, spent, is_negative, is_lost, is_broken)


def discounted(run: Run, amounts: Array, context: Context) -> Array:
    if run.decay is None:
        return amounts
    return amounts.astype(float) * jnp.exp(run.decay * jnp.asarray(context.step, float))


def earned(visits: Array, rewards: Float[HostOrDevice, "*cells"]) -> Float[Array, "*cells"]:
    """Return what the visits to each cell earn. A forbidden action that nobody takes earns 0."""
    return visits.astype(float) * jnp.where(visits > 0, jnp.asarray(rewards, float), 0)


def reward_per_arm(
    mover: Mover, run: Run, visits: Array, moved: Array, context: Context
) -> Float[Array, ""]:
    """Return the reward of a step's discounted visits. The last also pays for where the arms have `moved`."""
    payments = run.at(context).payments
    assert payments is not None
    rewards, terminal, horizon = payments
    total = earned(visits, rewards).sum()
    if terminal is not None:
        after = Context(context.step + 1)
        at_the_end = earned(mover.census(moved, run.quota.arms), terminal).sum()
        total += jnp.where(after.step == horizon, discounted(run, at_the_end, after), 0)
    return total / jnp.asarray(run.quota.arms, float)
