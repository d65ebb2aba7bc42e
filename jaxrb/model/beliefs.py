"""`seen_on_pull`: the model of arms whose states show only when they are pulled.

A belief is known by the state that was last seen, the action that was taken then, and its age in steps.
The beliefs are numbered by age, then by action, and then by state.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrb.model.base import (
    AnyModel,
    Model,
    action_labels,
    finite_rewards,
    on_host,
    require,
    state_labels,
    with_arrays,
)
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.evidence import doubt_in_words
from jaxrb.model.limits import MAX_STATES, check_size
from jaxrb.model.notes import Beliefs
from jaxrb.model.population import first_shares

_SETTLED, _WORTH_A_WARNING = 1e-6, 1e-3
# By default the model of beliefs has at most this many probabilities, unless that leaves too few ages.
_USUAL_ENTRIES, _FEWEST_AGES = 20_000_000, 4


def beliefs_of(
    transitions: Float[np.ndarray, "*B S A S"], ages: int
) -> Float[np.ndarray, "*B beliefs S"]:
    """Return each belief's distribution, which is row s of P_a P_rest^(age - 1)."""
    found = [
        transitions[..., 1:, :]
        .swapaxes(-3, -2)
        .reshape(*transitions.shape[:-3], -1, transitions.shape[-1])
    ]
    for _ in range(ages - 1):
        found.append(found[-1] @ transitions[..., 0, :])
    return np.concatenate(found, -2)


def belief_moves(
    beliefs: Float[np.ndarray, "*B beliefs S"], choices: int
) -> Float[np.ndarray, "*B beliefs A beliefs"]:
    """Return the beliefs' transitions. Resting makes a belief older, and a pull reveals the state."""
    *batch, count, size = beliefs.shape
    number, moves = np.arange(count), np.zeros((*batch, count, choices, count))
    older = number + (choices - 1) * size
    moves[..., number, 0, np.where(older < count, older, number)] = 1
    for action in range(1, choices):
        moves[..., action, (action - 1) * size : action * size] = beliefs
    return moves


def just_seen(shares: Float[np.ndarray, "*B S"], count: int) -> Float[np.ndarray, "*B beliefs"]:
    """Return the distribution of beliefs if the arms were seen with these shares one step ago."""
    return np.pad(shares, [(0, 0)] * (shares.ndim - 1) + [(0, count - shares.shape[-1])])


def _limit_of_resting(resting: Float[np.ndarray, "*B S S"]) -> Float[np.ndarray, "*B S S"]:
    """Return the long-run average of the powers of a chain, by squaring its lazy form."""
    power = (resting + np.eye(resting.shape[-1])) / 2
    for _ in range(50):
        power = power @ power
        power /= power.sum(-1, keepdims=True)
    return power


def _ages_and_error(transitions: np.ndarray, most: int, tolerance: float) -> tuple[int, float]:
    """Find the first age at which the beliefs have settled, and bound how far they can still move.

    A belief never gets further from its limit, so no later one differs from it by more than twice that
    distance.
    """
    belief, resting = beliefs_of(transitions, 1), transitions[..., 0, :]
    limit, age = belief @ _limit_of_resting(resting), 1
    while (error := float(abs(belief - limit).sum(-1).max())) > tolerance and age < most:
        belief, age = belief @ resting, age + 1
    return age, min(error, 1.0)


def _labels(model: Model, ages: int) -> list[str]:
    pulls = action_labels(model)[1:]
    return [
        f"{state} ({age}{'+' * (age == ages)} ago{f'; {action}' * (len(pulls) > 1)})"
        for age in range(1, ages + 1)
        for action in pulls
        for state in state_labels(model)
    ]


def seen_on_pull(model: AnyModel, ages: int | None = None) -> AnyModel:
    """Build the model of arms whose state is seen only when they are pulled, as by a call or a probe.

    What is known of an arm is then a belief: the state s that was last seen, and the number of steps k
    since then. The arm's state has the distribution of row s of P_pull P_rest^(k - 1), and its reward is
    the mean under that distribution. A pull reveals the state, and resting makes the belief one step
    older. The result is an ordinary model whose states are these beliefs, labelled as in "well (3 ago)".

    Beliefs stop ageing once they have settled. The result's `belief_error` bounds how far, in total
    variation, the oldest one can be from the truth, and there is a warning if that is over 0.001.

    Args:
        model: A `Bandit` or a `Fleet` in discrete time, whose states are the true ones. Its arms start
            as if they had been seen in their `initial` states one step before. An action that is
            forbidden in some state is forbidden wherever that state is possible, and its cost is the
            highest that is possible.
        ages: The oldest age to keep. By default it is the first with an error under 1e-6, or the most
            that keep the model within 20 million probabilities.

    Returns:
        A model of the same kind, with S (A - 1) states for each age.

    Raises:
        InputError: If the model has rates, is a model of beliefs already, or would become too large.

    Examples:
        >>> channel = jaxrb.Bandit.from_matrices(*[[[0.8, 0.2], [0.2, 0.8]]] * 2, [0, 0], [0, 1], 0.25)
        >>> beliefs = jaxrb.seen_on_pull(channel)
        >>> beliefs.states[:3], beliefs.rewards[:3, 1], beliefs.belief_error < 1e-6
        (('0 (1 ago)', '1 (1 ago)', '0 (2 ago)'), array([0.2 , 0.8 , 0.32]), True)
    """
    model = on_host(model, "seen_on_pull")
    require(model, "seen_on_pull", "fleet", "horizon", "discount")
    if model._notes.beliefs:
        raise InputError("This model's states are beliefs already.")
    choices, arms = model.num_actions, model.rewards[..., 0, 0].size
    each_age = model.num_states * (choices - 1)
    if ages is None:
        affordable = max(int(np.sqrt(_USUAL_ENTRIES / (arms * choices)) / each_age), _FEWEST_AGES)
        most, tolerance = max(min(affordable, MAX_STATES // each_age), 1), _SETTLED
    else:
        most, tolerance = whole_number("ages", ages, 1, MAX_STATES), -1.0
    ages, error = _ages_and_error(model.transitions, most, tolerance)
    check_size(arms, ages * each_age, choices)
    if error > _WORTH_A_WARNING:
        warn(
            f"The beliefs stop ageing after {ages:,} steps, when they have not settled. The belief about an "
            f"arm that goes unseen for longer may be wrong by up to {error:.2g} in total variation."
        )

    beliefs = beliefs_of(model.transitions, ages)
    is_possible = beliefs > 0
    is_forbidden = is_possible @ (model.rewards == -np.inf)
    changes: dict[str, Any] = {
        "transitions": belief_moves(beliefs, choices),
        "rewards": np.where(is_forbidden, -np.inf, beliefs @ finite_rewards(model)),
        "states": _labels(model, ages),
        "initial": just_seen(first_shares(model), ages * each_age)
        if model.length or model.initial is not None
        else None,
    }
    if model.terminal is not None:
        changes["terminal"] = (beliefs @ model.terminal[..., None])[..., 0]
    if (costs := getattr(model, "costs", None)) is not None:
        changes["costs"] = (is_possible[..., None, None] * costs[..., None, :, :, :]).max(-3)
    made = Beliefs(state_labels(model), ages, error, doubt_in_words(model))
    notes = dataclasses.replace(model._notes, beliefs=made, regression=None, ranges=None)
    return with_arrays(model.replace(**changes), _notes=notes)
