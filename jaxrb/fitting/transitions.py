"""Estimate each row of transitions by its Dirichlet posterior, with groups shrunk together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.fitting import gaps
from jaxrb.fitting.records import Tally
from jaxrb.model.errors import warn

_UNSETTLED = 1e-4


class Dirichlet(NamedTuple):
    """The posterior of each row of each group.

    Attributes:
        means: The estimated transitions.
        strengths: The sum of each row's Dirichlet parameters, in moves.
        shrinkage: With groups, the pooled moves that were added to each of their rows.
    """

    means: Float[np.ndarray, "G S A S"]
    strengths: Float[np.ndarray, "G S A"]
    shrinkage: float | None


def _pooled_parameters(tally: Tally, prior: float | None) -> Float[np.ndarray, "S A S"]:
    """Add the prior to all the groups' moves. By default it is one move, spread like the state's."""
    moves = tally.moves.sum(0)
    size = len(tally.states)
    staying = np.eye(size)[:, None]
    by_state = moves.sum(1, keepdims=True)
    if prior is None:
        parameters = moves + (by_state + 1 / size) / (by_state.sum(-1, keepdims=True) + 1)
    else:
        by_state = np.where(by_state.any(-1, keepdims=True), by_state, staying)
        guess = by_state / by_state.sum(-1, keepdims=True)
        parameters = np.where((moves + prior).any(-1, keepdims=True), moves + prior, guess)
    return np.where(tally.is_final[:, None, None], staying, parameters)


def best_shrinkage(
    moves: Float[np.ndarray, "G S A S"], expected: Float[np.ndarray, "*G S A S"]
) -> float:
    """Find the number of expected moves under which the groups' counts are likeliest (empirical Bayes)."""
    is_seen = moves > 1e-9
    totals = moves.sum(-1)[moves.any(-1)]
    counts = moves[is_seen]
    chances = np.broadcast_to(expected, moves.shape)[is_seen] + 1e-300

    def log_likelihood(strength: float) -> float:
        cells = special.gammaln(counts + strength * chances) - special.gammaln(strength * chances)
        return cells.sum() - (special.gammaln(totals + strength) - special.gammaln(strength)).sum()

    return float(max(2.0 ** np.arange(0, 10.1, 0.5), key=log_likelihood))


def pooled_posterior(tally: Tally, prior: float | None) -> Dirichlet:
    """Return the posterior of one model for all the arms."""
    parameters = _pooled_parameters(tally, prior)[None]
    strengths = parameters.sum(-1)
    return Dirichlet(parameters / strengths[..., None], strengths, None)


def grouped_posterior(
    tally: Tally,
    prior: float | None,
    shrinkage: float | None,
    predictions: tuple[np.ndarray, np.ndarray] | None = None,
) -> Dirichlet:
    """Return each group's posterior, whose prior is `shrinkage` moves of the pooled model.

    With features, their `predictions` take its place: those from all the arms, and those that left each out.
    """
    expected, held_out = predictions or [pooled_posterior(tally, prior).means[0]] * 2
    if shrinkage is None:
        shrinkage = (
            0.0 if prior == 0 and predictions is None else best_shrinkage(tally.moves, held_out)
        )
    parameters = tally.moves + shrinkage * expected
    np.copyto(parameters, expected, where=~parameters.any(-1, keepdims=True))
    strengths = parameters.sum(-1)
    parameters /= strengths[..., None]
    # An action that no arm took in a state must not seem to differ from resting, for any group.
    is_seen = tally.moves.sum((0, 3)) > 0
    states, actions = np.nonzero(~is_seen & is_seen[:, :1] & (not prior))
    parameters[:, states, actions] = parameters[:, states, 0]
    # A group is never surer than all the groups together.
    strengths = np.minimum(strengths, np.maximum(tally.moves.sum((0, 3)), 1) + 1)
    return Dirichlet(parameters, strengths, shrinkage)


def across_gaps(
    tally: Tally, prior: float | None, estimate: Callable[[Tally], Dirichlet], rounds: int
) -> tuple[Tally, Dirichlet]:
    """Estimate from moves of any length. The tally that is returned counts what they are worth in
    one-period moves.

    The pooled model is fitted first. From there, `estimate` is the M-step of up to so many `rounds`.
    """
    table = tally.table
    _, size, choices, _ = tally.moves.shape
    if table.are_direct(size):
        return tally, estimate(tally)
    seen = gaps.by_length(table, 0 * table.group, 1, size, choices)

    def update(rows: np.ndarray) -> np.ndarray:
        return pooled_posterior(
            tally._replace(moves=gaps.expected_moves(seen, rows, tally.law)), prior
        ).means

    pooled = gaps.fixed_point(update, gaps.first_guess((1, size, choices, size)), seen)
    if (change := abs(update(pooled) - pooled).max()) > _UNSETTLED:
        warn(
            f"The fit across gaps had not settled when it stopped: a chance still changed by {change:.1g} in "
            "a round, so the chances are in doubt. A longer --period, or fewer states, is easier to fit."
        )
    counts = gaps.expected_moves(seen, pooled, tally.law)[0]
    share = gaps.share_of_information(seen[0], counts, tally.law)
    means = np.broadcast_to(pooled, tally.moves.shape)
    for _ in range(rounds):
        expected = gaps.expected_by_group(table, tally.law, means)
        posterior = estimate(tally._replace(moves=expected))
        if abs(posterior.means - means).max() < 1e-5:
            break
        means = posterior.means
    unearned = expected.sum(-1) * (1 - share)
    strengths = np.maximum(posterior.strengths - unearned, np.minimum(posterior.strengths, 1))
    return tally._replace(moves=expected * share[..., None]), posterior._replace(
        strengths=strengths
    )
