"""Two ways to get a sheet's cells from openpyxl: streamed by a private parser, or loaded whole.

The public reader is several times as slow, and pads each row out to its last formatted cell. It serves only
if the private parser has changed.
"""

import abc
from collections.abc import Iterator
from typing import Any

import openpyxl
from openpyxl.cell.read_only import ReadOnlyCell
from openpyxl.utils import get_column_letter

from jaxrb.model.errors import InputError

Row = tuple[
    int, list[Any], bool
]  # These are a row's number, its filled cells, and whether it is hidden.


class Sheet(abc.ABC):
    """A worksheet. The last three attributes are complete once the rows have been read.

    Attributes:
        title: Its name.
        is_hidden: Whether Excel hides it.
        first_formulas: The first cell with a formula whose saved value is "missing", "zero" or "other".
        merged: The left, top, right and bottom of each block of merged cells.
        hidden_columns: The first and the last number of each run of hidden columns.
    """

    def __init__(self, sheet: Any) -> None:
        self._sheet = sheet
        self.title: str = sheet.title
        self.is_hidden: bool = sheet.sheet_state != "visible"
        self.first_formulas: dict[str, str] = {}
        self.merged: list[tuple[int, ...]] = []
        self.hidden_columns: list[tuple[int, int]] = []

    @abc.abstractmethod
    def rows(self) -> Iterator[Row]:
        """Yield the rows in order."""

    def _note_formula(self, row: int, column: int, is_missing: bool, is_zero: bool) -> None:
        saved = "zero" if is_zero else "other"
        if is_missing:
            saved = "missing"
        self.first_formulas.setdefault(saved, f"{get_column_letter(column)}{row}")


def _is_hidden(attributes: dict[str, str]) -> bool:
    return attributes.get("hidden") in ("1", "true")


class _Streamed(Sheet):
    def _parser(self, source: Any) -> Any:
        from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

        book = self._sheet.parent
        formats = book._date_formats, book._timedelta_formats
        parser = WorkSheetParser(source, self._sheet._shared_strings, True, book.epoch, *formats)
        parse_plainly = parser.parse_cell

        def parse_cell(element: Any) -> dict[str, Any]:
            cell = parse_plainly(element)
            if element.find(FORMULA_TAG) is not None:
                is_missing = cell["value"] is None and cell["data_type"] == "n"
                self._note_formula(
                    cell["row"], cell["column"], is_missing, element.findtext("{*}v") == "0"
                )
            return cell

        parser.parse_cell = parse_cell
        return parser

    def rows(self) -> Iterator[Row]:
        with self._sheet._get_source() as source:
            parser = self._parser(source)
            for number, cells in parser.parse():
                filled = [
                    ReadOnlyCell(self._sheet, **cell) for cell in cells if cell["value"] is not None
                ]
                yield number, filled, _is_hidden(parser.row_dimensions.pop(str(number), {}))
        if parser.merged_cells:
            self.merged = [block.bounds for block in parser.merged_cells.mergeCell]
        for run in filter(_is_hidden, parser.column_dimensions.values()):
            self.hidden_columns.append((int(run["min"]), int(run.get("max", run["min"]))))


class _Loaded(Sheet):
    def __init__(self, values: Any, formulas: Any) -> None:
        super().__init__(values)
        self._formulas = formulas
        self.merged = [block.bounds for block in values.merged_cells.ranges]
        self.hidden_columns = [
            (run.min, run.max) for run in values.column_dimensions.values() if run.hidden
        ]

    def rows(self) -> Iterator[Row]:
        for number, cells in enumerate(self._sheet.iter_rows(), 1):
            for cell in cells:
                if self._formulas.cell(number, cell.column).data_type == "f":
                    is_missing = cell.value is None and cell.data_type == "n"
                    self._note_formula(number, cell.column, is_missing, cell.value == 0)
            filled = [cell for cell in cells if cell.value is not None]
            yield number, filled, bool(self._sheet.row_dimensions[number].hidden)


def streamed_sheets(stream: Any) -> list[Sheet]:
    book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    return [_Streamed(sheet) for sheet in book.worksheets]


def loaded_sheets(stream: Any, most_cells: int) -> list[Sheet]:
    values = openpyxl.load_workbook(stream, data_only=True, keep_links=False).worksheets
    if sum(sheet.max_row * sheet.max_column for sheet in values) > most_cells:
        raise InputError(
            f"it has more than the limit of {most_cells:,} cells, counting the formatted ones."
        )
    formulas = openpyxl.load_workbook(stream, keep_links=False).worksheets
    return [_Loaded(*both) for both in zip(values, formulas, strict=True)]
