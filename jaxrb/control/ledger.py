"""The record of real arms' pulls, from which each day's counters follow under whatever rules hold then."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.control.lessons import UNKNOWN, real_actions
from jaxrb.engine.assembly import quota_of
from jaxrb.engine.deadlines import Pulls, cheapest_costs, deadlines_of, needed_now
from jaxrb.model.base import Model, counters_of, spec_without_rules
from jaxrb.model.counters import Counter, Counters, counter_after
from jaxrb.policies.protocol import Context, PolicyUndefined

Id = str | int
Steps = Int[np.ndarray, " arms"]
NEVER = -(10**12)
ARRAYS = ("joined", "last_pull", "pull_before", "pulls")


class Ledger(NamedTuple):
    """Every arm that was ever present. One that is absent or has left keeps its row, in case it returns.

    Attributes:
        ids: The arms.
        step: The step of the last decision.
        joined: The step at which each arm first came.
        last_pull: The step of its last pull.
        pull_before: The step of the pull before that, in case the last turns out not to have been made.
        pulls: The number of its pulls.
    """

    ids: list[Id]
    step: int
    joined: Steps
    last_pull: Steps
    pull_before: Steps
    pulls: Steps

    @classmethod
    def empty(cls) -> Self:
        return cls([], -1, *np.zeros((len(ARRAYS), 0), np.int64))

    def with_arms(self, ids: list[Id], step: int) -> Self:
        """Return a copy that has a row for each of today's arms."""
        known = list(dict.fromkeys([*self.ids, *ids]))
        arrays = {
            name: np.r_[getattr(self, name), np.full(len(known) - len(self.ids), first)]
            for name, first in zip(ARRAYS, (step, NEVER, NEVER, 0), strict=True)
        }
        return self._replace(ids=known, **arrays)

    def rows_of(self, ids: list[Id]) -> Int[np.ndarray, " N"]:
        row_of = {name: row for row, name in enumerate(self.ids)}
        return np.array([row_of[name] for name in ids])

    def enter_pulls(self, rows: Int[np.ndarray, " pulled"], step: int) -> None:
        self.pull_before[rows] = self.last_pull[rows]
        self.last_pull[rows] = step
        self.pulls[rows] += 1

    def correct(self, rows: Int[np.ndarray, " N"], taken: Int[np.ndarray, " N"]) -> None:
        """Put what was really done at the last decision in place of what was advised."""
        is_known = self.joined[rows] <= self.step
        rows = rows[is_known]
        was_advised = self.last_pull[rows] == self.step
        actions = real_actions(was_advised.astype(int), taken[is_known], 2)
        was_pulled = np.where(actions == UNKNOWN, was_advised, actions > 0)
        missed = rows[was_advised & ~was_pulled]
        self.last_pull[missed] = self.pull_before[missed]
        self.pulls[missed] -= 1
        self.enter_pulls(rows[was_pulled & ~was_advised], self.step)

    def enter_past(
        self,
        rows: Int[np.ndarray, " N"],
        step: int,
        since_pull: Float[np.ndarray, " N"],
        pulls: Steps,
    ) -> None:
        """Add the earlier pulls that the user gave. Keep the later last pull, and the greater number."""
        given = np.nan_to_num(step - since_pull, nan=NEVER, neginf=NEVER).astype(np.int64)
        self.last_pull[rows] = np.maximum(self.last_pull[rows], given)
        self.pulls[rows] = np.maximum(self.pulls[rows], np.maximum(pulls, given > NEVER))

    def counters(
        self, model: Model, rows: Int[np.ndarray, " N"], step: int
    ) -> Int[np.ndarray, " N"]:
        """Return the number of each arm's counter."""
        counters = counters_of(model)
        is_new = self.last_pull[rows] <= NEVER
        waited = np.where(is_new, step - self.joined[rows], step - 1 - self.last_pull[rows])
        pasts, copies = np.unique(
            np.c_[self.pulls[rows], waited, is_new], axis=0, return_inverse=True
        )
        steps_left = model.objective.steps_left(step) or 0
        found = (
            counter_after(counters.rules, steps_left, pulls, waited, bool(is_new))
            for pulls, waited, is_new in pasts.tolist()
        )
        return np.array([_nearest(counters, counter) for counter in found])[copies.ravel()]


def _nearest(counters: Counters, counter: Counter) -> int:
    """Number a counter. After other rules or a late start, an arm may have one that the model lacks."""
    if counter in counters.number:
        return counters.number[counter]

    def distance(other: Counter) -> list[int]:
        parts = ("resting", "pulls", "waited", "follows")
        apart = [abs(getattr(other, part) - getattr(counter, part)) for part in parts]
        return [*apart, other.slack > counter.slack, abs(other.slack - counter.slack)]

    return counters.number[min(counters.values, key=distance)]


class Crowd(NamedTuple):
    """What `max_wait` asks of today's list.

    Attributes:
        may_rest_for: How many more steps each arm may rest.
        costs: What each arm's cheapest pull takes of each budget.
        needed: For each j, what must be spent today on the arms that may rest for at most j more steps.
    """

    may_rest_for: Int[np.ndarray, " N"]
    costs: Float[np.ndarray, "N K"]
    needed: Float[np.ndarray, "W K"]

    def pressed(self, is_pulled: Bool[np.ndarray, " N"]) -> int | None:
        """Return the furthest deadline, in steps from now, that the list only just meets, if any."""
        is_due = self.may_rest_for <= np.arange(len(self.needed))[:, None]
        spent = is_due @ (self.costs * is_pulled[:, None])
        is_tight = ((self.needed > 0) & (spent < self.needed + self.costs.max(0))).any(1)
        return int(np.flatnonzero(is_tight)[-1]) if is_tight.any() else None


def crowd_of(
    model: Model,
    places: Int[np.ndarray, " N"],
    counter: Int[np.ndarray, " N"],
    context: Context,
    pulls: Any,
) -> Crowd:
    """Work out what `max_wait` asks today, or say how many pulls it needs if the budget has too few.

    For identical arms, `pulls` is today's number of pulls if the user gave one in place of the budget.
    """
    counters = counters_of(model)
    longest = counters.rules.max_wait
    assert longest is not None
    # One counter is enough to tell each place's costs, and whether an arm there can be pulled at all.
    spec = spec_without_rules(model).replace(counters=Counters(counters.rules, (Counter(),), ()))
    quota = quota_of(spec, len(places), True)
    if pulls is not None and not spec.has_changing_budgets:
        quota = quota.fixed_at(int(pulls))
    deadlines = deadlines_of(spec, quota)
    assert deadlines is not None
    todays = deadlines.pulls
    limits = quota.down.most.reshape(-1, spec.num_budgets)
    if spec.schedule is not None:
        todays = Pulls(*(array[int(context.phase)] for array in todays))
    limit = limits[int(context.step if spec.budgets.is_scheduled else context.phase)]
    own = todays.may_rest_for[places]
    may_rest_for = np.where(
        own < longest, np.minimum(own, counters.steps_to_deadline[counter]), own
    )
    costs = cheapest_costs(todays)[places]
    due = (may_rest_for <= np.arange(longest)[:, None]) @ costs
    needed = needed_now(deadlines, due, int(context.step))
    due = due[:, : len(limit)]
    if (is_short := needed[:, : len(limit)] > limit * (1 + 1e-6)).any():
        each_step = np.where(is_short, due / (1 + np.arange(longest)[:, None]), 0)
        ahead, kind = np.unravel_index(each_step.argmax(), due.shape)
        unit = "pulls" if costs.max() == 1 else "units of the budget"
        when = f"within {ahead + 1:,} steps" if ahead else "today"
        raise PolicyUndefined(
            f"max_wait={longest} cannot be kept: {(may_rest_for <= ahead).sum():,} arms fall due {when}. "
            f"That needs {math.ceil(each_step.max() - 1e-6):,} {unit}{' a step' if ahead else ''}, and the "
            f"budget has {limit[kind]:,.0f} today. Raise the budget, or max_wait."
        )
    return Crowd(may_rest_for, costs, needed)


class Ruled(NamedTuple):
    """Where today's arms stand under a model's rules."""

    counters: Counters
    counter: Int[np.ndarray, " N"]
    crowd: Crowd | None
