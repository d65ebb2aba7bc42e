import csv
import subprocess
import sys
from html.parser import HTMLParser

import pytest

import jaxrb
from tests.instances import THREE, command

QUICK = ["--arms", "10:20:10", "--steps", 100, "--replications", 2]
HOSTILE = ["<script>alert(1)</script>", "=cmd|[red]$\\frac$", "\x1b[2J_x"]


def test_help_imports_nothing_heavy():
    code = (
        "import sys, jaxrb.cli; print([*{'jax', 'numpy', 'cvxpy', 'matplotlib'} & {*sys.modules}])"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "[]\n"
    )


def test_compare_keeps_going_past_an_undefined_policy(tmp_path):
    finished = command(
        "compare",
        "eight-state",
        "--policies",
        "whittle,lp-index",
        *QUICK,
        "--out",
        tmp_path / "new",
        "--json",
    )
    rows = finished.json["rows"]
    assert [(row["policy"], row["arms"], row["ratio"] is None) for row in rows] == [
        ("whittle", 10, True),
        ("whittle", 20, True),
        ("lp-index", 10, False),
        ("lp-index", 20, False),
    ]
    assert "non-indexable" in rows[0]["status"]
    with (tmp_path / "new" / "compare.csv").open() as stream:
        assert [row["ratio"] for row in csv.DictReader(stream)] == [
            "" if row["ratio"] is None else str(row["ratio"]) for row in rows
        ]
    assert (tmp_path / "new" / "compare.png").read_bytes().startswith(b"\x89PNG")


def test_warnings_go_to_standard_error(tmp_path):
    jaxrb.save(THREE.replace(rewards=THREE.rewards - 0.2), tmp_path / "mixed.json")
    finished = command("compare", tmp_path / "mixed.json", "--policies", "lp-index", *QUICK)
    assert "Warning: The LP's value is not positive" in finished.err
    assert "excess" in finished.out
    assert "ratio" not in finished.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["compare", "tree-state"], "Did you mean 'three-state'"),
        (["compare", "missing.json"], "no such file"),
        (["compare", "three-state", "--policies", "id,fvta"], "Did you mean 'ftva'"),
        (["compare", "three-state", "--arms", "1,000"], "write 1000"),
        (["compare", "three-state", "--arms", "ten"], "not a number"),
        (["compare", "three-state", "--alpha", "40"], "strictly between 0 and 1"),
        (["compare", "three-state", "--steps", "x"], "--steps"),
        (["exact", "non-sa-8", "--arms", "100"], "too large"),
        (["report", "three-state", "--out", "model.csv"], "must end in .html"),
        (["train", "three-state", "--out", "no/such/policy.npz"], "not a writable folder"),
        (["sweep", "randm", "--out", "unused"], "neither 'random'"),
    ],
)
def test_bad_input_exits_with_status_2_and_one_message(words, message):
    finished = command(*words)
    assert (finished.status, finished.out) == (2, "")
    assert message in finished.err
    assert "Traceback" not in finished.err


def test_analyze_claims_only_what_is_known():
    def text(*words):
        return " ".join(command("analyze", *words).out.split())

    assert "locally unstable" in text("three-state")
    assert "Not known. The optimum is locally stable" in text("three-state", "--alpha", "0.2")
    assert "period 2" in text("periodic")
    assert "Guaranteed" not in text("periodic")
    found = command("analyze", "non-sa-8", "--json").json
    assert (found["w"] is None, found["phi_radius"], found["synchronizes"]) == (
        False,
        None,
        False,
    )


def test_a_template_can_be_written_and_used(tmp_path):
    assert "maintenance" in command("examples").out
    assert command("examples", "periodic", "--out", tmp_path / "p.csv").status == 0
    assert "exists already" in command("examples", "two-state", "--out", tmp_path / "p.csv").err
    rows = command("exact", tmp_path / "p.csv", "--arms", 10, "--initial", 0, "--json").json["rows"]
    assert rows == [{"arms": 10, "optimal_reward": pytest.approx(0.5)}]


def test_labels_stay_text_everywhere(tmp_path):
    bandit = THREE.replace(states=HOSTILE, name=" ".join(HOSTILE))
    jaxrb.save(bandit, tmp_path / "model.json")
    order = "priority:0>" + ">".join(HOSTILE[1:])
    jaxrb.save(bandit.replace(states=["0", *HOSTILE[1:]]), tmp_path / "ordered.json")
    shown = command("analyze", tmp_path / "model.json").out
    assert "\x1b" not in shown
    assert "[red]" in shown
    assert (
        command(
            "compare", tmp_path / "ordered.json", "--policies", order, *QUICK, "--out", tmp_path
        ).status
        == 0
    )

    finished = command(
        "report",
        tmp_path / "model.json",
        "--policies",
        "lp-index,id",
        *QUICK,
        "--out",
        tmp_path / "r.html",
        "--json",
    )
    assert finished.json["recommended"] in ("id", "lp-index")
    parser, tags, text = HTMLParser(), [], []
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), text.append
    parser.feed((tmp_path / "r.html").read_text(encoding="utf-8"))
    assert "script" not in dict(tags)
    assert HOSTILE[0] in text
    assert [dict(attributes)["src"][:5] for tag, attributes in tags if tag == "img"] == [
        "data:"
    ] * 2

    jaxrb.save(bandit, tmp_path / "model.csv")
    with (tmp_path / "model.csv").open() as stream:
        assert not any(cell.startswith("=") for row in csv.reader(stream) for cell in row)
