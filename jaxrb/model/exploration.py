"""Find an arm's states from a function that says what one step does, nearest to the start first."""

import array
import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError
from jaxrb.model.limits import REFUSED_ROW_ERROR, check_moves

Step = Callable[[Any, int], Any]


class Exploration:
    """The states that have been met so far, and the moves and rewards of those that have been visited.

    Attributes:
        states: The states that have been met, in order.
        visited: How many of the first of them have been given to the function.
    """

    def __init__(self, step: Step, start: Any, has_rates: bool = False) -> None:
        if not callable(step):
            raise InputError(f"step must be a function of a state and an action, not {step!r:.40}.")
        self._step = step
        self._has_rates = has_rates
        self.states: list[Hashable] = []
        self.visited = 0
        self._numbers: dict[Hashable, int] = {}
        shares = start if isinstance(start, Mapping) else {self._hashable(start, "start is"): 1}
        if not shares:
            raise InputError("start has no state.")
        self._start = list(shares.values())
        for state in shares:
            self._number(state)
        self._cells = array.array("q")
        self._targets = array.array("q")
        self._chances = array.array("d")
        self._rewards = array.array("d")

    @staticmethod
    def _hashable(state: Any, source: str) -> Hashable:
        try:
            hash(state)
        except TypeError:
            raise InputError(
                f"{source} the state {state!r:.60}. A state must be a number, a text or a tuple of those."
            ) from None
        return state

    def _number(self, state: Hashable) -> int:
        number = self._numbers.setdefault(state, len(self.states))
        if number == len(self.states):
            self.states.append(state)
        return number

    def _visit(self, state: Hashable, action: int) -> None:
        answer = self._step(state, action)
        if answer is None:
            self._rewards.append(-math.inf)
            return
        try:
            targets, chances, reward = answer
            moves = list(zip(targets, map(float, chances), strict=True))
            self._rewards.append(float(reward))
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f"step({state!r}, {action}) must return a list of next states, a list of their chances "
                f"and a reward, or None to forbid the action. It returned {answer!r:.80}."
            ) from None
        total = sum(chance for _, chance in moves)
        is_whole = self._has_rates or reward == -math.inf or abs(total - 1) <= REFUSED_ROW_ERROR
        if not is_whole or not all(chance >= 0 for _, chance in moves):
            rule = (
                "rates must be at least 0"
                if self._has_rates
                else "chances must be from 0 and sum to 1"
            )
            raise InputError(
                f"step({state!r}, {action}) gives {[x for _, x in moves]!r:.80}, but {rule}."
            )
        for target, chance in moves:
            if chance and reward != -math.inf:
                self._cells.append(2 * self.visited + action)
                self._targets.append(self._number(self._hashable(target, "step returned")))
                self._chances.append(chance)

    def visit_up_to(self, count: int) -> None:
        """Visit states until so many have been, or there are no more. The start's are always visited."""
        while self.visited < min(max(count, len(self._start)), len(self.states)):
            for action in range(2):
                self._visit(self.states[self.visited], action)
            self.visited += 1
            check_moves(len(self._cells))

    @property
    def is_complete(self) -> bool:
        return self.visited == len(self.states)

    def at_the_edge(self) -> Bool[np.ndarray, "S 2"]:
        """Mark the actions that may lead to a state which has not been visited."""
        cells = np.array(self._cells)[np.array(self._targets) >= self.visited]
        return np.bincount(cells, minlength=2 * self.visited).reshape(-1, 2) > 0

    def bandit(
        self,
        label: Callable[[Any], str] = str,
        terminal: Callable[[Any], float] | None = None,
        **keywords: Any,
    ) -> Bandit:
        """Build the model of the visited states. An arm that would go beyond them stays where it is."""
        size = self.visited
        states = self.states[:size]
        source, action = np.divmod(self._cells, 2)
        target = np.where(np.array(self._targets) < size, self._targets, source)
        values = np.array(self._chances) * (target != source if self._has_rates else 1)
        matrices = [
            scipy.sparse.csr_array((values[own], (source[own], target[own])), (size, size))
            for own in (action == 0, action == 1)
        ]
        keywords["rates" if self._has_rates else "transitions"] = matrices
        return Bandit(
            rewards=np.reshape(self._rewards, (size, 2)),
            states=list(map(label, states)),
            initial=[*self._start, *[0] * (size - len(self._start))],
            terminal=None if terminal is None else list(map(terminal, states)),
            **keywords,
        )


def finite_model(
    step: Step, start: Any, most_states: int, has_rates: bool = False, **keywords: Any
) -> Bandit:
    """Build the model of every state that can be reached from the start."""
    exploration = Exploration(step, start, has_rates)
    exploration.visit_up_to(most_states)
    if not exploration.is_complete:
        raise InputError(
            f"More than {most_states:,} states can be reached from the start. If there is no last "
            "one, give countable=True. Otherwise raise most_states."
        )
    return exploration.bandit(**keywords)
