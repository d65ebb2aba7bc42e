"""Read a log of past periods, which has a row for each arm and time."""

import itertools
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrb.files import storage
from jaxrb.files.grids import Grid, Worksheet, read_grids
from jaxrb.files.tables import (
    NAME_IT,
    header_and_other_sheets,
    read_rows,
    refuse_other_money,
    title_word,
    warn_of_unread,
)
from jaxrb.files.text import could_be_thousands, is_error_value, keyword, tidy
from jaxrb.model.errors import InputError, known_name, warn

_THINGS = (
    "arm",
    "unit",
    "patient",
    "machine",
    "customer",
    "member",
    "asset",
    "client",
    "subject",
    "person",
)
ID_NAMES = ("name", *_THINGS, *(f"{thing} id" for thing in _THINGS))
STATE_NAMES = ("current state", "status", "condition")
_COLUMNS = {
    "id": ID_NAMES,
    "date": (
        "period",
        "week",
        "day",
        "month",
        "quarter",
        "time",
        "timestamp",
        "datetime",
        "step",
        "t",
    ),
    "state": STATE_NAMES,
    "action": ("decision", "intervention", "treatment"),
    "reward": ("rewards", "payoff", "profit"),
    "cost": ("costs",),
    "year": (),
}


class Column(NamedTuple):
    """A column as its distinct cells, and each row's number among them."""

    texts: list[str]
    codes: Int[np.ndarray, " rows"]


class History(NamedTuple):
    """A log's columns, and the line of each row."""

    lines: Int[np.ndarray, " rows"]
    columns: dict[str, Column]
    delimiter: str


def _column(cells: Sequence[str]) -> Column:
    numbers = dict(zip(dict.fromkeys(cells), itertools.count()))
    return Column(list(numbers), np.fromiter(map(numbers.__getitem__, cells), np.int64, len(cells)))


def _without_errors(name: str, column: Column, lines: Int[np.ndarray, " rows"]) -> Column:
    """Treat a spreadsheet's errors, such as #REF!, as missing cells."""
    is_error = np.fromiter(map(is_error_value, column.texts), bool)
    if not len(spoilt := lines[is_error[column.codes]]):
        return column
    errors = ", ".join(itertools.compress(column.texts, is_error))
    warn(
        f"The {name} is a spreadsheet's error ({errors:.60}) in {len(spoilt):,} of the rows, from "
        f"line {spoilt[0]}. Those cells count as missing."
    )
    missing = "" if name == "id" else "n/a"  # A blank action could be the free one.
    return column._replace(texts=[missing if is_error_value(x) else x for x in column.texts])


def _as_grid(table: Any) -> Worksheet:
    """Turn a data frame or a dict of columns into a grid of text."""

    def text(cell: Any) -> str:
        if cell is None or str(cell) in ("nan", "NaT", "<NA>"):
            return ""
        if isinstance(cell, float):
            return (
                str(int(cell)) if cell % 1 == 0 else str(cell) + "0" * could_be_thousands(str(cell))
            )
        return tidy(str(cell))

    if not hasattr(table, "keys"):
        raise InputError(
            f"A history is a file's path, a data frame or a dict of columns, not {type(table).__name__}."
        )
    columns = [list(map(text, table[name])) for name in table]
    if len(set(map(len, columns))) > 1:
        raise InputError("The history's columns differ in length.")
    rows = [list(map(str, table.keys())), *map(list, zip(*columns, strict=True))]
    return Worksheet(list(enumerate(rows, 1)), "table")


def _read(grids: Sequence[Grid], by: str | None, titles: Mapping[str, str]) -> History:
    titles = {
        known_name(
            "date" if name in ("period", "time") else name, list(_COLUMNS)[:-1], "column"
        ): title
        for name, title in titles.items()
    }
    # `by` may name a column by its role, or by a title that has a role too.
    grouping = {} if by is None or by in _COLUMNS else {by: ()}
    header, other_sheets = header_and_other_sheets(
        grids, _COLUMNS | grouping, ("id", "state", "action"), titles
    )
    found = header.found
    if "date" not in found and "year" in found:
        found["date"] = found.pop("year")
    roles = {title_word(title): name for name, title in titles.items()}
    group = None if by is None else header.place(roles.get(title_word(by), by))
    places: dict[str, int | None] = {
        name: header.place(name, NAME_IT) for name in list(_COLUMNS)[:4]
    }
    chosen = [name for name in ("reward", "cost") if name in titles]
    places |= {
        name: header.place(name)
        for name in chosen or [n for n in ("reward", "cost") if n in found][:1]
    }
    unit = keyword(header.titles[header.place("date")])
    places |= (
        {"year": header.place("year")}
        if "year" in found and unit in ("week", "month", "quarter")
        else {}
    )
    places |= {} if group is None else {"group": group}

    rows, unread = read_rows(header, places, ())
    if not chosen and "reward" in places:
        refuse_other_money(unread)
    warn_of_unread(unread)
    warn_of_unread(other_sheets, "sheet")
    cells = {name: [row[k] for _, row in rows] for k, name in enumerate(places)}
    if years := cells.pop("year", None):
        mark = {"week": "W", "quarter": "Q"}.get(unit, "")
        cells["date"] = [
            f"{year}-{mark * part.isdigit()}{part}"
            for year, part in zip(years, cells["date"], strict=True)
        ]
    lines = np.array([line for line, _ in rows])
    columns = {name: _without_errors(name, _column(own), lines) for name, own in cells.items()}
    return History(lines, columns, header.grid.delimiter)


def read_history(
    source: Any, by: str | None, titles: Mapping[str, str], encoding: str | None
) -> History:
    """Read a log. `titles` names the columns whose own titles do not say what they are."""
    if not isinstance(source, str | PathLike):
        return _read([_as_grid(source)], by, titles)
    with storage.reading(source, storage.MAX_TEXT_BYTES) as file:
        return _read(read_grids(file, encoding), by, titles)
