"""Bring a sweep's folder up to date, by running whichever of its parts are missing."""

import functools
from collections.abc import Callable, Iterator, Mapping

from jaxrb.running.evaluation import Progress
from jaxrb.sweep.cells import Cell
from jaxrb.sweep.executors import Workers, run_here, run_on
from jaxrb.sweep.folder import Folder
from jaxrb.sweep.layout import Part
from jaxrb.sweep.part import Job, Task
from jaxrb.sweep.resuming import check_entries, other_instances
from jaxrb.sweep.sharing import Share, wait_until


class Filling:
    """Finds a process's missing parts, and runs them.

    Attributes:
        folder: The sweep. Once an iterable has been read to its end, this knows its length.
        failures: The errors of the parts that failed on an executor at every attempt.
    """

    def __init__(self, folder: Folder, cells: Mapping[str, Cell], job: Job, share: Share) -> None:
        self.folder = folder
        self.failures: dict[Part, BaseException] = {}
        self._cells = cells
        self._job = job
        self._share = share

    def _can_run(self, part: Part) -> bool:
        """Say whether this call has the part's instances and policies. An extension may leave some out."""
        has_cells = all(span.cell in self._cells for span in part.spans)
        return has_cells and all(name in self._job.policies for name in part.policies)

    def _task(self, part: Part) -> Task:
        recipes = [self._cells[cell].source().take(numbers) for cell, numbers in part.spans]
        return Task(part, recipes, self.folder.layout.policies[part.policies[0]]["learning"])

    def _tasks_of_an_iterable(self) -> Iterator[Task]:
        """Yield the missing parts of an iterable, which can be checked and counted only as it is read."""
        folder = self.folder
        source = self._cells[""].source()
        fewer = other_instances(folder, "it has more of them. Choose another folder.")
        seen = 0
        for part in folder.layout.parts(folder.part_size):
            ((_, numbers),) = part.spans
            entries = source.take(numbers)()
            if len(entries) < len(numbers) and not part.is_open:
                raise fewer
            if not entries:
                break
            seen = max(seen, numbers.start + len(entries))
            if (stored := folder.read_part(part)) is not None:
                check_entries(folder, stored[0], 0, entries)
            elif self._share.runs(part) and self._can_run(part):
                learning = folder.layout.policies[part.policies[0]]["learning"]
                yield Task(part, [functools.partial(list, entries)], learning)
        if folder.layout.count is not None and source.take(range(seen, seen + 1))():
            raise other_instances(
                folder,
                f"it has only {seen:,}. Give extend=True to add the rest, or choose another folder.",
            )
        if any(part.spans[0].numbers.start >= seen for part in folder.known_parts()):
            raise fewer
        if folder.layout.count is None:
            self.folder = folder.with_layout(folder.layout.counted(seen))
            self.folder.write_manifest()

    def run(
        self, workers: Workers | None, progress: Progress | None, check: Callable[[], None]
    ) -> None:
        """Run this process's missing parts, and wait for the other processes of its shard."""
        folder = self.folder
        total = 0
        if any(cell.record["count"] is None for cell in self._cells.values()):
            tasks = self._tasks_of_an_iterable()
        else:
            ours = filter(
                self._share.runs, filter(self._can_run, folder.layout.parts(folder.part_size))
            )
            missing = [part for part in ours if folder.read_part(part) is None]
            total = sum(part.work for part in missing)
            tasks = map(self._task, missing)

        def report(done: float) -> None:
            check()
            if progress is not None and total:
                progress(done / total)

        if workers is None:
            run_here(self._job, tasks, folder.write_part, report)
        else:
            self.failures = run_on(workers, self._job, tasks, folder.write_part, report)
        if self.failures and self._share.processes > 1:
            raise next(iter(self.failures.values()))
        for part in filter(self._share.awaits, filter(self._can_run, self.folder.known_parts())):
            wait_until(functools.partial(self.folder.read_part, part), check)
