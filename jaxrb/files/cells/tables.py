"""Find a table's header in a grid, and read the columns that are wanted."""

import functools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxrb.files.cells.grids import Grid, Row
from jaxrb.files.cells.text import is_error_value, keyword
from jaxrb.model.errors import InputError, warn

# Each column's name maps to the other names that are accepted for it.
Columns = Mapping[str, Sequence[str]]
Titles = Mapping[str, str]  # Some columns' names map to the titles that the user gave.
NAME_IT = " Say which is which with --columns, as in id=Machine,state=Wear."
_MONEY = re.compile("(costs?|rewards?|penalty|penalties|profits?|revenues?|payoffs?)")


@functools.lru_cache(maxsize=4096)
def title_word(title: str) -> str:
    """Normalise a column's title, and drop any unit in brackets."""
    return keyword(re.sub(r"[(\[].*[)\]]$", "", title))


def _whole_word(title: str) -> str:
    return keyword(title).replace("[", "(").replace("]", ")")


def places_titled(title: str, cells: Sequence[str]) -> list[int]:
    """Find the cells that a title names. If none is the same, brackets that only one side has are ignored."""
    wanted = _whole_word(title)
    word = title_word(title)
    alike = {
        place: _whole_word(cell) for place, cell in enumerate(cells) if title_word(cell) == word
    }
    if same := [place for place, whole in alike.items() if whole == wanted]:
        return same
    return [place for place, whole in alike.items() if word in (whole, wanted)]


def _match(cells: list[str], columns: Columns, titles: Titles) -> dict[str, list[int]]:
    """Find the positions that each column could have.

    A title that the user gave comes first, then the column's own name, and then its other names.
    """
    words = list(map(title_word, cells))
    given = {name: places_titled(title, cells) for name, title in titles.items()}
    taken = {place for places in given.values() for place in places}

    def places(names: Sequence[str]) -> list[int]:
        wanted = set(map(title_word, names))
        return [place for place, word in enumerate(words) if word in wanted and place not in taken]

    found = {
        name: given[name] if name in given else places([name]) or places(others)
        for name, others in columns.items()
    }
    return {name: own for name, own in found.items() if own}


class Header(NamedTuple):
    """A table's line of titles, and the positions that were `found` for each wanted column."""

    grid: Grid
    line: int
    titles: list[str]
    found: dict[str, list[int]]

    def place(self, name: str, advice: str = "") -> int:
        if len(self.found.get(name, ())) != 1:
            problem = "more than one column for" if name in self.found else "no column"
            raise InputError(f"line {self.line}: the header has {problem} {name!r}.{advice}")
        return self.found[name][0]

    @property
    def above(self) -> list[Row]:
        return [row for row in self.grid.head() if row[0] < self.line]


def find_header(
    grids: Sequence[Grid], columns: Columns, titles: Titles | None = None
) -> Header | None:
    """Find the first of the lines that name the most columns."""
    lines = (
        Header(grid, line, cells, _match(cells, columns, titles or {}))
        for grid in grids
        for line, cells in grid.head()
    )
    best = max(lines, key=lambda header: (len(header.found), -header.line), default=None)
    return best if best and best.found else None


def preferring_visible(
    grids: Sequence[Grid], has_table: Callable[[Sequence[Grid]], bool]
) -> Sequence[Grid]:
    """Leave out a workbook's hidden sheets, unless they alone hold the table that is sought."""
    if not (hidden := [grid.sheet for grid in grids if grid.is_hidden]):
        return grids
    visible = [grid for grid in grids if not grid.is_hidden]
    if has_table(visible):
        warn_of_unread(hidden, "hidden sheet")
        return visible
    warn(f"No visible sheet holds the table, so the hidden ones were searched: {hidden!s:.200}.")
    return grids


def header_and_other_sheets(
    grids: Sequence[Grid], columns: Columns, needed: Sequence[str], titles: Titles
) -> tuple[Header, list[str]]:
    """Find the header with the `needed` columns, and name the sheets that are not its own."""

    def has_table(some: Sequence[Grid]) -> bool:
        header = find_header(some, columns, titles)
        return header is not None and len(header.found.keys() & needed) >= max(len(needed) - 1, 2)

    grids = preferring_visible(grids, has_table)
    header = _require_header(grids, columns, needed, titles)
    return header, [grid.sheet for grid in other_sheets(grids, header)]


def _require_header(
    grids: Sequence[Grid], columns: Columns, needed: Sequence[str], titles: Titles
) -> Header:
    if (header := find_header(grids, columns, titles)) is None:
        raise InputError(f"no line is a header with the columns {', '.join(needed)}.{NAME_IT}")
    wanted = dict.fromkeys([*needed, *titles])
    if missing := [repr(titles.get(name, name)) for name in wanted if name not in header.found]:
        present = ", ".join(f"{title!r:.40}" for title in header.titles[:20] if title)
        raise InputError(
            f"line {header.line}: the header has no column {' or '.join(missing)}, only {present}.{NAME_IT}"
        )
    return header


class Table(NamedTuple):
    rows: list[tuple[int, tuple[str, ...]]]  # The cells are in the order of the columns asked for.
    unread: list[str]  # These are the titles of the other columns that hold anything.


def read_rows(header: Header, places: Mapping[str, int | None], filled: Collection[str]) -> Table:
    """Read the columns at these `places`. A cell of the columns in `filled` may not be blank."""
    titles = header.titles
    names = list(places)
    width = max(place for place, cell in enumerate(titles) if cell) + 1
    picks = [width if place is None else place for place in places.values()]
    silent = set(range(width)) - set(picks)
    needed = [names.index(name) for name in filled]
    others = set(silent)
    rows = []
    blanks = [""] * (width + 1)
    for line, cells in header.grid.after(header.line):
        if cells == titles or (cells[0].startswith("#") and not any(cells[1:])):
            continue
        if any(cells[width:]):
            advice = (
                ""
                if header.grid.sheet
                else f" Quote any cell that contains {header.grid.delimiter!r}."
            )
            raise InputError(f"line {line} has more cells than the header.{advice}")
        cells = cells + blanks[len(cells) :]
        # A row is a tuple, because the garbage collector would keep revisiting a list.
        picked = tuple(map(cells.__getitem__, picks))
        for column in needed:
            if not picked[column]:
                raise InputError(f"line {line}: {names[column]} is missing.")
            if is_error_value(picked[column]):
                raise InputError(
                    f"line {line}: {names[column]} is {picked[column]}, a spreadsheet's error."
                )
        rows.append((line, picked))
        if silent:
            silent = {place for place in silent if not cells[place]}
    if not rows:
        raise InputError(f"there are no rows below the header on line {header.line}.")
    return Table(
        rows, [titles[place] or f"number {place + 1}" for place in sorted(others - silent)]
    )


def warn_of_unread(titles: Sequence[str], kind: str = "column") -> None:
    if titles:
        names = ", ".join(f"{title!r:.40}" for title in titles[:20])
        warn(f"Ignored the {kind}{'s' if len(titles) > 1 else ''} {names}.")


def other_sheets(grids: Sequence[Grid], header: Header) -> Iterator[Grid]:
    return (grid for grid in grids if grid.sheet != header.grid.sheet)


def refuse_other_money(titles: Sequence[str]) -> None:
    """Refuse a second column of money, so that nothing is added or ignored in silence."""
    for title in titles:
        if _MONEY.fullmatch(title_word(title)):
            raise InputError(
                f"it has a column {title!r} beside the rewards. Put everything in the reward, with "
                "costs negative, and remove the column; or rename it if it is only a note."
            )
