"""`fit`: each row of the model from its Dirichlet posterior, and groups shrunk toward the pooled model."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.files.history import read_history
from jaxrb.files.text import fold
from jaxrb.fitting.posterior import Fit
from jaxrb.fitting.tally import Tally, tally
from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, known_name, warn, whole_number
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import share_of
from jaxrb.model.validation import numbers


def _amount(name: str, value: Any) -> float | None:
    if value is not None and (
        np.ndim(value) or not 0 <= (value := float(numbers(name, value))) < 1e12
    ):
        raise InputError(f"{name} must be a number of moves, from 0; not {value!r:.40}.")
    return value


def _pooled(moves: Float[np.ndarray, "S A S"], prior: float | None) -> Float[np.ndarray, "S A S"]:
    """The Dirichlet parameters. The default prior is one move, spread like all of the state's."""
    by_state, size = moves.sum(1, keepdims=True), len(moves)
    if prior is None:
        return moves + (by_state + 1 / size) / (by_state.sum(-1, keepdims=True) + 1)
    by_state = np.where(by_state.any(-1, keepdims=True), by_state, np.eye(size)[:, None])
    return np.where(
        (moves + prior).any(-1, keepdims=True),
        moves + prior,
        by_state / by_state.sum(-1, keepdims=True),
    )


def _best_shrinkage(
    moves: Float[np.ndarray, "G S A S"], pooled: Float[np.ndarray, "S A S"]
) -> float:
    """The number of pooled moves under which the groups' counts are likeliest (empirical Bayes)."""
    seen, totals = np.nonzero(moves), moves.sum(-1)[moves.any(-1)]

    def likelihood(strength: float) -> float:
        prior = strength * pooled[seen[1:]]
        cells = special.gammaln(moves[seen] + prior) - special.gammaln(prior)
        return cells.sum() - (special.gammaln(totals + strength) - special.gammaln(strength)).sum()

    return float(max(2.0 ** np.arange(0, 10.1, 0.5), key=likelihood))


def _given_rewards(found: Tally, rewards: Any) -> Float[np.ndarray, " S"]:
    if not isinstance(rewards, Mapping):
        raise InputError(
            "rewards must give each state's by its label, as in {'good': 1, 'broken': 0}."
        )
    states = [fold(label) for label in found.states]
    given = {
        known_name(fold(str(label)), states, "state"): value for label, value in rewards.items()
    }
    if missing := [label for label in found.states if fold(label) not in given]:
        raise InputError(f"rewards has nothing for the state {missing[0]!r}.")
    return numbers("rewards", [given[label] for label in states])


def _rewards(
    found: Tally, rewards: Any, shrinkage: float
) -> tuple[Float[np.ndarray, "G S A"], Float[np.ndarray, "G S A"]]:
    """The means and their standard errors. Without any, a row takes its state's mean, or else the lowest."""
    shape = found.moves.shape[:-1]
    if rewards is not None:
        if found.earnings is not None:
            warn("The rewards that were given stand in place of the history's own.")
        return np.broadcast_to(_given_rewards(found, rewards)[:, None], shape), np.zeros(shape)
    if found.earnings is None or not found.earnings[0].any():
        example = ",".join(f"{label}={int(not i)}" for i, label in enumerate(found.states[:4]))
        raise InputError(
            f"it has no rewards or costs. Give each state's reward, as in --rewards '{example}'."
        )
    count, total, squares = found.earnings
    with np.errstate(all="ignore"):
        pooled = total.sum(0) / count.sum(0)
        of_state = (total.sum((0, 2)) / count.sum((0, 2)))[:, None]
        known = ~np.isnan(pooled)
        for s, a in np.argwhere(~known & found.moves.any((0, 3))):
            warn(
                f"No reward was seen for {found.actions[a]!r} in {found.states[s]!r}; the state's "
                "mean stands in."
            )
        pooled = np.where(known, pooled, np.nan_to_num(of_state, nan=pooled[known].min()))
        within = squares.sum() / max(np.maximum(count - 1, 0).sum(), 1)
        variance = np.where(
            count.sum(0) > 2,
            squares.sum(0) / np.maximum(np.maximum(count - 1, 0).sum(0), 1),
            within,
        )
        weight = count + shrinkage
        means = np.where(weight > 0, (total + shrinkage * pooled) / weight, pooled)
        evidence = np.maximum(np.minimum(weight, count.sum(0)), 1)
    return means, np.sqrt(np.where(known, variance / evidence, pooled[known].var() + within))


def _warn_of_unseen(found: Tally, prior: float | None) -> None:
    if unseen := [
        f"{found.actions[a]!r} in {found.states[s]!r}"
        for s, a in np.argwhere(~found.moves.any((0, 3)))
    ]:
        guess = (
            "every next state is taken to be as likely"
            if prior
            else "the state's moves under the other actions stand in"
        )
        warn(
            f"No move was ever seen after {', '.join(unseen[:10])}{', ...' * (len(unseen) > 10)}. "
            f"There, {guess}: a guess, not data."
        )


@contextlib.contextmanager
def _naming(source: Any) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(
            f"{source if isinstance(source, str | os.PathLike) else 'The history'}: {error}"
        ) from None


def fit(
    history: Any,
    pull: str | None = None,
    alpha: Any = None,
    prior: float | None = None,
    *,
    pulls: Any = None,
    arms: int | None = None,
    budget: str | None = None,
    by: str | None = None,
    shrinkage: float | None = None,
    rest: str | None = None,
    rewards: Mapping[str, float] | None = None,
    columns: Mapping[str, str] | None = None,
    day_first: bool | None = None,
    encoding: str | None = None,
    **objective: Any,
) -> Fit:
    """Estimate a model from a table of id, date or period, state, action and, optionally, reward or cost.

    Only consecutive periods count. Gaps, duplicates and dropped rows draw warnings. If the actions were
    chosen on something that the state leaves out, the fitted effect of a pull is biased.

    Args:
        history: a CSV file or a workbook, a data frame, or a dict of columns; rows in any order.
        pull: the action that uses the budget, if the names leave it open.
        alpha: the budget as a share; or give `pulls`, among `arms` or else the history's own number.
        prior: the pseudo-count of each next state; 0 gives plain frequencies. By default a row gets one
            move in all, spread like its state's moves under any action.
        budget: "exact" or "at-most", as in `Bandit`.
        by: a column that sorts the arms into the types of a `Fleet`.
        shrinkage: the pooled moves added to each row of a type. By default, the number that fits best;
            or none, if `prior` is 0.
        rest: with more than two actions, the one that uses no budget.
        rewards: each state's, by label, in place of a column.
        columns: titles that do not explain themselves, as in {"id": "Machine"}.
        day_first: for dates such as 03/04/2026, if neither they nor their spacing tell.
        objective: `horizon`, `discount` or `initial`, for the model.
    """
    prior, shrinkage = _amount("prior", prior), _amount("shrinkage", shrinkage)
    for name in objective:
        known_name(name, ("horizon", "discount", "initial"), "argument of fit")
    if (alpha is None) == (pulls is None):
        raise InputError(
            "Give the budget once: as a number of pulls (--pulls), or as a share of the arms (--alpha)."
        )
    if shrinkage is not None and by is None:
        raise InputError("shrinkage is for groups: give the column that names them (--by).")
    log = read_history(history, by, columns or {}, encoding)
    with _naming(history):
        found = tally(
            log, None if pull is None else str(pull), None if rest is None else str(rest), day_first
        )
        posterior = _pooled(found.moves.sum(0), prior)[None]
        if by is not None:
            pooled = posterior[0] / posterior[0].sum(-1, keepdims=True)
            shrinkage = (
                (0.0 if prior == 0 else _best_shrinkage(found.moves, pooled))
                if shrinkage is None
                else shrinkage
            )
            posterior = found.moves + shrinkage * pooled
            posterior = np.where(posterior.any(-1, keepdims=True), posterior, pooled)
        means, errors = _rewards(found, rewards, shrinkage or 0)
    _warn_of_unseen(found, prior)
    transitions = posterior / posterior.sum(-1, keepdims=True)
    if by is not None:  # a group is never surer than all the groups together
        posterior = (
            transitions
            * np.minimum(posterior.sum(-1), np.maximum(found.moves.sum((0, 3)), 1) + 1)[..., None]
        )

    arms = found.arms if arms is None else whole_number("arms", arms, 1, 10**9)
    alpha = share_of(pulls, arms) if alpha is None else alpha
    numbered = found.states == [str(number) for number in range(len(found.states))]
    labels: dict[str, Any] = {
        "states": None if numbered else found.states,
        "actions": found.actions,
        **objective,
    }
    if by is None and len(found.actions) == 2:
        model = Bandit(transitions[0], means[0], alpha, budget or "exact", **labels)
        return Fit(
            model, found.moves[0], arms, found.period, found.rows, None, posterior[0], errors[0]
        )
    costs, types = 1.0 * (np.arange(len(found.actions)) > 0), found.groups if by else None
    fleet = Fleet(
        transitions,
        means,
        costs,
        numbers("alpha", alpha)[..., None],
        found.members,
        types=types,
        **labels,
    )
    return Fit(
        fleet.replace(budget=budget or fleet.budget),
        found.moves,
        arms,
        found.period,
        found.rows,
        shrinkage,
        posterior,
        errors,
    )
