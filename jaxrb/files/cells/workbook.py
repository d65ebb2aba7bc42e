"""Read Excel workbooks through openpyxl. Every cell becomes the text that a person would type."""

import bisect
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from openpyxl.utils import get_column_letter
from openpyxl.utils.escape import unescape

from jaxrb.files.cells.sheets import Sheet, loaded_sheets, streamed_sheets
from jaxrb.files.cells.text import could_be_thousands, tidy
from jaxrb.model.errors import InputError

MAX_UNPACKED_BYTES = 2**29
MAX_CELLS = 2 * 10**7
_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")


class SheetText(NamedTuple):
    """A sheet's rows that hold anything, by their number, and what Excel would not show of it."""

    title: str
    rows: dict[int, list[str]]
    is_hidden: bool
    hidden_rows: list[int]
    hidden_columns: list[str]


def _check_package(file: Path) -> None:
    with file.open("rb") as stream:
        if stream.read(4) == b"\xd0\xcf\x11\xe0":
            raise InputError(
                "it has a password, or is in Excel's old format. Save it as a plain .xlsx."
            )
    with zipfile.ZipFile(file) as archive:  # It never unpacks more than a member's stated size.
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to {size >> 20:,} MiB; the limit is {MAX_UNPACKED_BYTES >> 20:,} MiB."
            )


def _awaits_calculation(file: Path) -> bool:
    """Say whether the program that wrote the workbook left its formulas for Excel to calculate."""
    with zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(_AWAITS_CALCULATION.search(archive.read(name)) for name in names)


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, str):
        return tidy(unescape(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < 1e16:  # An id may be shown with leading zeros.
        return str(int(value)).zfill(len(shown) if set(shown := cell.number_format) == {"0"} else 0)
    return f"{value!r}0" if could_be_thousands(repr(value)) else repr(value)


class _BookReader:
    """Reads sheet after sheet, within one limit on the cells of the whole workbook."""

    def __init__(self, awaits_calculation: bool) -> None:
        self._awaits_calculation = awaits_calculation
        self._cells = 0

    def _count(self, cells: int) -> None:
        self._cells += cells
        if self._cells > MAX_CELLS:
            raise InputError(f"it has more than the limit of {MAX_CELLS:,} cells.")

    def _check_formulas(self, title: str, first_formulas: dict[str, str]) -> None:
        # XlsxWriter saves 0 for a formula whose value it was not told.
        only_zeros = self._awaits_calculation and "other" not in first_formulas
        if place := first_formulas.get("missing") or (only_zeros and first_formulas.get("zero")):
            raise InputError(
                f"the formula in {title}!{place} has no saved value, since it was never calculated. "
                "Open the workbook in Excel or LibreOffice, recalculate and save it, or paste the "
                "values in its place."
            )

    def _fill_merged(self, rows: dict[int, list[str]], merged: list[tuple[int, ...]]) -> None:
        """A label that is merged down several rows stands for each of them."""
        numbers = sorted(rows)
        for column, top, _, bottom in merged:
            label = rows.get(top, [])[column - 1 : column]
            below = slice(bisect.bisect(numbers, top), bisect.bisect(numbers, bottom))
            for cells in map(rows.__getitem__, numbers[below] if label else ()):
                self._count(max(column - len(cells), 1))
                cells += [""] * (column - len(cells))
                cells[column - 1] = label[0]

    def read(self, sheet: Sheet) -> SheetText:
        rows = {}
        hidden_rows = []
        for number, cells, is_hidden in sheet.rows():
            if texts := {cell.column: text for cell in cells if (text := _text(cell))}:
                self._count(width := max(texts))
                rows[number] = [texts.get(column, "") for column in range(1, width + 1)]
                if is_hidden:
                    hidden_rows.append(number)
        self._check_formulas(sheet.title, sheet.first_formulas)
        self._fill_merged(rows, sheet.merged)
        width = max(map(len, rows.values()), default=0)
        hidden_columns = [
            get_column_letter(column)
            for first, last in sheet.hidden_columns
            for column in range(first, min(last, width) + 1)
        ]
        return SheetText(sheet.title, rows, sheet.is_hidden, hidden_rows, hidden_columns)


def _read_all(file: Path, sheets: Iterable[Sheet]) -> list[SheetText]:
    reader = _BookReader(_awaits_calculation(file))
    return [reader.read(sheet) for sheet in sheets]


def read_sheets(file: Path) -> list[SheetText]:
    try:
        _check_package(file)
        # openpyxl warns of the styles and extensions that it would drop on saving.
        with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            try:
                return _read_all(file, streamed_sheets(stream))
            except (
                ImportError,
                AttributeError,
                TypeError,
            ):  # openpyxl's private parts have changed.
                return _read_all(file, loaded_sheets(stream, MAX_CELLS))
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds on a damaged file.
        raise InputError(f"it is not a whole Excel workbook ({error!s:.100}).") from None
