"""Work out, from one call's arms and the next's, which moves a learner may count."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Int

from jaxrb.model.base import Model, has_types
from jaxrb.model.errors import warn
from jaxrb.model.labels import type_labels

# These stand in place of the number of the action that an arm really got.
UNKNOWN = -1
AS_ADVISED = -2
YES = -3
NO = -4
# A day on which no arm moves is taken for a repeated file if it has less than this chance.
_TOO_STILL = 0.005


class LastStep(NamedTuple):
    """What a learner's controller keeps of its last call, for the arms in order of seniority.

    Attributes:
        types: The labels of the model's types, so that a later model may have others.
        places: Each arm's place.
        actions: The action that each was advised.
        stays: How many of all the moves so far stayed in their state.
        changes: How many did not.
    """

    types: list[str]
    places: Int[np.ndarray, " N"]
    actions: Int[np.ndarray, " N"]
    stays: int = 0
    changes: int = 0


def types_of(model: Model) -> list[str]:
    return list(type_labels(model)) if has_types(model) else [""]


def new_positions(old: list[str], new: list[str]) -> Int[np.ndarray, " old"]:
    """Return each old type's position among the new ones, or -1 if it has gone."""
    position = {label: t for t, label in enumerate(new)}
    return np.array([position.get(label, -1) for label in old], int)


def real_actions(
    advised: Int[np.ndarray, " N"], taken: Int[np.ndarray, " N"], choices: int
) -> Int[np.ndarray, " N"]:
    """Resolve "as advised", "yes" and "no" into actions.

    Beside a pull, "no" means that the arm rested. Beside a rest, a column may answer either "was the
    advice followed?" or "was the arm pulled?", and the commoner answer there is the one that means a rest.
    """
    of_resting = taken[advised == 0]
    unasked_pull = NO if (of_resting == YES).sum() > len(of_resting) / 2 else YES
    actions = np.where(taken >= UNKNOWN, taken, np.where(taken == NO, 0, advised))
    return np.where(
        (advised == 0) & (taken == unasked_pull), 1 if choices == 2 else UNKNOWN, actions
    )


def moves_since(
    last: LastStep,
    model: Model,
    kept: Int[np.ndarray, " kept"],
    places: Int[np.ndarray, " kept"],
    taken: Int[np.ndarray, " kept"],
) -> tuple[Int[np.ndarray, "C A S"], LastStep]:
    """Count the moves of the arms that were here at the last call too, and update the tallies.

    An arm that was missing then, whose action is not known or whose type has changed gives no move.
    """
    size = model.num_states
    old_type, source = np.divmod(last.places[kept], size)
    kind, target = np.divmod(places, size)
    actions = real_actions(last.actions[kept], taken, model.num_actions)
    counts = (new_positions(last.types, types_of(model))[old_type] == kind) & (actions != UNKNOWN)
    total = int(counts.sum())
    stays = int((source == target)[counts].sum())
    moves = np.zeros((model.num_types * size, model.num_actions, size), int)

    # This is the chance that every arm stays, under a uniform prior on the chance of staying.
    staying = last.stays + 1
    changing = last.changes + 1
    log_chance = scipy.special.betaln(staying + total, changing) - scipy.special.betaln(
        staying, changing
    )
    if stays == total and log_chance < np.log(_TOO_STILL):
        warn(
            f"None of the {total:,} arms has changed state since the last call, so this looks like the "
            "same day again. Nothing was learned from it."
        )
        return moves, last
    np.add.at(moves, ((kind * size + source)[counts], actions[counts], target[counts]), 1)
    return moves, last._replace(stays=last.stays + stays, changes=last.changes + total - stays)
