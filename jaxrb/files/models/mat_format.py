"""Read and write a model as MATLAB variables."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from jaxrb.files.models.fields import (
    LABELS,
    LISTED,
    LISTS_OF_LABELS,
    MATRICES,
    NOTES,
    PHASES,
    recognised,
)
from jaxrb.files.storage import MAX_UNPACKED_BYTES
from jaxrb.model.errors import InputError, warn
from jaxrb.model.limits import dense, stays_sparse

_HEADER_BYTES = 128
_COMPRESSED = 15
# These are MATLAB's classes of array. Strings and tables are opaque: only MATLAB can read them.
_STRUCT = 2
_OBJECT = 3
_SPARSE = 5
_FUNCTION = 16
_OPAQUE = 17


class _Variable(NamedTuple):
    name: str
    kind: int
    unpacked_bytes: int
    start: int
    end: int


def _parts(head: bytes, tag: struct.Struct) -> Iterator[bytes]:
    """Yield the elements that begin an array: its flags, its shape unless it is opaque, and its name."""
    place = tag.size
    while True:
        kind, size = tag.unpack_from(head, place)
        if small := kind >> 16:  # An element of up to four bytes is packed into its tag.
            yield head[place + 4 : place + 4 + small]
            place += 8
        else:
            yield head[place + 8 : place + 8 + size]
            place += 8 + -(-size // 8) * 8


def _variables(stream: BinaryIO, order: str) -> Iterator[_Variable]:
    """List the variables from their first bytes alone, so that a workspace's others cost nothing."""
    tag = struct.Struct(f"{order}II")
    while head := stream.read(tag.size):
        start = stream.tell() - tag.size
        kind, size = tag.unpack(head)
        following = stream.read(min(size, 4096))
        head = (
            zlib.decompressobj().decompress(following, 1024)
            if kind == _COMPRESSED
            else head + following
        )
        parts = _parts(head, tag)
        kind = struct.unpack_from(f"{order}I", next(parts))[0] & 0xFF
        cells = 0
        if kind != _OPAQUE:
            cells = math.prod(np.frombuffer(next(parts), f"{order}i4").tolist())
        unpacked = max(tag.unpack_from(head)[1], 8 * cells * (kind != _SPARSE))
        yield _Variable(
            next(parts).decode("latin-1"), kind, unpacked, start, stream.seek(start + 8 + size)
        )


def _load_fields(stream: BinaryIO) -> dict[str, Any]:
    import scipy.io

    header = stream.read(_HEADER_BYTES)
    if header.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB 7.3 files are not supported. Save with save(..., '-v7').")
    if header[-2:] not in (b"IM", b"MI"):
        raise InputError("it is not a MATLAB file of version 5 to 7.")
    named = {
        v.name: v for v in _variables(stream, "<" if header.endswith(b"IM") else ">") if v.name
    }
    wanted = {field: named[name] for field, name in recognised(named).items()}
    for field, variable in list(wanted.items()):
        if variable.kind in (_STRUCT, _OBJECT, _FUNCTION, _OPAQUE):
            problem = f"{variable.name!r} is a string, table, struct or object"
            advice = "Convert it with char, cellstr or table2array."
            if field not in (*LABELS, "seen"):
                raise InputError(f"{problem}, which cannot be read. {advice}")
            warn(f"{problem}, and was ignored. {advice}")
            del wanted[field]
    if (total := sum(v.unpacked_bytes for v in wanted.values())) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to {total >> 20:,} MiB; the limit is {MAX_UNPACKED_BYTES >> 20:,} MiB."
        )
    fields = {}
    for field, variable in wanted.items():
        stream.seek(variable.start)
        alone = io.BytesIO(header + stream.read(variable.end - variable.start))
        value = scipy.io.loadmat(alone)[variable.name]
        fields[field] = value if field in MATRICES and stays_sparse(value) else dense(value)
    return fields


def _text(value: np.ndarray) -> str:
    return "".join(map(str, np.ravel(value)))


def read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            fields = _load_fields(stream)
    except (InputError, Warning):
        raise
    except Exception as error:  # scipy raises many kinds of error on a damaged file.
        raise InputError(f"it is not a whole MATLAB file ({error}).") from None

    # MATLAB has no scalars or vectors, and drops trailing axes of length 1.
    of_fleet = "costs" in fields and "rewards" in fields
    moves = next((name for name in ("transitions", "rates") if name in fields), None)
    if moves and "rewards" in fields and fields[moves].shape == fields["rewards"].shape:
        fields[moves] = fields[moves][..., None]
    states = (
        fields["p0"].shape[:-1] if "p0" in fields else np.shape(fields.get(moves or "", ()))[:-2]
    )
    if "rewards" in fields and fields.keys() & LISTED:
        states = fields["rewards"].shape[:-1]
    batch = states[: -1 - of_fleet]
    shared = (*batch[:-1], *states[len(batch) :]) if PHASES in fields else states
    shapes = {
        "r0": states,
        "r1": states,
        "alpha": batch,
        "initial": shared,
        "terminal": shared,
        "weights": shared[:-1],
    }
    if of_fleet:
        fields["costs"] = (
            fields["costs"][..., None]
            if fields["costs"].shape == fields["rewards"].shape
            else fields["costs"]
        )
        shapes["budgets"] = (*batch, fields["costs"].shape[-1])
    for field, value in fields.items():
        if field == "budget" and value.size > 1:
            fields[field] = [_text(kind).strip() for kind in value.ravel()]
        elif field in ("name", "budget", NOTES) or (
            field in ("initial", "first") and value.dtype.kind == "U"
        ):
            fields[field] = _text(value)
        elif field in LISTS_OF_LABELS or (field == "order" and value.dtype.kind in "OU"):
            fields[field] = [
                _text(v) if value.dtype == object else str(v).rstrip() for v in value.ravel()
            ]
        elif (
            field in ("alpha", "version", "horizon", "discount", "pulls", "arms", "first")
            and value.size == 1
        ):
            fields[field] = value.item()
        elif (
            field in ("alpha", "budgets")
            and "horizon" in fields
            and PHASES not in fields
            and batch
            and value.shape[: len(batch)] == batch
            and value.ndim > len(shapes[field])
        ):
            continue  # The budget has an axis of steps, so it keeps its shape.
        elif field in shapes and value.squeeze().shape == tuple(n for n in shapes[field] if n > 1):
            fields[field] = value.reshape(shapes[field])
        elif field in (
            "order",
            "alpha",
            "pulls",
            "initial",
            "terminal",
            "floors",
        ) and value.size == max(value.shape):
            fields[field] = value.ravel()
    return fields


def write(stream: BinaryIO, fields: dict[str, Any]) -> None:
    import scipy.io

    cells = {
        name: np.array(value, object) for name, value in fields.items() if isinstance(value, tuple)
    }
    scipy.io.savemat(stream, fields | cells)
