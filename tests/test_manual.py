"""The manual's examples and the notebooks run, and the interface page is complete."""

import ast
import json
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxrb
from tests.instances import command

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    return re.findall(
        r'^```(python|console|csv|output)(?: title="(.*?)")?\n(.*?)^```',
        page.read_text(encoding="utf-8"),
        re.S | re.M,
    )


def assert_alike(printed, shown):
    """The words must be the same. Another processor may draw another sample of the numbers."""
    number = r"-?\d+\.?\d*(?:e[-+]\d+)?"
    assert re.sub(rf"{number}|\s", "", printed) == re.sub(rf"{number}|\s", "", shown)
    found, wanted = ([float(x) for x in re.findall(number, text)] for text in (printed, shown))
    assert found == pytest.approx(wanted, rel=0.03, abs=0.011)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
@pytest.mark.long
def test_a_pages_examples_run_in_order_and_print_what_it_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, filename, text in blocks(page):
        if kind == "csv":
            Path(filename).write_text(text, encoding="utf-8")
        elif kind == "python":
            capsys.readouterr()
            exec(text, names)
        elif kind == "output":
            assert_alike(capsys.readouterr().out, text)
        else:
            for line in text.splitlines():
                finished = command(*shlex.split(line.removeprefix("$ jaxrb")))
                assert finished.status == 0, finished.err


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
@pytest.mark.long
def test_a_notebook_runs(path):
    names, shown = {"__name__": "__main__"}, None
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            code = ast.parse("".join(cell["source"]))
            last = (
                code.body.pop().value if isinstance(code.body[-1], ast.Expr) else ast.Constant(None)
            )
            exec(ast.unparse(code), names)
            value = eval(ast.unparse(last), names)
            shown = shown or (value is not None and getattr(value, "_repr_html_", value.__repr__)())
    plt.close("all")
    assert shown


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_interface_page_names_everything_public():
    text = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    keys = command("analyze", "two-state", "--json").json
    for name in [*jaxrb.__all__, *jaxrb.diff.__all__, *jaxrb.plot.__all__, *keys]:
        assert re.search(rf"`{name}[`(]", text), name


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs" / "api").glob("*.md"))
    assert set(re.findall(r"^::: jaxrb\.(\w+)$", text, re.M)) == set(jaxrb.__all__)


def test_the_map_of_the_paper_names_only_what_exists():
    page = (ROOT / "docs" / "paper.md").read_text(encoding="utf-8")
    entries = set(re.findall(r"`([\w/]+\.py):(\w+)`", page)) - {("a/b.py", "name")}
    assert len(entries) > 25
    for file, name in entries:
        source = ROOT / ("tests" if "test_" in file else "jaxrb") / file
        assert re.search(rf"(def|class) {name}\b", source.read_text(encoding="utf-8")), name
    for experiment in re.findall(r"`(\w+)` \|$", page.partition("## Theorems")[2], re.MULTILINE):
        assert (ROOT / "experiments" / f"{experiment}.py").exists()
