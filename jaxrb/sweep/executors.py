"""Run a sweep's parts: in this process, or on an executor. Only this process writes to the folder."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)
from typing import Any, NamedTuple

import cloudpickle

from jaxrb.model.errors import InputError, warn
from jaxrb.running.threads import ThreadPool, jax_settings
from jaxrb.sweep.folder import PartData, libraries
from jaxrb.sweep.layout import Part
from jaxrb.sweep.part import Job, PartRun, Task
from jaxrb.sweep.workers import LocalWorkers, describe_worker, run_task

ATTEMPTS = 3
# If so many parts fail before any succeeds, the fault is not in the parts.
_MOST_FAILURES_AT_THE_START = 16
# Beyond two for each worker, parts are handed out ahead up to these limits, so that a cluster that grows
# with its queue sees one.
_MOST_QUEUED = 256
_MOST_QUEUED_BYTES = 2**26
_POLL_SECONDS = 0.2

Save = Callable[[Part, PartData], None]
# This function is told how much of the work is done, in the units of `Part.work`.
Report = Callable[[float], None]


def run_here(job: Job, tasks: Iterator[Task], save: Save, report: Report) -> None:
    """Run the parts in turn. While one takes its steps, a thread saves the last and plans the next."""
    done = 0

    def report_share(fraction: float) -> None:
        report(done + fraction * run.part.work)

    def finish(finished: PartRun) -> None:
        save(finished.part, finished.data())

    with ThreadPool(1) as helper:

        def plan_next() -> Future | None:
            task = next(tasks, None)
            return None if task is None else helper.submit(PartRun, job, task)

        planned = plan_next()
        saving = None
        try:
            while planned is not None:
                run = helper.result(planned)
                planned = plan_next()
                run.run(report_share)
                done += run.part.work
                earlier = saving
                saving = helper.submit(finish, run)
                if earlier is not None:
                    helper.result(earlier)
        finally:
            if saving is not None:
                helper.result(saving)


class Workers(NamedTuple):
    """An executor, and about how many parts it can run at once."""

    executor: Executor
    size: int

    @classmethod
    def of(cls, given: Any) -> "Workers":
        if hasattr(given, "get_executor"):
            # Dask would otherwise take two equal calls for one task.
            return cls(given.get_executor(pure=False), max(sum(given.nthreads().values()), 1))
        if not isinstance(given, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor or a Dask Client, not {given!r:.40}."
            )
        return cls(given, getattr(given, "_max_workers", None) or 1)

    def devices(self) -> tuple[str, int]:
        """Ask one worker for the platform and the number of its devices."""
        return self.executor.submit(describe_worker).result()


def packed(value: object, what: str) -> bytes:
    """Pack a message. cloudpickle sends the classes and functions of a notebook by value."""
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise InputError(f"{what} cannot be sent to a worker: {error}.") from error


class _Sent(NamedTuple):
    part: Part
    message: bytes
    attempts: int = 0


class _Dispatcher:
    """Keeps an executor's queue full, and sends again the parts that fail."""

    def __init__(self, job: Job, workers: Workers, held: contextlib.ExitStack) -> None:
        portable = {name: x for name, x in jax_settings().items() if name != "default_device"}
        self._job = packed((job, portable), "The policies or the metrics")
        self._workers = workers
        self._held = held
        self.pending: dict[Future, _Sent] = {}
        self.failures: dict[Part, BaseException] = {}

    @property
    def has_room(self) -> bool:
        if len(self.pending) < 2 * self._workers.size:
            return True
        queued = sum(len(sent.message) + len(self._job) for sent in self.pending.values())
        return len(self.pending) < _MOST_QUEUED and queued < _MOST_QUEUED_BYTES

    def send(self, sent: _Sent) -> None:
        try:
            future = self._workers.executor.submit(run_task, self._job, sent.message)
        except BrokenExecutor:
            if not isinstance(self._workers.executor, ProcessPoolExecutor):
                raise
            warn(
                "A worker died, which ends a ProcessPoolExecutor. New processes run the other parts."
            )
            replacement = self._held.enter_context(LocalWorkers(self._workers.size))
            self._workers = self._workers._replace(executor=replacement)
            future = replacement.submit(run_task, self._job, sent.message)
        self.pending[future] = sent._replace(attempts=sent.attempts + 1)

    def finished(self) -> Iterator[tuple[Part, PartData | None]]:
        """Wait a moment, and yield the parts that have ended. One that has failed for good has no data."""
        for future in wait(self.pending, _POLL_SECONDS, FIRST_COMPLETED).done:
            sent = self.pending.pop(future)
            error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
            if error is None:
                data, versions = future.result()
                _warn_of_other_versions(versions)
                yield sent.part, data
            elif sent.attempts < ATTEMPTS:
                self.send(sent)
            else:
                self.failures[sent.part] = error
                yield sent.part, None


def _warn_of_other_versions(versions: dict[str, str]) -> None:
    if others := [name for name, version in libraries().items() if version != versions.get(name)]:
        warn(
            f"A worker has another version of {', '.join(others)}, so its parts may differ by chance "
            "from this process's."
        )


def run_on(
    workers: Workers, job: Job, tasks: Iterator[Task], save: Save, report: Report
) -> dict[Part, BaseException]:
    """Run the parts on an executor, and return the errors of those that failed at every attempt."""
    done = 0
    has_succeeded = False
    with contextlib.ExitStack() as held:
        dispatcher = _Dispatcher(job, workers, held)
        try:
            while True:
                while dispatcher.has_room and (task := next(tasks, None)):
                    dispatcher.send(_Sent(task.part, packed(task, "The instances")))
                if not dispatcher.pending:
                    return dispatcher.failures
                for part, data in dispatcher.finished():
                    done += part.work
                    if data is not None:
                        save(part, data)
                        has_succeeded = True
                if not has_succeeded and len(dispatcher.failures) >= _MOST_FAILURES_AT_THE_START:
                    return dispatcher.failures
                report(done)
        finally:
            for future in dispatcher.pending:
                future.cancel()
