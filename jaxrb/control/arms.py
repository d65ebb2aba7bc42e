"""Check the ids, states and types of real arms."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.control.ledger import Id
from jaxrb.control.lessons import AS_ADVISED, NO, UNKNOWN, YES
from jaxrb.files.logs.state_columns import labels_of_codes
from jaxrb.model.base import Model, has_types, spec_without_rules
from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.labels import action_labels, state_labels, state_number, type_labels
from jaxrb.model.transformations.beliefs import belief_numbers

MAX_REAL_ARMS = 10**7


def plain_ids(ids: Iterable[Any]) -> list[Id]:
    """Return the ids as Python's own strings or ints, and refuse repeated ones."""
    listed = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if not set(map(type, listed)) <= {str, int}:
        listed = [name.item() if isinstance(name, np.generic) else name for name in listed]
        for name in listed:
            if type(name) not in (str, int):
                raise InputError(f"An arm's id must be text or a whole number, not {name!r}.")
    whole_number("the number of arms", len(listed), 1, MAX_REAL_ARMS)
    if len(set(listed)) < len(listed):
        raise InputError(
            f"The id {Counter(listed).most_common(1)[0][0]!r} is given more than once."
        )
    return listed


def _numbers(
    name: str, labels: object, ids: list[Id], number: Callable[[Any], int]
) -> Int[np.ndarray, " N"]:
    """Convert each arm's label with `number`, and name the arm in any error."""
    given = np.asarray(labels)
    given = given.astype(str) if given.dtype == object else given
    if given.shape != (len(ids),):
        raise InputError(f"There are {len(ids):,} ids, but {name} has shape {given.shape}.")
    distinct, first, copies = np.unique(given, return_index=True, return_inverse=True)
    found = []
    for label, arm in zip(distinct.tolist(), first, strict=True):
        try:
            found.append(number(label))
        except InputError as error:
            raise InputError(f"Arm {ids[arm]!r}: {error}") from None
    return np.array(found)[copies]


def actions_taken(model: Model, ids: list[Id], taken: Any) -> Int[np.ndarray, " N"]:
    """Return the number of the action that each arm really got, or one of the codes that stand for it."""
    if taken is None:
        return np.full(len(ids), AS_ADVISED)
    labels = action_labels(model)
    known = {"": AS_ADVISED, "?": UNKNOWN, "yes": YES, "True": YES, "no": NO, "False": NO}
    known |= {str(a): a for a in range(len(labels))} | {label: a for a, label in enumerate(labels)}
    texts = ["" if action is None or action != action else str(action) for action in taken]
    return _numbers(
        "taken",
        texts,
        ids,
        lambda text: known[text if text in known else known_name(text, labels, "action")],
    )


def _states(model: Model, ids: list[Id], states: Any, ages: object) -> Int[np.ndarray, " N"]:
    """Number the states. Floats are raw scores if the model has bins, and `ages` make beliefs of them."""
    notes = model._notes
    if np.iterable(states) and tuple in set(map(type, states)):
        states = list(map(str, states))  # `explore` labels a tuple in this way.
    given = np.asarray(states)
    if len(notes.state_columns) == 1 and given.dtype.kind == "f":
        if np.isnan(given).any():
            raise InputError(f"Arm {ids[np.isnan(given).argmax()]!r}: its score is NaN.")
        states = np.digitize(given, notes.state_columns[0].cuts)
        true_labels = notes.beliefs.states if notes.beliefs else state_labels(model)
        coded = labels_of_codes(list(map(repr, given.tolist())), notes.codes)
        for arm in np.flatnonzero(np.array(coded, object).astype(bool)):
            states[arm] = true_labels.index(known_name(coded[arm], true_labels, "state"))
    if ages is None:
        return _numbers("states", states, ids, functools.partial(state_number, model))
    if notes.beliefs is None:
        raise InputError("ages are for a model of beliefs, which seen_on_pull makes.")
    labels = notes.beliefs.states

    def number(state: object) -> int:
        is_label = isinstance(state, str)
        return (
            labels.index(known_name(state, labels, "state"))
            if is_label
            else whole_number("a state", state, 0, len(labels) - 1)
        )

    waited = _numbers("ages", ages, ids, lambda age: whole_number("an age", age, 0, 10**18))
    return belief_numbers(model, _numbers("states", states, ids, number), waited)


def places_of(
    model: Model, ids: list[Id], states: object, types: object, ages: object = None
) -> Int[np.ndarray, " N"]:
    """Return each arm's place: its state, numbered on from those of the types before its own."""
    states = _states(model, ids, states, ages)
    if not has_types(model):
        if types is not None:
            raise InputError("The model has no types: its arms are identical.")
        return states
    place = {label: t for t, label in enumerate(type_labels(model))}
    if types is None and model.num_types > 1 and not all(str(name) in place for name in ids):
        raise InputError(
            "A fleet needs each arm's type, unless the types are named as the ids. In a file it "
            "is the column 'type', or as in --columns type=Clinic."
        )

    def number(kind: object) -> int:
        return (
            place[known_name(kind, place, "type")]
            if isinstance(kind, str)
            else whole_number("a type", kind, 0, len(place) - 1)
        )

    if types is None:
        types = np.array([place.get(str(name), 0) for name in ids])
    else:
        types = _numbers("types", types, ids, number)
    if len(strays := np.flatnonzero(~spec_without_rules(model).is_real[types, states])):
        arm = strays[0]
        raise InputError(
            f"Arm {ids[arm]!r}: the type {type_labels(model)[types[arm]]!r} has no state "
            f"{state_labels(model)[states[arm]]!r}."
        )
    return types * model.num_states + states


def past_of(
    ids: list[Id], since_pull: Any, past_pulls: Any
) -> tuple[Float[np.ndarray, " N"], Int[np.ndarray, " N"]]:
    """Check what is known of the arms' earlier pulls. The steps since one that is not known are NaN."""
    found = []
    for name, given, least in (("since_pull", since_pull, 1), ("past_pulls", past_pulls, 0)):
        try:
            numbers = np.full(len(ids), np.nan) if given is None else np.asarray(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number or None for each arm.") from None
        if numbers.shape != (len(ids),):
            raise InputError(f"There are {len(ids):,} ids, but {name} has shape {numbers.shape}.")
        if (is_wrong := (numbers < least) | (numbers > np.floor(numbers))).any():
            arm = is_wrong.argmax()
            raise InputError(
                f"Arm {ids[arm]!r}: {name} must be a whole number from {least} up, not {numbers[arm]:g}."
            )
        found.append(np.minimum(numbers, 10**9))
    return found[0], np.nan_to_num(found[1]).astype(np.int64)
