"""Commands that simulate one instance."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.terminal import progress_bar, show, show_json, tell, tell_warning
from jaxrb.model.errors import InputError, JaxrbWarning

if TYPE_CHECKING:
    from jaxrb.simulation.result import Comparison

_DEFAULT_ARMS = "100,200,500,1000"
_REPORT_STEPS = 10_000


def _write(comparison: "Comparison", title: str | None, folder: Path) -> None:
    from jaxrb.files.storage import replacing
    from jaxrb.reporting.plots import ratios, standalone

    comparison.to_csv(folder / "compare.csv")
    figure = standalone(lambda ax: ratios(comparison, ax), title)
    for kind in ("png", "pdf"):
        with replacing(folder / f"compare.{kind}") as stream:
            figure.savefig(stream, format=kind, dpi=150)
    tell(f"Wrote compare.csv, compare.png and compare.pdf in {folder}")


def compare(
    instance: opt.Instance,
    policies: opt.Policies = opt.PAPER_POLICIES,
    arms: opt.Arms = _DEFAULT_ARMS,
    steps: opt.Steps = None,
    burn_in: opt.BurnIn = 0,
    replications: opt.Replications = 5,
    seed: opt.Seed = 0,
    initial: opt.Initial = "uniform",
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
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
    bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
    # Only now, so that a slip in the file is refused without waiting for these.
    from jaxrb.files.storage import check_writable, make_folder
    from jaxrb.reporting import sheets, words
    from jaxrb.reporting.tables import leads, result_sheet

    settings = (
        opt.policies_from(policies),
        opt.arms_from(arms),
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
            initial=opt.initial_from(initial),
            precision=precision,
            reduce_variance=reduce_variance,
            progress=progress,
        )
    bound = next(iter(comparison.values())).upper_bound
    if json:
        show_json(
            {"upper_bound": bound, "rows": comparison.rows(), "differences": leads(comparison)}
        )
    else:
        show(words.headline(bandit), "bold")
        show(result_sheet(comparison.rows()))
        show(
            f"Reward per arm and step, with 95% intervals. The LP's upper bound is {sheets.number(bound, 6)}."
        )
        for sentence in words.verdicts(bandit, comparison):
            show(sentence)
    if out is not None:
        _write(comparison, bandit.name, out)


def report(
    instance: opt.Instance,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    policies: opt.Policies = opt.PAPER_POLICIES + ",random",
    arms: opt.Arms = _DEFAULT_ARMS,
    steps: opt.Steps = None,
    burn_in: Annotated[int | None, typer.Option(help="[default: a tenth of the steps]")] = None,
    replications: opt.Replications = 5,
    seed: opt.Seed = 0,
    initial: opt.Initial = "uniform",
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    json: opt.Json = False,
) -> None:
    """Write one HTML page with a diagnosis, a comparison and a recommended policy."""
    from jaxrb.files.storage import check_writable, write_text
    from jaxrb.reporting.page import page
    from jaxrb.reporting.words import recommendation

    opt.check_ending(out, ".html", ".htm")
    check_writable(out)
    keep_compilations()
    if precision is None:
        steps = _REPORT_STEPS if steps is None else steps
        burn_in = steps // 10 if burn_in is None else burn_in
        length = f"of {steps:,} steps, less a burn-in of {burn_in:,}"
    else:
        burn_in, length = burn_in or 0, f"long enough for a ratio within {precision:g}"
    settings = (
        opt.policies_from(policies),
        opt.arms_from(arms),
        steps,
        replications,
        burn_in,
        seed,
    )
    with warnings.catch_warnings(record=True) as caught, progress_bar("Simulating") as progress:
        bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
        comparison = jaxrb.compare(
            bandit,
            *settings,
            initial=opt.initial_from(initial),
            precision=precision,
            reduce_variance=reduce_variance,
            progress=progress,
        )
    for warning in caught:
        tell_warning(warning.message)
    cautions = [str(w.message) for w in caught if issubclass(w.category, JaxrbWarning)]
    analysis = jaxrb.analyze(bandit)
    method = (
        f"{replications} replications {length}. "
        f"Initial states: {initial}. Seed {seed}, jaxrb {jaxrb.__version__}."
    )
    write_text(out, page(bandit, analysis, comparison, cautions, method))
    policy, reason = recommendation(bandit, analysis, comparison)
    tell(f"Wrote {out}")
    if json:
        return show_json({"path": str(out), "recommended": policy, "reason": reason})
    show(f"Recommended: {policy}. {reason}")


def train(
    instance: opt.Instance,
    out: Annotated[Path, typer.Option(help="The file to write, which --policies takes.")] = Path(
        "learned.npz"
    ),
    arms: Annotated[str, typer.Option(help="The N to train for.")] = "100",
    iterations: Annotated[
        int | None, typer.Option(help="Gradient steps; the default needs no tuning.")
    ] = None,
    seed: opt.Seed = 0,
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    json: opt.Json = False,
) -> None:
    """Train the learned policy for an instance and N, and save it."""
    bandit = opt.open_instance(instance, alpha, budget, pull, encoding)
    from jaxrb.files.storage import check_writable
    from jaxrb.reporting.tables import result_sheet

    counts = opt.arms_from(arms)
    if len(counts) != 1:
        raise InputError("--arms: a policy is trained for one N.")
    opt.check_ending(out, ".npz")
    if out.resolve() == Path(instance).resolve():
        raise InputError(f"--out would overwrite the instance, {instance}.")
    check_writable(out)
    keep_compilations()
    length = {} if iterations is None else {"iterations": iterations}
    with progress_bar("Training") as progress:
        policy = jaxrb.train(bandit, counts[0], seed=seed, progress=progress, **length)
    policy.save(out)
    tell(f"Wrote {out}")
    result = jaxrb.simulate(bandit, policy, counts, 5500, 8, 500, seed)
    if json:
        return show_json(
            {"path": str(out), "upper_bound": result.upper_bound, "rows": result.rows()}
        )
    show(result_sheet(result.rows()))
