"""Share a sweep's parts among the shards of a job array, and among the processes of `jax.distributed`."""

import contextlib
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxrb.files import storage
from jaxrb.model.errors import InputError, whole_number
from jaxrb.sweep.layout import Part

_POLL_SECONDS = 0.25
# A process removes its old note of failure as it starts. The others allow it so long to do that.
_SECONDS_TO_START = 5.0


class OtherProcessFailed(ArithmeticError):
    """Another process of the same distributed run has failed."""


class Share(NamedTuple):
    """This process's place: shard `shard` of `shards`, and in it process `process` of `processes`."""

    shard: int
    shards: int
    process: int
    processes: int

    @classmethod
    def of(cls, shard: Any) -> "Share":
        if shard is None:
            shard = (0, 1)
        if not isinstance(shard, tuple | list) or len(shard) != 2:
            raise InputError(
                f"shard must be a pair (k, n), with k from 0 to n - 1; not {shard!r:.40}."
            )
        shards = whole_number("The number of shards", shard[1], 1, 10**6)
        number = whole_number("The shard's number", shard[0], 0, shards - 1)
        return cls(number, shards, jax.process_index(), jax.process_count())

    @property
    def takers(self) -> int:
        return self.shards * self.processes

    @property
    def number(self) -> int:
        return self.shard + self.shards * self.process

    def runs(self, part: Part) -> bool:
        return (part.block + part.number) % self.takers == self.number

    def awaits(self, part: Part) -> bool:
        """Say whether another process of this shard runs a part."""
        return (part.block + part.number) % self.shards == self.shard and not self.runs(part)


def _note(folder: Path, share: Share) -> Path:
    return folder / f".failed-{share.number}"


def _read(note: Path) -> str | None:
    try:
        return note.read_text(errors="replace")
    except OSError:
        return None


@contextlib.contextmanager
def failing_together(folder: Path, share: Share) -> Iterator[Callable[[], None]]:
    """Leave a note in the folder if this process fails. Yield a function that raises if another has.

    A process that fails waits at its exit until the others reach theirs, so they must learn of it.
    """
    others = [k for k in range(share.processes) if k != share.process]
    notes = {k: _note(folder, share._replace(process=k)) for k in others}
    old = {k: _read(note) for k, note in notes.items()}
    begun = looked = time.monotonic()

    def check() -> None:
        nonlocal looked
        if (now := time.monotonic()) < looked + _POLL_SECONDS:
            return
        looked = now
        for process, note in notes.items():
            text = _read(note)
            if text is not None and (text != old[process] or now > begun + _SECONDS_TO_START):
                cause = text.partition("\n")[2]
                raise OtherProcessFailed(f"Process {process} failed, so this one stops. {cause}")

    if others:
        with contextlib.suppress(OSError):
            _note(folder, share).unlink()
    try:
        yield check
    except OtherProcessFailed:
        raise
    except Exception as error:
        if others:
            with contextlib.suppress(InputError):
                storage.make_folder(folder)
                text = f"{time.time()}\n{type(error).__name__}: {error}"
                storage.write_text(_note(folder, share), text)
        raise


def wait_until(condition: Callable[[], object], check: Callable[[], None]) -> None:
    while not condition():
        check()
        time.sleep(_POLL_SECONDS)
