"""Make Ctrl-C and SIGTERM stop a command promptly, even inside a solver or a callback.

While HiGHS solves the LP of 1,000 dense states, a signal ends the process in 1.6 s. With Python's own
handlers it is still running 30 s later.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import NoReturn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# The time that a command has to tidy up, before it is ended wherever it is.
_GRACE_SECONDS = 1.5
_SHOW_CURSOR = "\x1b[?25h"
_received: list[int] = []


def _stop(number: int, _: object) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def stop_if_asked() -> None:
    """Raise `KeyboardInterrupt` if a signal has come.

    Python drops an exception that is raised in a callback, and JAX runs many callbacks while it loads.
    """
    if _received:
        raise KeyboardInterrupt


def _exit_for(number: int) -> NoReturn:
    # At an ordinary exit, a distributed run would wait minutes for the other processes.
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr.isatty():
            sys.stderr.write(_SHOW_CURSOR)  # A progress bar may have hidden it.
        sys.stderr.flush()
    os._exit(128 + number)


def _watch(receiver: socket.socket) -> None:
    """End the process if it is still running shortly after a signal."""
    while numbers := receiver.recv(1):
        if numbers[0] in _SIGNALS:
            time.sleep(_GRACE_SECONDS)
            _exit_for(numbers[0])


@contextlib.contextmanager
def _watched() -> Iterator[None]:
    """Hear of signals in a thread, since Python runs no handler until a solver returns."""
    sender, receiver = socket.socketpair()
    sender.setblocking(False)
    previous = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    (watcher := threading.Thread(target=_watch, args=(receiver,), daemon=True)).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(previous)
        sender.close()
        if not _received:
            watcher.join()
            receiver.close()


@contextlib.contextmanager
def stoppable() -> Iterator[None]:
    """Exit as a shell expects, whatever the interruption has turned into on its way up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    heeded = [number for number in _SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    handlers = {number: signal.signal(number, _stop) for number in heeded}
    hook = sys.unraisablehook
    sys.unraisablehook = lambda event: None if _received else hook(event)
    try:
        with _watched():
            yield
    finally:
        sys.unraisablehook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if _received:
            _exit_for(_received[0])
