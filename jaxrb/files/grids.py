"""Rows of cells, from a text file or a workbook, and back."""

import csv
import functools
import io
import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxrb.files import storage
from jaxrb.files.text import CELLS, as_cell, decode, from_cell, tidy
from jaxrb.model.errors import InputError

WORKBOOKS, TEXTS = (".xlsx", ".xlsm"), (".csv", ".tsv", ".txt")
_DELIMITERS = ",;\t|"
_MAX_PREAMBLE = 100

Row = tuple[int, list[str]]  # a line number and cells


@functools.lru_cache(maxsize=2**16)
def _clean(cell: str) -> str:
    """Cached, so that a long file's repeated labels are one object."""
    return from_cell(tidy(cell))


class Text(NamedTuple):
    """A text file, as one of the delimiters would cut it."""

    lines: list[str]
    delimiter: str
    sheet: str = ""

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
        """Line by line, so that a stray quotation mark in a title does no harm."""
        filled = (pair for pair in enumerate(self.lines, 1) if pair[1].strip(_DELIMITERS + " \n"))
        return [
            row
            for number, line in itertools.islice(filled, _MAX_PREAMBLE)
            for row in self._cut([line], number)
        ]

    def after(self, line: int) -> Iterator[Row]:
        return self._cut(itertools.islice(self.lines, line, None), line + 1)


class Worksheet(NamedTuple):
    rows: list[Row]
    sheet: str
    delimiter: str = CELLS

    def head(self) -> list[Row]:
        return self.rows[:_MAX_PREAMBLE]

    def after(self, line: int) -> Iterator[Row]:
        return (row for row in self.rows if row[0] > line)


Grid = Text | Worksheet


def read_grids(file: Path, encoding: str | None) -> Sequence[Grid]:
    """A workbook's sheets, or the ways to read a text file."""
    if file.suffix.lower() in WORKBOOKS:
        from jaxrb.files.workbook import read_sheets

        return [Worksheet(rows, name) for name, rows in read_sheets(file).items() if rows]
    lines = io.StringIO(decode(file.read_bytes(), encoding), newline=None).readlines()
    return [Text(lines, delimiter) for delimiter in _DELIMITERS]


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. None is an empty cell."""
    stream = io.StringIO()
    csv.writer(stream).writerows(
        [as_cell(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return stream.getvalue().replace("\r\n", "\n")


def write_grid(path: storage.PathLike, rows: Sequence[Sequence[Any]], title: str) -> None:
    """As a workbook with one sheet, or as CSV, by the name's ending."""
    if Path(path).suffix.lower() in WORKBOOKS:
        from jaxrb.files.workbook import write_sheet

        return write_sheet(path, rows, title)
    text = csv_text(rows)
    if len(text.encode(errors="replace")) > storage.MAX_TEXT_BYTES:
        raise InputError(f"{path} would be too large to load again. Save it as .npz.")
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    storage.write_text(path, text if text.isascii() else f"\ufeff{text}")
