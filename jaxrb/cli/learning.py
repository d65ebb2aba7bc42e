"""The regret command, which compares learners over time."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.runs import write_figure
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError


def configured(policies: Any, **settings: Any) -> list[Any]:
    """Give settings to those of the policies that learn a model."""
    from jaxrb.interface.registry import resolve
    from jaxrb.learners.model_based import ModelBased

    resolved = map(resolve, policies)
    return [
        dataclasses.replace(x, **settings) if isinstance(x, ModelBased) else x for x in resolved
    ]


def regret(
    instance: opt.Instance,
    flags: ModelFlags,
    policies: Annotated[
        str | None, typer.Option(help="Comma-separated names. [default: the learners, and random]")
    ] = None,
    arms: Annotated[
        str | None, typer.Option(help="Their number. [default: 100, or one for each type]")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="The length of a run. [default: 1,000, or the model's]")
    ] = None,
    replications: Annotated[int, typer.Option(help="Independent runs on each instance.")] = 100,
    prior: Annotated[
        Path | None,
        typer.Option(help="A model from jaxrb fit, from which the planning learners begin."),
    ] = None,
    unknown_rewards: Annotated[
        bool,
        typer.Option("--unknown-rewards", help="Make the planning learners learn the rewards too."),
    ] = False,
    seed: opt.Seed = 0,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the curves as CSV and .npz, and the plot.")
    ] = None,
    json: opt.Json = False,
) -> None:
    """Measure the reward that learners lose over time, on an instance or a batch."""
    if len(counts := opt.arms_from(arms)) > 1:
        raise InputError("--arms: regret is measured at one N.")
    model = flags.open(instance, counts, takes_batch=True)
    from jaxrb.files.storage import check_writable, make_folder
    from jaxrb.interface.registry import default_learners
    from jaxrb.reporting import words
    from jaxrb.reporting.regret import caption, regret_table, summary_rows

    chosen = configured(
        default_learners(model) if policies is None else opt.policies_from(policies),
        prior=prior and jaxrb.load(prior, alpha=0.5),
        knows_rewards=not unknown_rewards,
    )
    if out is not None:
        check_writable(make_folder(out) / "regret.csv")
    keep_compilations()
    with progress_bar("Learning") as progress:
        curves = jaxrb.regret(
            model,
            chosen,
            counts[0] if counts else None,
            steps,
            replications,
            seed,
            initial=flags.start,
            progress=progress,
        )
    first = next(iter(curves.values()))
    if json:
        show_json(
            {
                "arms": first.arms,
                "replications": first.replications,
                "rows": summary_rows(curves.values()),
            }
        )
    else:
        if not model.batch_shape:
            show(words.headline(model), "bold")
        show(regret_table(curves))
        show(caption(first))
    if out is not None:
        curves.to_csv(out / "regret.csv")
        curves.save(out / "regret.npz")
        write_figure(lambda ax: jaxrb.plot.regret(curves, ax), model.name, out / "regret")
        tell(f"Wrote regret.csv, regret.npz, regret.png and regret.pdf in {out}")
