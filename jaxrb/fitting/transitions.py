"""Estimate each row of transitions by its Dirichlet posterior, with groups shrunk together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.fitting.tally import Tally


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
    moves, size = tally.moves.sum(0), len(tally.states)
    staying, by_state = np.eye(size)[:, None], moves.sum(1, keepdims=True)
    if prior is None:
        parameters = moves + (by_state + 1 / size) / (by_state.sum(-1, keepdims=True) + 1)
    else:
        by_state = np.where(by_state.any(-1, keepdims=True), by_state, staying)
        guess = by_state / by_state.sum(-1, keepdims=True)
        parameters = np.where((moves + prior).any(-1, keepdims=True), moves + prior, guess)
    return np.where(tally.is_final[:, None, None], staying, parameters)


def _best_shrinkage(
    moves: Float[np.ndarray, "G S A S"], pooled: Float[np.ndarray, "S A S"]
) -> float:
    """Find the number of pooled moves under which the groups' counts are likeliest (empirical Bayes)."""
    seen, totals = np.nonzero(moves), moves.sum(-1)[moves.any(-1)]

    def log_likelihood(strength: float) -> float:
        prior = strength * pooled[seen[1:]]
        cells = special.gammaln(moves[seen] + prior) - special.gammaln(prior)
        return cells.sum() - (special.gammaln(totals + strength) - special.gammaln(strength)).sum()

    return float(max(2.0 ** np.arange(0, 10.1, 0.5), key=log_likelihood))


def pooled_posterior(tally: Tally, prior: float | None) -> Dirichlet:
    """Return the posterior of one model for all the arms."""
    parameters = _pooled_parameters(tally, prior)[None]
    strengths = parameters.sum(-1)
    return Dirichlet(parameters / strengths[..., None], strengths, None)


def grouped_posterior(tally: Tally, prior: float | None, shrinkage: float | None) -> Dirichlet:
    """Return each group's posterior, whose prior is `shrinkage` moves of the pooled model."""
    (pooled,) = pooled_posterior(tally, prior).means
    if shrinkage is None:
        shrinkage = 0.0 if prior == 0 else _best_shrinkage(tally.moves, pooled)
    parameters = tally.moves + shrinkage * pooled
    np.copyto(parameters, pooled, where=~parameters.any(-1, keepdims=True))
    strengths = parameters.sum(-1)
    parameters /= strengths[..., None]
    # A group is never surer than all the groups together.
    strengths = np.minimum(strengths, np.maximum(tally.moves.sum((0, 3)), 1) + 1)
    return Dirichlet(parameters, strengths, shrinkage)
