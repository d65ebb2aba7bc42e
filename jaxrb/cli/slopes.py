"""The sensitivity command, which ranks a model's numbers by how much they move a policy's reward."""

from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.runs import write_figure
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError


def sensitivity(
    instance: opt.Instance,
    flags: ModelFlags,
    policy: Annotated[
        str, typer.Option(help="A name, an order, or a file from train.")
    ] = "lp-index",
    arms: Annotated[
        str | None, typer.Option(help="Their number. [default: 100, or one for each type]")
    ] = None,
    steps: Annotated[
        int | None, typer.Option(help="The length of a run. [default: 2,000, or the model's]")
    ] = None,
    burn_in: Annotated[
        int | None, typer.Option(help="First steps, left out of the average. [default: a tenth]")
    ] = None,
    replications: Annotated[
        int | None, typer.Option(help="Independent runs. [default: 256, or 8,192 for a total]")
    ] = None,
    seed: opt.Seed = 0,
    top: Annotated[int, typer.Option(min=1, help="How many numbers to show.")] = 15,
    out: Annotated[
        Path | None, typer.Option(help="A folder for all the slopes as CSV, and the plot.")
    ] = None,
    json: opt.Json = False,
) -> None:
    """Rank a model's numbers by how much they move a policy's reward."""
    counts = opt.arms_from(arms)
    if len(counts) > 1 or len(opt.items(policy)) != 1:
        raise InputError("Slopes are measured for one --policy and one value of --arms.")
    model = flags.open(instance, counts)
    from jaxrb.files.storage import check_writable, make_folder
    from jaxrb.model.base import spec_of
    from jaxrb.model.population import usual_number_of_arms
    from jaxrb.reporting import words
    from jaxrb.reporting.slopes import slope_caption, slope_table

    if flags.start is not None and not model.length:
        raise InputError(
            "--initial does not change a long-run average. Give a --horizon or a --discount."
        )
    (chosen,) = opt.policies_from(policy)
    count = counts[0] if counts else usual_number_of_arms(spec_of(model))
    if out is not None:
        check_writable(make_folder(out) / "sensitivity.csv")
    keep_compilations()
    with progress_bar("Simulating") as progress:
        found = jaxrb.sensitivity(
            model, chosen, count, steps, replications, burn_in, seed, progress=progress
        )
    if json:
        names = ("policy", "arms", "reward", "reward_ci95", "upper_bound")
        show_json({name: getattr(found, name) for name in names} | {"rows": found.rows()})
    else:
        show(words.headline(model), "bold")
        show(slope_table(found, top))
        show(slope_caption(found))
    if out is not None:
        found.to_csv(out / "sensitivity.csv")
        write_figure(
            lambda ax: jaxrb.plot.sensitivity(found, ax, min(top, 20)),
            model.name,
            out / "sensitivity",
        )
        tell(f"Wrote sensitivity.csv, sensitivity.png and sensitivity.pdf in {out}")
