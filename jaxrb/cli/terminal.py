"""Print results to standard output, and everything else to standard error."""

import contextlib
import dataclasses
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from jaxrb.cli import cache, signals
from jaxrb.files.cells.text import printable
from jaxrb.model.errors import InputError
from jaxrb.solvers.progress import reporting_to

# rich is imported where it is used, since a list that goes to a pipe needs none of it.
if TYPE_CHECKING:
    from jaxrb.reporting.formatting import TextTable

_LOG_SECONDS = 30


def tell(message: str) -> None:
    """Print a message for the user to standard error."""
    print(printable(message), file=sys.stderr)


def _table(sheet: "TextTable") -> Any:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for title in sheet.header:
        is_text = title in sheet.text_columns
        justify: Any = "left" if is_text else "right"
        table.add_column(
            Text(printable(title)),
            justify=justify,
            no_wrap=not is_text and len(title) < 12,
            overflow="fold",
        )
    for row in sheet.rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    return table


def show(item: Any, style: str = "", indent: int = 0) -> None:
    """Print a table, or wrapped text that is never read as markup."""
    from rich.console import Console
    from rich.padding import Padding
    from rich.text import Text

    if isinstance(item, str):
        item = Padding(Text(printable(item), style), (0, 0, 0, indent), expand=False)
    else:
        item = _table(item)
    Console(width=None if sys.stdout.isatty() else 110).print(item)


def check_printable(ids: Iterable[str]) -> None:
    """Refuse ids that the output's encoding cannot spell, since its reader would get other ids."""
    encoding = sys.stdout.encoding or "utf-8"
    for name in ids:
        try:
            name.encode(encoding)
        except UnicodeEncodeError:
            raise InputError(
                f"the output's encoding, {encoding}, cannot spell the id {name!r}. Set the environment "
                "variable PYTHONIOENCODING=utf-8 and read the output as UTF-8, or give --json."
            ) from None


def _strict(value: Any) -> Any:
    if hasattr(value, "tolist"):
        if getattr(value, "ndim", 0) and value.dtype.kind == "f" and (value != value).all():
            return None
        value = value.tolist()
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def show_json(document: dict[str, object]) -> None:
    """Print strict JSON, with null for a number that is not finite and for an array of only NaN."""
    print(json.dumps(_strict(document), indent=1, allow_nan=False))


@contextlib.contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float], None]]:
    """Show a bar on a terminal, or a line now and then in a log. Yield the function that updates it."""
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    columns = (*bars.Progress.get_default_columns(), bars.TimeElapsedColumn())
    with bars.Progress(
        *columns,
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(description, total=None)  # It pulses until a fraction is known.
        logged = 0.0

        def update(fraction: float, work: str = description) -> None:
            nonlocal logged
            signals.stop_if_asked()
            bar.update(task, total=1, completed=fraction, description=work)
            elapsed = bar.tasks[0].elapsed or 0
            remaining = bar.tasks[0].time_remaining
            if not console.is_terminal and remaining and elapsed > logged + _LOG_SECONDS:
                logged = elapsed
                tell(f"{work}: {fraction:.0%} done, about {remaining:.0f} s remaining")

        with reporting_to(update):
            yield update


def tell_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.heals(str(message)):
        tell(f"Warning: {message}")


@contextlib.contextmanager
def reporting_errors() -> Iterator[None]:
    """Print warnings and errors as single lines. Bad input exits with status 2, and a failure with 1."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        told: set[str] = set()

        def tell_once(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in told:
                told.add(str(message))
                tell_warning(message)

        warnings.showwarning = tell_once
        try:
            try:
                yield
            finally:
                sys.stdout.flush()
        except InputError as error:
            tell(f"Error: {error}")
            sys.exit(2)
        except ArithmeticError as error:
            tell(f"Error: {error}")
            sys.exit(1)
        except OSError as error:
            if not isinstance(error, BrokenPipeError):
                tell(
                    f"Error: cannot write {error.filename or 'the output'}: {error.strerror or error}."
                )
            # Python would otherwise try to flush the same output again as it exits.
            with contextlib.suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            sys.exit(1)
