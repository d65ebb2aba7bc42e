"""Today's list with its reasons, and the report's advice."""

import csv
import io
import os
import shlex
import shutil
import subprocess

import numpy as np
import openpyxl
import pytest

import jaxrb
from tests.instances import THREE, command

pytestmark = pytest.mark.slow

IDS = ["007", "=1+1", "3-4", *(f"m{i}" for i in range(9))]
STATES = ["new", "wear 1", "wear 2", "broken"] * 3


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = openpyxl.Workbook()
    for row in [
        ("ID", "State", "Type"),
        *zip(IDS, STATES, ["press", "lathe", "pump"] * 4, strict=True),
    ]:
        book.active.append(row)
    book.active["A3"].data_type = "s"
    book.save("today.xlsx")
    return tmp_path


def act(model, *flags):
    return command("act", model, "today.xlsx", *flags)


def test_the_number_of_pulls_may_change_and_a_dry_run_takes_no_step(here):
    flags = ("--policy", "priority:broken>wear 2>wear 1", "--memory", "m.npz", "--json")
    for day, pulls in enumerate([4, 0, 50], 1):
        look, real = (
            act("maintenance", "--pulls", pulls, *flags, *extra).json
            for extra in (["--dry-run"], [])
        )
        assert look == real and (real["step"], len(real["pull"])) == (day, min(pulls, 9))
    rows = act("maintenance", "--pulls", 4, *flags).json["arms"]
    why = {(row["state"], row["pulled"]): row["why"] for row in rows}
    assert "number 1 of 5" in why["broken", True] and "never uses 'repair'" in why["new", False]
    assert "1 of its 3 arms was drawn by lot, and this one was not" in why["wear 2", False]
    assert "went to arms in higher states" in why["wear 1", False]


def test_ids_stay_text_in_a_workbook_and_a_pipe_keeps_to_the_ids(here):
    flags = ("--policy", "priority:new>wear 1>wear 2", "--pulls", 9, "--dry-run")
    assert act("maintenance", *flags, "--out", "list.xlsx").out.split()[:3] == [
        "id",
        "007",
        "'=1+1",
    ]
    cells = openpyxl.load_workbook("list.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells[1:4]] == [
        (name, "s") for name in IDS[:3]
    ]
    assert len(list(csv.DictReader(io.StringIO(act("maintenance", *flags, "--why").out)))) == 12
    assert "would overwrite" in act("maintenance", *flags, "--out", "today.xlsx").err


def test_a_fleet_gets_an_action_for_each_arm_within_todays_budgets(here):
    plant = jaxrb.example("plant")
    rows = act("plant", "--pulls", "8,9", "--policy", "id", "--dry-run", "--json").json["arms"]
    cells = [
        (
            plant.types.index(r["type"]),
            plant.states.index(r["state"]),
            plant.actions.index(r["action"]),
        )
        for r in rows
    ]
    spent = plant.costs[*np.transpose(cells)].sum(0)
    assert spent.any() and (spent <= [8, 9]).all() and all(row["why"] for row in rows)
    with pytest.raises(jaxrb.InputError, match="needs each arm's type"):
        jaxrb.Controller(plant, "id").act(IDS, STATES)


def test_a_horizon_counts_down(here):
    flags = (
        "--horizon",
        2,
        "--alpha",
        "0.25,0.5",
        "--budget",
        "exact",
        "--memory",
        "m.npz",
        "--json",
    )
    days = [act("maintenance", *flags).json for _ in range(2)]
    assert [(len(day["pull"]), day["remaining"]) for day in days] == [(3, 1), (6, 0)]
    assert "horizon of 2 steps is over" in act("maintenance", *flags).err


def test_costs_are_shown_as_costs_with_their_excess():
    flags = (
        "age-of-information",
        "--pulls",
        5,
        "--arms",
        20,
        "--policies",
        "lp-index",
        "--steps",
        300,
    )
    (row,), text = command("compare", *flags, "--json").json["rows"], command("compare", *flags).out
    assert (
        f"{-row['reward']:.3f}"[:4] in text
        and f"{100 * row['excess']:.2f}" in text
        and " -" not in text
    )
    assert "needs the number of arms" in command("compare", "three-state", "--pulls", 5).err


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    jaxrb.save(
        THREE.replace(states=["a" * 70, "<b>", "c"], actions=["wait", "ring"]),
        model := folder / "my model.csv",
    )
    flags = ("--pulls", 8, "--arms", 20, "--policies", "lp-index", "--steps", 2000, "--json")
    return folder, command("report", model, "--out", folder / "r.html", *flags).json


def test_the_report_opens_with_what_to_do_and_its_command_runs(report, monkeypatch):
    folder, answer = report
    page = (folder / "r.html").read_text(encoding="utf-8")
    parts = [
        "choose “ring” for 8 of the 20 arms",
        "“&lt;b&gt;”",
        "Doing nothing",
        "Choosing at random",
        "One more “ring”",
        "biased",
        "--pulls 8",
        "<h2>Theory",
    ]
    assert (places := [page.index(part) for part in parts]) == sorted(places)
    monkeypatch.chdir(folder)
    (folder / "today.csv").write_text("id,state\n" + "".join(f"{i},c\n" for i in range(20)))
    assert len(command(*shlex.split(answer["command"])[1:]).out.split()) == 1 + 8


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_the_report_fits_a_phone(report):
    """A frame sets the width, since Chromium's own window cannot be so narrow."""
    folder, _ = report
    (folder / "phone.html").write_text(
        "<iframe width=360 src=r.html onload='const page = this.contentDocument.documentElement; "
        "document.title = `overflow ${page.scrollWidth - page.clientWidth}`'></iframe>"
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-first-run",
    ]
    flags += [
        "--allow-file-access-from-files",
        f"--user-data-dir={folder / 'browser'}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", (folder / "phone.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert "<title>overflow 0</title>" in shown.stdout


def test_act_takes_the_users_own_titles(tmp_path):
    (roster := tmp_path / "now.csv").write_text("Pump,id,Wear (mm)\n007,x,broken\n008,y,new\n")
    words = "act", "maintenance", roster, "--pulls", "1", "--policy", "lp-index", "--dry-run"
    assert "no column 'state', only 'Pump', 'id', 'Wear (mm)'" in command(*words).err
    assert command(*words, "--columns", "id=pump,state=Wear (mm)").out == "id\n007\n"
