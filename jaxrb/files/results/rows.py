"""Export results as rows, for data frames and CSV files."""

import importlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.files.cells.grids import csv_text
from jaxrb.files.storage import PathLike, replacing
from jaxrb.model.display import Displayed

if TYPE_CHECKING:
    from pandas import DataFrame
else:  # The package pandas is optional.
    DataFrame = Any

_ROWS_AT_ONCE = 10_000


def optional(package: str, user: str) -> Any:
    """Import a package that jaxrb does not require."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ImportError(f"{user} needs {package}: pip install {package}") from None


def column_of(labels: Sequence[object]) -> np.ndarray:
    """Make a column of a factor's labels: of numbers or truth values if they all are, or else of objects."""
    kinds = set(map(type, labels))
    if kinds <= {int, float} or kinds == {bool}:
        return np.array(labels)
    column = np.empty(len(labels), object)
    column[:] = labels
    return column


def frame_of(blocks: Iterable[dict[str, np.ndarray]], user: str = "to_frame") -> DataFrame:
    pandas = optional("pandas", user)
    return pandas.concat(map(pandas.DataFrame, blocks), ignore_index=True)


class Tabular(Displayed):
    """The base of the results that are tables, most with a row for each policy, instance and N."""

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        """Yield the rows in blocks, such as one for each policy, each as a dict of columns."""
        raise NotImplementedError

    def _row_blocks(self) -> Iterator[list[dict[str, Any]]]:
        for columns in self._columns():
            for first in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
                block = (
                    column[first : first + _ROWS_AT_ONCE].tolist() for column in columns.values()
                )
                yield [
                    {
                        name: None if cell != cell else cell
                        for name, cell in zip(columns, row, strict=True)
                    }
                    for row in zip(*block, strict=True)
                ]

    def iterate_rows(self) -> Iterator[dict[str, Any]]:
        """Go through the rows without holding them all.

        Returns:
            An iterator over the dicts that `rows` lists.
        """
        return itertools.chain.from_iterable(self._row_blocks())

    def rows(self) -> list[dict[str, Any]]:
        """List the results.

        Returns:
            A dict for each row, with None in place of NaN.
        """
        return list(self.iterate_rows())

    def to_frame(self) -> DataFrame:
        """Convert the results to a data frame.

        Returns:
            A pandas frame of the `rows`.

        Raises:
            ImportError: If pandas is not installed.
        """
        return frame_of(self._columns())

    def to_csv(self, path: PathLike) -> None:
        """Export the results as CSV, with an empty cell in place of NaN.

        Args:
            path: The file to write.
        """
        with replacing(path) as stream:
            for number, rows in enumerate(self._row_blocks()):
                lines = ([rows[0]] if number == 0 else []) + [row.values() for row in rows]
                stream.write(csv_text(lines).encode(errors="backslashreplace"))
