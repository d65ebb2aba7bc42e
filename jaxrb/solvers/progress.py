"""Let a caller see how far a long search for prices or indices has come, wherever in the library it runs."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

PLANNING = "Planning"
INDICES = "Whittle indices"
Listener = Callable[[float, str], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def reporting_to(listener: Listener) -> Iterator[None]:
    """Within this block, tell `listener` the fraction done of each search, and which kind it is."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def in_equal_parts(progress: Callable[[float], None] | None, *works: str) -> Iterator[None]:
    """Tell a user's function one rising fraction, of which each kind of search has an equal part."""
    if progress is None:
        yield
        return
    done = 0.0

    def tell(fraction: float, work: str) -> None:
        nonlocal done
        done = max(done, (works.index(work) + fraction) / len(works))
        progress(done)

    with reporting_to(tell):
        yield
    progress(1.0)


def report(fraction: float, work: str = PLANNING) -> None:
    if listener := _listener.get():
        listener(fraction, work)
