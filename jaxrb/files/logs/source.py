"""Read the columns of a log or of today's list, from a file, a data frame or a dict."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.files import storage
from jaxrb.files.cells.grids import Grid, Worksheet, read_grids
from jaxrb.files.cells.tables import Header, read_rows, title_word
from jaxrb.files.cells.text import (
    could_be_thousands,
    currency,
    is_error_value,
    number_style,
    parse_number,
    tidy,
)
from jaxrb.model.errors import InputError, warn

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "-", "?")
Lines = Int[np.ndarray, " rows"]


class Column(NamedTuple):
    """A column as its distinct cells, and each row's number among them."""

    texts: list[str]
    codes: Int[np.ndarray, " rows"]

    @classmethod
    def of(cls, cells: Sequence[Any]) -> "Column":
        numbers = dict(zip(dict.fromkeys(cells), itertools.count()))
        return cls(
            list(numbers), np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells))
        )

    def rewritten(self, texts: Sequence[str]) -> "Column":
        """Replace each distinct cell by a new text, and merge those that become equal."""
        merged = Column.of(texts)
        return Column(merged.texts, merged.codes[self.codes])

    def at(self, rows: Any) -> "Column":
        """Keep some rows, and only the texts that they use."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Column([self.texts[i] for i in used.tolist()], codes)

    @property
    def cells(self) -> np.ndarray:
        return np.array(self.texts, object)[self.codes]


def stacked(columns: Sequence[Column]) -> Column:
    """Put columns one below another."""
    firsts = np.cumsum([0, *(len(column.texts) for column in columns)])
    codes = np.concatenate(
        [column.codes + first for column, first in zip(columns, firsts, strict=False)]
    )
    texts = [text for column in columns for text in column.texts]
    return Column(texts, codes).rewritten(texts)


def combined(columns: Sequence[Column]) -> tuple[list[tuple[str, ...]], Int[np.ndarray, " rows"]]:
    """Return the distinct combinations of some columns' cells, and each row's number among them."""
    number = np.zeros(len(columns[0].codes), np.int64)
    for column in columns:
        _, firsts, number = np.unique(
            number * len(column.texts) + column.codes, return_index=True, return_inverse=True
        )
    return list(zip(*(column.cells[firsts] for column in columns), strict=True)), number


def numbers_in(
    column: Column, name: str, lines: Lines, delimiter: str
) -> Float[np.ndarray, " rows"]:
    """Read a column of numbers, with NaN where a cell is missing."""
    texts, codes = column
    # Plain numbers are most of a long file, and a few of them say as much of its style as all.
    unusual = [text for text in texts if not text.lstrip("-").replace(".", "", 1).isdigit()]
    if len(currencies := set(map(currency, unusual)) - {""}) > 1:
        raise InputError(f"the {name}s are in several currencies: {', '.join(sorted(currencies))}.")
    style = number_style(delimiter, [*unusual[:10_000], *texts[:10_000]])
    values = np.empty(len(texts))
    for i, text in enumerate(texts):
        try:
            values[i] = value = np.nan if text.lower() in MISSING else parse_number(text, **style)
            if abs(value) > 1e99:
                raise InputError(f"the {name} {text!r:.40} is too large.")
        except InputError as error:
            raise InputError(f"line {lines[(codes == i).argmax()]}: {error}") from None
    return values[codes]


def is_numeric(column: Column) -> bool:
    """Say whether nearly all of a column's distinct cells are numbers."""

    def parses(text: str) -> bool:
        try:
            parse_number(text, settled=True)
        except InputError:
            return False
        return True

    sample = [text for text in column.texts[:1000] if text.lower() not in MISSING]
    return sum(map(parses, sample)) > 0.9 * len(sample)


def without_errors(name: str, column: Column, lines: Lines) -> Column:
    """Treat a spreadsheet's errors, such as #REF!, as missing cells."""
    is_error = np.fromiter(
        (text[:1] in "#E" and is_error_value(text) for text in column.texts), bool
    )
    if not len(spoilt := lines[is_error[column.codes]]):
        return column
    errors = ", ".join(itertools.compress(column.texts, is_error))
    warn(
        f"The {name} is a spreadsheet's error ({errors:.60}) in {len(spoilt):,} of the rows, from "
        f"line {spoilt[0]}. Those cells count as missing."
    )
    missing = "" if name == "id" else "n/a"  # A blank action could be the free one.
    return column.rewritten([missing if is_error_value(x) else x for x in column.texts])


def _text(cell: object) -> str:
    if cell is None or str(cell) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(cell, float):
        if cell % 1 == 0:
            return str(int(cell))
        return f"{cell}0" if could_be_thousands(str(cell)) else str(cell)
    return tidy(str(cell))


def _of_values(values: Any) -> Column:
    is_plain = getattr(getattr(values, "dtype", None), "kind", "O") in "iufbU"
    cells = values.tolist() if is_plain else list(values)
    try:
        column = Column.of(cells)
    except TypeError:  # Some cells cannot be hashed.
        column = Column.of(list(map(str, cells)))
    return column.rewritten(list(map(_text, column.texts)))


class Source(NamedTuple):
    """The grids in which to look for a header. Of a data frame, they hold only the titles."""

    grids: Sequence[Grid]
    frame: Any = None

    def possible_titles(self) -> set[str]:
        """Return the cells of the first rows, in which the header lies, as `title_word` spells them."""
        return {
            title_word(cell) for grid in self.grids for _, cells in grid.head() for cell in cells
        }

    def read(
        self, header: Header, places: Mapping[str, int]
    ) -> tuple[Lines, dict[str, Column], list[str]]:
        """Return the rows' lines, the columns at these places, and the titles of the others that
        hold anything.
        """
        if self.frame is None:
            rows, unread = read_rows(header, places, ())
            columns = {
                name: Column.of([cells[k] for _, cells in rows]) for k, name in enumerate(places)
            }
            return np.array([line for line, _ in rows]), columns, unread
        every = [self.frame[name] for name in self.frame]
        if len(lengths := set(map(len, every))) > 1:
            raise InputError("The history's columns differ in length.")
        if not (count := lengths.pop()):
            raise InputError(f"there are no rows below the header on line {header.line}.")
        others = [k for k in range(len(every)) if k not in places.values()]
        unread = [header.titles[k] for k in others if any(map(_text, every[k]))]
        return (
            np.arange(count) + 2,
            {name: _of_values(every[k]) for name, k in places.items()},
            unread,
        )


@contextlib.contextmanager
def opened(table: Any, encoding: str | None) -> Iterator[Source]:
    """Open a file's path, a data frame or a dict of columns."""
    if isinstance(table, str | PathLike):
        with storage.reading(table, storage.MAX_TEXT_BYTES) as file:
            yield Source(read_grids(file, encoding))
    elif hasattr(table, "keys"):
        yield Source([Worksheet([(1, [tidy(str(title)) for title in table])], "table")], table)
    else:
        raise InputError(
            f"A history is a file's path, a data frame or a dict of columns, not {type(table).__name__}."
        )
