"""Commands that look at a model: analyze, exact and examples."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError


def analyze(
    instance: opt.Instance,
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    json: opt.Json = False,
) -> None:
    """Say which policies have a guarantee on an instance, and why."""
    bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
    from jaxrb.model.bandit import state_labels
    from jaxrb.reporting import words
    from jaxrb.reporting.tables import state_sheet

    analysis = jaxrb.analyze(bandit)
    if json:
        return show_json(vars(analysis))
    show(words.headline(bandit), "bold")
    for heading, text in words.findings(analysis, state_labels(bandit)):
        show(heading, "bold")
        show(text, indent=2)
    show(state_sheet(state_labels(bandit), analysis))


def exact(
    instance: opt.Instance,
    arms: opt.Arms = "10",
    initial: opt.Initial = "uniform",
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    json: opt.Json = False,
) -> None:
    """Find the true optimum, for few states and arms."""
    bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
    from jaxrb.reporting import sheets, words
    from jaxrb.reporting.tables import exact_sheet

    with progress_bar("Solving") as progress:
        found = jaxrb.solve_exact(
            bandit, opt.arms_from(arms), initial=opt.initial_from(initial), progress=progress
        )
    if json:
        rows = [
            {"arms": n, "optimal_reward": r}
            for n, r in zip(found.arms, found.optimal_reward, strict=True)
        ]
        return show_json({"upper_bound": found.upper_bound, "rows": rows})
    show(words.headline(bandit), "bold")
    show(exact_sheet(found))
    show(f"LP upper bound: {sheets.number(found.upper_bound, 8)}")


def examples(
    name: Annotated[str | None, typer.Argument(help="An example to write as a template.")] = None,
    out: Annotated[
        Path | None, typer.Option(help="A new .csv, .json, .npz or .mat file. [default: NAME.csv]")
    ] = None,
    json: opt.Json = False,
) -> None:
    """List the examples, or write one to a file to start from."""
    from jaxrb.model.examples import EXAMPLES
    from jaxrb.reporting.sheets import Sheet

    if name is not None:
        bandit, out = jaxrb.example(name), out or Path(f"{name}.csv")
        if out.exists():
            raise InputError(f"{out} exists already. Remove it, or choose another --out.")
        jaxrb.save(bandit, out)
        return show_json({"path": str(out)}) if json else tell(f"Wrote {out}")
    if out is not None:
        raise InputError("--out needs the name of an example.")
    rows = [
        {
            "name": key,
            "states": build().num_states,
            "description": (build.__doc__ or "").partition("\n")[0],
        }
        for key, build in EXAMPLES.items()
    ]
    if json:
        return show_json({"rows": rows})
    cells = [list(map(str, row.values())) for row in rows]
    show(Sheet(list(rows[0]), cells, ("name", "description")))
