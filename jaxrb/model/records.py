"""Dataclasses whose arrays all have the batch's axes in front."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxrb.model.arrays import HostOrDevice

AnyRecord = TypeVar("AnyRecord", bound="Record")
AnyClass = TypeVar("AnyClass", bound=type)
_LENGTHENED: WeakKeyDictionary["Stepwise", dict[str, np.ndarray]] = WeakKeyDictionary()
STATIC = {"static": True}  # This metadata marks a field that is the same for the whole batch.


@functools.cache
def _names(kind: type, static: bool) -> tuple[str, ...]:
    """Name a dataclass's static fields, or else its others."""
    fields = dataclasses.fields(kind)
    return tuple(field.name for field in fields if field.metadata.get("static", False) == static)


def _unchecked(kind: type, fields: dict[str, Any]) -> Any:
    # JAX's transformations fill the fields with other things than arrays, so `__init__` is not called.
    record: Any = object.__new__(kind)
    vars(record).update(fields)
    return record


def pytree(kind: AnyClass) -> AnyClass:
    """Register a dataclass with JAX. Its fields are leaves, unless they are marked as `STATIC`."""
    leaves = _names(kind, False)
    static = _names(kind, True)

    def flatten(record: object) -> tuple[list[object], tuple[object, ...]]:
        values = vars(record)
        return [values[name] for name in leaves], tuple(values[name] for name in static)

    def unflatten(settings: tuple[object, ...], arrays: Iterable[object]) -> object:
        return _unchecked(kind, dict(zip(leaves + static, (*arrays, *settings), strict=True)))

    jax.tree_util.register_pytree_node(kind, flatten, unflatten)
    return kind


def _batched(record: "Record") -> dict[str, Any]:
    """Return the fields that have the batch's axes, as they are stored."""
    kind: type = type(record)
    values = vars(record)
    return {name: values[name] for name in _names(kind, False) if values[name] is not None}


def _with_fields(record: AnyRecord, changes: dict[str, object]) -> AnyRecord:
    kind: type = type(record)
    fields = {name: vars(record)[name] for name in _names(kind, False) + _names(kind, True)}
    return _unchecked(kind, fields | changes)


class Record:
    """The base of a dataclass whose fields are arrays, or other records, with leading batch axes."""

    def _map(self, change: Callable[[HostOrDevice], HostOrDevice]) -> Self:
        changes = {
            name: field._map(change) if isinstance(field, Record) else change(field)
            for name, field in _batched(self).items()
        }
        return _with_fields(self, changes)

    def __getitem__(self, index: object) -> Self:
        """Index the batch axes."""
        return self._map(lambda array: array[index])


class Stepwise(Record):
    """A record whose arrays have an axis of steps, of which it stores only the rows that differ.

    The last row stands for all the later steps. An array is lengthened when it is first read.
    """

    _BY_STEP: ClassVar[tuple[str, ...]]
    _steps: Any  # The length of that axis, for each instance, or 0 if there is no such axis.

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name in type(self)._BY_STEP:
            axis = np.ndim(self._steps)
            steps = np.max(self._steps, initial=0)
            if steps and value.shape[axis] < steps:
                known = _LENGTHENED.setdefault(self, {})
                if name not in known:
                    known[name] = value.take(np.arange(steps), axis, mode="clip")
                return known[name]
        return value


def stored(record: Record) -> Any:
    """Return a record's public fields as they are stored, which for a `Stepwise` may have fewer rows."""
    return SimpleNamespace(**{k: v for k, v in vars(record).items() if not k.startswith("_")})


def unflatten(record: AnyRecord, batch_shape: tuple[int, ...]) -> AnyRecord:
    """Reshape a record from one batch axis to the batch's own shape. One instance gets scalars."""
    return record._map(lambda array: array.reshape((*batch_shape, *array.shape[1:]))[()])


def joined(records: Sequence[Any]) -> Any:
    """Concatenate records along their first batch axis."""
    if not isinstance(records[0], Record):
        return np.concatenate(records)
    first = records[0]
    fields = {name: joined([vars(record)[name] for record in records]) for name in _batched(first)}
    return _with_fields(first, fields)


def overwrite(record: Any, rows: Any, new: Any) -> None:
    """Replace some instances of a record, in place."""
    if not isinstance(record, Record):
        record[rows] = new
        return
    for name, field in _batched(record).items():
        overwrite(field, rows, vars(new)[name])
