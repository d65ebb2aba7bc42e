"""Read a model that is written as matrices, with a block of cells for each action.

A block has the next states across its top and the states down its left, and may end in a column of
rewards. Its action is named in its corner, by a title above it, or by its sheet.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxrb.files.cells.grids import Grid, Row
from jaxrb.files.cells.tables import refuse_other_money, title_word, warn_of_unread
from jaxrb.files.cells.text import fold, keyword
from jaxrb.files.models.moves import REMAINDER, Move
from jaxrb.files.models.preamble import has_settings
from jaxrb.model.errors import InputError

_REWARDS = ("reward", "rewards")
_COSTS = ("cost", "costs")
_MONEY = _REWARDS + _COSTS
_NOTES = ("sum", "total", "rowsum", "check", "note", "notes", "profit", "revenue", "penalty")
_PLAIN_CORNER = re.compile(r"(|(from|current)?(states?)?([/\\→>|]*(to|next)(states?)?)?)")
_NUMBER = re.compile(r"\W*[A-Z]{0,3}\W*\d|forbidden$|-?inf|-?∞", re.IGNORECASE)
_ACTION_PREFIX = re.compile(r"action\b\W*", re.IGNORECASE)


def _is_entry(cell: str) -> bool:
    return bool(_NUMBER.match(cell)) or cell in REMAINDER


class _Block(NamedTuple):
    corner: str
    title: str
    sheet: str
    across: list[str]
    notes: list[str]  # These are the titles of `across` that are neither states nor money.
    # Each row has its line, and its label followed by a cell for each title.
    rows: list[tuple[int | str, list[str]]]


class _Cells:
    """A copy of a grid, whose cells are blanked as they are taken into blocks."""

    def __init__(self, grid: Grid) -> None:
        self.sheet = grid.sheet
        self.rows = [(line, list(cells)) for line, cells in grid.after(0)]

    def _run(self, row: int, column: int) -> list[str]:
        cells = [*self.rows[row][1][column + 1 :], ""]
        return cells[: cells.index("")]

    def _take(self, row: int, column: int, width: int) -> list[str]:
        cells = self.rows[row][1]
        cells += [""] * (column + width - len(cells))
        taken = cells[column : column + width]
        cells[column : column + width] = [""] * width
        return taken

    def _take_title(self, row: int, column: int, width: int) -> str:
        """Take a block's title: a cell by itself or after the word "action", but not a setting."""
        cells = [cell for cell in self.rows[row][1][column : column + width] if cell]
        alone = len(cells) - (len(cells) == 2 and keyword(cells[0]) == "action") == 1
        if not alone or has_settings([(row, self.rows[row][1])]):
            return ""
        self._take(row, column, width)
        return cells[-1]

    def _is_body(self, row: int, column: int, width: int) -> bool:
        label, *cells = self.rows[row][1][column : column + width + 1] or [""]
        return bool(label) and any(map(_is_entry, cells))

    def _below(self, row: int, column: int, count: int) -> list[str]:
        return [
            cells[column] for _, cells in self.rows[row + 1 : row + 1 + count] if cells[column:]
        ]

    def _notes(self, row: int, column: int, across: list[str]) -> list[str]:
        """Find the columns that are not states: sums and the like, and columns of remarks."""
        named = set(map(fold, self._below(row, column, len(across)))) & set(map(fold, across))

        def in_words(place: int) -> bool:
            return not any(map(_NUMBER.match, self._below(row, place, len(named))))

        return [
            title
            for place, title in enumerate(across, column + 1)
            if title_word(title) in _NOTES
            or (fold(title) not in named and title_word(title) not in _MONEY and in_words(place))
        ]

    def blocks(self, states: set[str] | None) -> Iterator[_Block]:
        """Yield the blocks with these `states` down the left or, by default, the square matrices."""
        for row in range(len(self.rows) - 1):
            for column in range(len(cells := self.rows[row][1]) - 1):
                if not cells[column + 1] or (column and cells[column - 1] and cells[column]):
                    continue
                across = self._run(row, column)
                # Any of the first rows may match, so that a misspelt label is reported as such.
                first = set(map(fold, self._below(row, column, min(len(states or across), 3))))
                if not (shared := first & (states or set(map(fold, across)))):
                    continue
                # A row of numbers with a label at its end is no header.
                if (
                    _NUMBER.match(cells[column])
                    and _NUMBER.match(across[0])
                    and not any(map(_NUMBER.match, shared))
                ):
                    continue
                notes = [] if states else self._notes(row, column, across)
                wanted = states or {
                    fold(title)
                    for title in across
                    if title not in notes and title_word(title) not in _MONEY
                }
                if len(wanted) < 2 or not self._is_body(
                    row + 1, column, 1 if states else len(across)
                ):
                    continue
                title = self._take_title(row - 1, column, len(across) + 1) if row else ""
                corner = self._take(row, column, len(across) + 1)[0]
                body = []
                for below in range(row + 1, min(row + 1 + len(wanted), len(self.rows))):
                    if not any(self.rows[below][1][column : column + 1]) or not any(
                        self.rows[below][1][column + 1 :]
                    ):
                        break
                    line = self.rows[below][0]
                    body.append(
                        (
                            f"{line} of {self.sheet!r}" if self.sheet else line,
                            self._take(below, column, len(across) + 1),
                        )
                    )
                yield _Block(corner, title, self.sheet, across, notes, body)

    @property
    def left_over(self) -> list[Row]:
        return [row for row in self.rows if any(row[1])]


def _action_names(blocks: list[_Block]) -> list[str]:
    """Name the blocks' actions by their corners, sheets or titles, whichever tells them apart."""
    corners = [
        "" if _PLAIN_CORNER.fullmatch(keyword(block.corner)) else block.corner for block in blocks
    ]
    sheets = [
        "" if re.fullmatch(r"sheet\d*", keyword(block.sheet)) else block.sheet for block in blocks
    ]
    for names in (corners, sheets, [block.title for block in blocks]):
        if all(names) and len(set(map(fold, names))) == len(names):
            return [
                _ACTION_PREFIX.sub("", name) or name if _ACTION_PREFIX.match(name) else name
                for name in names
            ]
    raise InputError(
        f"line {blocks[-1].rows[0][0]}: name each matrix's action, once: in its corner, on the "
        "line above it, or as its sheet."
    )


def _amounts(
    block: _Block, actions: list[str], own: str | None
) -> Iterator[tuple[str, str, str, bool]]:
    """Yield each state, action and amount in a block's columns of money, and whether it is a cost."""
    kinds = {title_word(name) for name in (block.corner, block.title, block.sheet)} & set(_MONEY)
    money = [k for k, title in enumerate(block.across, 1) if title_word(title) in _MONEY]
    refuse_other_money([block.across[k - 1] for k in money[1:]])
    columns = [
        (k, action, title_word(block.across[k - 1]))
        for k in money
        for action in ([own] if own else actions)
    ]
    if own is None and not money:
        named = {fold(action): action for action in actions}
        if len(kinds) != 1 or not all(fold(title) in named for title in block.across):
            raise InputError(
                f"line {block.rows[0][0]}: this block is not a matrix of the states. If it holds "
                "rewards or costs, say which in its corner, and put the actions across its top."
            )
        columns = [(k, named[fold(title)], *kinds) for k, title in enumerate(block.across, 1)]  # type: ignore[misc]
    for k, action, kind in columns:
        for _, cells in block.rows:
            yield fold(cells[0]), action, cells[k], kind in _COSTS


class Matrices(NamedTuple):
    moves: list[Move]
    of_costs: bool
    left_over: dict[str, list[Row]]  # The rows that no block used, by sheet.
    delimiter: str


def has_blocks(grids: Sequence[Grid]) -> bool:
    return any(next(_Cells(grid).blocks(None), None) for grid in grids)


def read_blocks(grids: Sequence[Grid]) -> Matrices | None:
    """Read the matrices of a file, or return None if it has none."""
    for group in [grids] if grids and grids[0].sheet else [[grid] for grid in grids]:
        sheets = list(map(_Cells, group))
        if blocks := [block for sheet in sheets for block in sheet.blocks(None)]:
            break
    else:
        return None
    actions = _action_names(blocks)
    states = {fold(cells[0]) for _, cells in blocks[0].rows}
    amounts: dict[tuple[str, str], str] = {}
    signs = set()
    others = [(block, None) for sheet in sheets for block in sheet.blocks(states)]
    for block, own in [*zip(blocks, actions, strict=True), *others]:
        for state, action, amount, is_cost in _amounts(block, actions, own):
            if amounts.setdefault((state, action), amount) != amount:
                raise InputError(
                    f"line {block.rows[0][0]}: the reward of {state!r} with {action!r} is given twice."
                )
            signs.add(is_cost)
    if len(signs) != 1:
        problem = (
            "both rewards and costs: give one or the other"
            if signs
            else "no rewards: add a column named reward or cost"
        )
        raise InputError(f"the matrices have {problem}.")

    moves = []
    for block, action in zip(blocks, actions, strict=True):
        refuse_other_money(block.notes)
        warn_of_unread(block.notes)
        for line, (state, *cells) in block.rows:
            if not (amount := amounts.get((fold(state), action), "")):
                raise InputError(f"line {line}: {state!r} with {action!r} has no reward.")
            pairs = zip(block.across, cells, strict=True)
            moves += [
                Move(line, state, action, to, cell or "0", amount)
                for to, cell in pairs
                if to not in block.notes and title_word(to) not in _MONEY
            ]
    return Matrices(
        moves, signs.pop(), {sheet.sheet: sheet.left_over for sheet in sheets}, group[0].delimiter
    )
