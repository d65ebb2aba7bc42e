"""The arguments that several commands share, and how they are read."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxrb
from jaxrb.files.cells.text import parse_number
from jaxrb.model.errors import InputError, whole_number

if TYPE_CHECKING:
    from jaxrb.model.base import Model

Instance = Annotated[
    str, typer.Argument(help="An example's name, or a .json, .csv, .xlsx, .npz or .mat file.")
]
Policies = Annotated[
    str | None,
    typer.Option(
        help="Comma-separated: names, orders such as 'priority:2>0>1', or files from train. "
        "[default: those that suit the model]"
    ),
]
Arms = Annotated[
    str | None, typer.Option(help="Values of N, as in 100,1000,1e6 or FIRST:LAST:STEP.")
]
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
Replications = Annotated[
    int | None,
    typer.Option(help="Independent runs for each policy and N. [default: 1,000 for a total]"),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same numbers.")]
Columns = Annotated[
    str | None, typer.Option(help="Titles that need naming, as in id=Machine,state=Wear.")
]
Period = Annotated[
    str | None,
    typer.Option(
        help="A calendar day, week, month, quarter or year; or a number of the log's units."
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
    """Read a list of policies, and load those that are files. Several such go by their file names."""
    names = items(text)
    files = [name for name in names if name.lower().endswith(".npz")]
    several = len(files) + names.count("learned") > 1
    loaded = {
        file: dataclasses.replace(jaxrb.Learned.load(file), name=file if several else "learned")
        for file in files
    }
    return [loaded.get(name, name) for name in names]


def check_ending(out: Path, *endings: str) -> None:
    """Refuse an output file with another ending, which is probably a slip that would overwrite a model."""
    if out.suffix.lower() not in endings:
        raise InputError(f"--out {out}: the name must end in {endings[0]}.")


def check_apart(out: Path, *inputs: Path) -> None:
    """Refuse an output file that is one of the inputs."""
    for given in inputs:
        if out.resolve() == given.resolve():
            raise InputError(f"--out would overwrite {given}.")


def usual_arms(model: "Model") -> list[int]:
    """Return the default values of N. Many types of equal shares are likely a model for each arm."""
    from jaxrb.model.base import spec_of

    weights = spec_of(model).weights
    if len(weights) > 20 and weights.min() == weights.max():
        return [len(weights)]
    return [100, 200, 500, 1000]


def arms_from(text: str | None) -> list[int]:
    arms: list[int] = []
    if text is not None and not items(text):
        raise InputError("--arms is empty.")
    for item in items(text or ""):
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


def pairs(flag: str, text: str) -> dict[str, str]:
    pairs = [
        item.rpartition("=")
        for item in (text.rstrip(";").split(";") if ";" in text else items(text))
    ]
    if not all(name.strip() and value.strip() for name, _, value in pairs):
        raise InputError(f"{flag} takes pairs such as a=1,b=2; not {text!r}.")
    return {name.strip(): value.strip() for name, _, value in pairs}
