"""Explain in plain words why each real arm got its action."""

import functools
import math
from collections import Counter
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.control.controller import Controller
from jaxrb.control.situation import Step
from jaxrb.model.base import has_types
from jaxrb.model.evidence import FEW_MOVES, in_the_logs_words, lacks_evidence, moves_in_words
from jaxrb.model.labels import action_labels, resource_labels, state_labels, type_labels
from jaxrb.policies.allocation.identical import Order
from jaxrb.policies.indices import ByWhittle, Ranked
from jaxrb.policies.look_ahead import LookingAhead
from jaxrb.policies.lp_update import Replanner
from jaxrb.policies.protocol import name_of
from jaxrb.policies.random import Random
from jaxrb.reporting.formatting import counted, number
from jaxrb.reporting.rules import ByRule, reasons_of_rules
from jaxrb.solvers.answers.solution import SLIGHT_GAIN
from jaxrb.solvers.answers.successors import next_values


class _Reasons:
    """Writes the reasons for one decision. Arms that are alike and were treated alike share one."""

    def __init__(self, step: Step) -> None:
        spec = step.spec
        now = step.plan
        self.step = step
        self.spec = spec
        self.gains = step.gains
        self.plan = now.policy[0, 0]
        self.visited = now.mass[0, 0].any(-1)
        solution = step.situation.solution
        context = step.budget.context
        row = solution.row_at(int(context.step), int(context.history))
        self.next_values = next_values(step.situation.spec, solution)[0, row]
        self.here = "Here" if step.phase is None else f"Here, in the phase '{step.phase}',"
        self.negligible = 1e-9 * np.abs(self.gains[np.isfinite(self.gains)]).max(initial=0)
        self.allowed = spec.allowed[0]
        self.actions = action_labels(spec)
        self.states = state_labels(spec)
        self.types = type_labels(spec) if spec.num_types > 1 else None
        self.is_lottery = isinstance(step.policy, Random)
        self.has_a_choice = (self.allowed.sum(1) > 1).tolist()
        self.best_pull = (1 + self.gains[:, 1:].argmax(1)).tolist()
        self.is_fitted = bool(step.moves_seen.min() < np.inf)
        # A floor with a negative price is one that changes the plan.
        is_pressing = (now.prices[0, 0] < 0) & ~now.budgets.has_ceiling
        self.floors = {
            resource_labels(spec)[k]: now.budgets.costs[0, ..., k]
            for k in np.flatnonzero(is_pressing)
        }
        self._weight_in_words = (
            " That weighs the group's reward by its need, for fairness." if spec.fairness else ""
        )
        self.present = Counter(step.places.tolist())
        self.taken = Counter(zip(step.places.tolist(), step.actions.tolist(), strict=True))

    def _name(self, place: int) -> str:
        kind, state = divmod(place, self.spec.num_states)
        return f"'{self.states[state]}'" + (f" (type '{self.types[kind]}')" if self.types else "")

    def _gain_in_words(self, place: int, action: int) -> str:
        """Say what an action gains over resting."""
        if not math.isfinite(gain := self.gains.item(place, action)):
            return ""
        rest = self.actions[0]
        act = self.actions[action]
        if gain == SLIGHT_GAIN:
            return f" {self.here} '{act}' could as well come later, but the later budgets are needed too."
        if abs(gain) <= self.negligible:
            return f" {self.here} '{act}' does no better than '{rest}'."
        return (
            f" {self.here} '{act}' is worth {number(abs(gain), 3)} {'more' if gain > 0 else 'less'} than "
            f"'{rest}', counting what follows."
        )

    @functools.cached_property
    def _standard_errors(self) -> Float[np.ndarray, "C A"]:
        """The error that the sampling of two rows' moves leaves in each gain, to first order."""
        values = np.where(np.isfinite(self.next_values), self.next_values, 0)
        by_type = values.reshape(self.spec.num_types, -1)
        centred = (by_type - np.median(by_type, 1, keepdims=True)).reshape(1, -1)
        means, squares = (self.spec.kernel.expected(x)[0] for x in (centred, centred**2))
        variances = np.maximum(squares - means**2, 0)
        of_rows = variances / (self.step.moves_seen + 1)
        return np.sqrt(of_rows + of_rows[:, :1])

    def _doubt(self, place: int, action: int) -> str:
        moves = self.step.moves_seen[place]
        thin = [
            f"{moves_in_words(moves[a])} for '{self.actions[a]}'"
            for a in (action, 0)
            if moves[a] < FEW_MOVES
        ]
        if thin:
            return f" That is in doubt: the history has {' and '.join(thin)} here."
        if (
            self.step.estimate is None
            and moves.min() < np.inf
            and abs(self.gains[place, action]) < 2 * self._standard_errors.item(place, action)
        ):
            return " That is in doubt: the history is too short to show which of the two is better."
        return ""

    def _lot(self, place: int, action: int) -> str:
        chosen = self.present[place] - self.taken[place, 0]
        return (
            f"{chosen:,} of its {counted(self.present[place], 'arm')} "
            f"{'was' if chosen == 1 else 'were'} drawn by lot, and this one was{' not' if not action else ''}"
        )

    def _for_a_floor(self, place: int, action: int) -> str:
        names = [repr(name) for name, costs in self.floors.items() if costs[place, action]]
        return (
            f" It counts towards {' and '.join(names)}, which would otherwise be missed."
            if names
            else ""
        )

    def _by_order(self, place: int, action: int) -> str:
        """Give the reason under a fixed order of the states."""
        order = self.step.params
        size = self.spec.num_states
        ranked = (
            f"The state {self._name(place)} is number {order.rank[place] + 1} of {size} in the "
            "order of priority"
        )
        if not (order.worth_pulling[place] or self.step.budget.exact):
            return (
                f"The rule never uses '{self.actions[1]}' in {self._name(place)}, even with budget "
                "to spare."
            )
        if 0 < self.taken[place, 0] < self.present[place]:
            return f"{ranked}, and the budget ran out there: {self._lot(place, action)}."
        if action:
            return f"{ranked}, and the budget covers every arm in it."
        return (
            f"{ranked}, and the budget went to arms in higher states."
            if self.step.actions.any()
            else "There is no budget to spend."
        )

    @functools.cached_property
    def _indices(self) -> np.ndarray:
        """Today's Whittle indices."""
        by_step = self.step.params.indices
        return by_step[min(int(self.step.budget.step), len(by_step) - 1)]

    def _by_index(self, place: int, action: int) -> str:
        """Give the reason under the Whittle indices of a fleet, or of a horizon."""
        index = self._indices.item(place)
        ranked = f"The Whittle index of {self._name(place)} is {number(index, 3)}"
        if index <= 0 and action:
            return (
                f"{ranked}, but the budget must be spent, and no arm that is left would lose less."
            )
        if index <= 0:
            return f"{ranked}, so '{self.actions[1]}' would not help."
        if 0 < self.taken[place, 0] < self.present[place]:
            return f"{ranked}, and the budget ran out there: {self._lot(place, action)}."
        if action:
            return f"{ranked}, which is high enough for today's budget."
        return f"{ranked}, and the budget does not reach it{self._cutoff}."

    @functools.cached_property
    def _cutoff(self) -> str:
        served = self._indices[self.step.places[self.step.actions > 0]]
        return (
            f": the lowest index that was served is {number(served.min(), 3)}"
            if len(served)
            else ""
        )

    def _by_plan(self, place: int, action: int, following: bool) -> str:
        """Give the reason under one of the paper's policies, whose arms try to follow the LP's plan."""
        share = self.plan[place, action]
        name = self._name(place)
        if following and not self.visited[place] and share < 1:
            return f"The plan never expects an arm in {name}, so a coin was tossed."
        if following:
            drawn = (
                f"to {share:.0%} of the arms in {name}, and this one drew it"
                if share < 1
                else f"in {name}"
            )
            return f"The plan gives '{self.actions[action]}' {drawn}."
        if not action:
            return (
                f"The plan would have acted on this arm in {name}, but the budget went to arms "
                "with precedence."
            )
        return (
            f"The plan would have left this arm in {name} alone, but the policy gave it budget "
            "that others did not take."
        )

    @functools.cached_property
    def _steps_planned(self) -> int:
        assert isinstance(self.step.policy, LookingAhead)
        window = self.step.policy.window
        return min(window, self.spec.objective.steps_left(int(self.step.budget.step)) or window)

    def _by_choice(self, place: int, action: int) -> str:
        """Give the reason under any other policy."""
        name = self._name(place)
        policy = name_of(self.step.policy)
        aim = f"{policy!r} makes"
        if isinstance(self.step.policy, Ranked | Replanner):
            aim = "gains most from this step's budget"
        elif isinstance(self.step.policy, LookingAhead):
            aim = f"plans {counted(self._steps_planned, 'step')} from today's states"
        if self.taken[place, action] < self.present[place]:
            share = f"{self.taken[place, action]:,} of the {self.present[place]:,} arms in {name}"
            return (
                f"In the choice that {aim}, '{self.actions[action]}' goes to {share}; they are alike "
                "to the model."
            )
        passed_over = not action and self.gains[place, 1:].max() > 0
        elsewhere = ": the budget does not reach it" if passed_over else ""
        return f"In the choice that {aim}, {name} gets '{self.actions[action]}'{elsewhere}."

    @functools.cached_property
    def _lowest_deserving(self) -> float:
        """Return the lowest estimated advantage that would be served if the estimate were the truth."""
        assert self.step.estimate is not None
        best = np.sort(self.step.estimate.advantages[self.step.places, 1:].max(1))
        return float(best[-max(int(np.count_nonzero(self.step.actions)), 1)])

    def _by_estimate(self, place: int, action: int) -> str:
        """Give the reason under a learner that plans, and say whether it pulls in order to learn."""
        assert self.step.estimate is not None
        advantages = self.step.estimate.advantages[place]
        name = self._name(place)
        label = self.actions[action]
        cutoff = self._lowest_deserving
        noise = 1e6 * self.negligible
        lot = (
            f" In that state, {self._lot(place, action)}."
            if 0 < self.taken[place, 0] < self.present[place]
            else ""
        )
        if not action:
            is_displaced = self.step.estimate.explores and advantages[1:].max() > cutoff + noise
            cause = (
                "the budget went to learning about other arms"
                if is_displaced
                else "the budget does not reach it"
            )
            return (
                f"By what is known so far, {name} gets '{label}'"
                + (f": {cause}" if self.gains[place, 1:].max() > 0 else "")
                + f".{lot}"
            )
        if not self.step.moves_seen[place, action]:
            return f"'{label}' is given in order to learn: it has never been seen in {name}.{lot}"
        is_idle = self.gains[place, action] <= 0 and not self.step.budget.exact
        if self.step.estimate.explores and (
            is_idle or advantages[action] < max(cutoff, advantages[1:].max()) - noise
        ):
            return (
                f"'{label}' is given in order to learn: the estimate so far would not choose it in "
                f"{name}, but the data leave room for it to be better.{lot}"
            )
        return f"By what is known so far, '{label}' in {name} is among the best uses of the budget.{lot}"

    def of(self, place: int, action: int, following: bool | None) -> str:
        if not self.has_a_choice[place]:
            return f"In {self._name(place)}, '{self.actions[action]}' is the only action allowed."
        if self.is_lottery:
            return (
                f"{'Drawn' if action else 'Not drawn'} in a lottery that ignores the arms' states."
            )
        if isinstance(self.step.params, Order):
            text = self._by_order(place, action)
        elif self.step.estimate is not None:
            text = self._by_estimate(place, action)
        elif isinstance(self.step.params, ByWhittle):
            text = self._by_index(place, action)
        else:
            text = (
                self._by_choice(place, action)
                if following is None
                else self._by_plan(place, action, following)
            )
        compared = action or self.best_pull[place]
        text += self._for_a_floor(place, action) if action and self.floors else ""
        return (
            text
            + self._gain_in_words(place, compared)
            + self._weight_in_words
            + (self._doubt(place, compared) if self.is_fitted else "")
        )


def explain(controller: Controller) -> list[dict[str, Any]]:
    """Give the reason for each arm's action at a controller's last step.

    A reason says how the policy came to choose, and what the action gains over resting: at the LP's
    prices, or by the policy's own plan. If the model was fitted, it also says when the history leaves
    that gain in doubt.

    Args:
        controller: A controller that has just acted.

    Returns:
        For each arm, in the order given, a dict of its "id", "state", "action", "pulled" and "why".
        In a fleet there is also its "type", and "pulled" means any action but 0.

    Raises:
        InputError: If the controller has not acted since it was made or loaded.

    Examples:
        >>> controller = jaxrb.Controller(jaxrb.example("adherence"), "lp-index")
        >>> pulled = controller.act(["Ada", "Bo"], ["adherent", "lapsed"], pulls=1)
        >>> print(jaxrb.explain(controller)[1]["why"][:60])
        The state 'lapsed' is number 1 of 3 in the order of priority
    """
    step = controller.last_step()
    reasons = _Reasons(step)
    fitted = controller._model
    has_own_words = (fitted._notes.arm_noun, fitted._notes.step_noun) != ("arm", "step")
    caveat = " The history does not show that pulls help at all." if lacks_evidence(fitted) else ""

    @functools.cache
    def reason(place: int, action: int, following: bool | None, rule: ByRule) -> str:
        text = rule.text if rule.decides else reasons.of(place, action, following) + rule.text
        if action:
            text += caveat
        return in_the_logs_words(fitted, text) if has_own_words else text

    states = state_labels(fitted)
    actions = action_labels(fitted)
    types = type_labels(fitted) if has_types(fitted) else None
    following = [None] * len(step.ids) if step.following is None else step.following.tolist()
    arms = (step.given_places.tolist(), step.places.tolist(), step.actions.tolist())
    return [
        {
            "id": name,
            **({"type": types[given // len(states)]} if types else {}),
            "state": states[given % len(states)],
            "action": actions[action],
            "pulled": action > 0,
            "why": reason(place, action, follows, rule),
        }
        for name, given, place, action, follows, rule in zip(
            step.ids, *arms, following, reasons_of_rules(step), strict=True
        )
    ]
