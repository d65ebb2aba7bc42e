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
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(
        r"^```(python|console|csv) ?(.*?)\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for kind, filename, text in blocks(page):
        if kind == "csv":
            Path(filename).write_text(text, encoding="utf-8")
        elif kind == "python":
            exec(text, names)
        else:
            for line in text.splitlines():
                finished = command(*shlex.split(line.removeprefix("$ jaxrb")))
                assert finished.status == 0, finished.err


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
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
