"""The `jaxrb` command. Commands import the library only when they run, so that help is instant."""

import atexit
import gc
from typing import Annotated

import typer

import jaxrb
from jaxrb.cli import (
    cache,
    doctor,
    fitting,
    learning,
    live,
    models,
    report,
    runs,
    signals,
    slopes,
    sweeps,
)
from jaxrb.cli.flags import with_model_flags
from jaxrb.cli.terminal import reporting_errors

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    fitting.fit,
    report.report,
    live.act,
    runs.compare,
    learning.regret,
    models.analyze,
    slopes.sensitivity,
    models.exact,
    runs.train,
    sweeps.sweep,
):
    app.command()(with_model_flags(command))
app.command()(sweeps.merge)
app.command()(models.examples)
app.command()(doctor.doctor)


def _show_version(asked: bool) -> None:
    if asked:
        print(jaxrb.__version__)
        raise typer.Exit


@app.callback()
def overview(
    version: Annotated[
        bool | None, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate, diagnose and control restless bandits."""


def main() -> None:
    # Imports and tracing make millions of lasting objects, and collecting garbage among them takes
    # seconds.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    cache.fuse_small_loops()
    with signals.stoppable(), reporting_errors():
        app(prog_name="jaxrb")
