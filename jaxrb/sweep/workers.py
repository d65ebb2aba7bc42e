"""What runs in a worker, and a pool of workers on this machine.

A worker must claim its GPU before JAX starts, so this module does not load JAX, and its messages are
unpacked only afterwards. They pass between a user's own processes, and are never stored.
"""

import contextlib
import functools
import multiprocessing
import os
import queue
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import cloudpickle

from jaxrb.sweep.gpus import settle_worker

_SETTLING = threading.Lock()


def _settle() -> None:
    with _SETTLING:
        settle_worker()


@functools.lru_cache(maxsize=2)
def _unpacked(message: bytes) -> Any:
    """Unpack a sweep's job only once, so that its parts meet the same functions and compile once."""
    return cloudpickle.loads(message)


def describe_worker() -> tuple[str, int]:
    """Return the platform and the number of this worker's devices."""
    _settle()
    from jaxrb.engine.devices import usual_devices

    devices = usual_devices()
    return devices[0].platform, len(devices)


def run_task(job_message: bytes, task_message: bytes) -> tuple[Any, dict[str, str]]:
    """Run one part. Return the contents of its file, and the versions of this worker's libraries."""
    _settle()
    from jaxrb.running.threads import under
    from jaxrb.sweep.folder import libraries
    from jaxrb.sweep.part import PartRun

    with _SETTLING:
        job, jax_settings = _unpacked(job_message)
    with under(jax_settings):
        run = PartRun(job, cloudpickle.loads(task_message))
        run.run()
        return run.data(), libraries()


def _start_worker(lifeline: Any, cores: list[int], set_up: Callable[[], None] | None) -> None:
    def end_with_the_caller() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The caller hears Ctrl-C, and ends its workers.
    if cores:
        os.sched_setaffinity(0, cores)
    threading.Thread(target=end_with_the_caller, daemon=True).start()
    if set_up is not None:
        set_up()


class LocalWorkers(Executor):
    """Processes on this machine, each with its share of the cores. One that dies is replaced.

    A `ProcessPoolExecutor` is broken for good by any worker's death, so each worker is a pool of its own.
    """

    def __init__(self, count: int, set_up: Callable[[], None] | None = None) -> None:
        self._max_workers = count
        self._set_up = set_up
        self._context = multiprocessing.get_context("spawn")
        self._workers_end, self._lifeline = self._context.Pipe(duplex=False)
        self._threads = ThreadPoolExecutor(count)
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._pools = [self._new_pool(number) for number in range(count)]
        for number in range(count):
            self._idle.put(number)

    def _new_pool(self, number: int) -> ProcessPoolExecutor:
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        arguments = (self._workers_end, cores[number :: self._max_workers], self._set_up)
        if len(cores) < self._max_workers:
            arguments = (self._workers_end, [], self._set_up)
        return ProcessPoolExecutor(1, self._context, _start_worker, arguments)

    def _call(self, function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        number = self._idle.get()
        try:
            return self._pools[number].submit(function, *arguments, **keywords).result()
        except BrokenProcessPool:
            self._pools[number].shutdown()
            self._pools[number] = self._new_pool(number)
            raise ChildProcessError("its worker was killed, perhaps for want of memory") from None
        finally:
            self._idle.put(number)

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future:
        return self._threads.submit(self._call, function, *arguments, **keywords)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """End the workers at once, with whatever they are running."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._lifeline.close()
        self._threads.shutdown()
        for pool in self._pools:
            pool.shutdown()
        self._workers_end.close()
