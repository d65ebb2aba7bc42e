"""The act command, which gives today's actions for real arms, with their reasons."""

import contextlib
import dataclasses
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.flags import ModelFlags
from jaxrb.cli.learning import configured
from jaxrb.cli.signals import stop_if_asked
from jaxrb.cli.terminal import check_printable, progress_bar, show, show_json, tell
from jaxrb.model.errors import InputError

if TYPE_CHECKING:
    from jaxrb.files.logs.roster import Roster
    from jaxrb.model.base import Model


def _policy(named: str | None, memory: Path | None, model: "Model") -> Any:
    """Take the policy that was named, or else the memory's, or else one that suits the model."""
    from jaxrb.analysis.default_policy import default_policy
    from jaxrb.control.memory import policy_in_memory
    from jaxrb.learners.base import Learner

    if named is None and memory is not None and memory.exists():
        named = policy_in_memory(memory)
        tell(f"Using {named}, the policy in {memory}.")
    elif named is None:
        named, reason = default_policy(model)
        tell(f"Using {named}, since {reason}. --policy names another.")
    if len(chosen := opt.policies_from(named)) != 1:
        raise InputError("--policy takes one policy.")
    (policy,) = configured(chosen, prior=model if model._moves_seen is not None else None)
    if isinstance(policy, Learner) and not (memory and memory.exists()):
        begins = (
            "nothing" if getattr(policy, "prior", None) is None else "the history behind the model"
        )
        tell(
            f"{named} learns how the arms move from one day's file to the next, beginning from {begins}."
        )
    return policy


def _open(instance: str, flags: ModelFlags, pulls: Any) -> Any:
    """Open the model. A number of pulls is applied later, once the arms have been counted."""
    if pulls is None:
        return flags.open(instance)
    if flags.alpha or flags.budgets:
        raise InputError("Give only one of --alpha, --pulls and --budgets.")
    flags = dataclasses.replace(flags, pulls=None)
    try:
        return flags.open(instance)
    except (
        InputError
    ) as error:  # The file may leave its budget to --pulls. Any other fault is met again.
        stand_in = {"budgets": [0.5] * len(pulls)} if isinstance(pulls, list) else {"alpha": 0.5}
        model = flags.open(instance, **stand_in)
        if model.phase_names:  # The plan also needs the budgets of the other phases.
            raise error from None
        return model


def _learns(named: str | None, memory: Path | None) -> bool:
    from jaxrb.control.memory import policy_in_memory
    from jaxrb.interface.registry import POLICIES
    from jaxrb.policies.protocol import observes

    if named is None and memory is not None and memory.exists():
        named = policy_in_memory(memory)
    return named in POLICIES and observes(POLICIES[named])


def _pulls_that_fit(model: "Model", roster: "Roster", pulls: Any) -> Any:
    """Cut a number of pulls down to the arms that can have them, if some are excused today."""
    from jaxrb.model.base import spec_without_rules

    is_count = spec_without_rules(model).budgets.counts_pulls and not isinstance(pulls, list)
    return min(pulls, len(roster.ids)) if roster.excused and is_count else pulls


def _budget_of_all(model: "Model", roster: "Roster", phase: int) -> Any:
    """Return the budget of all the arms in the file, which does not shrink when some are excused."""
    from jaxrb.model.base import spec_without_rules

    budgets = spec_without_rules(model).stage(phase).budgets
    if not roster.excused or budgets.is_scheduled:
        return None
    amounts = budgets.amounts[0] * (len(roster.ids) + len(roster.excused))
    return (
        min(int(amounts[0] + 1e-9), len(roster.ids)) if budgets.counts_pulls else amounts.tolist()
    )


def _todays_phase(model: "Model", memory: Path | None, phase: str | None) -> int:
    from jaxrb.control.calendar import Calendar, today
    from jaxrb.control.memory import calendar_in_memory
    from jaxrb.model.base import spec_without_rules

    steps, calendar = calendar_in_memory(memory) if memory and memory.exists() else (0, Calendar())
    with warnings.catch_warnings(action="ignore"):  # The controller gives the same ones.
        return int(today(spec_without_rules(model), steps, calendar, phase)[0].phase)


def _excused_row(
    model: "Model", like: dict[str, Any], name: str, state: str, reason: str
) -> dict[str, Any]:
    from jaxrb.model.labels import action_labels

    filled = {
        "id": name,
        "state": state,
        "action": action_labels(model)[0],
        "pulled": False,
        "why": reason,
    }
    return dict.fromkeys(like, "") | filled


def _spent_in_words(model: "Model", spent: list[float] | None) -> str:
    from jaxrb.model.base import spec_without_rules
    from jaxrb.model.labels import resource_labels

    budgets = zip(
        resource_labels(model),
        spent or (),
        spec_without_rules(model).budgets.is_total,
        strict=False,
    )
    return "".join(
        f" Of {name}, {x:,.6g} has been spent so far." for name, x, is_total in budgets if is_total
    )


def _table(rows: list[dict[str, Any]]) -> list[list[str]]:
    """Lay out the rows, with the arms that get an action first."""
    ordered = sorted(rows, key=lambda row: not row["pulled"])
    cells = [
        [{True: "yes", False: "no"}[v] if isinstance(v, bool) else str(v) for v in row.values()]
        for row in ordered
    ]
    return [list(rows[0]), *cells]


def _print(rows: list[dict[str, Any]], why: bool, ids_only: bool) -> None:
    from jaxrb.files.cells.grids import csv_text
    from jaxrb.reporting.formatting import TextTable

    header, *cells = _table(rows)
    if ids_only:
        print(csv_text([[row["id"]] for row in rows if row["pulled"]]), end="")
    elif sys.stdout.isatty():
        show(TextTable(header, cells, tuple(header)))
    elif why:
        print(csv_text([header, *cells]), end="")
    elif "type" in header:
        print(csv_text([["id", "action"], *([row["id"], row["action"]] for row in rows)]), end="")
    else:
        print(csv_text([["id"], *([row["id"]] for row in rows if row["pulled"])]), end="")


def act(
    model: opt.Instance,
    states: Annotated[
        Path,
        typer.Argument(
            help="A CSV file or a workbook of id and state, with type for a fleet; or the history."
        ),
    ],
    flags: ModelFlags,
    memory: Annotated[
        Path | None, typer.Option(help="What the policy remembers between calls. Made if absent.")
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="A name, an order, or a file from train. [default: the memory's, or a good one]"
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="Write every arm's action and reason to a .csv or .xlsx file."),
    ] = None,
    why: Annotated[
        bool, typer.Option("--why", help="Print those rows as CSV, even to a pipe.")
    ] = False,
    ids_only: Annotated[
        bool,
        typer.Option(
            "--ids-only", help="Print only the ids to pull, one to a line, with no header."
        ),
    ] = False,
    learned_model: Annotated[
        Path | None,
        typer.Option(help="Write what a learner has learned so far as a model, for report."),
    ] = None,
    columns: opt.Columns = None,
    today: Annotated[
        str | None, typer.Option(help="Today's date or period, for the dates of last pulls.")
    ] = None,
    period: opt.Period = None,
    phase: Annotated[
        str | None, typer.Option(help="Today's phase. [default: the next in the model's order]")
    ] = None,
    seed: Annotated[int, typer.Option(help="Used when the memory is first made.")] = 0,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Leave the memory as it is.")] = False,
    json: opt.Json = False,
) -> None:
    """Say which arms to pull now, and why.

    A pipe gets CSV: the ids to pull or, for a fleet, every id with its action.
    """
    if ids_only and (why or json):
        raise InputError("--ids-only prints nothing but ids, so it cannot go with --why or --json.")
    if memory is None and not dry_run:
        raise InputError("Give a file for --memory, such as memory.npz; or look with --dry-run.")
    pulls = flags.number_of_pulls
    arms = _open(model, flags, pulls)
    from jaxrb.control.situation import with_pulls
    from jaxrb.files.cells.grids import write_grid
    from jaxrb.files.cells.periods import checked_period
    from jaxrb.files.logs.roster import read_roster
    from jaxrb.files.models.instances import SUFFIXES
    from jaxrb.files.storage import check_writable, exclusively
    from jaxrb.model.base import spec_without_rules
    from jaxrb.model.evidence import in_the_logs_words, with_notes
    from jaxrb.reporting.formatting import counted, some

    titles = opt.pairs("--columns", columns) if columns else {}
    arms = arms if period is None else with_notes(arms, period=checked_period(period))
    roster = read_roster(states, arms, flags.encoding, titles, today, _learns(policy, memory))
    if pulls is None:
        pulls = _budget_of_all(arms, roster, _todays_phase(arms, memory, phase))
    else:
        pulls = _pulls_that_fit(arms, roster, pulls)
    if pulls is not None and not spec_without_rules(arms).has_changing_budgets:
        arms = with_pulls(arms, pulls, len(roster.ids), jaxrb.Context())
    if learned_model is not None:
        opt.check_ending(learned_model, ".csv", *SUFFIXES)
        opt.check_apart(learned_model, states, Path(model), *filter(None, (memory, out)))
    if out is not None:
        opt.check_ending(out, ".csv", ".xlsx")
        opt.check_apart(out, states, Path(model))
    for path in filter(None, (memory, out, learned_model)):
        check_writable(path)
    keep_compilations()
    chosen = _policy(policy, memory, arms)
    with (
        exclusively(memory.with_name(f".{memory.name}.lock"), str(memory))
        if memory
        else contextlib.nullcontext()
    ):
        if memory is not None and memory.exists():
            controller = jaxrb.Controller.load(memory, arms, chosen)
        else:
            controller = jaxrb.Controller(arms, chosen, seed)
        with progress_bar("Deciding"):
            controller.act(
                roster.ids,
                roster.states,
                roster.types,
                pulls=pulls,
                taken=roster.taken,
                features=roster.features,
                ages=roster.ages,
                phase=phase,
                since_pull=roster.since_pull,
                past_pulls=roster.past_pulls,
            )
            rows = jaxrb.explain(controller)
        rows += [_excused_row(arms, rows[0], *entry) for entry in roster.excused]
        excused = {name for name, _, _ in roster.excused}
        controller.left = [name for name in controller.left if name not in excused]
        pulled = [row["id"] for row in rows if row["pulled"]]
        if not (json or sys.stdout.isatty()):
            prints_all = (why or "type" in rows[0]) and not ids_only
            check_printable(str(row["id"]) for row in rows if row["pulled"] or prints_all)
        stop_if_asked()
        if learned_model is not None:
            jaxrb.save(controller.learned_model(), learned_model)
        if out is not None:
            write_grid(out, _table(rows), "today")
        if json:
            changes = {
                "joined": controller.joined,
                "left": controller.left,
                "remaining": controller.remaining,
                **({"phase": controller.phase} if controller.phase else {}),
                **({"spent": controller.spent} if controller.spent else {}),
            }
            show_json({"step": controller.steps, "pull": pulled, **changes, "arms": rows})
        else:
            _print(rows, why, ids_only)
        # The step counts as taken only once the list has been written.
        sys.stdout.flush()
        stop_if_asked()
        if memory is not None and not dry_run:
            controller.save(memory)
    for verb, names in (("joined", controller.joined), ("left", controller.left)):
        if names:
            tell(f"{len(names):,} {verb}: {some(list(map(str, names)))}")
    left = "" if controller.remaining is None else f" {counted(controller.remaining, 'step')} left."
    in_phase = f", in the phase {controller.phase!r}" if controller.phase else ""
    summary = (
        f"Step {controller.steps}{in_phase}{' (a dry run)' if dry_run else ''}: pull {len(pulled):,} of "
        f"{len(rows):,} arms."
    )
    summary += _spent_in_words(arms, controller.spent)
    summary += f" {len(roster.excused):,} could get no action today." if roster.excused else ""
    tell(in_the_logs_words(arms, summary + left) + (f" Wrote {out}" if out else ""))
