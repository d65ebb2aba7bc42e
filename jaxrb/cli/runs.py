"""The commands that simulate one instance: compare and train."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.terminal import progress_bar, show, show_json, tell


def write_figure(draw: Callable[[Any], object], title: str | None, stem: Path) -> None:
    """Draw one plot, and write it as PNG and as PDF."""
    from jaxrb.files.storage import replacing
    from jaxrb.reporting.drawing import standalone

    figure = standalone(draw, title)
    for kind in ("png", "pdf"):
        with replacing(stem.with_suffix(f".{kind}")) as stream:
            figure.savefig(stream, format=kind, dpi=150)


def compare(
    instance: opt.Instance,
    flags: ModelFlags,
    policies: opt.Policies = None,
    arms: opt.Arms = None,
    steps: opt.Steps = None,
    burn_in: opt.BurnIn = 0,
    replications: opt.Replications = None,
    seed: opt.Seed = 0,
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
    out: Annotated[
        Path | None, typer.Option(help="A folder for the table as CSV, and the plot.")
    ] = None,
    json: opt.Json = False,
) -> None:
    """Simulate policies on an instance, and compare them with the LP's upper bound."""
    bandit = flags.open(instance, opt.arms_from(arms))
    # These are imported only now, so that a faulty file is refused without waiting for them.
    from jaxrb.files.storage import check_writable, make_folder
    from jaxrb.reporting import words
    from jaxrb.reporting.findings import result_by_type
    from jaxrb.reporting.tables import caption, leads, ranked, result_table

    settings = (
        None if policies is None else opt.policies_from(policies),
        opt.arms_from(arms) or opt.usual_arms(bandit),
        steps,
        replications,
        burn_in,
        seed,
    )
    if out is not None:
        check_writable(make_folder(out) / "compare.csv")
    keep_compilations()
    with progress_bar("Simulating") as progress:
        comparison = jaxrb.compare(
            bandit,
            *settings,
            initial=flags.start,
            precision=precision,
            reduce_variance=reduce_variance,
            progress=progress,
        )
    first = next(iter(comparison.values()))
    if json:
        document = {
            "upper_bound": first.upper_bound,
            "measure": first.measure,
            "rows": comparison.rows(),
        }
        by_type = {
            name: result.by_type._asdict() for name, result in comparison.items() if result.by_type
        }
        show_json(
            document
            | {"differences": leads(comparison)}
            | ({"by_type": by_type} if by_type else {})
        )
    else:
        show(words.headline(bandit), "bold")
        for item in (
            result_table(comparison.rows()),
            caption(first),
            *words.verdicts(bandit, comparison),
        ):
            show(item)
        for best in ranked(comparison, first.arms.index(max(first.arms)))[:1]:
            if table := result_by_type(comparison[best]):
                show(f"By type, for each arm, under {best} at N = {max(first.arms):,}:")
                show(table)
    if out is not None:
        comparison.to_csv(out / "compare.csv")
        write_figure(lambda ax: jaxrb.plot.ratios(comparison, ax), bandit.name, out / "compare")
        tell(f"Wrote compare.csv, compare.png and compare.pdf in {out}")


def train(
    instance: opt.Instance,
    flags: ModelFlags,
    out: Annotated[Path, typer.Option(help="The file to write, which --policies takes.")] = Path(
        "learned.npz"
    ),
    arms: Annotated[
        str, typer.Option(help="The N to train for, or the ends of a range, as in 100,10000.")
    ] = "100",
    iterations: Annotated[
        int | None, typer.Option(help="Gradient steps; the default needs no tuning.")
    ] = None,
    seed: opt.Seed = 0,
    json: opt.Json = False,
) -> None:
    """Train the learned policy for an instance and its numbers of arms, and save it."""
    bandit = flags.open(instance, opt.arms_from(arms))
    from jaxrb.files.storage import check_writable
    from jaxrb.reporting.tables import result_table

    counts = opt.arms_from(arms)
    opt.check_ending(out, ".npz")
    opt.check_apart(out, Path(instance))
    check_writable(out)
    keep_compilations()
    length = {} if iterations is None else {"iterations": iterations}
    with progress_bar("Training") as progress:
        policy = jaxrb.train(bandit, counts, seed=seed, progress=progress, **length)
    policy.save(out)
    tell(f"Wrote {out}")
    run: dict[str, Any] = (
        {} if bandit.length else {"steps": 5500, "replications": 8, "burn_in": 500}
    )
    result = jaxrb.simulate(bandit, policy, counts, seed=seed, initial=flags.start, **run)
    if json:
        return show_json(
            {"path": str(out), "upper_bound": result.upper_bound, "rows": result.rows()}
        )
    show(result_table(result.rows()))
