"""Results as rows: for data frames, CSV files and display."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from jaxrb.model.errors import OK
from jaxrb.model.sheets import MAX_DISPLAYED_ROWS, Sheet, with_interval
from jaxrb.model.storage import PathLike, replacing
from jaxrb.model.tables import csv_text

_ROWS_AT_ONCE = 10_000


class Tabular:
    """One row for each policy, instance and arm count."""

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        """Each policy's rows, by column."""
        raise NotImplementedError

    def _row_blocks(self) -> Iterator[list[dict[str, Any]]]:
        for columns in self._columns():
            for first in range(0, len(columns["arms"]), _ROWS_AT_ONCE):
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

    def rows(self) -> list[dict[str, Any]]:
        """A dict for each row, with None for NaN."""
        return list(itertools.chain.from_iterable(self._row_blocks()))

    def to_frame(self) -> Any:
        """The rows as a pandas frame."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_frame needs pandas: pip install pandas") from None
        return pandas.concat(map(pandas.DataFrame, self._columns()), ignore_index=True)

    def to_csv(self, path: PathLike) -> None:
        """Write the rows, with an empty cell for NaN."""
        with replacing(path) as stream:
            for number, rows in enumerate(self._row_blocks()):
                lines = [rows[0]] * (number == 0) + [row.values() for row in rows]
                stream.write(csv_text(lines).encode(errors="backslashreplace"))

    def _repr_html_(self) -> str:
        rows = itertools.chain.from_iterable(self._row_blocks())
        page = result_sheet(itertools.islice(rows, MAX_DISPLAYED_ROWS)).as_html()
        return page + f"<p>The first {MAX_DISPLAYED_ROWS} rows; see to_frame().</p>" * any(rows)


def result_sheet(rows: Iterable[dict[str, Any]]) -> Sheet:
    """From `Result.rows`. The gap stands in for the ratio where there is none."""
    rows = list(rows)
    scale = max((abs(row["reward"] or 0) for row in rows), default=0) or 1
    columns: dict[str, list[str]] = {
        name: [str(row[name]) for row in rows] for name in ("instance", "policy") if name in rows[0]
    }
    columns["N"] = [f"{row['arms']:,}" for row in rows]
    columns["reward"] = [with_interval(row["reward"], row["reward_ci95"], scale) for row in rows]
    if any(row["ratio"] is not None for row in rows):
        columns["ratio"] = [with_interval(row["ratio"], row["ratio_ci95"]) for row in rows]
    if any(row["ratio"] is None and row["gap"] is not None for row in rows):
        columns["gap"] = [with_interval(row["gap"], row["reward_ci95"], scale) for row in rows]
    if any(row["status"] != OK for row in rows):
        columns["note"] = ["" if row["status"] == OK else row["status"] for row in rows]
    return Sheet(list(columns), list(map(list, zip(*columns.values(), strict=True))))
