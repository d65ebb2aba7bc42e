"""The commands that look at a model: analyze, exact and examples."""

import math
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError, warn

_MOST_CELLS_IN_JSON = 5_000_000


def _fields(analysis: Any, cells: int) -> dict[str, Any]:
    """Return an analysis by field. A very large plan keeps only the steps that differ."""
    from jaxrb.model.records import stored

    fields = vars(stored(analysis))
    if cells <= _MOST_CELLS_IN_JSON:
        return {name: getattr(analysis, name) for name in fields}
    warn("The plan is very large, so its arrays stop at the step from which they no longer change.")
    return fields


def analyze(
    instance: opt.Instance,
    flags: ModelFlags,
    arms: Annotated[str | None, typer.Option(help="Their number, for --pulls.")] = None,
    json: opt.Json = False,
) -> None:
    """Say which policies have a guarantee on an instance, and why."""
    bandit = flags.open(instance, opt.arms_from(arms))
    from jaxrb.reporting import findings, words

    with progress_bar("Analysing"):
        analysis = jaxrb.analyze(bandit)
    if json:
        return show_json(
            _fields(
                analysis,
                bandit.num_types
                * bandit.num_states
                * bandit.num_actions
                * math.prod(bandit.batch_shape)
                * bandit.objective.steps,
            )
        )
    show(words.headline(bandit), "bold")
    for heading, text in findings.findings(bandit, analysis):
        show(heading, "bold")
        show(text, indent=2)
    for table in findings.diagnosis_tables(bandit, analysis):
        show(table)


def exact(
    instance: opt.Instance,
    flags: ModelFlags,
    arms: opt.Arms = "10",
    json: opt.Json = False,
) -> None:
    """Find the true optimum, for few states and arms."""
    bandit = flags.open(instance, opt.arms_from(arms))
    from jaxrb.reporting import words
    from jaxrb.reporting.tables import exact_table

    with progress_bar("Solving") as progress:
        found = jaxrb.solve_exact(
            bandit, opt.arms_from(arms), initial=flags.start, progress=progress
        )
    if json:
        rows = [
            {"arms": n, "optimal_reward": r}
            | ({"upper_bound": bound} if found.bounds.min() < found.bounds.max() else {})
            for n, r, bound in zip(found.arms, found.optimal_reward, found.bounds, strict=True)
        ]
        return show_json({"upper_bound": found.upper_bound, "rows": rows})
    show(words.headline(bandit), "bold")
    show(exact_table(found))
    show(f"Figures are {found.measure}.")


def examples(
    name: Annotated[str | None, typer.Argument(help="An example to write as a template.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A new .csv, .xlsx, .json, .npz or .mat file. [default: NAME.csv]"),
    ] = None,
    json: opt.Json = False,
) -> None:
    """List the examples, or write one to a file to start from."""
    from jaxrb.files.cells.grids import write_grid
    from jaxrb.model.catalogue.examples import EXAMPLES
    from jaxrb.model.logs import LOGS
    from jaxrb.reporting.formatting import TextTable

    if name is not None:
        model = None if name in LOGS else jaxrb.example(name)
        out = out or Path(f"{name}.csv")
        if out.exists():
            raise InputError(f"{out} exists already. Remove it, or choose another --out.")
        if model is None:
            opt.check_ending(out, ".csv", ".xlsx")
            write_grid(out, LOGS[name](), name)
        else:
            jaxrb.save(model, out)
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
    cells += [[key, "", (build.__doc__ or "").partition("\n")[0]] for key, build in LOGS.items()]
    show(TextTable(list(rows[0]), cells, ("name", "description")))
