"""Results whose fields all have the batch's axes in front."""

from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import numpy as np

AnyRecord = TypeVar("AnyRecord", bound="Record")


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
