"""Read files within limits, and write them so that a crash leaves the old file whole."""

import contextlib
import errno
import io
import json
import math
import os
import shutil
import uuid
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, BinaryIO

import numpy as np

from jaxrb.model.errors import InputError

PathLike = str | os.PathLike[str]
MAX_TEXT_BYTES = 2**27
MAX_UNPACKED_BYTES = 2**31
LEASE_SECONDS = 20.0
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
NO_PICKLES = "pickled data is refused, since loading it could run code"


@contextlib.contextmanager
def reading(path: PathLike, limit: int) -> Iterator[Path]:
    """Check that a file exists and is small enough, and name it in any error that the block raises."""
    file = Path(path)
    try:
        if not file.is_file():
            raise InputError("this is not a file." if file.exists() else "no such file.")
        if (size := file.stat().st_size) > limit:
            raise InputError(f"the file has {size >> 20:,} MiB; the limit is {limit >> 20:,} MiB.")
        with file.open("rb") as stream:
            head = stream.read(2)
        if not head:
            raise InputError("the file is empty.")
        if head[0] == 0x80 and head[1:] in (b"\x02", b"\x03", b"\x04", b"\x05"):
            raise InputError(f"{NO_PICKLES}.")
        yield file
    except OSError as error:
        raise InputError(f"{file}: {error.strerror or error}.") from None
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a stream whose contents replace `path` all at once, if the block succeeds."""
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def remove_drafts(folder: Path) -> None:
    """Delete the temporary files that `replacing` was writing when its process was killed."""
    for draft in folder.glob(f".{'[0-9a-f]' * 32}.tmp"):
        draft.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written now, rather than after the work is done."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.")
    if not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: {target.parent} is not a writable folder.")


def make_folder(path: PathLike) -> Path:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {path}: {error.strerror}.") from None
    return Path(path)


@contextlib.contextmanager
def _locked_for_reading(lock_file: Path) -> Iterator[None]:
    """Lock a file that belongs to another user, which needs only the right to read it."""
    import fcntl

    with lock_file.open("rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield


def _acquire(lock_file: Path, held: contextlib.ExitStack) -> None:
    import filelock

    try:
        # The file is empty, and whoever may use the folder must be able to lock it.
        lock = filelock.FileLock(lock_file, mode=0o666, fallback_to_soft=False)
        held.enter_context(lock.acquire(timeout=0))
    except filelock.Timeout:
        raise
    except PermissionError:
        if os.name != "posix" or not lock_file.exists():
            raise
        held.enter_context(_locked_for_reading(lock_file))
    except (OSError, NotImplementedError) as error:
        if getattr(error, "errno", errno.ENOSYS) not in _NO_LOCKS:
            raise
        # Some cluster file systems have no locks. A lease lapses when its holder stops renewing it.
        lease = filelock.SoftFileLease(f"{lock_file}.lease", lease_duration=LEASE_SECONDS)
        held.enter_context(lease.acquire(timeout=1.5 * LEASE_SECONDS))


@contextlib.contextmanager
def exclusively(lock_file: Path, what: str) -> Iterator[None]:
    """Hold a lock, or refuse if another process holds it. A killed process leaves no lock behind."""
    with contextlib.ExitStack() as held:
        try:
            _acquire(lock_file, held)
        except (TimeoutError, BlockingIOError):
            raise InputError(f"{what} is in use by another run.") from None
        except OSError as error:
            raise InputError(f"Cannot lock {what}: {error.strerror}.") from None
        yield


def check_version(found: object, newest: int) -> None:
    if isinstance(found, bool) or found not in range(1, newest + 1):
        raise InputError(
            f"its format version is {found!r:.20}, but this jaxrb reads up to version {newest}. "
            "If a newer jaxrb wrote it, upgrade."
        )


def npy_header(stream: io.BufferedIOBase | IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read the shape, order and type of the array that follows in `stream`, and refuse pickles."""
    major, _ = np.lib.format.read_magic(stream)
    reader = (
        np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    )
    shape, fortran, dtype = reader(stream)
    if dtype.hasobject:
        raise InputError(f"it holds Python objects, and {NO_PICKLES}.")
    return shape, fortran, dtype


@contextlib.contextmanager
def open_npz(file: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except InputError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        RuntimeError,
        TokenError,
    ) as error:
        raise InputError(f"it is not a whole .npz file ({error}).") from None


def read_npz(file: Path, skip: Collection[str] = ()) -> dict[str, np.ndarray]:
    """Read the arrays of an .npz file, after checking from their headers that they will fit."""
    with open_npz(file) as archive:
        size = 0
        members = [name for name in archive.namelist() if name.removesuffix(".npy") not in skip]
        for member in members:
            with archive.open(member) as stream:
                shape, _, dtype = npy_header(stream)
            size += math.prod(shape) * max(dtype.itemsize, 8)
        if size > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to {size >> 20:,} MiB; the limit is {MAX_UNPACKED_BYTES >> 20:,} MiB."
            )
        arrays = {}
        for member in members:
            with archive.open(member) as stream:
                arrays[member.removesuffix(".npy")] = np.lib.format.read_array(
                    stream, allow_pickle=False
                )
        return arrays


def write_record(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Write an .npz file with a JSON header that gives its kind and its format's version."""
    text = json.dumps({"format": f"jaxrb {kind}", "version": version, **header})
    with replacing(path) as stream:
        np.savez(
            stream, allow_pickle=False, header=np.frombuffer(text.encode(), np.uint8), **arrays
        )


@contextlib.contextmanager
def open_record(
    path: PathLike, kind: str, newest: int
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Yield the header and arrays of `write_record`. A `KeyError` in the block means damage."""
    with reading(path, MAX_UNPACKED_BYTES) as file:
        arrays = read_npz(file)
        try:
            header = json.load(io.BytesIO(arrays.pop("header").tobytes()))
            recognised = header["format"] == f"jaxrb {kind}"
        except (KeyError, ValueError, TypeError):
            recognised = False
        if not recognised:
            raise InputError(f"it is not a jaxrb {kind} file.")
        check_version(header.get("version"), newest)
        try:
            yield header, arrays
        except KeyError as error:
            raise InputError(f"it is damaged: {error} is missing.") from None
