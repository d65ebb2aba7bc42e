"""Write rows to an Excel workbook, in which text stays text whatever it looks like."""

import math
import re
from collections.abc import Sequence
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.utils import get_column_letter

from jaxrb.files import storage
from jaxrb.model.errors import InputError

_MAX_ROWS = 2**20
_MAX_COLUMNS = 2**14
_MAX_CHARACTERS = 2**15 - 1
_FORBIDDEN_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# Excel would read _x000D_ as a character's code, unless its first underscore is written as one.
_LOOKS_ESCAPED = re.compile("_(?=x[0-9A-Fa-f]{4}_)")


def _storable(text: str) -> str:
    spelt_out = _FORBIDDEN_IN_XML.sub(lambda found: ascii(found[0])[1:-1], text)
    return _LOOKS_ESCAPED.sub("_x005F_", spelt_out)


def _check_fits(path: storage.PathLike, rows: Sequence[Sequence[object]]) -> None:
    texts = (cell for row in rows for cell in row if isinstance(cell, str) and len(cell) > 1000)
    for size, limit, what in (
        (len(rows), _MAX_ROWS, "rows"),
        (max(map(len, rows)), _MAX_COLUMNS, "columns"),
        (max(map(len, map(_storable, texts)), default=0), _MAX_CHARACTERS, "characters in a cell"),
    ):
        if size > limit:
            raise InputError(
                f"{path}: a sheet holds at most {limit:,} {what}, and this needs {size:,}. Write "
                "CSV instead."
            )


def _cell(sheet: Any, value: object) -> Any:
    if isinstance(value, float) and math.isfinite(value):  # openpyxl would drop the last digit.
        cell = WriteOnlyCell(sheet, repr(float(value)))
        cell.data_type = "n"
    elif isinstance(value, str | float):
        cell = WriteOnlyCell(sheet, _storable(str(value)))
        cell.data_type = "s"
        cell.number_format = "@"
    else:
        return value
    return cell


def write_sheet(path: storage.PathLike, rows: Sequence[Sequence[object]], title: str) -> None:
    _check_fits(path, rows)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)
    widths: dict[int, int] = {}
    for row in rows[:1000]:
        for column, value in enumerate(row, 1):
            widths[column] = max(widths.get(column, 0), len(str(value)))
    for column, width in widths.items():
        sheet.column_dimensions[get_column_letter(column)].width = min(width + 2, 120)
    for row in rows:
        sheet.append([_cell(sheet, value) for value in row])
    with storage.replacing(path) as stream:
        book.save(stream)
