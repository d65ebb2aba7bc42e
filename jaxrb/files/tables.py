"""CSV tables: finding the header and the delimiter, and writing cells that stay text."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxrb.files.text import as_cell, from_cell, keyword, tidy
from jaxrb.model.errors import InputError, warn

_DELIMITERS = ",;\t|"
_MAX_PREAMBLE = 100

Row = tuple[int, list[str]]  # a line number and cells


class Table(NamedTuple):
    preamble: list[Row]  # what stands above the header
    rows: list[Row]  # cells in the order of the columns asked for
    delimiter: str
    unread: list[str]  # the titles of the other columns that hold anything


def _rows(lines: Sequence[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if any(cells := [from_cell(tidy(cell)) for cell in cells]):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(f"line {line}: {error}. Is a quotation mark unclosed?") from None


def _match(cells: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """Where each column could be. A unit in brackets is ignored, and a column's own name wins."""
    words = [keyword(re.sub(r"[(\[].*[)\]]$", "", cell)) for cell in cells]

    def places(names: Sequence[str]) -> list[int]:
        return [place for place, word in enumerate(words) if word in map(keyword, names)]

    return {
        name: found
        for name, others in columns.items()
        if (found := places([name]) or places(others))
    }


def read_table(text: str, columns: Mapping[str, Sequence[str]]) -> Table:
    """Read the `columns`, each given with its other accepted names. All cells must be filled."""
    lines = io.StringIO(text, newline=None).readlines()
    filled = (number for number, line in enumerate(lines) if line.strip(_DELIMITERS + " \n"))
    candidates = [
        (_match(cells, columns), line, cells, delimiter)
        for number in itertools.islice(filled, _MAX_PREAMBLE)
        for delimiter in _DELIMITERS
        for line, cells in _rows(lines[number : number + 1], delimiter, number + 1)
    ]
    found, header_line, header, delimiter = max(
        candidates, key=lambda c: len(c[0]), default=({}, 0, [], "")
    )
    if not found:
        raise InputError(f"no line is a header with the columns {', '.join(columns)}.")
    for name in columns:
        if len(found.get(name, ())) != 1:
            problem = "more than one column for" if name in found else "no column"
            raise InputError(f"line {header_line}: the header has {problem} {name!r}.")

    width = max(place for place, cell in enumerate(header) if cell) + 1
    others = set(range(width)) - {place for (place,) in found.values()}
    rows, filled_others = [], set()
    for line, cells in _rows(lines[header_line:], delimiter, header_line + 1):
        if cells == header or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[width:]):
            raise InputError(
                f"line {line} has more cells than the header. Quote any cell that contains {delimiter!r}."
            )
        picked = [cells[place] if place < len(cells) else "" for (place,) in found.values()]
        if not all(picked):
            raise InputError(f"line {line}: {list(columns)[picked.index('')]} is missing.")
        rows.append((line, picked))
        filled_others |= {place for place in others if place < len(cells) and cells[place]}
    if not rows:
        raise InputError(f"there are no rows below the header on line {header_line}.")
    above = [
        row for n in range(header_line - 1) for row in _rows(lines[n : n + 1], delimiter, n + 1)
    ]
    unread = [header[place] or f"number {place + 1}" for place in sorted(filled_others)]
    return Table(above, rows, delimiter, unread)


def warn_of_unread(table: Table) -> None:
    if table.unread:
        names = ", ".join(f"{title!r:.40}" for title in table.unread[:20])
        warn(f"Ignored the column{'s' * (len(table.unread) > 1)} {names}.")


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """Rows as CSV. None is an empty cell."""
    stream = io.StringIO()
    csv.writer(stream).writerows(
        [as_cell(c) if isinstance(c, str) else c for c in row] for row in rows
    )
    return stream.getvalue().replace("\r\n", "\n")
