"""`seen_on_pull`: the model of arms whose states show only when they are pulled.

A belief is known by the state that was last seen, the action that was taken then, and its age in steps.
The beliefs are numbered by age, then by action, and then by state. If the start matters, they are followed
by the beliefs about an arm that has never been seen, by the number of steps since the start.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxrb.model.base import AnyModel, Model, on_host, spec_without_rules, with_arrays
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.evidence import doubt_in_words
from jaxrb.model.features import require
from jaxrb.model.labels import action_labels, resource_labels, state_labels
from jaxrb.model.limits import MAX_MOVES, MAX_STATES, check_moves, check_size
from jaxrb.model.notes import Beliefs
from jaxrb.model.spec import Spec

_SETTLED = 1e-6
_WORTH_A_WARNING = 1e-3
# By default the model of beliefs has at most this many probabilities, unless that leaves too few ages.
_USUAL_ENTRIES = 20_000_000
_FEWEST_AGES = 4
NEVER_SEEN = "never seen"


def _after_a_pull(transitions: Float[np.ndarray, "*B S A S"]) -> Float[np.ndarray, "*B pulled S"]:
    by_action = transitions[..., 1:, :].swapaxes(-3, -2)
    return by_action.reshape(*transitions.shape[:-3], -1, transitions.shape[-1])


def _ageing(
    first: Float[np.ndarray, "*B rows S"], transitions: Float[np.ndarray, "*B S A S"], ages: int
) -> list[Float[np.ndarray, "*B rows S"]]:
    """Return what some beliefs are after 0, 1, ... steps of rest."""
    found = [first]
    while len(found) < ages:
        found.append(found[-1] @ transitions[..., 0, :])
    return found[:ages]


def _beliefs_and_ageing(
    transitions: Float[np.ndarray, "*B S A S"],
    ages: int,
    start: Float[np.ndarray, "*B S"],
    unseen_ages: int,
) -> tuple[Float[np.ndarray, "*B beliefs S"], Int[np.ndarray, " beliefs"]]:
    """Return each belief's distribution over the true states, and the belief to which resting leads.

    A belief about an arm that was seen is row s of P_a P_rest^(age - 1). The last `unseen_ages` beliefs
    are about an arm that has rested since it began in the distribution `start`.
    """
    size, choices = transitions.shape[-3:-1]
    seen = _ageing(_after_a_pull(transitions), transitions, ages)
    unseen = _ageing(start[..., None, :], transitions, unseen_ages)
    beliefs = np.concatenate(seen + unseen, -2)
    count = beliefs.shape[-2]
    each_age = (choices - 1) * size
    number = np.arange(count)
    is_seen = number < ages * each_age
    older = np.where(is_seen, number + each_age, number + 1)
    is_oldest = older >= np.where(is_seen, ages * each_age, count)
    return beliefs, np.where(is_oldest, number, older)


def beliefs_of(
    transitions: Float[np.ndarray, "*B S A S"],
    ages: int,
    start: Float[np.ndarray, "*B S"],
    unseen_ages: int,
) -> tuple[Float[np.ndarray, "*B beliefs S"], Any]:
    """Return the beliefs and the transitions between them, which are sparse if there are very many.

    Resting makes a belief older, and a pull reveals the state.
    """
    *batch, size, choices, _ = transitions.shape
    beliefs, older = _beliefs_and_ageing(transitions, ages, start, unseen_ages)
    count = len(older)
    number = np.arange(count)
    if count > MAX_STATES and not batch:
        revealing = scipy.sparse.csr_array(beliefs)
        revealing.resize(count, count)
        return beliefs, [
            scipy.sparse.csr_array((np.ones(count), (number, older)), (count, count)),
            revealing,
        ]
    moves = np.zeros((*batch, count, choices, count))
    moves[..., number, 0, older] = 1
    for action in range(1, choices):
        moves[..., action, (action - 1) * size : action * size] = beliefs
    return beliefs, moves


def _limit_of_resting(resting: Float[np.ndarray, "*B S S"]) -> Float[np.ndarray, "*B S S"]:
    """Return the long-run average of the powers of a chain, by squaring its lazy form."""
    power = (resting + np.eye(resting.shape[-1])) / 2
    for _ in range(50):
        power = power @ power
        power /= power.sum(-1, keepdims=True)
    return power


def _ages_and_error(
    belief: Float[np.ndarray, "*B rows S"],
    transitions: Float[np.ndarray, "*B S A S"],
    most: int,
    tolerance: float,
) -> tuple[int, float]:
    """Find the first age at which some beliefs have settled, and bound how far they can still move.

    A belief never gets further from its limit, so no later one differs from it by more than twice that
    distance.
    """
    resting = transitions[..., 0, :]
    limit = belief @ _limit_of_resting(resting)
    age = 1
    while (error := float(abs(belief - limit).sum(-1).max())) > tolerance and age < most:
        belief = belief @ resting
        age = age + 1
    return age, min(error, 1.0)


def _labels(model: Model, ages: int, unseen_ages: int) -> list[str]:
    pulls = action_labels(model)[1:]
    labels = []
    for age, action, state in itertools.product(range(1, ages + 1), pulls, state_labels(model)):
        when = f"{age}+ ago" if age == ages else f"{age} ago"
        labels.append(f"{state} ({when}; {action})" if len(pulls) > 1 else f"{state} ({when})")
    for step in range(unseen_ages):
        when = f"{step}+" if step == unseen_ages - 1 else str(step)
        labels.append(f"{NEVER_SEEN} (step {when})")
    return labels


def states_ever_seen(model: Model) -> int:
    """Count a model's states, leaving out any beliefs about arms that were never seen."""
    if (made := model._notes.beliefs) is None:
        return model.num_states
    return made.ages * len(made.states) * (model.num_actions - 1)


def belief_numbers(
    model: Model, seen: Int[np.ndarray, " N"], waited: Int[np.ndarray, " N"]
) -> Int[np.ndarray, " N"]:
    """Map the user's states, which were `seen` so many steps ago, to the model's own."""
    made = model._notes.beliefs
    assert made is not None
    each_age = states_ever_seen(model) // made.ages
    return (np.clip(waited, 1, made.ages) - 1) * each_age + seen


def _warn_of_flattered_floors(spec: Spec) -> None:
    """Warn if a budget that must be spent has costs that depend on the hidden state."""
    varies = np.ptp(spec.by_type(spec.budgets.costs), axis=-3).reshape(-1, spec.num_budgets).any(0)
    if (flattered := np.flatnonzero(varies & spec.budgets.has_floor)).size:
        warn(
            f"The costs of {resource_labels(spec)[flattered[0]]!r} depend on the state, so an unseen arm is "
            "charged the highest that is possible. That budget must be spent, and real arms may spend less "
            "of it than this model says."
        )


def seen_on_pull(model: AnyModel, ages: int | None = None) -> AnyModel:
    """Build the model of arms whose state is seen only when they are pulled, as by a call or a probe.

    What is known of an arm is then a belief: the state s that was last seen, and the number of steps k
    since then. The arm's state has the distribution of row s of P_pull P_rest^(k - 1), and its reward is
    the mean under that distribution. A pull reveals the state, and resting makes the belief one step
    older. The result is an ordinary model whose states are these beliefs, labelled as in "well (3 ago)".

    Beliefs stop ageing once they have settled. The result's `belief_error` bounds how far, in total
    variation, the oldest one can be from the truth, and there is a warning if that is over 0.001.

    Args:
        model: A `Bandit` or a `Fleet` in discrete time, whose states are the true ones. If it has a
            horizon, a discount or an `initial`, its arms start in the belief "never seen (step 0)",
            which is the distribution `initial`. An action that is
            forbidden in some state is forbidden wherever that state is possible, and its cost is the
            highest that is possible.
        ages: The oldest age to keep. By default it is the first with an error under 1e-6, or the most
            that keep the model dense and within 20 million probabilities. A single `Bandit` may be
            given more, and is sparse if it then has over 1,000 beliefs.

    Returns:
        A model of the same kind, with S (A - 1) states for each age, and then those of the arms
        that were never seen.

    Raises:
        InputError: If the model has rates, is a model of beliefs already, or would become too large.

    Examples:
        >>> channel = jaxrb.Bandit.from_matrices(*[[[0.8, 0.2], [0.2, 0.8]]] * 2, [0, 0], [0, 1], 0.25)
        >>> beliefs = jaxrb.seen_on_pull(channel)
        >>> beliefs.states[:3], beliefs.rewards[:3, 1], beliefs.belief_error < 1e-6
        (('0 (1 ago)', '1 (1 ago)', '0 (2 ago)'), array([0.2 , 0.8 , 0.32]), True)
    """
    model = on_host(model, "seen_on_pull")
    spec = spec_without_rules(model)
    require(spec, "seen_on_pull", "fleet", "horizon", "discount", "total", "fairness")
    if model._notes.beliefs:
        raise InputError("This model's states are beliefs already.")
    choices = model.num_actions
    arms = model.rewards[..., 0, 0].size
    each_age = model.num_states * (choices - 1)
    has_a_start = bool(model.length) or model.initial is not None
    may_be_sparse = not spec.has_types and not spec.batch_shape
    if ages is None:
        affordable = max(int(np.sqrt(_USUAL_ENTRIES / (arms * choices)) / each_age), _FEWEST_AGES)
        allowed = (MAX_STATES - 1) // (each_age + 1) if has_a_start else MAX_STATES // each_age
        most = max(min(affordable, allowed), 1)
        tolerance = _SETTLED
    else:
        most = whole_number("ages", ages, 1, MAX_MOVES if may_be_sparse else MAX_STATES)
        if may_be_sparse:
            check_moves(most * each_age * (model.num_states + 1))
        tolerance = -1.0
    ages, error = _ages_and_error(
        _after_a_pull(model.transitions), model.transitions, most, tolerance
    )
    start = spec.start.reshape(model.rewards.shape[:-1])
    unseen_ages = 0
    if has_a_start:
        unseen_ages, unseen_error = _ages_and_error(
            start[..., None, :], model.transitions, most + 1, _SETTLED
        )
        error = max(error, unseen_error)
    if not may_be_sparse:
        check_size(arms, ages * each_age + unseen_ages, choices)
    if error > _WORTH_A_WARNING:
        warn(
            f"The beliefs stop ageing after {ages:,} steps, when they have not settled. The belief about an "
            f"arm that goes unseen for longer may be wrong by up to {error:.2g} in total variation. A "
            "larger number of ages would mend that."
        )

    beliefs, moves = beliefs_of(model.transitions, ages, start, unseen_ages)
    is_possible = beliefs > 0
    is_forbidden = is_possible @ (model.rewards == -np.inf)
    changes: dict[str, Any] = {
        "transitions": moves,
        "rewards": np.where(
            is_forbidden, -np.inf, beliefs @ spec.finite_rewards.reshape(model.rewards.shape)
        ),
        "states": _labels(model, ages, unseen_ages),
        "initial": ages * each_age if has_a_start else None,
        "turnover": None,  # A replacement is not seen, so it starts no counter afresh.
    }
    if model.terminal is not None:
        changes["terminal"] = (beliefs @ model.terminal[..., None])[..., 0]
    if not spec.budgets.counts_pulls:
        costs = spec.by_type(spec.budgets.costs)
        changes["padding"] = ()
        _warn_of_flattered_floors(spec)
        changes["costs"] = (is_possible[..., None, None] * costs[..., None, :, :, :]).max(-3)
    made = Beliefs(state_labels(model), ages, error, doubt_in_words(model))
    notes = dataclasses.replace(model._notes, beliefs=made, regression=None, ranges=None)
    return with_arrays(model.replace(**changes), _notes=notes)
