"""What the user has said of a history, and the tables that are made from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.cells.dates import Order
from jaxrb.files.cells.periods import Period
from jaxrb.fitting.timeline import Spacing
from jaxrb.model.additions import Turnover


class Conventions(NamedTuple):
    """What the user has said about the way that a history was kept. See `fit`."""

    pull: str | None
    rest: str | None
    date_order: Order | None
    leavers: str | None
    spacing: Spacing
    is_state_after: bool
    blank_reward: float | None
    turnover: bool
    carries_forward: bool
    action_continues: bool
    counts_back: bool
    since: str | None
    skipped: tuple[str, ...]


class GapLaw(NamedTuple):
    """What happens to an arm between two rows that are several periods apart.

    Attributes:
        is_final: Whether each state is final.
        is_dated: Whether a state's entry is logged on its own date, rather than found at the next visit.
        acts_last: Whether the action is taken in the last of the periods, rather than the first.
        action_continues: Whether the action is taken in all of them. Otherwise the arm rests in the others.
    """

    is_final: Bool[np.ndarray, " S"]
    is_dated: Bool[np.ndarray, " S"]
    acts_last: bool
    action_continues: bool


class Moves(NamedTuple):
    """The table of moves, which every layout of a history comes to.

    Attributes:
        arm, group: The numbers of the arm that made each move, and of its group.
        state, action: Where it began, and the action that was taken.
        target: Where it ended; or S, if it is known only that the arm was in no final state.
        length: The periods that it took.
        weight: Its chance of being what happened. That is 1 unless the arm was not seen again.
    """

    arm: Int[np.ndarray, " M"]
    group: Int[np.ndarray, " M"]
    state: Int[np.ndarray, " M"]
    action: Int[np.ndarray, " M"]
    target: Int[np.ndarray, " M"]
    length: Int[np.ndarray, " M"]
    weight: Float[np.ndarray, " M"]

    def are_direct(self, states: int) -> bool:
        """Say whether every move takes one period to a known state, so that counting them is enough."""
        return bool(self.length.max() == 1 and self.target.max() < states)


class Visits(NamedTuple):
    """The rows that count, in order of arm and time.

    Attributes:
        row: Each one's number in the history.
        arm, group, state: The numbers of its arm, group and state.
        action: The number of its action, or -1 if that is not known.
        time: Its time, in periods.
        length: The periods until the next of these rows if a move leads there, and otherwise 0.
        reward: Its reward, or NaN if it has none.
    """

    row: Int[np.ndarray, " R"]
    arm: Int[np.ndarray, " R"]
    group: Int[np.ndarray, " R"]
    state: Int[np.ndarray, " R"]
    action: Int[np.ndarray, " R"]
    time: Float[np.ndarray, " R"]
    length: Int[np.ndarray, " R"]
    reward: Float[np.ndarray, " R"]


class Payments(NamedTuple):
    """The table of rewards: the arm, group, state and action of each, and its amount."""

    arm: Int[np.ndarray, " R"]
    group: Int[np.ndarray, " R"]
    state: Int[np.ndarray, " R"]
    action: Int[np.ndarray, " R"]
    amount: Float[np.ndarray, " R"]


class Earnings(NamedTuple):
    """The number of rewards seen, their sum, and the sum of their squared deviations."""

    number: Float[np.ndarray, "G S A"]
    total: Float[np.ndarray, "G S A"]
    squares: Float[np.ndarray, "G S A"]


class Tally(NamedTuple):
    """What a history says of G groups of arms, S states and A actions, of which the first rests.

    Attributes:
        moves: The moves seen, by group, state, action and next state, whatever their lengths.
        table, payments: The single moves and rewards.
        move_times: The time at which each of those moves began, in periods.
        law: How a move unfolds over several periods.
        visits: The rows that count.
        longest_wait: If arms leave unannounced, the periods without a row after which one has left.
        newcomers: With turnover, how many arms joined in each state.
        leaving: With turnover, each state's chance of being replaced.
        rows_in_time: The history's usable rows, in order of arm and time.
        row_groups: The group of every row of the history.
        arm_groups: The group of each arm.
        step: The period, in the log's own units or by its name in the calendar.
        earnings: The rewards seen, if the history has any.
        members: The number of arms in each group.
        groups, states, actions: Their labels.
        arms, period, rows: As in `Fit`.
    """

    moves: Float[np.ndarray, "G S A S"]
    table: Moves
    move_times: Float[np.ndarray, " M"]
    law: GapLaw
    visits: Visits
    longest_wait: float | None
    newcomers: Float[np.ndarray, " S"] | None
    leaving: Float[np.ndarray, " S"] | None
    payments: Payments | None
    rows_in_time: Int[np.ndarray, " usable"]
    row_groups: Int[np.ndarray, " rows"]
    arm_groups: Int[np.ndarray, " N"]
    step: Period
    earnings: Earnings | None
    members: Float[np.ndarray, " G"]
    groups: list[str]
    states: list[str]
    actions: list[str]
    arms: int
    period: str
    rows: dict[str, int]

    @property
    def is_final(self) -> Bool[np.ndarray, " S"]:
        """Whether each state ends an arm's rows."""
        return self.law.is_final

    @property
    def is_absorbing(self) -> Bool[np.ndarray, " S"]:
        """Whether each state is never left in the model. With turnover a newcomer follows a final state."""
        return self.is_final & (self.newcomers is None)

    @property
    def turnover(self) -> Turnover | None:
        """The part of the estimated moves that replaces an arm, as `with_turnover` records it."""
        if self.newcomers is None or self.leaving is None:
            return None
        leaving = np.where(self.is_final, 1, self.leaving)
        return Turnover.of(leaving, self.newcomers / self.newcomers.sum())

    def with_replacements(
        self, transitions: Float[np.ndarray, "*B S A S"]
    ) -> Float[np.ndarray, "*B S A S"]:
        """With turnover, let each final state lead to the state of a newcomer."""
        if self.newcomers is None:
            return transitions
        return np.where(
            self.is_final[:, None, None], self.newcomers / self.newcomers.sum(), transitions
        )
