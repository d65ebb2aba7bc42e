"""Work out the moves that follow each arm's last row: it left, or it is known to have survived.

If visits are uneven, an arm that left did so before its next visit, whose date is not in the log. Each
possible wait then gets a move, weighted by its chance given the log's other waits and the fitted model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.fitting import gaps
from jaxrb.fitting.records import GapLaw, Moves
from jaxrb.fitting.visiting import Seen, Waits, pooled_fit, waits_in

_MAX_ROUNDS = 50
_SETTLED = 1e-5
_NEGLIGIBLE = 1e-4
_POOLED_NEWCOMERS = 10  # A group's own newcomers are weighed against so many of all the groups'.


class LastRows(NamedTuple):
    """The last row of some arms, and what is known of the time after it.

    Attributes:
        arm, group, state, action: What the row says.
        outcome: What the arm's next visit would have found: a final state, or S for none of them.
        is_certain: Whether the log says so. Otherwise the arm may simply be waiting for that visit.
        periods_left: The periods from the row to the end of the log.
    """

    arm: Int[np.ndarray, " N"]
    group: Int[np.ndarray, " N"]
    state: Int[np.ndarray, " N"]
    action: Int[np.ndarray, " N"]
    outcome: Int[np.ndarray, " N"]
    is_certain: Bool[np.ndarray, " N"]
    periods_left: Int[np.ndarray, " N"]


class _Explanations(NamedTuple):
    """For K kinds of last row, the chance of each reason why no row follows it.

    Attributes:
        by_visit: The chance of the row's outcome after each number of periods.
        waiting: The chance that the log ended before the next visit, with each outcome.
    """

    by_visit: Float[np.ndarray, "K L"]
    waiting: Float[np.ndarray, "K outcomes"]


def _explanations(
    kinds: LastRows, transitions: gaps.Rows, lasting: Float[np.ndarray, "waits S A"], law: GapLaw
) -> _Explanations:
    longest = len(lasting) - 1
    number = np.arange(len(kinds.state))
    laws = gaps.laws_by_length(transitions, law, longest)
    outcomes = np.concatenate([laws, (laws @ ~law.is_final)[..., None]], -1)
    chances = outcomes[:, kinds.state, kinds.action, kinds.outcome].T
    lasts = lasting[:, kinds.state, kinds.action].T
    # A state that is logged on its own date needs no visit, but only that none came before it.
    is_dated = np.r_[law.is_dated, False][kinds.outcome]
    by_visit = chances * np.where(is_dated[:, None], lasts[:, :-1], -np.diff(lasts))

    left = np.where(kinds.is_certain, longest, np.clip(kinds.periods_left, 1, longest))
    by_visit *= np.arange(longest) < left[:, None]
    by_visit *= (kinds.is_certain | (kinds.outcome < len(law.is_final)))[:, None]
    waiting = np.zeros((len(number), outcomes.shape[-1]))
    at_the_end = outcomes[left - 1, kinds.state, kinds.action]
    waiting[number, kinds.outcome] = at_the_end[number, kinds.outcome] * ~is_dated
    waiting[:, -1] = at_the_end[:, -1]
    # An arm that cannot have left is waiting, however long the wait has been.
    is_waiting = ~kinds.is_certain & ~by_visit.any(1)
    waiting *= np.where(is_waiting, 1, lasts[number, left] * ~kinds.is_certain)[:, None]
    total = np.maximum(by_visit.sum(1) + waiting.sum(1), 1e-300)[:, None]
    return _Explanations(by_visit / total, waiting / total)


def _weighted_moves(
    last: LastRows, found: _Explanations, kind: Int[np.ndarray, " N"], law: GapLaw
) -> Moves:
    """List the moves that may follow each last row. `kind` is each one's place in `found`."""
    row, wait = np.nonzero((found.by_visit > _NEGLIGIBLE)[kind])
    parts = [(row, last.outcome[row], wait + 1, found.by_visit[kind[row], wait])]
    # That an arm is still waiting says something only if its death would have been logged meanwhile.
    if law.is_dated.any():
        row, outcome = np.nonzero((found.waiting > _NEGLIGIBLE)[kind])
        length = np.minimum(last.periods_left[row], found.by_visit.shape[1])
        parts.append((row, outcome, length, found.waiting[kind[row], outcome]))
    row, target, length, weight = map(np.concatenate, zip(*parts, strict=True))
    return Moves(
        last.arm[row], last.group[row], last.state[row], last.action[row], target, length, weight
    )


def moves_after(last: LastRows, seen: Seen | None, law: GapLaw) -> tuple[Moves, gaps.Rows | None]:
    """Return the moves after the last rows, and any model that weighted them.

    `seen` counts the moves between rows. It is None if the visits are even, so that every wait is known.
    """
    if seen is None or not len(last.arm):
        known = LastRows._make(column[last.is_certain] for column in last)
        ones = np.ones(len(known.arm), int)
        return Moves(
            known.arm, known.group, known.state, known.action, known.outcome, ones, 1.0 * ones
        ), None

    longest, size, choices, _ = seen.shape
    last = last._replace(periods_left=np.minimum(last.periods_left, longest))
    _, firsts, kind, copies = np.unique(
        np.stack(last[2:], 1), axis=0, return_index=True, return_inverse=True, return_counts=True
    )
    kinds = LastRows._make(column[firsts] for column in last)
    known_waits = waits = waits_in(seen, law)
    # The first guess gives every arm some chance of leaving, which EM could not raise from 0.
    transitions = np.where(
        law.is_final[:, None, None], np.eye(size)[:, None], gaps.first_guess((size, choices, size))
    )
    for _ in range(_MAX_ROUNDS):
        found = _explanations(kinds, transitions, waits.chance_of_lasting(), law)
        guessed = _weighted_moves(
            kinds._replace(arm=np.arange(len(firsts))), found, np.arange(len(firsts)), law
        )
        completed = seen.copy()
        cells = (guessed.length - 1, guessed.state, guessed.action, guessed.target)
        np.add.at(completed, cells, guessed.weight * copies[guessed.arm])
        previous = transitions
        transitions = pooled_fit(completed, law, transitions)
        if abs(transitions - previous).max() < _SETTLED:
            break
        waits = Waits(known_waits.ended.copy(), known_waits.cut_short.copy())
        by_row = np.moveaxis(waits.ended, 0, -1)
        np.add.at(by_row, (kinds.state, kinds.action), found.by_visit * copies[:, None])
        waited = (kinds.periods_left - 1, kinds.state, kinds.action)
        np.add.at(waits.cut_short, waited, found.waiting.sum(1) * copies)
    return _weighted_moves(last, found, kind.ravel(), law), transitions


def chances_of_leaving(moves: Moves, size: int) -> Float[np.ndarray, " S"]:
    """Return each state's leavers for each period spent there. Leaving is the state numbered `size`."""
    periods = np.bincount(moves.state, moves.weight * moves.length, size)
    leavers = np.bincount(moves.state, moves.weight * (moves.target == size), size)
    return leavers / np.maximum(periods, 1)


def with_newcomers_for_leavers(
    moves: Moves, joined: Float[np.ndarray, "G others"], transitions: gaps.Rows | None, law: GapLaw
) -> Moves:
    """Let each move to the last state, which stands for leaving, end in the states of a newcomer instead.

    `joined` counts each group's newcomers in the other states. Over a gap, a newcomer has moved on by the
    time of the next visit, as the `transitions` say.
    """
    size = joined.shape[1]
    leaves = moves.target == size
    usual = joined.sum(0) / joined.sum()
    targets = (joined + _POOLED_NEWCOMERS * usual)[moves.group[leaves]]
    if transitions is not None:
        renewed = transitions.copy()
        renewed[..., :size] += transitions[..., size:] * usual
        renewed[..., size] = 0
        longest = int(moves.length.max(initial=1))
        of_newcomers = gaps.laws_by_length(renewed, law, longest) - gaps.laws_by_length(
            transitions, law, longest
        )
        later = of_newcomers[
            moves.length[leaves] - 1, moves.state[leaves], moves.action[leaves], :size
        ]
        targets = np.where(
            moves.length[leaves, None] > 1, np.maximum(later, 0) * ~law.is_final[:size], targets
        )
    row, target = np.nonzero(targets > 0)
    replaced = Moves._make(column[leaves][row] for column in moves)
    shares = targets[row, target] / targets.sum(1)[row]
    replaced = replaced._replace(target=target, weight=replaced.weight * shares)
    others = Moves._make(column[~leaves] for column in moves)
    return joined_tables(others._replace(target=np.minimum(others.target, size)), replaced)


def joined_tables(first: Moves, second: Moves) -> Moves:
    return Moves._make(map(np.concatenate, zip(first, second, strict=True)))
