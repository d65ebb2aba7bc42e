"""The commands `sweep`, which runs policies on many instances and saves as it goes, and `merge`."""

import itertools
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.cluster import executor_of, join_cluster
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.grids import Factors, grid_of_models, read_factors, with_grids
from jaxrb.cli.terminal import progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError, known_name, whole_number

if TYPE_CHECKING:
    from jaxrb.model.base import Model
    from jaxrb.sweep.results import Sweep
    from jaxrb.sweep.sources import RandomFamily

_POLICIES = ("set-expansion-lp", "lp-index", "whittle")

By = Annotated[
    str | None,
    typer.Option(help="The factors to keep apart in the table, as in states,alpha. [default: all]"),
]
Versus = Annotated[str | None, typer.Option(help="Show each policy's lead over this one.")]


def _rows(results: "Sweep", by: list[str], versus: str | None) -> list[dict[str, Any]]:
    """Summarise a sweep, with a row for each policy, N and combination of the factors in `by`."""
    import numpy as np

    from jaxrb.results.tables import setting_factors

    columns = results._summary(by, versus)
    groups = results._design.groups([name for name in by if name in results.factors])
    cases = itertools.product(
        results.values(), range(len(next(iter(results.values())).arms)), groups
    )
    labels = ["policy", *setting_factors(list(results.values())), "arms"]
    labels += [name for name in by if name not in labels]
    rows = []
    for place, (result, column, group) in enumerate(cases):
        found = {name: values.item(place) for name, values in columns.items()}
        ratios = result.ratio[group, column]
        ratios = ratios[np.isfinite(ratios)]
        row = {name: found[name] for name in labels}
        row |= {"ran": found["instances"], "undefined": len(group) - found["instances"]}
        row |= {"mean_ratio": found["ratio"], "ratio_ci95": found["ratio_ci95"]}
        row["median_ratio"] = np.median(ratios) if len(ratios) else None
        row["lowest_ratio"] = ratios.min() if len(ratios) else None
        if "excess" in found:
            row |= {"mean_excess": found["excess"], "excess_ci95": found["excess_ci95"]}
        if versus is not None:
            row |= {"lead": found["lead"], "lead_ci95": found["lead_ci95"]}
        rows.append({name: None if value != value else value for name, value in row.items()})
    return rows


def _cells(row: dict[str, Any]) -> dict[str, str]:
    from jaxrb.model.grid import text_of
    from jaxrb.reporting.formatting import number, with_interval

    cells = {}
    for name, value in row.items():
        width = f"{name.removeprefix('mean_')}_ci95"
        if width in row:
            cells[name] = with_interval(value, row[width])
        elif name.endswith("_ratio"):
            cells[name] = number(value)
        elif not name.endswith("_ci95"):
            cells[name] = "" if value is None else text_of(value)
    return cells


def _report(results: "Sweep", out: Path, by: str | None, versus: str | None, json: bool) -> None:
    from jaxrb.reporting.formatting import TextTable

    results.to_csv(out / "results.csv")
    tell(f"Wrote {out / 'results.csv'}")
    factors = list(results.factors) if by is None else list(dict.fromkeys(opt.items(by)))
    rows = _rows(results, factors, versus)
    if json:
        return show_json({"instances": len(results.names), "rows": rows})
    cells = list(map(_cells, rows))
    header = [name.replace("_", " ") for name in cells[0]]
    show(TextTable(header, [list(row.values()) for row in cells]))


def _check_table(
    by: str | None, versus: str | None, factors: Factors, policies: Collection[str]
) -> None:
    """Refuse a slip in the table's flags before the sweep is run."""
    settings = [
        f"{policy}.{name}" if name in factors.of_models else name
        for policy, own in factors.of_policies.items()
        for name in own
    ]
    for name in opt.items(by or ""):
        known_name(name, [*factors.of_models, *settings, "policy", "arms"], "factor")
    if versus is not None:
        known_name(versus, policies, "policy")


def _instances(source: str, family: "RandomFamily") -> object:
    from jaxrb.model.catalogue.examples import EXAMPLES

    if source == "random":
        return family
    if family != jaxrb.RandomFamily(1000):
        raise InputError(
            "--count, --states, --concentration, --rewards and --instance-seed go with 'random'."
        )
    if Path(source).exists():
        return source
    if source not in EXAMPLES:
        raise InputError(f"{source!r} is neither 'random', an example, nor a file or folder.")
    return jaxrb.example(source)


def _shard(text: str | None) -> list[int] | None:
    if text is None:
        return None
    if text.count("/") != 1:
        raise InputError(f"--shard takes K/N, with K from 0 to N - 1; not {text!r}.")
    numbers = (opt.number("--shard", part) for part in text.split("/"))
    return [whole_number("--shard", number, 0, 10**6) for number in numbers]


def _sample(instances: object, changes: dict[str, Any], flags: ModelFlags) -> "Model":
    from jaxrb.model.grid import Grid, crossed
    from jaxrb.sweep.sources import open_source

    if isinstance(instances, Grid):
        instances = instances._at(next(crossed(instances.factors)))
    with warnings.catch_warnings(action="ignore"):  # The sweep itself will repeat these warnings.
        return open_source(
            instances, changes, {"pull": flags.pull, "encoding": flags.encoding}
        ).sample


def sweep(
    source: Annotated[
        str,
        typer.Argument(
            help="'random', an example, a file of one or many instances, or a folder of files."
        ),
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
    grid: Annotated[
        list[str] | None,
        typer.Option(
            help="A factor to cross, as in alpha=0.2,0.4 or states=5:20:5; a policy's setting, as in "
            "qwi.exploration=0.05,0.1; or a TOML file of such. Repeat it for more."
        ),
    ] = None,
    believed: Annotated[
        str | None, typer.Option(help="A file or folder of the models to prepare the policies on.")
    ] = None,
    policies: opt.Policies = None,
    arms: opt.Arms = "500",
    steps: opt.Steps = None,
    burn_in: opt.BurnIn = 0,
    replications: opt.Replications = None,
    seed: opt.Seed = 0,
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
    common_noise: Annotated[
        bool,
        typer.Option("--common-noise/--own-noise", help="Whether instances share random numbers."),
    ] = True,
    by: By = None,
    versus: Versus = None,
    extend: Annotated[
        bool, typer.Option("--extend", help="Add new policies, sizes, draws or factor values.")
    ] = False,
    workers: Annotated[int | None, typer.Option(help="Run on so many processes here.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Run on the Dask cluster at this address.")
    ] = None,
    shard: Annotated[
        str | None, typer.Option(help="K/N: in a job array, run only share K of N, from 0.")
    ] = None,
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
    factors = read_factors(grid or ())
    own_shard = _shard(shard)
    from jaxrb.interface.registry import default_policies, with_settings
    from jaxrb.model.base import spec_of
    from jaxrb.model.features import features
    from jaxrb.sweep.results import is_unfinished
    from jaxrb.sweep.sharing import Share, failing_together

    if distributed or (coordinator, processes, process_id) != (None, None, None):
        join_cluster(coordinator, processes, process_id)
    keep_compilations()
    with executor_of(workers, scheduler) as executor, progress_bar("Sweeping") as progress:
        share = Share.of(own_shard)
        with failing_together(out, share):
            family = jaxrb.RandomFamily(count, states, concentration, rewards, instance_seed)
            instances = grid_of_models(_instances(source, family), factors.of_models, flags)
            changes = flags.changes(opt.arms_from(arms))
            sample = _sample(instances, changes, flags)
            usual = default_policies(sample) if features(spec_of(sample)) else _POLICIES
            listed = usual if policies is None else opt.policies_from(policies)
            chosen = with_grids(listed, factors.of_policies)
            if not extend:  # An extension may name the factors and policies of the stored sweep.
                _check_table(by, versus, factors, with_settings(chosen)[0])
        results = jaxrb.run_sweep(
            instances,
            out,
            chosen,
            opt.arms_from(arms),
            steps,
            1 if replications is None and not sample.length else replications,
            burn_in,
            seed,
            initial=flags.start,
            believed=believed,
            common_noise=common_noise,
            precision=precision,
            reduce_variance=reduce_variance,
            **changes,
            pull=flags.pull,
            encoding=flags.encoding,
            extend=extend,
            executor=executor,
            shard=own_shard,
            part_size=part_size,
            progress=progress,
        )
    if share.shards > 1 and is_unfinished(results):
        tell(f"Shard {shard} has ended. Once all have, run: jaxrb merge FOLDER... --out FOLDER")
    elif share.process == 0:
        _report(results, out, by, versus, json)
    if results.failures:
        raise typer.Exit(1)


def merge(
    folders: Annotated[list[Path], typer.Argument(help="The folders of a sweep's shards.")],
    out: Annotated[
        Path, typer.Option(help="The folder for the whole sweep. It may be one of them.")
    ],
    by: By = None,
    versus: Versus = None,
    json: opt.Json = False,
) -> None:
    """Join the shards of a sweep, and summarise it."""
    _report(jaxrb.merge_sweeps(folders, out), out, by, versus, json)
