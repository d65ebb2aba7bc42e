"""Estimate transitions from moves that take several periods, by maximising their likelihood with EM.

A move over k periods under action a has the law P_a P_rest^(k - 1), or P_a^k if the action continues. A death
on its own date is k - 1 periods of survival and then a move to that state. The E-step finds how many
one-period moves of each kind lie behind the moves that were seen, and the M-step treats those as counts.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxrb.fitting.records import GapLaw, Moves
from jaxrb.model.errors import InputError

Rows = Float[np.ndarray, "*B S A S"]
# The last outcome, after the S states, is that the arm is in no final state.
ByLength = Float[np.ndarray, "*B L S A outcomes"]
Laws = Float[np.ndarray, "*B L S A S"]
_ENTRIES_AT_ONCE = 4_000_000
_MAX_ENTRIES = 30_000_000
_TOLERANCE = 1e-7
_RESAMPLES = 60
_WORK = 3e9  # An estimate takes at most about this many multiplications.


def _ending_at_dated_states(transitions: Rows, law: GapLaw) -> Rows:
    """Empty the rows of the dated states. A path to one of those then enters it in its last period."""
    return np.where(law.is_dated[:, None, None], 0, transitions)


def laws_by_length(transitions: Rows, law: GapLaw, longest: int) -> Laws:
    """Return the chance of each move over 1, 2, ... periods."""
    transitions = _ending_at_dated_states(transitions, law)
    by_action = np.moveaxis(transitions, -2, -3)
    other_periods = by_action if law.action_continues else by_action[..., :1, :, :]
    laws = [by_action]
    for _ in range(longest - 1):
        laws.append(other_periods @ laws[-1] if law.acts_last else laws[-1] @ other_periods)
    return np.moveaxis(np.stack(laws, -4), -3, -2)


def _with_survivors_placed(seen: ByLength, transitions: Rows, law: GapLaw) -> Laws:
    """Share the arms that are only known to have survived among the states in which they may be."""
    known = seen[..., :-1]
    survived = seen[..., -1:]
    if not survived.any():
        return known
    alive = laws_by_length(transitions, law, seen.shape[-4]) * ~law.is_final
    return known + survived * alive / np.maximum(alive.sum(-1, keepdims=True), 1e-200)


def expected_moves(seen: ByLength, transitions: Rows, law: GapLaw) -> Rows:
    """Return the expected one-period moves behind those `seen`, which are counted by their length."""
    moves = _with_survivors_placed(seen, transitions, law) * ~law.is_dated[:, None, None]
    transitions = _ending_at_dated_states(transitions, law)
    if law.action_continues:  # Each action is then a chain of its own.
        actions = range(transitions.shape[-2])
        parts = [_acting_first(moves[..., [a], :], transitions[..., [a], :]) for a in actions]
        return np.concatenate(parts, -2)
    if law.acts_last:  # Read backward, P_rest^(k - 1) P_a has the usual form.
        return _acting_first(moves.swapaxes(-1, -3), transitions.swapaxes(-1, -3)).swapaxes(-1, -3)
    return _acting_first(moves, transitions)


def _acting_first(seen: Laws, transitions: Rows) -> Rows:
    """Take the E-step for moves with the law P_a P_rest^(k - 1)."""
    *batch, size, choices, _ = transitions.shape
    resting = np.ascontiguousarray(transitions[..., 0, :])
    lengths = seen.shape[-4]
    seen = seen.reshape(*seen.shape[:-3], size * choices, size)
    laws = [transitions.reshape(*batch, size * choices, size)]
    for _ in range(lengths - 1):
        laws.append(laws[-1] @ resting)
    # These are the log-likelihood's slopes in each length's law, and in the resting matrix.
    slope = np.zeros_like(laws[0])
    in_resting = np.zeros_like(resting)
    for k in reversed(range(lengths)):
        slope = slope @ resting.swapaxes(-1, -2) + seen[..., k, :, :] / np.maximum(laws[k], 1e-200)
        if k:
            in_resting += laws[k - 1].swapaxes(-1, -2) @ slope
    counts = (laws[0] * slope).reshape(transitions.shape)
    counts[..., 0, :] += resting * in_resting
    return counts


def by_length(
    table: Moves,
    owner: np.ndarray,
    owners: int,
    size: int,
    choices: int,
    rows: np.ndarray | slice = slice(None),
) -> ByLength:
    """Count some of the moves by their owner and their length."""
    shape = (owners, int(table.length.max()), size, choices, size + 1)
    if (entries := np.prod(shape[1:])) > _MAX_ENTRIES:
        raise InputError(
            f"gaps of up to {shape[1]} periods among {size:,} states need {entries:,} numbers, and the limit "
            f"is {_MAX_ENTRIES:,}. Use a longer period, or fewer states."
        )
    cells = (owner, table.length - 1, table.state, table.action, table.target)
    flat = np.ravel_multi_index([part[rows] for part in cells], shape)
    return np.bincount(flat, table.weight[rows], np.prod(shape)).reshape(shape).astype(float)


def expected_by_group(table: Moves, law: GapLaw, transitions: Float[np.ndarray, "G S A S"]) -> Rows:
    """Take the E-step for every group under its own model, a few groups at a time."""
    groups, size, choices, _ = transitions.shape
    at_once = max(_ENTRIES_AT_ONCE // (transitions[0].size * int(table.length.max())), 1)
    parts = []
    for first in range(0, groups, at_once):
        own = transitions[first : first + at_once]
        rows = table.group // at_once == first // at_once
        seen = by_length(table, table.group - first, len(own), size, choices, rows)
        parts.append(expected_moves(seen, own, law))
    return np.concatenate(parts)


def fixed_point(update: Callable[[Rows], Rows], start: Rows, seen: ByLength) -> Rows:
    """Iterate an EM update on each model of a batch, sped up by SQUAREM (Varadhan and Roland, 2008)."""
    rows = start
    cells = (-3, -2, -1)
    work = start.size * seen.shape[-4] * (start.shape[-1] + 300) * 9
    for _ in range(int(np.clip(_WORK / work, 8, 300))):
        once = update(rows)
        twice = update(once)
        step = once - rows
        bend = twice - 2 * once + rows
        if abs(step).max() < _TOLERANCE:
            return twice
        sizes = [np.sqrt((x**2).sum(cells, keepdims=True)) + 1e-300 for x in (step, bend)]
        stride = np.clip(sizes[0] / sizes[1], 1, 30)
        leap = np.maximum(rows + 2 * stride * step + stride**2 * bend, twice / 3)
        rows = update(leap / leap.sum(-1, keepdims=True))
    return rows


def first_guess(shape: tuple[int, ...], rng: np.random.Generator | None = None) -> Rows:
    """Return chains that mostly stay where they are, since one that alternates can fit even gaps as well."""
    size = shape[-1]
    others = np.full(shape, 1 / size) if rng is None else rng.dirichlet(np.ones(size), shape[:-1])
    return (np.eye(size)[:, None] + others) / 2


def likeliest(seen: ByLength, prior: Rows, start: Rows, law: GapLaw) -> Rows:
    """Return the transitions that these moves and pseudo-counts make likeliest, for each model of a batch."""

    def update(rows: Rows) -> Rows:
        counts = expected_moves(seen, rows, law) + prior
        return counts / counts.sum(-1, keepdims=True)

    return fixed_point(update, start, seen)


def share_of_information(
    seen: Float[np.ndarray, "L S A outcomes"],
    counts: Float[np.ndarray, "S A S"],
    law: GapLaw,
) -> Float[np.ndarray, "S A"]:
    """Return what each row's expected moves are worth, as a share of moves that were really seen.

    The moves are resampled and fitted again from random starts. A row is then worth as many moves as would
    give a Dirichlet the variance of those fits.
    """
    rng = np.random.default_rng(0)
    size = len(counts)
    is_final = law.is_final
    resamples = int(np.clip(_ENTRIES_AT_ONCE // seen.size, 4, _RESAMPLES))
    shape = (resamples, *counts.shape)
    prior = np.where(
        is_final[:, None, None], np.eye(size)[:, None], rng.gamma(1 / size, size=shape) + 1e-9
    )
    start = np.where(is_final[:, None, None], prior, first_guess(shape, rng))
    fits = likeliest(rng.gamma(seen, size=(resamples, *seen.shape)), prior, start, law)
    mean = fits.mean(0)
    worth = (mean * (1 - mean)).sum(-1) / (fits.var(0, ddof=1).sum(-1) + 1e-300) - 2
    return np.clip(worth / np.maximum(counts.sum(-1), 1e-9), 0, 1)
