"""What the user has said of a history, and the tables that are made from it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.files.dates import Order
from jaxrb.files.periods import Period
from jaxrb.fitting.timeline import Spacing


class Conventions(NamedTuple):
    """What the user has said about the way that a history was kept. See `fit`."""

    pull: str | None
    rest: str | None
    date_order: Order | None
    leavers: str | None
    spacing: Spacing
    is_state_after: bool
    blank_reward: float | None


class Moves(NamedTuple):
    """The table of moves, which every layout of a history comes to.

    Attributes:
        arm, group: The numbers of the arm that made each move, and of its group.
        state, action, target: Where it began, the action that was taken, and where it ended.
        length: The periods that it took. The arm rested in all of them but one.
        acts_last: Whether the action was taken in the last of those periods, rather than the first.
    """

    arm: Int[np.ndarray, " M"]
    group: Int[np.ndarray, " M"]
    state: Int[np.ndarray, " M"]
    action: Int[np.ndarray, " M"]
    target: Int[np.ndarray, " M"]
    length: Int[np.ndarray, " M"]
    acts_last: bool


class Payments(NamedTuple):
    """The table of rewards: the arm, the state and the action of each, and its amount."""

    arm: Int[np.ndarray, " R"]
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
        rows_in_time: The history's usable rows, in order of arm and time.
        row_groups: The group of every row of the history.
        arm_groups: The group of each arm.
        step: The period, in the log's own units or by its name in the calendar.
        earnings: The rewards seen, if the history has any.
        members: The number of arms in each group.
        is_final: Whether each state is final.
        groups, states, actions: Their labels.
        arms, period, rows: As in `Fit`.
    """

    moves: Float[np.ndarray, "G S A S"]
    table: Moves
    payments: Payments | None
    rows_in_time: Int[np.ndarray, " usable"]
    row_groups: Int[np.ndarray, " rows"]
    arm_groups: Int[np.ndarray, " N"]
    step: Period
    earnings: Earnings | None
    members: Float[np.ndarray, " G"]
    is_final: Bool[np.ndarray, " S"]
    groups: list[str]
    states: list[str]
    actions: list[str]
    arms: int
    period: str
    rows: dict[str, int]
