"""The fit command, which estimates a model from a history."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags, shell_line
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError


def fit(
    history: Annotated[
        Path, typer.Argument(help="A CSV file or a workbook of id, date, state, action and reward.")
    ],
    flags: ModelFlags,
    out: Annotated[
        Path | None, typer.Option(help="The model to write: .csv, .xlsx, .json, .npz or .mat.")
    ] = None,
    arms: Annotated[
        int | None, typer.Option(help="Their number, for --pulls. [default: the history's]")
    ] = None,
    prior: Annotated[
        float | None,
        typer.Option(help="The pseudo-count of each next state; 0 gives plain frequencies."),
    ] = None,
    by: Annotated[
        str | None, typer.Option(help="A column that sorts the arms into a fleet's types.")
    ] = None,
    shrinkage: Annotated[
        float | None,
        typer.Option(help="Pooled moves added to each row of a type. [default: what fits best]"),
    ] = None,
    rest: Annotated[
        str | None, typer.Option(help="Of more than two actions, the one that uses no budget.")
    ] = None,
    rewards: Annotated[
        str | None, typer.Option(help="Each state's, in place of a column: good=1,broken=0.")
    ] = None,
    columns: opt.Columns = None,
    day_first: Annotated[
        bool | None, typer.Option("--day-first/--month-first", help="For dates such as 03/04/2026.")
    ] = None,
    year_first: Annotated[
        bool, typer.Option("--year-first", help="For dates such as 26-03-04.")
    ] = False,
    leavers: Annotated[
        str | None,
        typer.Option(help="The final state of the ids whose rows stop early, such as died."),
    ] = None,
    draws: Annotated[
        int | None,
        typer.Option(
            help=("Models to draw, to say how sure the fit is; 0 skips that. [default: up to 200]")
        ),
    ] = None,
    seed: opt.Seed = 0,
    json: opt.Json = False,
) -> None:
    """Estimate a model from a log of past periods, and say how sure it is."""
    from jaxrb.files.instances import SUFFIXES
    from jaxrb.files.storage import check_writable

    if out is not None:
        opt.check_ending(out, ".csv", *SUFFIXES)
        opt.check_apart(out, history)
        check_writable(out)
    if flags.budgets is not None:
        raise InputError("A fitted model has one budget: give --pulls or --alpha.")
    changes: dict[str, Any] = dataclasses.replace(flags, pulls=None).changes()
    found = jaxrb.fit(
        history,
        flags.pull,
        prior=prior,
        pulls=flags.number_of_pulls,
        arms=arms,
        by=by,
        shrinkage=shrinkage,
        rest=rest,
        rewards=None
        if rewards is None
        else {k: opt.number("--rewards", v) for k, v in opt.pairs("--rewards", rewards).items()},
        columns=None if columns is None else opt.pairs("--columns", columns),
        day_first=day_first,
        year_first=year_first,
        leavers=leavers,
        encoding=flags.encoding,
        initial=None if flags.initial == "uniform" else flags.start,
        **changes,
    )
    from jaxrb.fitting.posterior import MAX_ASSESSED_ENTRIES
    from jaxrb.reporting import fitted, words

    if out is not None:
        found.save(out)
        tell(f"Wrote {out}")
    if not json:
        show(words.headline(found.model.replace(name=history.stem)), "bold")
        for item in (fitted.summary(found), fitted.count_table(found), *fitted.thin_rows(found)):
            show(item)
    for advice in fitted.advice_on_settings(found, flags.budget):
        tell(advice)
    assessment = None
    if draws is None and found.counts.size > MAX_ASSESSED_ENTRIES:
        tell("This model is too large to draw copies of, so how sure the fit is was not measured.")
    elif draws != 0:
        keep_compilations()
        with progress_bar("Drawing models") as progress:
            assessment = found.assess(draws=draws, seed=seed, progress=progress)
    if json:
        return show_json({"path": out and str(out), **fitted.as_json(found, assessment)})
    if assessment is not None:
        show("How sure is it?", "bold")
        for text in fitted.how_sure(found, assessment):
            show(text, indent=2)
    show(fitted.BIAS)
    tell(
        f"Next: {shell_line('report', out, '--arms', found.arms)}"
        if out
        else "Nothing was written: --out names the model's file."
    )
