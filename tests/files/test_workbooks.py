"""Workbooks as programs write them, and files that spreadsheets will open."""

import csv
import io
import re
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.styles import Font

import jaxrb
from jaxrb.files.cells import workbook
from jaxrb.files.cells.grids import csv_text, read_grids, write_grid
from tests.files.helpers import from_text

MOVES = [
    ["alpha", 0.3],
    ["state", "action", "next state", "probability", "reward"],
    ["ok", "wait", "ok", 0.9, 10],
    ["ok", "wait", "bad", 0.1, 10],
    ["ok", "pull", "ok", 1, 10],
    ["bad", "wait", "bad", 1, 0],
    ["bad", "pull", "ok", 1, -1],
]
TRANSITIONS = [[[0.9, 0.1], [1, 0]], [[0, 1], [1, 0]]]


@pytest.fixture(autouse=True, params=["private parser", "public reader"])
def reader(request, monkeypatch):
    """Run each test again as if openpyxl had dropped the private parser that is usually used."""
    if request.param == "public reader":
        monkeypatch.setitem(sys.modules, "openpyxl.worksheet._reader", None)
    return request.param


def saved(folder, sheets, change=lambda book: None, xml=lambda text: text):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    change(book)
    book.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as source, zipfile.ZipFile(folder / "m.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, xml(source.read(name).decode()))
    return folder / "m.xlsx"


def edited(row, column, value):
    rows = [list(cells) for cells in MOVES]
    rows[row][column] = value
    return rows


def test_a_formula_saved_as_zero_counts_only_if_it_was_calculated(tmp_path):
    def as_xlsxwriter(text):
        return re.sub(r"</f><v\s*(/>|></v>)", "</f><v>0</v>", text)

    sheets = {"model": edited(5, 4, "=5-5")}
    with pytest.raises(jaxrb.InputError, match="formula in model!E6"):
        jaxrb.load(saved(tmp_path, sheets, xml=as_xlsxwriter))
    by_excel = saved(
        tmp_path, sheets, xml=lambda text: as_xlsxwriter(text).replace('fullCalcOnLoad="1"', "")
    )
    assert jaxrb.load(by_excel).rewards[1, 0] == 0


@pytest.mark.parametrize("error", ["#REF!", "#DIV/0!", "#NAME?", "#BEZUG!"])
def test_an_error_is_never_a_label(error, tmp_path):
    with pytest.raises(jaxrb.InputError, match=r"line 3: state is .*a spreadsheet's error"):
        jaxrb.load(saved(tmp_path, {"model": edited(2, 0, error)}))
    log = {"id": [1] * 6, "week": range(6), "state": [0, 1, error, 0, 1, 0], "action": [0, 1] * 3}
    with pytest.warns(jaxrb.JaxrbWarning) as caught:
        assert jaxrb.fit(log, alpha=0.5, rewards={"0": 0, "1": 1}).counts.sum() == 3
    assert error in str(caught[0].message)


def test_an_escaped_line_break_is_a_space(tmp_path):
    assert jaxrb.load(saved(tmp_path, {"m": edited(2, 0, "ok_x000D_\n")})).states == ("ok", "bad")


def test_a_visible_sheet_beats_a_hidden_one_and_hidden_rows_are_named(tmp_path):
    def hide(book):
        book["old"].sheet_state, book.active = "hidden", 1
        book["new"].row_dimensions[4].hidden = True

    with pytest.warns(jaxrb.JaxrbWarning) as caught:
        model = jaxrb.load(saved(tmp_path, {"old": edited(6, 4, -50), "new": MOVES}, hide))
    said = " ".join(str(warning.message) for warning in caught)
    assert model.rewards[1, 1] == -1 and "hidden rows (4" in said and "hidden sheet 'old'" in said
    with pytest.warns(jaxrb.JaxrbWarning, match="hidden"):
        assert jaxrb.load(saved(tmp_path, {"old": MOVES[:1], "new": MOVES[1:]}, hide)).alpha == 0.3
    with pytest.warns(jaxrb.JaxrbWarning, match="hidden|Ignored"):
        assert jaxrb.load(saved(tmp_path, {"old": MOVES, "new": [["A cover"]]}, hide)).alpha == 0.3


def test_empty_formatted_cells_do_not_count_against_the_limit(tmp_path, monkeypatch, reader):
    if reader == "public reader":
        pytest.skip("The public reader pads every row, so its limit must count those cells.")

    def format_to_the_edge(book):
        for row in range(1, 8):
            book["m"].cell(row, 16384).font = Font(bold=True)

    monkeypatch.setattr(workbook, "MAX_CELLS", 40)
    assert jaxrb.load(saved(tmp_path, {"m": MOVES}, format_to_the_edge)).alpha == 0.3
    with pytest.raises(jaxrb.InputError, match="limit of 40 cells"):
        jaxrb.load(saved(tmp_path, {"m": MOVES, "n": MOVES}))


@pytest.mark.parametrize("mark", ["C", "#"])
def test_the_rest_of_a_row(mark, tmp_path):
    rows = csv_text(edited(2, 3, mark))
    matrices = (
        f"alpha,0.3\nwait,C,D,reward\nC,{mark},0.1,1\nD,0,{mark},0\n\n"
        f"pull,C,D,reward\nC,{mark},,1\nD,{mark},0,0\n"
    )
    for text in (rows, matrices):
        np.testing.assert_allclose(from_text(tmp_path, text).transitions, TRANSITIONS)
    with pytest.raises(jaxrb.InputError, match="more than one C or #"):
        from_text(tmp_path, rows.replace("0.1", mark))


def test_a_written_workbook_opens_whatever_its_text(tmp_path):
    write_grid(path := tmp_path / "out.xlsx", [["a\uffffb\x01\ud800", "_x000D_", np.inf]], "list")
    assert read_grids(path, None)[0].rows == [(1, [r"a\uffffb\x01\ud800", "_x000D_", "inf"])]
    for row in ([0.5] * 16385, ["x" * 40_000]):
        with pytest.raises(jaxrb.InputError, match="a sheet holds at most"):
            write_grid(path, [row], "list")


def test_no_separator_cuts_a_formula_out_of_a_cell(tmp_path):
    row = ["a;=1+1", "b; =2+2", 'c;"=3', "d;@x"]
    for separator in ",;":
        (cells,) = csv.reader(io.StringIO(csv_text([row])), delimiter=separator)
        assert not any(cell.lstrip(' "').startswith(("=", "@")) for cell in cells)
    write_grid(tmp_path / "out.csv", [row], "list")
    assert read_grids(tmp_path / "out.csv", None)[0].head() == [(1, row)]
