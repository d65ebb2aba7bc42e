"""Worker threads that see their caller's JAX settings, and can be interrupted."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from typing import Any, Self

import jax

from jaxrb.backends import refuse_if_forked

# A `with` block changes these settings for its own thread only.
_SETTINGS = (
    "enable_x64",
    "default_device",
    "debug_nans",
    "debug_infs",
    "numpy_rank_promotion",
    "numpy_dtype_promotion",
    "default_matmul_precision",
    "default_prng_impl",
    "threefry_partitionable",
    "log_compiles",
    "check_tracer_leaks",
)
_POLL_SECONDS = 0.1  # On Windows, Ctrl-C does not end a wait that has no time limit.


def jax_settings() -> dict[str, object]:
    """Return this thread's values of JAX's settings, by name."""
    values = {name: getattr(jax, name).value for name in _SETTINGS}
    return values | {"disable_jit": jax.config.values["jax_disable_jit"]}


@contextlib.contextmanager
def under(settings: Mapping[str, object]) -> Iterator[None]:
    """Apply the `jax_settings` of another thread or process."""
    with contextlib.ExitStack() as stack:
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield


def dispatch_threads(devices: Sequence[jax.Device]) -> int:
    """Return how many threads should send tiles. XLA's own threads do little for such small kernels."""
    refuse_if_forked()
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool:
    """A pool whose tasks may submit more tasks. A long task should look at `stopped` now and then."""

    def __init__(self, threads: int) -> None:
        self.stopped = threading.Event()
        self._pool = ThreadPoolExecutor(threads)
        self._futures: list[Future] = []
        self._settings = jax_settings()

    def submit(self, task: Callable[..., object], *arguments: object) -> Future:
        def with_settings() -> object:
            with under(self._settings):
                return task(*arguments)

        self._futures.append(future := self._pool.submit(with_settings))
        return future

    def result(self, future: Future) -> Any:
        while not wait([future], _POLL_SECONDS).done:
            pass
        if future in self._futures:  # It would otherwise keep its result alive.
            self._futures.remove(future)
        return future.result()

    def finish(self) -> None:
        """Wait for every task, or raise the first error."""
        while self._futures:
            watched = self._futures[:256]
            done, pending = wait(watched, _POLL_SECONDS, FIRST_EXCEPTION)
            self._futures[: len(watched)] = [future for future in watched if future in pending]
            for future in done:
                future.result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stopped.set()
        self._pool.shutdown(cancel_futures=True)
