"""Export a diagnosis as a data frame."""

import dataclasses
from typing import Any

import numpy as np

from jaxrb.files.results.rows import DataFrame, frame_of


class ByInstance:
    """The base of the diagnoses, which are dataclasses with the batch's axes in front."""

    status: Any

    def to_frame(self) -> DataFrame:
        """Convert the diagnosis to a data frame, which joins a sweep's on `instance`.

        Returns:
            A pandas frame with a row for each instance, and a column for each attribute that has one
            value for an instance. The arrays by state, step, type or budget are left out.

        Raises:
            ImportError: If pandas is not installed.
        """
        batch_shape = np.shape(self.status)
        columns = {"instance": np.arange(np.size(self.status))}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            value = vars(self)[field.name]
            if field.name.startswith("_") or dataclasses.is_dataclass(value):
                continue
            if np.shape(value) == batch_shape:
                columns[field.name] = np.ravel(value)
        return frame_of([columns])
