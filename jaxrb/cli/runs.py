"""Commands that simulate one instance."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.terminal import progress_bar, show, show_json, tell

if TYPE_CHECKING:
    from jaxrb.simulation.result import Comparison

_DEFAULT_ARMS = "100,200,500,1000"


def _write(comparison: "Comparison", title: str, folder: Path) -> None:
    from jaxrb.model.storage import replacing, write_text
    from jaxrb.model.tables import csv_text
    from jaxrb.reporting.plots import ratios, standalone

    rows = comparison.rows()
    write_text(folder / "compare.csv", csv_text([rows[0], *(row.values() for row in rows)]))
    figure = standalone(lambda ax: ratios(comparison, ax), title)
    for kind in ("png", "pdf"):
        with replacing(folder / f"compare.{kind}") as stream:
            figure.savefig(stream, format=kind, dpi=150)
    tell(f"Wrote compare.csv, compare.png and compare.pdf in {folder}")


def compare(
    instance: opt.Instance,
    policies: opt.Policies = opt.PAPER_POLICIES,
    arms: opt.Arms = _DEFAULT_ARMS,
    steps: opt.Steps = 20_000,
    burn_in: opt.BurnIn = 0,
    replications: opt.Replications = 5,
    seed: opt.Seed = 0,
    initial: opt.Initial = "uniform",
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the table as CSV, and the plot.")
    ] = None,
    json: opt.Json = False,
) -> None:
    """Simulate policies on an instance, and compare them with the LP's upper bound."""
    from jaxrb.model.storage import check_writable, make_folder
    from jaxrb.reporting import sheets, words

    bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
    settings = (opt.items(policies), opt.arms_from(arms), steps, replications, burn_in, seed)
    if out is not None:
        check_writable(make_folder(out) / "compare.csv")
    opt.keep_compilations()
    with progress_bar("Simulating") as progress:
        comparison = jaxrb.compare(
            bandit, *settings, initial=opt.initial_from(initial), progress=progress
        )
    bound = next(iter(comparison.values())).upper_bound
    if json:
        show_json({"upper_bound": bound, "rows": comparison.rows()})
    else:
        show(words.headline(bandit), "bold")
        show(sheets.result_sheet(comparison.rows()).for_terminal())
        show(
            f"Reward per arm and step, with 95% intervals. The LP's upper bound is {sheets.number(bound, 6)}."
        )
    if out is not None:
        _write(comparison, bandit.name, out)
