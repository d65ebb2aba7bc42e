"""The report command, which writes a page of advice."""

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags, shell_line
from jaxrb.cli.terminal import progress_bar, show, show_json, tell, tell_warning
from jaxrb.model.errors import InputError, JaxrbWarning, warn

if TYPE_CHECKING:
    from jaxrb.model.base import Model
    from jaxrb.reporting.page import Advice
    from jaxrb.results.comparison import Comparison

_FEWEST_STEPS = 1000
_MOST_STEPS = 10_000
_ARM_STEPS = 3_000_000
_RUNS_OF_A_SAMPLE = 100  # More runs would not reduce the error that comes from sampling the types.


def _usual_steps(model: "Model", arms: int) -> int:
    """Take fewer steps for many arms that all differ, whose average varies little from step to step."""
    from jaxrb.model.base import spec_of
    from jaxrb.results.settings import Settings

    if model.objective.is_continuous:
        return Settings(arms, None, 1, 0, 0).suited_to(spec_of(model)).steps
    steps = min(
        max(round(_ARM_STEPS // min(arms, model.num_types), -3), _FEWEST_STEPS), _MOST_STEPS
    )
    return max(steps, 5 * model.objective.period)


def _opened(instance: str, flags: ModelFlags, arms: list[int]) -> "Model":
    from jaxrb.model.evidence import doubt_in_words
    from jaxrb.solvers.cautions import is_capped_for_ever

    model = flags.open(instance, arms)
    if is_capped_for_ever(model):
        raise InputError(
            "In the long run every arm uses up its max_pulls, so all policies earn the same. Give "
            "--horizon or --discount, or fit the log with --turnover."
        )
    if doubt := doubt_in_words(model):
        warn(doubt)
    return model


def _policies(asked: str | None, model: "Model", is_a_sample: bool) -> list[str]:
    """List the policies to compare, as the user would write them."""
    from jaxrb.interface.registry import report_policies

    if asked:
        written = opt.items(asked)
    elif is_a_sample:  # No other policy can give so many members their list.
        written = ["lp-index"]
    else:
        written = list(report_policies(model))
    return written if "random" in written else [*written, "random"]


def _with_defaults(
    given: dict[str, Any], model: "Model", arms: int, is_a_sample: bool
) -> dict[str, Any]:
    """Fill in the settings of `compare` that the user left open."""
    settings = dict(given)
    if not model.length and given["precision"] is None:
        if given["steps"] is None:
            settings["steps"] = _usual_steps(model, arms)
        if given["burn_in"] is None:
            settings["burn_in"] = settings["steps"] // 10
    if model.length and is_a_sample and given["replications"] is None:
        settings["replications"] = _RUNS_OF_A_SAMPLE
    return settings | {"burn_in": settings["burn_in"] or 0}


def _act_command(instance: str, flags: ModelFlags, model: "Model", policy: str, arms: int) -> str:
    """Write out the act command, with the budget as a number of pulls wherever it is a whole one."""
    from jaxrb.model.base import spec_of

    spec = spec_of(model)
    budgets = spec.budgets
    has_signal = spec.schedule is not None and spec.schedule.is_signal
    pulls = arms * budgets.amounts[..., ~budgets.is_group_floor]
    if pulls.size == 1 and abs(pulls.item() - round(pulls.item())) < 1e-9:
        flags = dataclasses.replace(flags, alpha=None, budgets=None, pulls=str(round(pulls.item())))
    elif flags.pulls is not None:
        flags = dataclasses.replace(
            flags, pulls=None, alpha=",".join(f"{p / arms:.12f}" for p in pulls.ravel())
        )
    flags = flags if model.length else dataclasses.replace(flags, initial=None)
    return shell_line(
        "act",
        instance,
        "today.csv",
        "--policy",
        policy,
        *flags.as_words(),
        *(["--phase", "PHASE"] if has_signal else []),
        "--memory",
        "memory.npz",
        "--out",
        "list.xlsx",
    )


def _method(model: "Model", replications: int, settings: dict[str, Any], start: str | None) -> str:
    """Say how the simulations were run."""
    if precision := settings["precision"]:
        length = f"long enough for a ratio within {precision:g}"
    elif model.length:
        length = f"of {model.length:,} steps"
    else:
        length = f"of {settings['steps']:,} steps, less a burn-in of {settings['burn_in']:,}"
    from jaxrb.model.base import spec_of

    start = start or ("uniform" if not spec_of(model).has_own_start else "as in the model")
    return (
        f"{replications:,} replications {length}. Initial states: {start}. "
        f"Seed {settings['seed']}, jaxrb {jaxrb.__version__}."
    )


def _advice(
    model: "Model",
    analysis: Any,
    comparison: "Comparison",
    name: str,
    policy: Any,
    command: str,
    settings: dict[str, Any],
) -> "tuple[Advice, list[str]]":
    """Describe the recommended policy at the largest N, and list the harm that it may do."""
    from jaxrb.analysis.baselines import baselines
    from jaxrb.model.base import spec_of
    from jaxrb.reporting import advice
    from jaxrb.reporting.fairness import fairness, has_floors
    from jaxrb.reporting.groups import who_gets_what
    from jaxrb.reporting.page import Advice
    from jaxrb.reporting.phases import cost_of_ignoring
    from jaxrb.reporting.rules import cost_of_rules
    from jaxrb.solvers.answers.successors import usual_rows
    from jaxrb.solvers.lp import relax

    result = comparison[name]
    spec = spec_of(model)
    solution = relax(spec.flat).solution
    arms = max(result.arms)
    against = baselines(model, policy, arms, result if len(result.arms) == 1 else None, **settings)
    benchmarks = advice.benchmarks_of(comparison, name, result.arms.index(arms), against)
    worth = advice.what_it_is_worth(model, benchmarks, against, arms, result.measure)
    if spec.schedule is None:
        first = solution.at_steps([0])
        rule = advice.rule(model, first, policy, arms)
        by_phases = None
    else:
        first = usual_rows(spec.flat, solution)
        rule = advice.by_phases(model, analysis, policy, arms)
        by_phases = cost_of_ignoring(model, against, arms)
    floors = fairness(spec, analysis, arms) if has_floors(spec) or spec.fairness else None
    rules = cost_of_rules(model, analysis.upper_bound, arms) if model.rules else []
    shares = who_gets_what(model, result.by_type, result.arms.index(arms))
    found = Advice(rule, benchmarks, worth, command, floors, by_phases, rules, shares)
    return found, advice.harm(model, first, policy)


def report(
    instance: opt.Instance,
    flags: ModelFlags,
    out: Annotated[Path, typer.Option(help="The page to write.")] = Path("report.html"),
    policies: opt.Policies = None,
    arms: Annotated[
        str | None, typer.Option(help="Your number of arms; or several, the largest being yours.")
    ] = None,
    steps: opt.Steps = None,
    burn_in: Annotated[int | None, typer.Option(help="[default: a tenth of the steps]")] = None,
    replications: opt.Replications = None,
    seed: opt.Seed = 0,
    precision: opt.Precision = None,
    reduce_variance: opt.ReduceVariance = None,
    json: opt.Json = False,
) -> None:
    """Write one HTML page: what to do, what that is worth, and the theory behind it."""
    from jaxrb.control.many_members import stand_in
    from jaxrb.files.storage import check_writable, write_text
    from jaxrb.interface.registry import by_name
    from jaxrb.model.evidence import (
        effect_in_words,
        in_the_logs_words,
        mean_rewards_in_words,
    )
    from jaxrb.reporting.page import page
    from jaxrb.reporting.words import recommendation, sample_in_words
    from jaxrb.solvers.lp import keeping_the_first

    opt.check_ending(out, ".html", ".htm")
    check_writable(out)
    keep_compilations()
    settings: dict[str, Any] = {
        "steps": steps,
        "replications": replications,
        "burn_in": burn_in,
        "seed": seed,
        "initial": flags.start,
        "precision": precision,
        "reduce_variance": reduce_variance,
    }
    with keeping_the_first():
        with warnings.catch_warnings(record=True) as caught, progress_bar("Simulating") as progress:
            whole = _opened(instance, flags, opt.arms_from(arms))
            counts = opt.arms_from(arms) or opt.usual_arms(whole)
            yours = max(counts)
            model = stand_in(whole, yours)
            written = _policies(policies, model, model is not whole)
            chosen = by_name(opt.policies_from(",".join(written)))
            settings = _with_defaults(settings, whole, yours, model is not whole)
            comparison = jaxrb.compare(model, chosen, counts, progress=progress, **settings)
            if model is not whole:
                warn(sample_in_words(whole, model, comparison))
        for warning in caught:
            tell_warning(warning.message)
        evidence = effect_in_words(model)
        mean_rewards = mean_rewards_in_words(model)
        said = (str(w.message) for w in caught if issubclass(w.category, JaxrbWarning))
        cautions = [text for text in said if text not in (evidence, mean_rewards)]

        with progress_bar("Writing the advice"):
            analysis = jaxrb.analyze(model)
            name, reason = recommendation(model, analysis, comparison)
            what_to_do = None
            if name in comparison:
                policy = written[list(chosen).index(name)]
                command = _act_command(instance, flags, model, policy, yours)
                what_to_do, harms = _advice(
                    model, analysis, comparison, name, chosen[name], command, settings
                )
                for harm in harms:
                    tell_warning(harm)
                cautions += harms
    method = _method(model, comparison["random"].batch_means.shape[-2], settings, flags.initial)
    write_text(out, page(model, analysis, comparison, what_to_do, cautions, method))
    tell(f"Wrote {out}")
    if json:
        return show_json(
            {
                "path": str(out),
                "recommended": name,
                "reason": reason,
                "evidence": evidence,
                "mean_rewards": (means := model._notes.mean_rewards) and means._asdict(),
                "command": what_to_do and what_to_do.command,
            }
        )
    if evidence:
        show(evidence, "bold")
    if mean_rewards:
        show(mean_rewards)
    show(f"Recommended: {name}. {reason}")
    if what_to_do is None:
        return
    texts = [*what_to_do.what_it_is_worth, what_to_do.by_phases, *what_to_do.rules]
    texts += [what_to_do.floors and what_to_do.floors.text, *(x.text for x in what_to_do.shares)]
    for text in filter(None, texts):
        show(in_the_logs_words(model, text))
