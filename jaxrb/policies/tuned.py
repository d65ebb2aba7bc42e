"""Run many settings of one policy in one compiled program, by tracing the numbers in which they differ."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from jaxrb.model.base import Model
from jaxrb.model.grid import Labels
from jaxrb.policies.protocol import (
    Budget,
    Decision,
    Diagnostics,
    Observation,
    Policy,
    PolicyUndefined,
    State,
    Traits,
    is_frozen,
    name_of,
    observes,
)


class Setting(NamedTuple):
    """A policy's place in a grid.

    Attributes:
        policy: The name that all the policies of the grid share.
        labels: The value of each factor.
        varied: The policy's numeric attributes that the grid varies.
    """

    policy: str
    labels: Labels
    varied: tuple[str, ...] = ()


class UnlikeSettings(Exception):
    """The settings turned out to differ in more than their traced numbers."""


def _attributes(policy: Policy) -> dict[str, object]:
    """Return what a policy holds, less the fields that it declares not to matter to its program."""
    found = dict(vars(policy))
    fields: Any = dataclasses.fields(policy) if dataclasses.is_dataclass(policy) else ()
    for field in fields:
        found[field.name] = getattr(policy, field.name, None)
        if not field.compare:
            del found[field.name]
    return found


def _number_type(value: Any) -> type | None:
    """Return the type in which a value can be traced, if there is one."""
    if isinstance(value, float | np.floating):
        return float
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return int if is_whole and abs(value) < 2**31 else None


def varied_numbers(members: Sequence[Policy], factors: Iterable[str]) -> tuple[str, ...]:
    """Name the numeric attributes that are factors of a grid, or that differ between its policies."""
    values: dict[str, set[object]] = {}
    for member in members:
        for name, value in _attributes(member).items():
            if _number_type(value):
                values.setdefault(name, set()).add(value)
    return tuple(name for name in values if name in factors or len(values[name]) > 1)


def traceable(policy: Policy, names: Iterable[str], types: Sequence[type]) -> tuple[str, ...]:
    """Keep the names of the policy's attributes that are numbers of these types."""
    attributes = _attributes(policy)
    return tuple(name for name in names if _number_type(attributes.get(name)) in types)


def with_attributes(policy: Policy, values: dict[str, Any]) -> Policy:
    """Copy a policy with other attributes, without the checks of its constructor."""
    changed = copy.copy(policy)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def _comparable(value: object) -> object:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return np.ndarray, value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, dict):
        return dict, _comparable(list(value.items()))
    if isinstance(value, list | tuple):
        return type(value), *map(_comparable, value)
    try:
        hash(value)
    except TypeError:
        return object, id(value)
    return type(value), value


def program_key(policy: Policy, traced: Sequence[str]) -> tuple[object, ...]:
    """Return a value that is equal for the policies that differ in nothing but the `traced` numbers."""
    attributes = _attributes(policy)
    types = {name: _number_type(attributes.pop(name)) for name in traced}
    return type(policy), policy.per_arm, policy.traits, _comparable(types), _comparable(attributes)


class TunedParams(NamedTuple):
    """What one setting prepared, and the values of its traced attributes."""

    params: PyTree
    numbers: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Tuned(Policy):
    """Stands for several settings of a policy. Each run finds its own setting in its `TunedParams`."""

    members: tuple[Policy, ...] = dataclasses.field(compare=False)
    traced: tuple[str, ...]
    # This is a list, which cannot be hashed, if the members may change and so need a program of their own.
    key: Sequence[object]

    @property
    def name(self) -> str:
        return name_of(self.members[0])

    @property
    def per_arm(self) -> bool:  # type: ignore[override]
        return self.members[0].per_arm

    @property
    def ignores_ids(self) -> bool:  # type: ignore[override]
        return self.members[0].ignores_ids

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.members[0].traits

    def _in_forms(self, form_of: Callable[[Policy], Policy]) -> "Tuned":
        forms = []
        refusals = []
        for member in self.members:
            try:
                forms.append(form_of(member))
            except PolicyUndefined as reason:
                refusals.append(reason)
        if refusals and (forms or len(set(map(str, refusals))) > 1):
            raise UnlikeSettings
        if refusals:
            raise refusals[0]
        return tuned(forms, self.traced)

    def for_model(self, model: Model) -> "Tuned":
        return self._in_forms(lambda member: member.for_model(model))

    def for_size(self, arms: int, states: int, real: bool = False) -> "Tuned":
        return self._in_forms(lambda member: member.for_size(arms, states, real))

    def with_numbers(self, member: Policy, params: PyTree, count: int) -> TunedParams:
        """Add a member's numbers to what it has prepared for `count` instances."""
        # A `prepare` that stores something in its policy may have made the members differ.
        if program_key(member, self.traced) != tuple(self.key):
            raise UnlikeSettings
        values = {name: getattr(member, name) for name in self.traced}
        numbers = {name: np.full(count, x, _number_type(x)) for name, x in values.items()}
        return TunedParams(params, numbers)

    def _at(self, params: TunedParams) -> Policy:
        return with_attributes(self.members[0], params.numbers)

    def line_up(self, params: TunedParams, population: Array, arms: Array) -> Array | None:
        return self._at(params).line_up(params.params, population, arms)

    def init(self, params: TunedParams, population: Array, key: PRNGKeyArray) -> State:
        return self._at(params).init(params.params, population, key)

    def step(
        self, params: TunedParams, state: State, budget: Budget, key: PRNGKeyArray
    ) -> tuple[Decision, Diagnostics]:
        return self._at(params).step(params.params, state, budget, key)


@dataclasses.dataclass(frozen=True)
class _TunedLearner(Tuned):
    """The same, for a policy that observes its moves."""

    def observe(self, params: TunedParams, state: State, seen: Observation) -> PyTree:
        return self._at(params).observe(params.params, state, seen)


def tuned(members: Sequence[Policy], names: Iterable[str]) -> Tuned:
    """Join the settings of a policy. Those of the named attributes that are numbers will be traced.

    Raises:
        UnlikeSettings: If the members differ in anything else.
    """
    first = members[0]
    traced = traceable(first, names, (int, float))
    if any(traceable(member, traced, (int, float)) != traced for member in members):
        raise UnlikeSettings
    key = program_key(first, traced)
    if any(program_key(member, traced) != key for member in members):
        raise UnlikeSettings
    kind = _TunedLearner if observes(first) else Tuned
    return kind(tuple(members), traced, key if is_frozen(first) else list(key))
