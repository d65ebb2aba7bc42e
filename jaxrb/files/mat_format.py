"""An instance as MATLAB variables."""

import math
import struct
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from jaxrb.files.storage import MAX_UNPACKED_BYTES
from jaxrb.files.text import keyword
from jaxrb.model.errors import InputError

_HEADER_BYTES, _COMPRESSED = 128, 15


def _check_unpacked_size(file: Path) -> None:
    """A compressed variable states its full size in its first eight bytes."""
    with file.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        if header.startswith(b"MATLAB 7.3"):
            raise InputError("MATLAB 7.3 files are not supported. Save with save(..., '-v7').")
        if header[-2:] not in (b"IM", b"MI"):
            raise InputError("it is not a MATLAB file of version 5 to 7.")
        tag, total = struct.Struct("<II" if header.endswith(b"IM") else ">II"), 0
        while start := stream.read(tag.size):
            kind, size = tag.unpack(start)
            following = stream.tell() + size
            if kind == _COMPRESSED:
                _, size = tag.unpack(zlib.decompressobj().decompress(stream.read(1024), tag.size))
            total += size
            stream.seek(following)
    total = max(total, sum(8 * math.prod(shape) for _, shape, _ in scipy.io.whosmat(file)))
    if total > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it unpacks to {total >> 20:,} MiB; the limit is {MAX_UNPACKED_BYTES >> 20:,} MiB."
        )


def _text(value: np.ndarray) -> str:
    return "".join(map(str, np.ravel(value)))


def read(file: Path) -> dict[str, Any]:
    try:
        _check_unpacked_size(file)
        variables = scipy.io.loadmat(file)
    except InputError:
        raise
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise InputError(f"it is not a whole MATLAB file ({error}).") from None

    # MATLAB has no scalars or vectors, and drops trailing axes of length 1.
    fields: dict[str, Any] = {}
    for name, value in variables.items():
        word = keyword(name)
        value = value.toarray() if scipy.sparse.issparse(value) else value
        if name.startswith("__"):
            continue
        if word in ("name", "budget"):
            value = _text(value)
        elif word in ("states", "actions"):
            value = [_text(v) if value.dtype == object else str(v).rstrip() for v in value.ravel()]
        elif word in ("r0", "r1") and 1 in value.shape:
            value = value.ravel()
        elif word == "transitions" and value.shape == (1, 2):
            value = value[..., None]
        fields[word] = value
    if "alpha" in fields and "transitions" in fields:
        batch = fields["transitions"].shape[:-3]
        if fields["alpha"].size == math.prod(batch):
            fields["alpha"] = fields["alpha"].reshape(batch)
    for word in ("alpha", "version"):
        if word in fields and fields[word].size == 1:
            fields[word] = fields[word].item()
    return fields


def write(stream: BinaryIO, fields: dict[str, Any]) -> None:
    cells = {
        name: np.array(value, object) for name, value in fields.items() if isinstance(value, tuple)
    }
    scipy.io.savemat(stream, fields | cells)
