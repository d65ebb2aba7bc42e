"""Read and write grids, which are the rows of cells of a text file or a workbook."""

import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxrb.files import storage
from jaxrb.files.cells.text import CELLS, as_cell, decode, from_cell, tidy
from jaxrb.model.errors import InputError, warn

WORKBOOKS = (".xlsx", ".xlsm")
TEXTS = (".csv", ".tsv", ".txt")
_DELIMITERS = ",;\t|"
_MAX_PREAMBLE = 100
# In many countries a spreadsheet cuts a CSV file at semicolons.
_NEEDS_QUOTES = re.compile('[,;"\t\r\n]')

Row = tuple[int, list[str]]  # A row is its line number and its cells.


@functools.lru_cache(maxsize=2**16)
def _clean(cell: str) -> str:
    """Tidy a cell. The cache makes a long file's repeated labels share one object."""
    return from_cell(tidy(cell))


class Text(NamedTuple):
    """A text file, cut into cells at one of the possible delimiters."""

    lines: list[str]
    delimiter: str
    sheet: str = ""
    is_hidden: bool = False

    def _cut(self, lines: Iterable[str], first_line: int) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        line = first_line
        try:
            for cells in reader:
                if any(cells := list(map(_clean, cells))):
                    yield line, cells
                line = first_line + reader.line_num
        except csv.Error as error:
            raise InputError(f"line {line}: {error}. Is a quotation mark unclosed?") from None

    def head(self) -> list[Row]:
        """Return the first rows. Each line is cut alone, so that a stray quotation mark does no harm."""
        filled = (pair for pair in enumerate(self.lines, 1) if pair[1].strip(_DELIMITERS + " \n"))
        return [
            row
            for number, line in itertools.islice(filled, _MAX_PREAMBLE)
            for row in self._cut([line], number)
        ]

    def after(self, line: int) -> Iterator[Row]:
        return self._cut(itertools.islice(self.lines, line, None), line + 1)


class Worksheet(NamedTuple):
    """One sheet of a workbook."""

    rows: list[Row]
    sheet: str
    is_hidden: bool = False
    delimiter: str = CELLS

    def head(self) -> list[Row]:
        return self.rows[:_MAX_PREAMBLE]

    def after(self, line: int) -> Iterator[Row]:
        return (row for row in self.rows if row[0] > line)


Grid = Text | Worksheet


def read_grids(file: Path, encoding: str | None) -> Sequence[Grid]:
    """Return a workbook's sheets, or a text file once for each delimiter that it might use."""
    if file.suffix.lower() in WORKBOOKS:
        from jaxrb.files.cells.workbook import read_sheets

        sheets = [sheet for sheet in read_sheets(file) if sheet.rows]
        for sheet in sheets:
            for kind, hidden in (("rows", sheet.hidden_rows), ("columns", sheet.hidden_columns)):
                if hidden and not sheet.is_hidden:
                    first = ", ".join(map(str, hidden[:5])) + (", ..." if len(hidden) > 5 else "")
                    warn(
                        f"The sheet {sheet.title!r} has hidden {kind} ({first}: {len(hidden):,} in "
                        "all). They were read like the others; delete them to leave them out."
                    )
        return [Worksheet(list(x.rows.items()), x.title, x.is_hidden) for x in sheets]
    lines = io.StringIO(decode(file.read_bytes(), encoding), newline=None).readlines()
    return [Text(lines, delimiter) for delimiter in _DELIMITERS]


def _csv_cell(cell: object, begins_line: bool) -> str:
    if not isinstance(cell, str):
        return "" if cell is None else str(cell)
    if cell.isalnum():
        return cell
    text = as_cell(cell, begins_line)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def csv_text(rows: Iterable[Iterable[object]]) -> str:
    """Write rows as CSV that no spreadsheet will run as a formula. None is an empty cell."""
    return "".join(
        ",".join(_csv_cell(cell, not column) for column, cell in enumerate(row)) + "\n"
        for row in rows
    )


def write_grid(path: storage.PathLike, rows: Sequence[Sequence[object]], title: str) -> None:
    """Write rows as a workbook with one sheet or as CSV, as the ending of the name asks."""
    if Path(path).suffix.lower() in WORKBOOKS:
        from jaxrb.files.cells.workbook_writer import write_sheet

        return write_sheet(path, rows, title)
    text = csv_text(rows)
    if len(text.encode(errors="replace")) > storage.MAX_TEXT_BYTES:
        raise InputError(f"{path} would be too large to load again. Save it as .npz.")
    # Without a byte-order mark, Excel would read UTF-8 as a legacy code page.
    storage.write_text(path, text if text.isascii() else f"\ufeff{text}")
