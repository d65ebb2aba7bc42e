"""Estimate the reward of each state and action, with its standard error."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.files.cells.text import fold
from jaxrb.fitting.records import Earnings, Tally
from jaxrb.model.errors import InputError, known_name, warn
from jaxrb.model.validation import numbers


class Rewards(NamedTuple):
    """The estimated rewards, by group, state and action."""

    means: Float[np.ndarray, "G S A"]
    standard_errors: Float[np.ndarray, "G S A"]
    is_given: np.ndarray | None = None  # This marks the states whose rewards the user gave.


def _given_by_state(tally: Tally, given: Mapping[str, float] | None) -> Float[np.ndarray, " S"]:
    """Return the rewards that the user gave, with NaN for the other states."""
    if not isinstance(given, Mapping | None):
        raise InputError(
            "rewards must give each state's by its label, as in {'good': 1, 'broken': 0}."
        )
    states = list(map(fold, tally.states))
    by_state = np.full(len(tally.states), np.nan)
    for label, reward in (given or {}).items():
        state = states.index(known_name(fold(str(label)), states, "state"))
        by_state[state] = numbers("rewards", reward)
    return by_state


@np.errstate(all="ignore")
def _from_history(tally: Tally, earnings: Earnings, shrinkage: float) -> Rewards:
    """Take means. A row without any reward takes its state's mean, or else the lowest of all."""
    number, total, squares = earnings
    pooled = total.sum(0) / number.sum(0)
    is_known = ~np.isnan(pooled)
    lowest = pooled[is_known].min()
    of_state = total.sum((0, 2)) / number.sum((0, 2))
    pooled = np.where(is_known, pooled, np.nan_to_num(of_state, nan=lowest)[:, None])

    freedom = np.maximum(number - 1, 0)
    common_variance = squares.sum() / max(freedom.sum(), 1)
    own_variance = squares.sum(0) / np.maximum(freedom.sum(0), 1)
    variance = np.where(number.sum(0) > 2, own_variance, common_variance)
    weight = number + shrinkage
    means = np.where(weight > 0, (total + shrinkage * pooled) / weight, pooled)
    sample_size = np.maximum(np.minimum(weight, number.sum(0)), 1)
    guessed_variance = pooled[is_known].var() + common_variance
    errors = np.sqrt(np.where(is_known, variance / sample_size, guessed_variance))

    # No action changes anything in a final state, and an arm that has gone earns nothing.
    means[:, tally.is_final] = np.nan_to_num(of_state, nan=min(lowest, 0))[tally.is_final, None]
    errors[:, tally.is_final] = 0
    return Rewards(means, errors)


def estimate_rewards(tally: Tally, given: Mapping[str, float] | None, shrinkage: float) -> Rewards:
    """Use the rewards that were `given` by state, and the history's own for the other states."""
    by_state = _given_by_state(tally, given)
    shape = tally.moves.shape[:-1]
    is_given = ~np.isnan(by_state)
    if tally.earnings is not None and tally.earnings.number.any():
        means, errors, _ = _from_history(tally, tally.earnings, shrinkage)
        if is_given.any():
            warn("The rewards that were given stand in place of the history's own.")
        unseen = ~tally.earnings.number.any(0) & tally.moves.any((0, 3))
        for state, action in np.argwhere(unseen & ~(is_given | tally.is_final)[:, None]):
            warn(
                f"No reward was seen for {tally.actions[action]!r} in {tally.states[state]!r}; the "
                "state's mean stands in."
            )
    elif given is None:
        example = ",".join(f"{label}=NUMBER" for label in tally.states[:4])
        raise InputError(
            f"it has no rewards or costs. Give each state's reward, as in --rewards '{example}'."
        )
    elif not is_given.all():
        raise InputError(f"rewards has nothing for the state {tally.states[is_given.argmin()]!r}.")
    else:
        means, errors = np.zeros((2, *shape))
    means[:, is_given] = by_state[is_given, None]
    errors[:, is_given] = 0
    return Rewards(means, errors, is_given)
