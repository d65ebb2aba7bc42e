"""Results whose fields all have the batch's axes in front."""

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

AnyRecord = TypeVar("AnyRecord", bound="Record")
_LENGTHENED: WeakKeyDictionary["Stepwise", dict[str, np.ndarray]] = WeakKeyDictionary()


class Record:
    """The base of a dataclass whose fields are arrays, or other records, with leading batch axes."""

    def _map(self, change: Callable[[Any], Any]) -> Self:
        return type(self)(
            **{
                name: field._map(change) if isinstance(field, Record) else change(field)
                for name, field in vars(self).items()
            }
        )

    def __getitem__(self, index: Any) -> Self:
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
            axis, steps = np.ndim(self._steps), np.max(self._steps, initial=0)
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
    fields = {name: joined([vars(record)[name] for record in records]) for name in vars(records[0])}
    return type(records[0])(**fields)


def overwrite(record: Any, rows: Any, new: Any) -> None:
    """Replace some instances of a record, in place."""
    if not isinstance(record, Record):
        record[rows] = new
        return
    for name, field in vars(record).items():
        overwrite(field, rows, vars(new)[name])
