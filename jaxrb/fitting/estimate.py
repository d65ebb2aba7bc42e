"""`fit`: estimate a model from a history of the arms' states and actions."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxrb.files.cells.dates import Order
from jaxrb.files.cells.periods import checked_period
from jaxrb.files.cells.text import fold, tidy
from jaxrb.files.logs.history import EVENT, History, read_history, read_pulls
from jaxrb.files.logs.source import Column
from jaxrb.files.logs.state_columns import Bins, binned_scores, state_columns_of, states_in
from jaxrb.fitting import symptoms
from jaxrb.fitting.drift import warn_of_drift
from jaxrb.fitting.effect import effect_of
from jaxrb.fitting.estimator import Estimator
from jaxrb.fitting.nouns import arm_noun, step_noun
from jaxrb.fitting.phases import ByPhase, as_if_pulled_alike, moves_by_phase, rewards_by_phase
from jaxrb.fitting.posterior import Fit
from jaxrb.fitting.records import Conventions, Tally
from jaxrb.fitting.replay import mean_rewards
from jaxrb.fitting.rewards import Rewards, estimate_rewards
from jaxrb.fitting.sequence import Periods, periods_of, schedule_of
from jaxrb.fitting.tally import tally
from jaxrb.fitting.timeline import Spacing
from jaxrb.fitting.transitions import Dirichlet, across_gaps
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import with_additions
from jaxrb.model.errors import InputError, known_name, warn, whole_number
from jaxrb.model.evidence import warn_if_unlike_its_log, with_moves_seen, with_notes
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import share_of
from jaxrb.model.notes import Codes, StateColumn
from jaxrb.model.phased import Phased
from jaxrb.model.transformations.floors import with_floors
from jaxrb.model.validation import numbers

_ONE_BUDGET = (
    "Give the budget once: as a number of pulls (--pulls), or as a share of the arms (--alpha)."
)
_MOST_COLUMNS_SEARCHED = 30
_AS_WRITTEN = "written state"  # The role of the column of states, before any bins or codes.


def _number_of_moves(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    if np.ndim(value) or not 0 <= (value := float(numbers(name, value))) < 1e12:
        raise InputError(f"{name} must be a number of moves, from 0; not {value!r:.40}.")
    return value


def _date_order(day_first: bool | None, year_first: bool) -> Order | None:
    if year_first and day_first:
        raise InputError("The dates cannot have both the day and the year first.")
    if year_first:
        return "year"
    if day_first is None:
        return None
    return "day" if day_first else "month"


@contextlib.contextmanager
def _naming(source: object) -> Iterator[None]:
    """Begin the message of any `InputError` with the history's name."""
    try:
        yield
    except InputError as error:
        name = source if isinstance(source, str | os.PathLike) else "The history"
        raise InputError(f"{name}: {error}") from None


def _warn_of_assumptions(counted: Tally, rewards: Rewards, prior: float | None) -> None:
    for state in np.flatnonzero(counted.is_final):
        label = counted.states[state]
        reward = rewards.means[0, state, 0]
        fate = f"stays there for good, and earns {reward:.4g} in each later step"
        if counted.newcomers is not None:
            fate = f"earns {reward:.4g} there for one step, and is then replaced by a newcomer"
        warn(
            f"The state {label!r} ends arms' rows and is never left, so it is final: an arm "
            f"{fate} (--rewards changes that)."
        )
    never_seen = ~counted.moves.any((0, 3)) & ~counted.is_final[:, None]
    rows = [f"{counted.actions[a]!r} in {counted.states[s]!r}" for s, a in np.argwhere(never_seen)]
    if rows and counted.table.action.any():
        guess = "the state's moves under the other actions stand in"
        if prior:
            guess = "every next state is taken to be as likely"
        warn(
            f"No move was ever seen after {', '.join(rows[:10])}{', ...' if len(rows) > 10 else ''}. "
            f"There, {guess}: a guess, not data."
        )


def _with_replacements(posterior: Dirichlet, counted: Tally) -> Dirichlet:
    """With turnover, let the final states lead to newcomers, and be as sure of that as they are many."""
    if counted.newcomers is None:
        return posterior
    strengths = np.where(counted.is_final[:, None], counted.newcomers.sum(), posterior.strengths)
    return posterior._replace(means=counted.with_replacements(posterior.means), strengths=strengths)


def _model(
    counted: Tally,
    posterior: Dirichlet,
    rewards: Rewards,
    alpha: ArrayLike,
    budget: str | None,
    costs: np.ndarray | None,
    objective: dict[str, Any],
) -> Bandit | Fleet:
    """Build a `Bandit` if there is one group and two actions without costs, and otherwise a `Fleet`."""
    keywords: dict[str, Any] = {"states": counted.states, "actions": counted.actions} | objective
    if counted.is_final.any() and objective.get("initial") is None:
        keywords["initial"] = ~counted.is_final / (~counted.is_final).sum()  # No arm starts dead.
    is_grouped = posterior.shrinkage is not None
    if not is_grouped and len(counted.actions) == 2 and costs is None:
        return Bandit(posterior.means[0], rewards.means[0], alpha, budget or "exact", **keywords)
    return Fleet(
        posterior.means,
        rewards.means,
        1.0 * (np.arange(len(counted.actions)) > 0) if costs is None else costs,
        numbers("alpha", alpha)[..., None],
        counted.members,
        budget=budget or "at-most",
        types=counted.groups if is_grouped else None,
        **keywords,
    )


def _mean_alpha(alpha: ArrayLike, periods: Periods) -> float:
    shares = numbers("alpha", alpha)
    if shares.shape not in ((), (len(periods.names),)):
        raise InputError(
            f"The budget must be one number, or one for each of the phases {', '.join(periods.names)}."
        )
    return float(np.broadcast_to(shares, len(periods.names))[periods.filled].mean())


def _in_phases(
    overall: Bandit | Fleet,
    periods: Periods,
    moves: ByPhase,
    rewards: Rewards,
    alpha: ArrayLike,
    schedule: dict[str, Any],
) -> Phased:
    """Give the model of all the phases together each phase's own estimates."""
    alike = Phased(dict.fromkeys(periods.names, overall), **schedule)
    return alike.replace(
        transitions=moves.transitions.reshape(alike.transitions.shape),
        rewards=rewards.means.reshape(alike.rewards.shape),
        alpha=alpha,
    )


def _costs(actions: list[str], given: Mapping[str, float] | None) -> np.ndarray | None:
    """Return what each action takes of the budget. A pull that is not named takes 1."""
    if given is None:
        return None
    known = list(map(fold, actions))
    costs = 1.0 * (np.arange(len(actions)) > 0)
    for label, cost in given.items():
        costs[known.index(known_name(fold(str(label)), known, "action"))] = numbers(
            "action_costs", cost
        )
    return costs


def _alpha(
    alpha: ArrayLike | None, pulls: ArrayLike | None, arms: int, counted: Tally, has_costs: bool
) -> Any:
    if alpha is not None:
        return alpha
    if pulls is not None:
        return numbers("pulls", pulls) / arms if has_costs else share_of(pulls, arms)
    if counted.table.action.any():
        raise InputError(_ONE_BUDGET)
    return 0.1  # Where a pull changes nothing, any budget will do.


def _entries(given: object) -> list[str]:
    """Read a list, which may be one text with commas or semicolons."""
    if isinstance(given, str):
        given = given.split(";" if ";" in given else ",")
    if given is None:
        return []
    listed = given if isinstance(given, Iterable) else [given]
    return list(filter(None, (str(name).strip() for name in listed)))


def _names(given: object) -> list[str]:
    return list(dict.fromkeys(_entries(given)))


def _codes(given: object) -> Codes:
    if not isinstance(given, Mapping | None):
        raise InputError("codes must give the label of each value, as in {999: 'died'}.")
    codes = tuple((str(value), tidy(str(label))) for value, label in (given or {}).items())
    return tuple((value, label or "NA") for value, label in codes)


def _other_columns(
    source: object, table: History, columns: Mapping[str, str], encoding: str | None
) -> dict[str, Column]:
    """Read the history again for the columns that were not asked for, in case one marks an event."""
    titles = [
        title for title in table.unread[:_MOST_COLUMNS_SEARCHED] if not title.startswith("number ")
    ]
    if not titles:
        return {}
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
        read = read_history(source, None, columns, (), titles, encoding, False)
        return {title: read.columns[f"{EVENT}{title}"] for title in titles}
    return {}


def _warn_of_symptoms(
    table: History,
    counted: Tally,
    state_columns: Sequence[StateColumn],
    codes: Codes,
) -> None:
    """Name the flags that the log seems to need."""
    for scores in binned_scores(
        table._replace(columns=table.columns | {"state": table.columns[_AS_WRITTEN]}),
        state_columns,
        codes,
    ):
        symptoms.warn_of_codes(scores, counted)
    if not counted.law.action_continues:
        symptoms.warn_of_lasting_actions(counted)


def fit(
    history: object,
    pull: str | None = None,
    alpha: ArrayLike | None = None,
    prior: float | None = None,
    *,
    pulls: ArrayLike | None = None,
    arms: int | None = None,
    budget: str | None = None,
    by: str | None = None,
    shrinkage: float | None = None,
    rest: str | None = None,
    rewards: Mapping[str, float] | None = None,
    leavers: str | None = None,
    columns: Mapping[str, str] | None = None,
    day_first: bool | None = None,
    year_first: bool = False,
    encoding: str | None = None,
    period: str | float | None = None,
    bridge_gaps: bool = False,
    state_after: bool = False,
    seen_on_pull: bool = False,
    actions: object = None,
    action_costs: Mapping[str, float] | None = None,
    blank_reward: float | None = None,
    bins: Bins | Mapping[str, Bins] | None = None,
    features: str | Sequence[str] | None = None,
    floors: float | Mapping[str, float] | None = None,
    turnover: bool = False,
    codes: Mapping[Any, str] | None = None,
    event: str | Sequence[str] | None = None,
    carry_forward: bool = False,
    action_continues: bool = False,
    counts_back: bool = False,
    since: object = None,
    skip_dates: object = None,
    phases: str | None = None,
    order: str | Sequence[str] | None = None,
    signal: bool = False,
    **objective: Any,
) -> Fit:
    """Estimate a model from a log of each arm's state and action in past periods.

    The estimate of P(s' | s, a) is the mean of a Dirichlet posterior, (n(s, a, s') + prior) / (n(s,
    a) + S prior), where n counts the moves between consecutive periods. Each reward is the mean
    over the rows with that state and action. A state that ends arms' rows and is never left, such
    as death, stays final.

    Whatever is left out of the counts draws a warning. If the actions were chosen on something
    that the state leaves out, the fitted effect of a pull is biased. The result says whether the
    history shows that pulls help at all, and whether the model gives back the log's mean reward.

    Args:
        history: A CSV file, a workbook, a data frame or a dict of columns, with the columns id,
            date (or period), state, action and, optionally, reward, or revenue and cost. Rows may be
            in any order. A row for each arm, with columns for each period, serves too.
        pull: The action that uses the budget, if the names leave that open.
        alpha: The budget, as a share of the arms. Give this or `pulls`.
        prior: The pseudo-count of each next state; 0 gives plain frequencies. By default a row gets
            one move in all, spread like its state's moves under any action.
        pulls: The budget, as a number of pulls in each period.
        arms: The number of arms that share `pulls`. By default it is the history's own.
        budget: "exact" or "at-most", as in `Bandit`.
        by: A column that sorts the arms into the types of a `Fleet`.
        shrinkage: The number of pooled moves that are added to each row of a type. By default it
            is the number that fits best, or 0 if `prior` is 0.
        rest: The action that uses no budget, if there are more than two.
        rewards: The reward of each state, by label, in place of the history's own.
        leavers: The label of a final state. An arm whose rows stop before the log's last period
            is counted as having moved there.
        columns: The titles that do not explain themselves, as in `{"id": "Machine"}`. Several
            columns make one state as in `{"state": "Mood + Risk"}`.
        day_first: Whether 03/04/2026 is in April, if neither the dates nor their spacing tell.
        year_first: Whether 26-03-04 is in 2026, if neither the dates nor their spacing tell.
        encoding: The encoding of a text file that is neither UTF-8 nor UTF-16.
        period: A calendar "day", "week", "month", "quarter" or "year"; or a length, in days or in the
            log's own numbers. By default it is the usual spacing of the rows.
        bridge_gaps: Whether moves across several periods count, by their likelihood. An arm rests while
            it is unseen.
        state_after: Whether a row's state is the outcome of that row's action.
        seen_on_pull: Whether an arm's state is seen only when it is pulled. Gaps are then bridged. The
            model is still of the true states; `seen_on_pull` makes that of the beliefs from it.
        actions: A second table, with the id and the date of each pull, and perhaps its action.
        action_costs: What each action takes of the budget, by label, if that is not 1.
        blank_reward: What a blank reward or revenue means. By default its row is left out of the means.
        bins: The cuts of a numeric state in ascending order, or a whole number of quantiles. For several
            columns it may be a dict by title.
        features: The columns on which each arm's model depends. The model then has a type for each id.
        floors: Each group's least share of the pulls, as in `with_floors`. A group is a type, or a
            level of one of the features.
        turnover: Whether an arm that leaves is replaced by a newcomer, like those that joined the log.
        codes: The values of a score that are states of their own, with their labels: `{999: "died"}`.
        event: A column, or several, that marks an arm's last row. After that row the arm is in a final
            state, which is named as the column.
        carry_forward: Whether a row is written only when something changes, and holds until the arm's
            next row or the end of the log.
        action_continues: Whether an arm stays under its last action between visits. Gaps are then bridged.
        counts_back: Whether the periods are numbered backward, so that the highest is the earliest.
        since: The date or the period of the first rows that count.
        skip_dates: Dates or periods that do not count, each alone or as a range such as "20..23". No move
            into them, out of them or across them is counted.
        phases: A column that names each period's phase, such as its season. The model is then `Phased`, and
            begins where the log ends. Each phase is shrunk toward all of them together, as a type is.
            `alpha` or `pulls` may have a number for each phase, in the order in which they first come.
        order: The phases of one cycle from today, as in `["winter x13", "summer x39"]`. By default it is the
            order that the log repeats. If there is none, the phases are taken to follow a signal.
        signal: Whether the phases follow a Markov chain, even if they seem to repeat.
        **objective: The model's `horizon`, `discount`, `initial` or `terminal`.

    Returns:
        The model, the counts behind it, and the means to draw from its posterior.

    Raises:
        InputError: If the history cannot be read, or the budget or the rewards are missing.

    Examples:
        >>> log = {
        ...     "id": ["a"] * 4 + ["b"] * 4,
        ...     "week": [1, 2, 3, 4] * 2,
        ...     "state": ["ill", "well", "well", "ill", "ill", "ill", "well", "well"],
        ...     "action": ["call", "wait", "wait", "wait", "wait", "call", "call", "wait"],
        ... }
        >>> found = jaxrb.fit(log, pull="call", alpha=0.5, prior=0, rewards={"ill": 0, "well": 1})
        >>> found.model.states
        ('ill', 'well')
        >>> found.model.transitions[:, 0]  # while waiting
        array([[1. , 0. ],
               [0.5, 0.5]])
    """
    prior = _number_of_moves("prior", prior)
    shrinkage = _number_of_moves("shrinkage", shrinkage)
    for name in objective:
        known_name(name, ("horizon", "discount", "initial", "terminal"), "argument of fit")
    if alpha is not None and pulls is not None:
        raise InputError(_ONE_BUDGET)
    if (features := _names(features)) and by not in (None, "id"):
        raise InputError(
            f"With features each id is a type of its own, so list {by!r} among them rather than as --by."
        )
    by = "id" if features else by
    if phases is None and (order is not None or signal):
        raise InputError(
            "An order or a signal is for phases: give the column that names them (--phases)."
        )
    if phases is not None and seen_on_pull:
        raise InputError(
            "Phases need arms whose states are always seen, so they cannot go with --seen-on-pull."
        )
    if shrinkage is not None and by is None and phases is None:
        raise InputError("shrinkage is for groups: give the column that names them (--by).")
    pull, rest, leavers = (None if label is None else str(label) for label in (pull, rest, leavers))
    if action_continues and seen_on_pull:
        raise InputError(
            "An arm that is seen only when it is pulled rests in between, so its action cannot continue."
        )
    if turnover and leavers is not None:
        warn(
            f"With turnover the leavers are replaced at once, so there is no state {leavers!r} for them."
        )
        if isinstance(rewards, Mapping):
            rewards = {k: v for k, v in rewards.items() if fold(str(k)) != fold(leavers)}
        leavers = None
    bridges_gaps = bool(bridge_gaps or seen_on_pull or action_continues)
    conventions = Conventions(
        pull=pull,
        rest=rest,
        date_order=_date_order(day_first, year_first),
        leavers=leavers,
        spacing=Spacing(None if period is None else checked_period(period), bridges_gaps),
        is_state_after=bool(state_after),
        blank_reward=None if blank_reward is None else float(numbers("blank_reward", blank_reward)),
        turnover=bool(turnover),
        carries_forward=bool(carry_forward),
        action_continues=bool(action_continues),
        counts_back=bool(counts_back),
        since=None if since is None else str(since),
        skipped=tuple(_names(skip_dates)),
    )
    coded = _codes(codes)
    events = _names(event)

    described = [*features, *filter(None, [phases])]
    table = read_history(history, by, columns or {}, described, events, encoding, actions is None)
    pulled = None if actions is None else read_pulls(actions, columns or {}, encoding)
    with _naming(history):
        state_columns = state_columns_of(table, bins, coded)
        table.columns[_AS_WRITTEN] = table.columns["state"]
        table.columns["state"], state_order = states_in(table, state_columns, coded)
        others = functools.partial(_other_columns, history, table, columns or {}, encoding)
        counted, table = tally(table, pulled, state_order, conventions, others)
        costs = _costs(counted.actions, action_costs)
        arms = counted.arms if arms is None else whole_number("arms", arms, 1, 10**9)
        alpha = _alpha(alpha, pulls, arms, counted, costs is not None)
        estimator = Estimator(table, counted, features, prior, shrinkage)
        worth, posterior = across_gaps(counted, prior, estimator, estimator.rounds)
        earned = estimate_rewards(counted, rewards, posterior.shrinkage or 0)
        periods = None if phases is None else periods_of(table, phases, counted)
    _warn_of_symptoms(table, counted, state_columns, coded)
    if periods is None:
        warn_of_drift(counted, earned.means.mean((0, 2)), table.columns["date"])
    _warn_of_assumptions(worth, earned, prior)
    means = mean_rewards(counted, posterior.means, earned)
    posterior = _with_replacements(posterior, counted)

    usual_alpha = alpha if periods is None else _mean_alpha(alpha, periods)
    model: Any = _model(counted, posterior, earned, usual_alpha, budget, costs, objective)
    counts = worth.moves
    strengths = posterior.strengths
    usual_rewards = earned.means.mean(0)
    assert earned.is_given is not None
    test = functools.partial(
        effect_of,
        model=model,
        stratum=estimator.strata(counted, usual_rewards),
        is_given=earned.is_given,
        is_hidden=seen_on_pull,
    )
    if periods is None:
        effect = test(counted)
    else:
        by_phase = moves_by_phase(
            counted, periods, posterior.means, 0.0 if prior == 0 and not features else shrinkage
        )
        earned = rewards_by_phase(counted, periods, earned)
        effect = test(as_if_pulled_alike(counted, periods, earned))
        schedule = schedule_of(periods, _entries(order), bool(signal))
        model = _in_phases(model, periods, by_phase, earned, alpha, schedule)
        counts = by_phase.moves
        strengths = np.where(counted.is_final[:, None], strengths, by_phase.strengths)
    counts = counts.reshape(model.transitions.shape)
    if floors is not None:
        model = with_floors(model, floors, estimator.groups_named(floors))
    model = with_additions(model, turnover=counted.turnover)
    is_by_id = table.columns.get("group") is table.columns["id"]
    model = with_notes(
        with_moves_seen(model, np.where(counted.is_final[:, None, None], np.nan, counts)),
        **{"unmeasured" if isinstance(effect, str) else "effect": effect},
        state_columns=state_columns,
        group_column=None if is_by_id else table.titles.get("group"),
        regression=estimator.for_newcomers(worth, usual_rewards, posterior.shrinkage or 0)
        if is_by_id
        else None,
        arm_noun=arm_noun(table),
        step_noun=step_noun(table, counted.period),
        period=counted.step,
        has_gaps=bridges_gaps or conventions.carries_forward,
        is_hidden=bool(seen_on_pull),
        mean_rewards=means,
        codes=coded,
        events=tuple(events),
        counts_back=conventions.counts_back,
        longest_wait=counted.longest_wait,
        groupings=estimator.groupings(),
    )
    warn_if_unlike_its_log(model)
    return Fit(
        model,
        counts,
        arms,
        counted.period,
        counted.rows,
        posterior.shrinkage,
        tuple(counted.states[state] for state in np.flatnonzero(counted.is_absorbing)),
        strengths.reshape(model.rewards.shape),
        earned.standard_errors.reshape(model.rewards.shape),
        estimator.regressed and estimator.regressed.evidence,
        len(counted.arm_groups),
        tuple(np.array(counted.states)[counted.is_final & ~counted.is_absorbing].tolist()),
    )
