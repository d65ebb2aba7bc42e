"""The act command: today's pulls for real arms."""

import sys
from pathlib import Path
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import options as opt
from jaxrb.cli.cache import keep_compilations
from jaxrb.cli.signals import stop_if_asked
from jaxrb.cli.terminal import show_json, tell
from jaxrb.model.errors import InputError


def act(
    model: opt.Instance,
    states: Annotated[Path, typer.Argument(help="A CSV file with the columns id and state.")],
    memory: Annotated[
        Path, typer.Option(help="What the policy remembers between calls. Made if absent.")
    ],
    policy: Annotated[
        str, typer.Option(help="A name, an order, or a file from train.")
    ] = "set-expansion-lp",
    seed: Annotated[int, typer.Option(help="Used when the memory is first made.")] = 0,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Leave the memory as it is.")] = False,
    alpha: opt.Alpha = None,
    budget: opt.BudgetKind = None,
    pull: opt.Pull = None,
    encoding: opt.Encoding = None,
    json: opt.Json = False,
) -> None:
    """Print the ids of the arms to pull now."""
    bandit = opt.open_instance(model, alpha, budget, pull, encoding)
    from jaxrb.files.roster import read_roster
    from jaxrb.files.storage import check_writable, exclusively
    from jaxrb.files.tables import csv_text
    from jaxrb.files.text import printable

    chosen = opt.policies_from(policy)
    if len(chosen) != 1:
        raise InputError("--policy takes one policy.")
    ids, present = read_roster(states, bandit, encoding)
    check_writable(memory)
    keep_compilations()
    with exclusively(memory.with_name(f".{memory.name}.lock"), str(memory)):
        if memory.exists():
            controller = jaxrb.Controller.load(memory, bandit, chosen[0])
        else:
            controller = jaxrb.Controller(bandit, chosen[0], seed)
        pulled = controller.act(ids, present)
        stop_if_asked()
        if json:
            show_json(
                {
                    "step": controller.steps,
                    "pull": pulled,
                    "joined": controller.joined,
                    "left": controller.left,
                }
            )
        else:
            shown = [printable(str(name)) for name in pulled] if sys.stdout.isatty() else pulled
            print(csv_text([["id"], *([name] for name in shown)]), end="")
        # Only once the answer is out does the step count as taken.
        sys.stdout.flush()
        stop_if_asked()
        if not dry_run:
            controller.save(memory)
    for verb, names in (("joined", controller.joined), ("left", controller.left)):
        if names:
            tell(
                f"{len(names):,} {verb}: {', '.join(map(str, names[:10]))}{', ...' * (len(names) > 10)}"
            )
    tell(f"Step {controller.steps}: pull {len(pulled):,} of {len(ids):,} arms.")
