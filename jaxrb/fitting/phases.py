"""Estimate each phase's moves and rewards, by shrinking them toward the model of all the phases together.

A type's row in one phase begins as its own row over all the phases, tilted as that phase tilts the rows of
all the types. Its own moves in that phase then count against that prior, as they do for a type.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.fitting import gaps
from jaxrb.fitting.records import Moves, Tally
from jaxrb.fitting.rewards import Rewards
from jaxrb.fitting.sequence import Periods
from jaxrb.fitting.transitions import best_shrinkage
from jaxrb.model.errors import warn

Counts = Float[np.ndarray, "P G S A S"]
_TILTS = 20
_ROUNDS_ACROSS_GAPS = 30


class ByPhase(NamedTuple):
    """The estimates of each phase and group.

    Attributes:
        moves: The moves that were seen.
        transitions: The posterior means.
        strengths: The sum of each row's Dirichlet parameters.
        shrinkage: The moves of all the phases together that were added to each phase's row.
    """

    moves: Counts
    transitions: Counts
    strengths: Float[np.ndarray, "P G S A"]
    shrinkage: float


def phases_of_moves(counted: Tally, periods: Periods) -> Int[np.ndarray, " M"]:
    """Return each move's phase, or -1 if it took several periods that are not all in one phase."""
    phase = periods.filled
    stretch = np.cumsum(np.diff(phase, prepend=0) != 0)
    first = periods.number(counted.move_times)
    last = np.minimum(first + counted.table.length - 1, len(phase) - 1)
    return np.where(stretch[first] == stretch[last], phase[first], -1)


def _normalised(weights: np.ndarray, otherwise: np.ndarray | float) -> np.ndarray:
    totals = weights.sum(-1, keepdims=True)
    return np.where(totals > 0, weights / np.maximum(totals, 1e-300), otherwise)


def _shrunk(
    moves: np.ndarray, expected: np.ndarray, shrinkage: float | None
) -> tuple[np.ndarray, float]:
    if shrinkage is None:
        shrinkage = best_shrinkage(
            moves.reshape(-1, *moves.shape[-3:]), expected.reshape(-1, *moves.shape[-3:])
        )
    return _normalised(moves + shrinkage * expected, expected), shrinkage


def _estimate(
    moves: Counts, overall: Float[np.ndarray, "G S A S"], shrinkage: float | None
) -> ByPhase:
    visits = moves.sum(-1, keepdims=True)
    # A row that a phase never saw is taken over the groups in equal shares.
    weights = np.where(visits.any(1, keepdims=True), visits, 1)
    usual = _normalised((weights * overall).sum(1), 0)
    of_phases, strength = _shrunk(moves.sum(1), usual, shrinkage)
    of_all_groups = visits.sum(1)[..., 0] + max(strength, 1)
    if moves.shape[1] == 1:
        return ByPhase(moves, of_phases[:, None], of_all_groups[:, None], strength)
    expected = np.broadcast_to(overall, moves.shape)
    for _ in range(_TILTS):
        reached = _normalised((weights * expected).sum(1), 0)
        expected = _normalised(
            expected * (of_phases / np.maximum(reached, 1e-300))[:, None], overall
        )
    transitions, own_strength = _shrunk(moves, expected, shrinkage)
    strengths = np.minimum(visits[..., 0] + max(own_strength, 1), of_all_groups[:, None])
    return ByPhase(moves, transitions, strengths, strength)


def moves_by_phase(
    counted: Tally, periods: Periods, overall: Float[np.ndarray, "G S A S"], shrinkage: float | None
) -> ByPhase:
    """Estimate each phase's transitions, given those of all the phases together."""
    groups, size, choices, _ = counted.moves.shape
    phase = phases_of_moves(counted, periods)
    if across := round(counted.table.weight[phase < 0].sum()):
        warn(
            f"{across:,} of the moves span several phases, so they count only toward the phases' mean."
        )
    table = Moves._make(column[phase >= 0] for column in counted.table)
    table = table._replace(group=phase[phase >= 0] * groups + table.group)
    shape = (len(periods.names), *counted.moves.shape)
    if table.are_direct(size):
        moves = np.zeros((shape[0] * groups, size, choices, size))
        np.add.at(moves, (table.group, table.state, table.action, table.target), table.weight)
        return _estimate(moves.reshape(shape), overall, shrinkage)
    means = np.broadcast_to(overall, shape)
    for _ in range(int(np.clip(1e6 / means.size, 3, _ROUNDS_ACROSS_GAPS))):
        expected = gaps.expected_by_group(
            table, counted.law, means.reshape(-1, size, choices, size)
        )
        found = _estimate(expected.reshape(shape), overall, shrinkage)
        means = found.transitions
    # A long move says less than its periods would if each were seen.
    direct = table.weight.sum() / expected.sum()
    return found._replace(
        moves=found.moves * direct, strengths=np.maximum(found.strengths * direct, 1)
    )


def _shrunk_means(
    cells: Int[np.ndarray, " R"], residuals: Float[np.ndarray, " R"], count: int
) -> tuple[Float[np.ndarray, " cells"], Float[np.ndarray, " cells"]]:
    """Shrink each cell's mean residual toward 0 by empirical Bayes. Also return its standard error."""
    number = np.bincount(cells, minlength=count)
    means = np.bincount(cells, residuals, count) / np.maximum(number, 1)
    within = ((residuals - means[cells]) ** 2).sum() / max(len(cells) - np.count_nonzero(number), 1)
    noise = within / np.maximum(number, 1)
    between = max(np.average(means**2 - noise, weights=number), 0)
    kept = np.where(number > 0, between / np.maximum(between + noise, 1e-300), 0)
    return kept * means, np.sqrt((1 - kept) * between)


def rewards_by_phase(counted: Tally, periods: Periods, overall: Rewards) -> Rewards:
    """Add to the rewards of all the phases together what each phase, and each type in it, adds to them."""
    shape = (len(periods.names), *overall.means.shape)
    means = np.broadcast_to(overall.means, shape).copy()
    errors = np.broadcast_to(overall.standard_errors, shape)
    visits = counted.visits
    is_fixed = counted.is_final | overall.is_given
    is_paid = (visits.action >= 0) & ~np.isnan(visits.reward) & ~is_fixed[visits.state]
    if not is_paid.any():
        return overall._replace(means=means, standard_errors=errors)
    phase = periods.filled[periods.number(visits.time)]
    cell = tuple(column[is_paid] for column in (phase, visits.group, visits.state, visits.action))
    # Each effect takes what the coarser ones leave: that of a state, of an action in it, and of a type.
    effects = [(shape[0], 1, shape[2], 1), (shape[0], 1, *shape[2:])]
    for axes in effects + [shape] * (shape[1] > 1):
        own = np.ravel_multi_index(cell, axes, mode="clip")
        change, error = _shrunk_means(own, visits.reward[is_paid] - means[cell], int(np.prod(axes)))
        means += change.reshape(axes)
        errors = np.hypot(errors, np.where(is_fixed[:, None], 0, error.reshape(axes)))
    return overall._replace(means=means, standard_errors=errors)


def as_if_pulled_alike(counted: Tally, periods: Periods, rewards: Rewards) -> Tally:
    """Reweight a tally so that each action meets the same mix of phases, for the test of whether pulls help.

    Otherwise pulls that are commoner in a good season would get that season's credit.
    """
    table = counted.table
    phase = periods.filled[periods.number(counted.move_times)]
    seen = np.zeros((len(periods.names), *counted.moves.shape[1:3]))
    cell = (phase, table.state, table.action)
    np.add.at(seen, cell, table.weight)
    # A phase counts in a state by its rarest action, among those that are ever taken there.
    overlap = np.where(seen.any(0), seen, np.inf).min(-1, keepdims=True)
    overlap = np.where(np.isfinite(overlap), overlap, 0)
    mix = overlap / np.maximum(overlap.sum(0), 1e-300)
    factors = np.where(overlap.any(0), mix * seen.sum(0) / np.maximum(seen, 1e-300), 1)
    table = table._replace(weight=table.weight * factors[cell])
    payments = counted.payments
    visits = counted.visits
    if payments is not None:
        is_paid = (visits.action >= 0) & ~np.isnan(visits.reward)
        phase = periods.filled[periods.number(visits.time[is_paid])]
        of_phases = rewards.means - rewards.means.mean(0)
        amounts = payments.amount.copy()
        amounts[: len(phase)] -= of_phases[
            phase, *(column[: len(phase)] for column in payments[1:4])
        ]
        payments = payments._replace(amount=amounts)
    return counted._replace(table=table, payments=payments)
