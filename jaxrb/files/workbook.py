"""Excel workbooks, through openpyxl. Every cell is read as the text that a person would type."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
from openpyxl.utils import get_column_letter, range_boundaries

from jaxrb.files import storage
from jaxrb.files.text import could_be_thousands, printable, tidy
from jaxrb.model.errors import InputError

MAX_UNPACKED_BYTES, MAX_CELLS = 2**29, 2 * 10**7
_MAX_ROWS = 2**20
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')

Rows = list[tuple[int, list[str]]]


def _check_package(file: Path) -> None:
    with file.open("rb") as stream:
        if stream.read(4) == b"\xd0\xcf\x11\xe0":
            raise InputError(
                "it has a password, or is in Excel's old format. Save it as a plain .xlsx."
            )
    with zipfile.ZipFile(file) as archive:  # which never unpacks more than a member's stated size
        if (size := sum(member.file_size for member in archive.infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to {size >> 20:,} MiB; the limit is {MAX_UNPACKED_BYTES >> 20:,} MiB."
            )


def _text(cell: Any) -> str:
    value = cell.value
    if value is None or isinstance(value, str):
        return tidy(value or "")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if value % 1 == 0 and abs(value) < 1e16:  # an id may be shown with leading zeros
        return str(int(value)).zfill(len(shown) if set(shown := cell.number_format) == {"0"} else 0)
    return repr(value) + "0" * could_be_thousands(repr(value))


def _scan(sheet: Any) -> tuple[bool, list[bytes]]:
    """Whether it has formulas, and its merged ranges: reading row by row tells neither."""
    formulas, merged, tail = False, set(), b""
    with sheet._get_source() as stream:
        while block := stream.read(2**22):
            formulas |= bool(_FORMULA.search(tail + block))
            merged |= set(_MERGED.findall(tail + block))
            tail = block[-64:]
    return formulas, sorted(merged)


def _rows(sheet: Any, formulas: Any) -> dict[int, list[str]]:
    found, cells = {}, 0
    sheet.reset_dimensions()  # some programs state them wrongly
    twins = formulas and (formulas.reset_dimensions() or formulas.iter_rows())
    for number, row in enumerate(sheet.iter_rows(), 1):
        if (cells := cells + len(row) + 1) > MAX_CELLS or number > _MAX_ROWS:
            raise InputError(
                f"the sheet {sheet.title!r} has more than the limit of {MAX_CELLS:,} cells."
            )
        for column, (cell, twin) in enumerate(
            zip(row, next(twins) if twins else (), strict=False), 1
        ):
            if twin.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise InputError(
                    f"the formula in {sheet.title}!{get_column_letter(column)}{number} has no "
                    "saved value. Open the "
                    "workbook in Excel or LibreOffice and save it, or paste the values in its place."
                )
        if any(texts := list(map(_text, row))):
            found[number] = texts
    return found


def _read(file: Path) -> dict[str, Rows]:
    sheets = {}
    with file.open("rb") as first, file.open("rb") as second:
        book = openpyxl.load_workbook(first, read_only=True, data_only=True, keep_links=False)
        twin = None
        for sheet in book.worksheets:
            has_formulas, merged = _scan(sheet)
            if has_formulas:
                twin = twin or openpyxl.load_workbook(second, read_only=True, keep_links=False)
            rows = _rows(sheet, twin[sheet.title] if twin and has_formulas else None)
            # A label that is merged down several rows stands for each of them.
            for column, top, _, bottom in (range_boundaries(span.decode()) for span in merged):
                label = rows.get(top, [])[column - 1 : column]
                for number in (
                    range(top + 1, min(bottom, max(rows, default=0)) + 1) if label else ()
                ):
                    if number in rows:
                        rows[number] += [""] * (column - len(rows[number]))
                        rows[number][column - 1] = label[0]
            sheets[sheet.title] = list(rows.items())
    return sheets


def read_sheets(file: Path) -> dict[str, Rows]:
    try:
        _check_package(file)
        with warnings.catch_warnings(
            action="ignore"
        ):  # of styles and extensions that it would drop
            return _read(file)
    except InputError:
        raise
    except Exception as error:  # openpyxl raises many kinds on a damaged file
        raise InputError(f"it is not a whole Excel workbook ({error!s:.100}).") from None


def write_sheet(path: storage.PathLike, rows: Sequence[Sequence[Any]], title: str) -> None:
    """Text stays text, whatever it looks like."""
    if len(rows) > _MAX_ROWS:
        raise InputError(f"{path}: a sheet holds at most {_MAX_ROWS:,} rows. Write CSV instead.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(title)
    for column in range(max(map(len, rows))):
        widest = max(len(str(row[column])) for row in rows[:1000] if column < len(row))
        sheet.column_dimensions[get_column_letter(column + 1)].width = min(widest + 2, 120)

    def cell(value: Any) -> Any:
        if isinstance(value, float):  # openpyxl would drop the last digit
            (exact := WriteOnlyCell(sheet, repr(value))).data_type = "n"
            return exact
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(
            sheet, ILLEGAL_CHARACTERS_RE.sub(lambda found: printable(found[0]), value)
        )
        text.data_type, text.number_format = "s", "@"
        return text

    for row in rows:
        sheet.append(list(map(cell, row)))
    with storage.replacing(path) as stream:
        book.save(stream)
