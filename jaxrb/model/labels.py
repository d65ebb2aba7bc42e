"""The labels of types, states, actions and budgets, with numbers in place of those that are missing."""

import functools
from typing import Protocol, runtime_checkable

from jaxrb.model.errors import known_name, whole_number

Labels = tuple[str, ...]


@runtime_checkable
class Labelled(Protocol):
    """A model or its `Spec`: the labels that it was given, and the sizes of its axes."""

    @property
    def types(self) -> Labels | None: ...
    @property
    def states(self) -> Labels | None: ...
    @property
    def actions(self) -> Labels | None: ...
    @property
    def resources(self) -> Labels | None: ...
    @property
    def num_types(self) -> int: ...
    @property
    def num_states(self) -> int: ...
    @property
    def num_actions(self) -> int: ...
    @property
    def num_budgets(self) -> int: ...


@functools.lru_cache(maxsize=8)
def _numbers(count: int) -> Labels:
    return tuple(map(str, range(count)))


def type_labels(model: Labelled) -> Labels:
    return model.types or _numbers(model.num_types)


def state_labels(model: Labelled) -> Labels:
    return model.states or _numbers(model.num_states)


def state_names(model: Labelled) -> Labels | None:
    """Return the states' labels, or None if they are only their numbers and so name nothing."""
    return None if model.states == _numbers(model.num_states) else model.states


def action_labels(model: Labelled) -> Labels:
    if model.actions:
        return model.actions
    return ("rest", "pull") if model.num_actions == 2 else _numbers(model.num_actions)


def resource_labels(model: Labelled) -> Labels:
    if model.resources:
        return model.resources
    if model.num_budgets == 1:
        return ("the budget",)
    return tuple(f"budget {k}" for k in range(model.num_budgets))


def state_number(model: Labelled, state: object) -> int:
    """Return the position of a state that is given by its label or its number."""
    if isinstance(state, str):
        labels = state_labels(model)
        return labels.index(known_name(state, labels, "state"))
    return whole_number("a state", state, 0, model.num_states - 1)
