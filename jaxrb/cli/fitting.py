"""The fit command, which estimates a model from a history."""

import contextlib
import dataclasses
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags, shell_line
from jaxrb.cli.terminal import progress_bar, show, show_json, tell, tell_warning
from jaxrb.model.errors import InputError


def _amounts(flag: str, text: str | None) -> dict[str, float] | None:
    return (
        None if text is None else {k: opt.number(flag, v) for k, v in opt.pairs(flag, text).items()}
    )


def _bins(text: str | None) -> Any:
    """Read cuts, a number of quantiles, or either for each column, as in "score=40,70;age=3"."""
    if text is None or "=" in text:
        return text and {
            title: _bins(own) for title, own in opt.pairs("--bins", f"{text};").items()
        }
    if text.strip().isdecimal():
        return int(text)
    return [
        opt.number("--bins", cut)
        for cut in (filter(None, text.split(";")) if ";" in text else opt.items(text))
    ]


@contextlib.contextmanager
def _warnings_held_back() -> Iterator[list[warnings.WarningMessage]]:
    """Collect warnings, so that the evidence can come first. They are given at once if there is an error."""
    with warnings.catch_warnings(record=True) as caught, progress_bar("Fitting"):
        try:
            yield caught
        except BaseException:
            for warning in caught:
                tell_warning(warning.message)
            raise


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
    period: opt.Period = None,
    bridge_gaps: Annotated[
        bool,
        typer.Option(
            "--bridge-gaps", help="Count moves across several periods; an unseen arm rests."
        ),
    ] = False,
    state_after: Annotated[
        bool,
        typer.Option("--state-after", help="A row's state is the outcome of that row's action."),
    ] = False,
    actions: Annotated[
        Path | None, typer.Option(help="Another file, with the id and the date of each pull.")
    ] = None,
    action_costs: Annotated[
        str | None, typer.Option(help="What each action takes of the budget: call=1,visit=3.")
    ] = None,
    blank_reward: Annotated[
        str | None, typer.Option(help="What a blank reward or revenue means, such as 0.")
    ] = None,
    bins: Annotated[
        str | None,
        typer.Option(help="Cuts of a numeric state, as in 40,70; or a whole number of quantiles."),
    ] = None,
    features: Annotated[
        str | None, typer.Option(help="Columns on which each arm's model depends: age,site.")
    ] = None,
    turnover: Annotated[
        bool,
        typer.Option(
            "--turnover", help="Arms that leave are replaced by newcomers like those that joined."
        ),
    ] = False,
    codes: Annotated[
        str | None, typer.Option(help="Values of a score that are states of their own: 999=died.")
    ] = None,
    event: Annotated[
        str | None,
        typer.Option(
            help="A column that marks an arm's last row, before a final state of that name."
        ),
    ] = None,
    carry_forward: Annotated[
        bool,
        typer.Option(
            "--carry-forward", help="A row is written only for a change, and holds until the next."
        ),
    ] = False,
    action_continues: Annotated[
        bool,
        typer.Option(
            "--action-continues", help="Between visits an arm stays under its last action."
        ),
    ] = False,
    counts_back: Annotated[
        bool,
        typer.Option(
            "--counts-back", help="Periods are numbered backward: the highest is the earliest."
        ),
    ] = False,
    since: Annotated[
        str | None, typer.Option(help="Count only the rows from this date or period on.")
    ] = None,
    skip_dates: Annotated[
        str | None, typer.Option(help="Dates or periods that do not count, as in 12,20..23.")
    ] = None,
    phases: Annotated[
        str | None,
        typer.Option(help="A column that names each period's phase, such as its season."),
    ] = None,
    order: Annotated[
        str | None,
        typer.Option(
            help="One cycle of phases from today: 'winter x13,summer x39'. [default: the log's]"
        ),
    ] = None,
    signal: Annotated[
        bool,
        typer.Option("--signal", help="The phases come at random, even if they seem to repeat."),
    ] = False,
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
    from jaxrb.files.models.instances import SUFFIXES
    from jaxrb.files.storage import check_writable

    if out is not None:
        opt.check_ending(out, ".csv", *SUFFIXES)
        opt.check_apart(out, history, *filter(None, [actions]))
        check_writable(out)
    if flags.budgets is not None:
        raise InputError("A fitted model has one budget: give --pulls or --alpha.")
    changes: dict[str, Any] = dataclasses.replace(flags, pulls=None).changes()
    with _warnings_held_back() as caught:
        found = jaxrb.fit(
            history,
            flags.pull,
            prior=prior,
            pulls=flags.number_of_pulls,
            arms=arms,
            by=by,
            shrinkage=shrinkage,
            rest=rest,
            rewards=_amounts("--rewards", rewards),
            columns=None if columns is None else opt.pairs("--columns", columns),
            day_first=day_first,
            year_first=year_first,
            leavers=leavers,
            encoding=flags.encoding,
            period=period,
            bridge_gaps=bridge_gaps,
            state_after=state_after,
            seen_on_pull=flags.seen_on_pull,
            actions=actions,
            action_costs=_amounts("--action-costs", action_costs),
            blank_reward=None
            if blank_reward is None
            else opt.number("--blank-reward", blank_reward),
            bins=_bins(bins),
            features=features,
            turnover=turnover,
            codes=None if codes is None else opt.pairs("--codes", codes),
            event=event,
            carry_forward=carry_forward,
            action_continues=action_continues,
            counts_back=counts_back,
            since=since,
            skip_dates=skip_dates,
            phases=phases,
            order=order,
            signal=signal,
            floors=flags.shares_of_groups,
            initial=None if flags.initial == "uniform" else flags.start,
            **changes,
        )
    from jaxrb.fitting.posterior import MAX_ASSESSED_ENTRIES
    from jaxrb.model.evidence import (
        in_the_logs_words,
        lacks_evidence,
        left_out_of_the_ranges,
        with_notes,
    )
    from jaxrb.reporting import fitted, words

    saved = flags.with_rules_and_aims(found.model)
    for text in fitted.evidence(dataclasses.replace(found, model=saved)):
        if not json:
            show(text, "bold")
        elif lacks_evidence(found.model):
            tell(text)
    sys.stdout.flush()
    for warning in caught:
        tell_warning(warning.message)
    if out is not None:
        jaxrb.save(saved, out)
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
        # The report takes the ranges from the model's file.
        if out is not None:
            jaxrb.save(with_notes(saved, ranges=fitted.ranges_of(assessment)), out)
    if json:
        return show_json({"path": out and str(out), **fitted.as_json(found, assessment)})
    if assessment is not None:
        show("How sure is it?", "bold")
        for text in (*fitted.how_sure(found, assessment), *left_out_of_the_ranges(saved)):
            show(in_the_logs_words(found.model, text), indent=2)
    show(fitted.BIAS)
    tell(
        f"Next: {shell_line('report', out, '--arms', found.arms)}"
        if out
        else "Nothing was written: --out names the model's file."
    )
