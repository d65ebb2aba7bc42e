"""The sweep command, which runs policies on many instances and saves as it goes."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.cluster import join_cluster
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError

if TYPE_CHECKING:
    from jaxrb.sweep.results import Sweep

_POLICIES = ("set-expansion-lp", "lp-index", "whittle")


def _summary(results: "Sweep") -> list[dict[str, Any]]:
    import numpy as np

    rows = []
    for name, result in results.items():
        for arms, ratios, status in zip(result.arms, result.ratio.T, result.status.T, strict=True):
            ratios = ratios[np.isfinite(ratios)]
            ran = int((status == "ok").sum())
            row: dict[str, Any] = {
                "policy": name,
                "arms": arms,
                "ran": ran,
                "undefined": len(status) - ran,
            }
            for key, statistic in (
                ("mean_ratio", np.mean),
                ("median_ratio", np.median),
                ("lowest_ratio", np.min),
            ):
                row[key] = statistic(ratios) if len(ratios) else None
            if (results.upper_bound < 0).any():
                excess = result.excess[:, result.arms.index(arms)]
                row["mean_excess"] = np.nanmean(excess) if np.isfinite(excess).any() else None
            rows.append(row)
    return rows


def sweep(
    source: Annotated[
        str, typer.Argument(help="'random', a stacked .npz file, or a folder of instance files.")
    ],
    out: Annotated[
        Path, typer.Option(help="The folder for the results. The same command resumes it.")
    ],
    flags: ModelFlags,
    count: Annotated[int, typer.Option(help="random: how many instances.")] = 1000,
    states: Annotated[int, typer.Option(help="random: their number of states.")] = 10,
    concentration: Annotated[float, typer.Option(help="random: the Dirichlet parameter.")] = 0.05,
    rewards: Annotated[str, typer.Option(help="random: dirichlet or uniform.")] = "dirichlet",
    instance_seed: Annotated[int, typer.Option(help="random: the seed of the instances.")] = 0,
    policies: opt.Policies = None,
    arms: opt.Arms = "500",
    steps: opt.Steps = None,
    burn_in: opt.BurnIn = 0,
    replications: opt.Replications = None,
    seed: opt.Seed = 0,
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
    part_size: Annotated[int | None, typer.Option(help="Instances in each saved part.")] = None,
    distributed: Annotated[
        bool,
        typer.Option("--distributed", help="Share the work among a SLURM or MPI job's processes."),
    ] = False,
    coordinator: Annotated[
        str | None, typer.Option(help="Without SLURM: HOST:PORT of process 0.")
    ] = None,
    processes: Annotated[
        int | None, typer.Option(help="Without SLURM: how many processes.")
    ] = None,
    process_id: Annotated[
        int | None, typer.Option(help="Without SLURM: this one's number.")
    ] = None,
    json: opt.Json = False,
) -> None:
    """Run policies on many instances, saving as it goes."""
    import jax

    from jaxrb.model.base import spec_of
    from jaxrb.model.features import features
    from jaxrb.reporting.formatting import TextTable, number
    from jaxrb.sweep.sources import open_source

    if distributed or (coordinator, processes, process_id) != (None, None, None):
        join_cluster(coordinator, processes, process_id)
    keep_compilations()
    family = jaxrb.RandomFamily(count, states, concentration, rewards, instance_seed)
    if source != "random" and family != jaxrb.RandomFamily(1000):
        raise InputError(
            "--count, --states, --concentration, --rewards and --instance-seed go with 'random'."
        )
    if source != "random" and not Path(source).exists():
        raise InputError(f"{source!r} is neither 'random' nor a file or folder.")
    if flags.floors is not None or flags.seen_on_pull:
        raise InputError(
            "A sweep takes neither --floors nor --seen-on-pull. Put the floors in the instances' "
            "files, or give run_sweep the results of with_floors or seen_on_pull."
        )
    instances = family if source == "random" else source
    changes = flags.changes(opt.arms_from(arms))
    with warnings.catch_warnings(action="ignore"):  # The sweep itself will repeat these warnings.
        sample = open_source(
            instances, changes, {"pull": flags.pull, "encoding": flags.encoding}
        ).sample
    usual = None if features(spec_of(sample)) else _POLICIES
    replications = 1 if replications is None and not sample.length else replications
    with progress_bar("Sweeping") as progress:
        results = jaxrb.run_sweep(
            instances,
            out,
            *(
                usual if policies is None else opt.policies_from(policies),
                opt.arms_from(arms),
                steps,
                replications,
                burn_in,
                seed,
            ),
            initial=flags.start,
            precision=precision,
            reduce_variance=reduce_variance,
            **changes,
            pull=flags.pull,
            encoding=flags.encoding,
            part_size=part_size,
            progress=progress,
        )
    if jax.process_index() > 0:
        return
    results.to_csv(out / "results.csv")
    tell(f"Wrote {out / 'results.csv'}")
    rows = _summary(results)
    if json:
        return show_json({"instances": len(results.names), "rows": rows})
    cells = [
        [str(v) if isinstance(v, str | int) else number(v) for v in row.values()] for row in rows
    ]
    show(TextTable([key.replace("_", " ") for key in rows[0]], cells))
