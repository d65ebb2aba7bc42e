"""`load` and `save`: instances as JSON, CSV, .npz or MATLAB files."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.files import csv_format, json_format, mat_format, storage
from jaxrb.files.fields import FIELDS, LABELS, MATRICES, by_field, recognised
from jaxrb.files.text import decode, keyword
from jaxrb.model.errors import InputError

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit

VERSION = 1
_TABLES = (".csv", ".tsv", ".txt")
SUFFIXES = (".json", ".npz", ".mat", *_TABLES)


def read_npz(file: Path, skip: Collection[str] = ()) -> dict[str, Any]:
    """The fields of an .npz file, with text and scalars as Python's own. No other array is unpacked."""
    with storage.open_npz(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
    fields = {name: field for field, name in recognised(names).items()}
    arrays = storage.read_npz(file, {*skip, *(name for name in names if name not in fields)})
    return {
        fields[name]: (a.astype(str) if a.dtype.kind == "S" else a).tolist()
        if fields[name] in ("version", "budget", *LABELS)
        else a
        for name, a in arrays.items()
    }


def build(found: dict[str, Any], alpha: Any = None, budget: str | None = None) -> "Bandit":
    """A bandit from what a file holds, with `alpha` and `budget` overriding it."""
    # Imported here, so that a file's faults are found without waiting for JAX.
    from jaxrb.model.bandit import Bandit

    fields = by_field(found)
    storage.check_version(fields.get("version", VERSION), VERSION)

    alpha = fields.get("alpha") if alpha is None else alpha
    if alpha is None:
        raise InputError(
            "alpha, the fraction of arms to pull, is missing. Add it, or give --alpha."
        )
    kind = budget or fields.get("budget", "exact")
    kind = {"exact": "exact", "atmost": "at-most"}.get(keyword(str(kind)), kind)
    labels = {name: fields.get(name) for name in LABELS}
    by_matrix = any(name in fields for name in MATRICES)
    if by_matrix and (twice := [name for name in ("transitions", "rewards") if name in fields]):
        raise InputError(f"it has both {twice[0]} and P0, P1, r0, r1. Keep one or the other.")
    needed = MATRICES if by_matrix else ("transitions", "rewards")
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"{missing[0]} is missing.")
    make: Any = Bandit.from_matrices if by_matrix else Bandit
    return make(*(fields[name] for name in needed), alpha, kind, **labels)


def _suffix(path: storage.PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path}: {storage.NO_PICKLES}.")
    if suffix not in SUFFIXES:
        hint = " Save the sheet as CSV." if suffix in (".xlsx", ".xls", ".ods") else ""
        raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}.{hint}")
    return suffix


def load(
    path: storage.PathLike,
    *,
    alpha: float | None = None,
    budget: str | None = None,
    pull: str | None = None,
    encoding: str | None = None,
) -> "Bandit":
    """Read an instance or a batch; the name's ending gives the format.

    Args:
        path: a .json, .csv, .npz or .mat file.
        alpha: supplies or overrides the file's.
        budget: likewise.
        pull: in a CSV file, the action that uses the budget, if the names leave it open.
        encoding: of a text file that is neither UTF-8 nor UTF-16.
    """
    suffix = _suffix(path)
    binary = suffix in (".npz", ".mat")
    with storage.reading(
        path, storage.MAX_UNPACKED_BYTES if binary else storage.MAX_TEXT_BYTES
    ) as file:
        if pull is not None and suffix not in _TABLES:
            raise InputError(
                "only a CSV file takes a pull action; in other formats it is action 1."
            )
        if binary:
            fields = mat_format.read(file) if suffix == ".mat" else read_npz(file)
        else:
            text = decode(file.read_bytes(), encoding)
            fields = json_format.read(text) if suffix == ".json" else csv_format.read(text, pull)
        return build(fields, alpha, budget)


def save(bandit: "Bandit", path: storage.PathLike) -> None:
    """Write an instance or a batch, replacing the file only once it is whole."""
    from jaxrb.model.bandit import on_host

    bandit, suffix = on_host(bandit, "save"), _suffix(path)
    values = vars(bandit) | {"version": VERSION}
    fields = {name: values[name] for name in FIELDS if values[name] is not None}
    if suffix in (".npz", ".mat"):
        with storage.replacing(path) as stream:
            if suffix == ".mat":
                mat_format.write(stream, fields)
            else:
                np.savez(stream, allow_pickle=False, **fields)
        return
    text = json_format.write(fields) if suffix == ".json" else csv_format.write(bandit, VERSION)
    if len(text.encode(errors="replace")) > storage.MAX_TEXT_BYTES:
        raise InputError(f"{path} would be too large to load again. Save it as .npz.")
    # Without the mark, Excel reads UTF-8 as a legacy code page.
    storage.write_text(path, text if suffix == ".json" or text.isascii() else f"\ufeff{text}")
