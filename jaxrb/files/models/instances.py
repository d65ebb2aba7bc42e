"""`load` and `save`: models in JSON, CSV, Excel, .npz or MATLAB files."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.files import storage
from jaxrb.files.cells.grids import TEXTS, WORKBOOKS, read_grids, write_grid
from jaxrb.files.cells.text import decode
from jaxrb.files.models import json_format, mat_format, table_format, table_writer
from jaxrb.files.models.building import build
from jaxrb.files.models.fields import (
    LABELS,
    LISTED,
    NOTES,
    PHASES,
    WRITTEN,
    recognised,
)
from jaxrb.model.arguments import Numbers
from jaxrb.model.errors import InputError
from jaxrb.model.fields import FIELD_BY_NAME

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit
    from jaxrb.model.base import Model
    from jaxrb.model.fleet import Fleet
    from jaxrb.model.phased import Phased

_TABLES = (*TEXTS, *WORKBOOKS)
SUFFIXES = (".json", ".npz", ".mat", *_TABLES)


def read_npz(file: Path, skip: Collection[str] = ()) -> dict[str, Any]:
    """Read the fields of an .npz file, with text as Python's own. No other array is unpacked."""
    with storage.open_npz(file) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
    fields = {name: field for field, name in recognised(names).items()}
    arrays = storage.read_npz(file, {*skip, *(name for name in names if name not in fields)})
    return {
        fields[name]: (a.astype(str) if a.dtype.kind == "S" else a).tolist()
        if fields[name] in ("version", "budget", NOTES, *LABELS)
        or (a.dtype.kind in "SU" and fields[name] in ("initial", "order", "first"))
        else a
        for name, a in arrays.items()
    }


def _suffix(path: storage.PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix in (".pkl", ".pickle"):
        raise InputError(f"{path}: {storage.NO_PICKLES}.")
    if suffix not in SUFFIXES:
        hint = (
            " Save it as .xlsx or CSV." if suffix in (".xls", ".xlsb", ".ods", ".numbers") else ""
        )
        raise InputError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}.{hint}")
    return suffix


def load(
    path: storage.PathLike,
    *,
    alpha: Numbers | None = None,
    budget: str | Sequence[str] | None = None,
    pull: str | None = None,
    encoding: str | None = None,
    pulls: Numbers | None = None,
    arms: int | None = None,
    budgets: Numbers | None = None,
    horizon: int | None = None,
    discount: float | None = None,
    initial: Numbers | None = None,
    terminal: Numbers | None = None,
) -> "Bandit | Fleet | Phased":
    """Read a `Bandit`, a `Fleet` or a `Phased` model, or a batch of them, from a file.

    The keywords supply settings that the file lacks, or override those that it has. Anything in the
    file that is not used is named in a warning.

    Args:
        path: A .json, .csv, .xlsx, .npz or .mat file. Its ending gives the format.
        alpha: The fraction of the arms to pull.
        budget: "exact" or "at-most"; in a fleet also "at-least" or "total", or a list of those.
        pull: In a table, the action that uses the budget, if the names leave that open.
        encoding: The encoding of a text file that is neither UTF-8 nor UTF-16.
        pulls: The budget as a number of pulls, in place of `alpha`.
        arms: The number of arms that share `pulls`.
        budgets: A fleet's budgets, for each arm and step.
        horizon: The number of steps.
        discount: The discount factor.
        initial: The share of the arms in each state at step 0, or one state for all of them.
        terminal: With a horizon, the reward for each state after the last step.

    Returns:
        The checked model.

    Raises:
        InputError: If the file is missing, damaged, ambiguous or not a valid model. The message
            gives the line or the entry.

    Examples:
        >>> jaxrb.save(jaxrb.example("maintenance"), "machines.xlsx")
        >>> jaxrb.load("machines.xlsx", pulls=3, arms=20)
        Bandit('maintenance', S=5, alpha=0.15, budget='at-most')
    """
    suffix = _suffix(path)
    binary = suffix in (".npz", ".mat")
    with storage.reading(
        path, storage.MAX_UNPACKED_BYTES if binary else storage.MAX_TEXT_BYTES
    ) as file:
        if pull is not None and suffix not in _TABLES:
            raise InputError(
                "only a CSV file or a workbook takes a pull action; in other formats it is action 1."
            )
        if binary:
            fields = mat_format.read(file) if suffix == ".mat" else read_npz(file)
        elif suffix == ".json":
            fields = json_format.read(decode(file.read_bytes(), encoding))
        else:
            fields = table_format.read(read_grids(file, encoding), pull, budgets is not None)
        shares = {"alpha": alpha, "pulls": pulls, "arms": arms, "budgets": budgets}
        return build(
            fields,
            budget=budget,
            horizon=horizon,
            discount=discount,
            initial=initial,
            terminal=terminal,
            **shares,
        )


def _version(model: "Model", written: Collection[str]) -> int:
    """Return the first version of the format that can hold a model, so that earlier releases refuse it."""
    from jaxrb.model.base import spec_without_rules
    from jaxrb.model.transformations.beliefs import states_ever_seen

    spec = spec_without_rules(model)
    versions = [FIELD_BY_NAME[name].version for name in written if name != PHASES]
    if model._notes.as_text({}) != "{}":
        versions.append(model._notes.format_version)
    # Some combinations came later than their fields.
    if spec.objective.is_continuous and (spec.has_types or spec.objective.discount):
        versions.append(3)
    if spec.has_types and spec.forces_spending:
        versions.append(3)
    if states_ever_seen(model) < model.num_states or spec.kernel.is_sparse:
        versions.append(4)
    if model.rules or spec.budgets.is_total.any():
        versions.append(4)
    return max(versions)


def _write(model: "Model", path: storage.PathLike) -> None:
    from jaxrb.files.models.meanings import to_be_stated
    from jaxrb.model.base import fields_of
    from jaxrb.model.sparse import SparseMoves

    suffix = _suffix(path)
    values = fields_of(model)
    values[PHASES] = model.phase_names
    if values.get("order") is not None:
        values["order"] = np.array(values["order"])
    if values["rates"] is not None:
        del values["transitions"]
    fields: dict[str, Any] = {
        name: values[name] for name in WRITTEN if values.get(name) is not None
    }
    if "costs" in fields and fields["budget"] == "at-most":
        del fields["budget"]
    meanings = to_be_stated(model)
    fields = {"version": _version(model, [*fields, *meanings])} | fields
    fields |= model.rules.given if model.rules else {}
    if (notes := model._notes.as_text(meanings)) != "{}":
        fields[NOTES] = notes
    if suffix in _TABLES:  # Every version of a table may have a column of counts.
        return write_grid(path, table_writer.rows_of(fields, model._moves_seen), "model")
    for name, kind in LISTED.items():
        if isinstance(fields.get(kind), SparseMoves):
            cell, target, values = fields.pop(kind).entries
            fields[name] = np.column_stack([*np.divmod(cell, 2), target, values])
    if model._moves_seen is not None:
        fields |= {"version": max(fields["version"], 3), "seen": model._moves_seen}
    if model.horizon and model.batch_shape and not model.phase_names:
        # The budget is written with its axis of steps, so that it cannot be read in two ways.
        name, own = (
            ("alpha", ()) if "alpha" in fields else ("budgets", fields["budgets"].shape[-1:])
        )
        fields[name] = fields[name].reshape(*model.batch_shape, -1, *own)
    if suffix == ".json":
        text = json_format.write(fields)
        if len(text.encode(errors="replace")) > storage.MAX_TEXT_BYTES:
            raise InputError(f"{path} would be too large to load again. Save it as .npz.")
        return storage.write_text(path, text)
    with storage.replacing(path) as stream:
        if suffix == ".mat":
            mat_format.write(stream, fields)
        else:
            np.savez(stream, allow_pickle=False, **fields)


def save(bandit: "Model", path: storage.PathLike) -> None:
    """Write a model to a file that `load` reads, in this release or any later one.

    Args:
        bandit: Any model. Only .json, .npz and .mat files can hold a batch.
        path: A .json, .csv, .xlsx, .npz or .mat file. An old one is replaced only once the new one
            is whole.

    Raises:
        InputError: If the file cannot be written, or the format cannot hold this model.

    Examples:
        >>> jaxrb.save(jaxrb.example("outreach"), "outreach.json")
        >>> jaxrb.load("outreach.json").resources
        ('nurse time', 'car')
    """
    from jaxrb.model.base import on_host

    _write(on_host(bandit, "save"), path)
