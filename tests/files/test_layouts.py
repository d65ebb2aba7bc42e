"""Models as people already have them, and the fields that fleets and objectives add."""

import itertools
import json
import re
import warnings
import zipfile

import jax
import numpy as np
import openpyxl
import pytest
import scipy.io
from scipy import sparse

import jaxrb
from jaxrb.files.cells import workbook
from tests.instances import JUMPING, THREE

RUN, FIX = np.array(
    [[[0.7, 0.3, 0], [0, 0.6, 0.4], [0, 0, 1]], [[1, 0, 0], [0.9, 0.1, 0], [0.5, 0.375, 0.125]]]
)
COSTS, STATES = np.array([[0, 1.125], [20, 50], [1250, 900]]), ["good", "worn", "broken"]
MOVES = np.stack([RUN, FIX], 1)
PADDED = jaxrb.Fleet.from_bandits(
    [jaxrb.example("maintenance", states=n) for n in (2, 3)], horizon=2, alpha=[0.1, 0.3]
)
MODELS = [
    jaxrb.example("plant").replace(discount=0.9, initial=[0.5, 0.5, 0, 0]),
    jaxrb.random_fleets(types=1, states=1, actions=2, budgets=1),
    jaxrb.random_fleets(types=2).replace(horizon=2, budgets=[[0.1, 0.2], [0, 0.3]]),
    PADDED,
    THREE.replace(horizon=2, alpha=[0, 1], initial=[0.2, 0.3, 0.5]),
    THREE.replace(horizon=1),
    JUMPING,
    jaxrb.example("repair-shop"),
]


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for one, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-14, strict=True)


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
def test_every_format_carries_fleets_and_objectives(suffix, tmp_path):
    batches = [
        jaxrb.random_fleets(2, 2).replace(horizon=2),
        jaxrb.random_bandits(3, 3).replace(horizon=3, initial=[1, 0, 0]),
    ]
    for model in MODELS + batches * (suffix not in ("csv", "xlsx")):
        jaxrb.save(model, path := tmp_path / f"model.{suffix}")
        assert_same(jaxrb.load(path), model)


def test_only_a_file_with_a_new_field_is_version_2(tmp_path):
    for model in [THREE, *MODELS]:
        jaxrb.save(model, path := tmp_path / "model.json")
        assert json.loads(path.read_text())["version"] == (1 if model is THREE else 2)


def block(corner, matrix, costs=None, order=(0, 1, 2)):
    rows = [
        [STATES[s], *matrix[s].tolist(), *([] if costs is None else [costs[s].item()])]
        for s in order
    ]
    return [[corner, *STATES, *([] if costs is None else ["Cost"])], *rows]


def in_rows():
    moves = [
        [STATES[s], ["run", "fix"][a], STATES[t], MOVES[s, a, t].item(), COSTS[s, a].item()]
        for s, a, t in np.argwhere(MOVES)
    ]
    return [["State", "Action", "Next state", "Probability", "Cost ($)"], *moves]


SETTINGS = [["alpha", 0.25], ["pull", "fix"]]
BY_ACTION = [
    ["costs", "run", "fix"],
    *([state, *row] for state, row in zip(STATES, COSTS.tolist(), strict=True)),
]
SHEETS = {
    "rows": {"Sheet1": [["Our model"], *SETTINGS, [], *in_rows()]},
    "corners": {
        "Sheet1": [
            *SETTINGS,
            *block("run", RUN, COSTS[:, 0]),
            *block("fix", FIX, COSTS[:, 1], (2, 0, 1)),
        ]
    },
    "titles": {
        "Sheet1": [
            ["pulls", 5],
            ["arms", 20],
            SETTINGS[1],
            [],
            ["run"],
            *block("from \\ to", RUN),
            [],
            ["Action: fix"],
            *block("", FIX),
            [],
            *BY_ACTION,
        ]
    },
    "side by side": {
        "Sheet1": [
            *SETTINGS,
            [],
            *(
                [None, *left, None, *right]
                for left, right in zip(
                    block("run", RUN, COSTS[:, 0]), block("fix", FIX, COSTS[:, 1]), strict=True
                )
            ),
        ]
    },
    "sheets": {
        "Settings": [["Setting", "Value"], *SETTINGS],
        "run": block("state", RUN),
        "fix": block("state", FIX),
        "Costs": [["", "run", "fix"], *BY_ACTION[1:]],
    },
    "rows and settings": {"About": SETTINGS, "Moves": in_rows()},
}


def write_book(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def assert_is_the_machine(model):
    np.testing.assert_allclose(model.transitions, MOVES)
    np.testing.assert_allclose(model.rewards, -COSTS)
    assert model.alpha == 0.25


@pytest.mark.parametrize("name", SHEETS)
@pytest.mark.filterwarnings("error")
def test_a_layout_in_a_workbook_and_in_csv(name, tmp_path):
    model = jaxrb.load(write_book(tmp_path / "m.xlsx", SHEETS[name]))
    assert_is_the_machine(model)
    assert (model.states, model.actions) == (tuple(STATES), ("run", "fix"))
    for rows in [SHEETS[name]["Sheet1"]] if "Sheet1" in SHEETS[name] else ():
        text = "\n".join(
            ";".join("" if cell is None else str(cell).replace(".", ",") for cell in row)
            for row in rows
        )
        (tmp_path / "m.csv").write_text(text)
        assert_is_the_machine(jaxrb.load(tmp_path / "m.csv"))


@pytest.mark.parametrize(
    ("sheets", "message"),
    [
        ({"a": [*SETTINGS, *block("run", RUN), *block("fix", FIX)]}, "no rewards"),
        (
            {"Sheet1": block("", RUN, COSTS[:, 0]) + block("", FIX, COSTS[:, 1])},
            "name each matrix's action",
        ),
        (SHEETS["sheets"] | {"fix": block("state", FIX.T)}, "line 2 of 'fix'.*sum to 2.4"),
        (
            SHEETS["sheets"] | {"fix": block("state", FIX, order=(0, 1))},
            "'broken' with action 'fix' has no rows",
        ),
        (SHEETS["sheets"] | {"Settings": [["alpha", "=1/4"]]}, "Settings!B1 has no saved value"),
        ({"a": [["nothing", "here"]]}, "no line is a header"),
    ],
)
def test_what_is_wrong_with_a_workbook_is_named(sheets, message, tmp_path):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.load(write_book(tmp_path / "m.xlsx", sheets))


def test_saved_values_merged_labels_and_other_sheets(tmp_path):
    book = openpyxl.load_workbook(
        write_book(
            tmp_path / "a.xlsx",
            {"Moves": [["alpha", "=1/4"], SETTINGS[1], *in_rows()], "Notes": [["by", "me"]]},
        )
    )
    book["Moves"].merge_cells("A4:A6")
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as source,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w") as target,
    ):
        for name in source.namelist():
            target.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>0.25</v>", source.read(name)))
    with pytest.warns(jaxrb.JaxrbWarning, match="Ignored the sheet 'Notes'"):
        assert_is_the_machine(jaxrb.load(tmp_path / "b.xlsx"))


def test_a_workbooks_size_is_checked_before_it_is_unpacked(tmp_path, monkeypatch):
    path = write_book(tmp_path / "m.xlsx", SHEETS["rows"])
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(jaxrb.InputError, match="unpacks to"):
        jaxrb.load(path)


@pytest.mark.parametrize("first", [0, 1])
def test_numbered_ids(first, tmp_path):
    rows = [
        f"{s + first},{a + first},{t + first},{MOVES[s, a, t]},{-COSTS[s, a]}"
        for s, a, t in np.argwhere(MOVES)[::-1]
    ]
    (tmp_path / "m.csv").write_text(
        "\n".join(["idstatefrom,idaction,idstateto,probability,reward", *rows])
    )
    assert_is_the_machine(jaxrb.load(tmp_path / "m.csv", pulls=3, arms=12))


def test_the_toolboxes_layouts(tmp_path):
    python, matlab = MOVES.swapaxes(0, 1), MOVES.swapaxes(1, 2)
    by_move = np.where(MOVES > 0, -COSTS[..., None], 99)
    cells = np.empty(2, object)
    cells[:] = [sparse.csc_array(RUN), sparse.csc_array(FIX)]
    for P, R in (
        (python, -COSTS),
        (matlab, by_move.swapaxes(1, 2)),
        (python, by_move.swapaxes(0, 1)),
        (cells, -COSTS.T),
    ):
        assert_is_the_machine(jaxrb.Bandit.from_toolbox(P, R, 0.25))
        scipy.io.savemat(tmp_path / "m.mat", {"P": P, "R": R})
        assert_is_the_machine(jaxrb.load(tmp_path / "m.mat", alpha=0.25))
    assert jaxrb.Bandit.from_toolbox(python, [1, 2, 3], 0.25).rewards.tolist() == [
        [1, 1],
        [2, 2],
        [3, 3],
    ]


def test_with_two_states_the_row_sums_decide_or_the_message_asks():
    moves = np.array([[[0.9, 0.1], [0.6, 0.4]], [[0.3, 0.7], [0.05, 0.95]]])
    for P in (moves.swapaxes(0, 1), moves.swapaxes(1, 2)):
        np.testing.assert_array_equal(
            jaxrb.Bandit.from_toolbox(P, np.eye(2), 0.5).transitions, moves
        )
    with pytest.raises(jaxrb.InputError, match="either way"):
        jaxrb.Bandit.from_toolbox(
            [[[0.9, 0.1], [0.1, 0.9]], [[0.6, 0.4], [0.4, 0.6]]], np.eye(2), 0.5
        )


FLEET = """budget nurse,0.2
budget van,0.05
Type,State,Action,Next state,Probability,Reward,Nurse cost,cost (van),Arms
near,ill,visit,well,1,0,2,1,30
near,ill,stay away,ill,1,0,,,
near,well,visit,well,1,1,2,1,
near,well,stay away,ill,1,1,,,
far,well,visit,well,1,1,3,2,10
far,well,stay away,well,1,1,0,0,
"""


def test_a_fleet_as_someone_would_type_it(tmp_path):
    (path := tmp_path / "f.csv").write_text(FLEET)
    fleet = jaxrb.load(path)
    assert (fleet.actions, fleet.resources, fleet.weights.tolist()) == (
        ("stay away", "visit"),
        ("Nurse", "van"),
        [0.75, 0.25],
    )
    assert (fleet.costs[:, 1, 1].tolist(), fleet.budgets.tolist()) == (
        [[2, 1], [3, 2]],
        [0.2, 0.05],
    )
    for old, new, message in (
        ("far,well,visit,well", "far,well,visit,ill", "type 'far'.* leads to 'ill'"),
        ("budget van", "budget car", "must be those of the columns"),
        ("1,1,2,1,\n", "1,1,2,1,31\n", "line 6: the type's share is 31"),
    ):
        path.write_text(FLEET.replace(old, new))
        with pytest.raises(jaxrb.InputError, match=message):
            jaxrb.load(path)


def test_a_type_column_that_is_only_a_note_leaves_a_bandit(tmp_path):
    header, *rows = in_rows()
    lines = [
        *SETTINGS,
        [*header, "type"],
        *([*row, {"run": "free", "fix": "paid"}[row[1]]] for row in rows),
    ]
    (tmp_path / "m.csv").write_text("\n".join(",".join(map(str, line)) for line in lines))
    with pytest.warns(jaxrb.JaxrbWarning, match="Ignored the column 'type'"):
        assert_is_the_machine(jaxrb.load(tmp_path / "m.csv"))


def test_a_column_of_words_beside_a_matrix_is_a_note(tmp_path):
    block = "{},ok,worn,cost,Why\nok,1,0,0,from the manual\nworn,0.5,0.5,9,\n\n"
    (path := tmp_path / "m.csv").write_text(block.format("wait") + block.format("pull"))
    with pytest.warns(jaxrb.JaxrbWarning, match="Ignored the column 'Why'"):
        assert jaxrb.load(path, alpha=0.5).rewards.tolist() == [[0, 0], [-9, -9]]
    path.write_text(block.format("wait") + block.format("pull").replace("\nok", "\nokk"))
    with pytest.raises(jaxrb.InputError, match="okk"), warnings.catch_warnings(action="ignore"):
        jaxrb.load(path, alpha=0.5)


@pytest.mark.parametrize(("half", "reward"), [("0,5", 1500), (0.5, None)])
def test_a_stored_number_does_not_settle_a_typed_one(half, reward, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["idstatefrom", "idaction", "idstateto", "probability", "reward"])
    for move in itertools.product(("1.0", "2.0"), repeat=3):
        book.active.append([*move, half if move[0] == "1.0" else 0.5, "1.500"])
    book.save(path := tmp_path / "m.xlsx")
    if reward:
        assert (jaxrb.load(path, alpha=0.5).rewards == reward).all()
    else:
        with pytest.raises(jaxrb.InputError, match="ambiguous"):
            jaxrb.load(path, alpha=0.5)


def test_rows_labelled_on_the_right_are_not_taken_for_a_matrix(tmp_path):
    blocks = (
        f"good,bad,reward,{name}\n0.9,0.1,1,good\n0.2,0.8,0,bad\n" for name in ("rest", "call")
    )
    (path := tmp_path / "right.csv").write_text("\n".join(["alpha,0.3\n", *blocks]))
    with pytest.raises(jaxrb.InputError, match="across its top and down its left"):
        jaxrb.load(path)
