"""The arguments that several commands share, and how they are read."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.files.text import parse_number
from jaxrb.model.errors import InputError, whole_number

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit

PAPER_POLICIES = "id,set-expansion,set-expansion-lp,ftva,lp-index,whittle"

Instance = Annotated[
    str, typer.Argument(help="An example's name, or a .json, .csv, .npz or .mat file.")
]
Alpha = Annotated[
    str | None, typer.Option(help="The fraction of arms to pull, such as 0.2, 20% or 1/5.")
]
BudgetKind = Annotated[str | None, typer.Option(help="exact or at-most. [default: the instance's]")]
Pull = Annotated[str | None, typer.Option(help="The action of a CSV model that uses the budget.")]
Encoding = Annotated[
    str | None, typer.Option(help="Of text files in a legacy code page, such as cp1251.")
]
Policies = Annotated[
    str,
    typer.Option(
        help="Comma-separated: names, orders such as 'priority:2>0>1', or files from train."
    ),
]
Arms = Annotated[str, typer.Option(help="Values of N, as in 100,1000,1e6 or FIRST:LAST:STEP.")]
Steps = Annotated[
    int | None,
    typer.Option(
        help="Steps in each replication, the burn-in included; with --precision, the cap."
    ),
]
Precision = Annotated[
    float | None, typer.Option(help="Run until each ratio's 95% half-width is this small.")
]
ReduceVariance = Annotated[
    bool | None,
    typer.Option(
        "--reduce-variance/--plain-mean",
        help="Use the LP's reduced costs as a control variate. [default: only with --precision]",
    ),
]
BurnIn = Annotated[int, typer.Option(help="First steps, left out of the average.")]
Replications = Annotated[int, typer.Option(help="Independent runs for each policy and N.")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same numbers.")]
Initial = Annotated[
    str,
    typer.Option(
        help="uniform, stationary, one state for all arms, or a probability or count for each state."
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document instead.")]


def number(flag: str, text: str) -> float:
    try:
        return parse_number(text.strip())
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def policies_from(text: str) -> list[Any]:
    """Names as they are, and trained policies loaded. Several of those go by their file names."""
    names = items(text)
    files = [name for name in names if name.lower().endswith(".npz")]
    several = len(files) + names.count("learned") > 1
    loaded = {
        file: dataclasses.replace(jaxrb.Learned.load(file), name=file if several else "learned")
        for file in files
    }
    return [loaded.get(name, name) for name in names]


def check_ending(out: Path, *endings: str) -> None:
    """A wrong ending is most likely a slip that would overwrite a model."""
    if out.suffix.lower() not in endings:
        raise InputError(f"--out {out}: the name must end in {endings[0]}.")


def arms_from(text: str) -> list[int]:
    arms: list[int] = []
    for item in items(text):
        if len(item) > 1 and item.startswith("0"):
            raise InputError(
                f"--arms {text}: commas separate the values, so write 1000 for a thousand."
            )
        parts = [whole_number("arms", number("--arms", part), 1, 10**9) for part in item.split(":")]
        if len(parts) == 1:
            arms += parts
        elif len(parts) == 3 and 0 <= (parts[1] - parts[0]) / parts[2] < 10_000:
            arms += range(parts[0], parts[1] + 1, parts[2])
        else:
            raise InputError(f"--arms: {item!r} is not FIRST:LAST:STEP with at most 10,000 values.")
    return list(dict.fromkeys(arms))


def initial_from(text: str) -> Any:
    return [number("--initial", item) for item in items(text)] if "," in text else text


def overrides(alpha: str | None, budget: str | None) -> dict[str, Any]:
    given = {"alpha": None if alpha is None else number("--alpha", alpha), "budget": budget}
    return {name: value for name, value in given.items() if value is not None}


def _is_example(name: str) -> bool:
    if "." in name or os.sep in name:  # without waiting for JAX
        return False
    from jaxrb.model.examples import EXAMPLES

    return name in EXAMPLES


def open_instance(
    instance: str, alpha: str | None, budget: str | None, pull: str | None, encoding: str | None
) -> "Bandit":
    path = Path(instance)
    if not (path.suffix or os.sep in instance or os.path.exists(path)) or _is_example(instance):
        return jaxrb.example(instance).replace(**overrides(alpha, budget))
    bandit = jaxrb.load(path, pull=pull, encoding=encoding, **overrides(alpha, budget))
    if bandit.batch_shape:
        raise InputError(f"{path} holds a batch of shape {bandit.batch_shape}; use jaxrb sweep.")
    return bandit.replace(name=bandit.name or path.stem)
