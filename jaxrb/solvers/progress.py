"""Let a command show how far a long LP has come, wherever in the library it is being solved."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting_to(listener: Callable[[float], None]) -> Iterator[None]:
    """Tell `listener` the fraction done of any long search for prices or indices within this block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(fraction: float) -> None:
    if listener := _listener.get():
        listener(fraction)
