"""Predict each arm's transitions from its features, by a multinomial logistic regression for each row.

The slopes have a ridge penalty, which cross-validation over the arms chooses. The same held-out
predictions show whether the features predict better than the pooled model, and which of them matter.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.files.logs.history import FEATURE, History
from jaxrb.files.logs.source import is_numeric, numbers_in
from jaxrb.fitting.columns import labels_of
from jaxrb.model.errors import InputError, warn
from jaxrb.model.notes import Feature, Interval, predicted
from jaxrb.solvers.blas import one_blas_thread

MAX_LEVELS = 60
MAX_COEFFICIENTS = 200_000
_FOLDS = 5
_PENALTIES = (3000.0, 300.0, 50.0, 10.0, 2.0, 0.3)
_MOST_ARMS_VALIDATED = 20_000  # With more arms than this, the penalty hardly matters.
# These tolerances are in standard errors of a coefficient.
_TOLERANCE = 2e-3
_UNSETTLED = 0.1
_MAX_ITERATIONS = 1000

Design = Float[np.ndarray, "N columns"]
Counts = Float[np.ndarray, "N S A S"]
Coefficients = Float[np.ndarray, "columns S A S"]


class FeatureEvidence(NamedTuple):
    """How much the features help to predict the moves of arms that were held out.

    Each figure is a gain in log-likelihood for each move, with its 95% interval over the arms.

    Attributes:
        gain: The regression's gain over the pooled model.
        by_feature: For each feature, what the regression loses if it is replaced by its average.
    """

    gain: Interval
    by_feature: dict[str, Interval]


class Regressed(NamedTuple):
    """The regression on all the arms, and each arm's prediction by one that left it out."""

    coefficients: Coefficients
    held_out: Counts
    evidence: FeatureEvidence


def _values(
    history: History, title: str, arm: Int[np.ndarray, " rows"], in_time: Int[np.ndarray, " R"]
) -> tuple[Feature, Any]:
    """Take each arm's latest value of a feature, and describe the feature."""
    column = history.columns[f"{FEATURE}{title}"]
    arms = arm.max() + 1
    is_number = is_numeric(column)
    if is_number:
        cells = numbers_in(column, title, history.lines, history.delimiter)
    else:
        names, codes = labels_of(column)
        cells = np.where(codes < 0, np.nan, codes)
    known = in_time[~np.isnan(cells[in_time])]
    values = np.full(arms, np.nan)
    values[arm[known]] = cells[known]
    if not len(known):
        raise InputError(f"the feature {title!r} is blank throughout.")
    if changing := len(np.unique(arm[known][cells[known] != values[arm[known]]])):
        warn(
            f"The feature {title!r} changes over time for {changing:,} of the ids. Each one's "
            "last value is used."
        )
    if blank := int(np.isnan(values).sum()):
        warn(
            f"The feature {title!r} is blank for {blank:,} of the ids, which count as average in it."
        )
    if is_number:
        return Feature(title, (float(np.nanmean(values)),), float(np.nanstd(values)) or 1.0), values
    if len(names) > MAX_LEVELS:
        raise InputError(
            f"the feature {title!r} is text with {len(names):,} values, and the limit is {MAX_LEVELS}."
        )
    codes = np.nan_to_num(values, nan=-1).astype(int)
    shares = np.bincount(codes[codes >= 0], minlength=len(names)) / (codes >= 0).sum()
    return Feature(title, tuple(shares.tolist()), levels=tuple(names)), np.array([*names, ""])[
        codes
    ]


def features_of(
    history: History,
    titles: list[str],
    arm: Int[np.ndarray, " rows"],
    in_time: Int[np.ndarray, " R"],
) -> tuple[tuple[Feature, ...], dict[str, Any]]:
    """Return the features and their values by title, for the arms of the rows `in_time`."""
    features, values = zip(
        *(_values(history, title, arm, in_time) for title in titles), strict=True
    )
    return features, dict(zip(titles, values, strict=True))


def _fitted_row(
    design: Design,
    counts: Float[np.ndarray, "N S"],
    prior: Float[np.ndarray, " S"],
    penalty: float,
    start: Float[np.ndarray, "columns S"],
) -> Float[np.ndarray, "columns S"]:
    """Fit one state and action. An average arm that made the `prior`'s moves keeps the constant finite."""
    is_seen = counts.any(1)
    design = np.vstack([design[is_seen], np.eye(design.shape[1])[0]]).T.copy()
    counts = np.vstack([counts[is_seen], prior]).T.copy()
    totals = counts.sum(0)
    # The search measures each coefficient in about its standard error, so that one tolerance suits a
    # common move and a rare one, and any number of arms.
    penalties = np.where(np.arange(len(design)) > 0, penalty, 0)[:, None]
    information = np.outer(design**2 @ totals, counts.sum(1) / counts.sum())
    errors = (information + penalties + 1e-12) ** -0.5

    def loss(steps: np.ndarray) -> tuple[float, np.ndarray]:
        weights = start + errors * steps.reshape(start.shape)
        logits = weights.T @ design
        logits -= logits.max(0)
        odds = np.exp(logits)
        sums = odds.sum(0)
        value = totals @ np.log(sums) - (counts * logits).sum() + (penalties * weights**2).sum() / 2
        gradient = design @ (odds * (totals / sums) - counts).T + penalties * weights
        return value, (errors * gradient).ravel()

    options = {"maxiter": _MAX_ITERATIONS, "gtol": _TOLERANCE, "ftol": 0}
    found = scipy.optimize.minimize(
        loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options
    )
    if not abs(found.jac).max() <= _UNSETTLED:
        warn(
            "The regression on the features did not converge, so each arm's own chances are in doubt. "
            "Leave out any features that say nearly the same."
        )
    return start + errors * found.x.reshape(start.shape)


def _fitted(
    design: Design,
    counts: Counts,
    pooled: Float[np.ndarray, "S A S"],
    penalty: float,
    start: Coefficients,
) -> Coefficients:
    coefficients = start.copy()
    for state, action in np.ndindex(pooled.shape[:2]):
        # A move that the pooled model rules out stays ruled out.
        possible = np.flatnonzero(pooled[state, action])
        if len(possible) > 1:
            row = np.s_[:, state, action, possible]
            coefficients[row] = _fitted_row(
                design, counts[row], pooled[row[1:]], penalty, start[row]
            )
    return coefficients


def _log_likelihoods(counts: Counts, chances: Counts) -> Float[np.ndarray, " N"]:
    return (counts * np.log(chances + 1e-12)).sum((1, 2, 3))


def _for_each_move(gains: Float[np.ndarray, " N"], moves: Float[np.ndarray, " N"]) -> Interval:
    mean = gains.sum() / moves.sum()
    width = 1.96 * np.sqrt(((gains - mean * moves) ** 2).sum()) / moves.sum()
    return Interval(float(mean), float(mean - width), float(mean + width))


@one_blas_thread()
def regress(
    features: tuple[Feature, ...],
    design: Design,
    counts: Counts,
    pooled: Float[np.ndarray, "S A S"],
) -> Regressed:
    """Fit the regression to each arm's counts, with the penalty that predicts held-out arms best."""
    if (size := design.shape[1] * pooled.size) > MAX_COEFFICIENTS:
        raise InputError(
            f"the regression would have {size:,} coefficients, and the limit is {MAX_COEFFICIENTS:,}. "
            "Use fewer states or features."
        )
    if len(design) < 2 * _FOLDS:
        raise InputError(f"features need at least {2 * _FOLDS} ids, and there are {len(design)}.")
    shuffled = np.random.default_rng(0).permutation(len(design))
    fold = shuffled % _FOLDS
    is_sampled = shuffled < _MOST_ARMS_VALIDATED
    training = [is_sampled & (fold != k) for k in range(_FOLDS)]

    def without_features(rows: np.ndarray) -> Coefficients:
        moves = counts[rows].sum(0) * (pooled > 0) + pooled
        coefficients = np.zeros((design.shape[1], *pooled.shape))
        coefficients[0] = np.log(moves / moves.sum(-1, keepdims=True) + 1e-40)
        return coefficients

    def validated(penalty: float, starts: list[Coefficients]) -> list[Coefficients]:
        return [
            _fitted(design[x], counts[x], pooled, penalty, start)
            for x, start in zip(training, starts, strict=True)
        ]

    def held_out(by_fold: list[Coefficients], columns: Design = design) -> Counts:
        chances = np.empty(counts.shape)
        for k, coefficients in enumerate(by_fold):
            chances[fold == k] = predicted(coefficients, columns[fold == k])
        return chances

    path = [list(map(without_features, training))]
    for penalty in _PENALTIES:
        path.append(validated(penalty, path[-1]))
    scores = [_log_likelihoods(counts, held_out(by_fold)) for by_fold in path]
    best = 1 + int(np.argmax([score.sum() for score in scores[1:]]))

    moves = counts.sum((1, 2, 3))
    by_feature = {}
    column = 1
    for feature in features:
        without = design.copy()
        without[:, column : column + len(feature.centre)] = 0
        column += len(feature.centre)
        by_feature[feature.title] = _for_each_move(
            scores[best] - _log_likelihoods(counts, held_out(path[best], without)), moves
        )
    return Regressed(
        _fitted(design, counts, pooled, _PENALTIES[best - 1], path[best][0]),
        held_out(path[best]),
        FeatureEvidence(_for_each_move(scores[best] - scores[0], moves), by_feature),
    )
