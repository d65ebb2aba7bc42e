"""Ctrl-C and SIGTERM stop a command, even when a library swallows the exception."""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_received: list[int] = []


def _stop(number: int, _: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def stop_if_asked() -> None:
    """Python drops an exception that is raised in a callback, as JAX has many of while it loads."""
    if _received:
        raise KeyboardInterrupt


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """Exit as a shell expects, whatever the interruption has turned into on its way up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    handlers, hook = {number: signal.signal(number, _stop) for number in heeded}, sys.unraisablehook
    sys.unraisablehook = lambda event: None if _received else hook(event)
    try:
        yield
    finally:
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if _received:
            # At an ordinary exit, a distributed run would wait minutes for the other processes.
            sys.stderr.flush()
            os._exit(128 + _received[0])
