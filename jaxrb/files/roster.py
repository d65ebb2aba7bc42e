"""Read today's list of real arms and their present states."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrb.files import storage
from jaxrb.files.grids import read_grids
from jaxrb.files.history import ID_NAMES, STATE_NAMES
from jaxrb.files.preamble import on_line
from jaxrb.files.tables import (
    NAME_IT,
    Titles,
    header_and_other_sheets,
    read_rows,
    warn_of_unread,
)
from jaxrb.files.text import fold
from jaxrb.model.base import Model, action_labels, state_labels
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.fleet import Fleet, type_labels

_COLUMNS = {
    "id": ID_NAMES,
    "state": STATE_NAMES,
    "type": ("group", "kind"),
    "taken": ("action taken", "last action", "done", "followed", "reached"),
}
_YES, _NO = ("yes", "y", "true", "1", "x", "done"), ("no", "n", "false", "0", "missed")
_NOT_KNOWN = ("?", "unknown", "n/a", "na")


class Roster(NamedTuple):
    ids: list[str]
    states: Int[np.ndarray, " N"]
    types: Int[np.ndarray, " N"] | None
    taken: list[str] | None  # Each is an action's label, "yes", "no", "?" or "".


def _numbering(labels: Sequence[str], kind: str) -> Callable[[int, str], int]:
    """Return a function that finds a label's number, whatever its case or a trailing ".0"."""
    known = {label: number for number, label in enumerate(labels)}
    folded: dict[str, list[int]] = {}
    for label, number in known.items():
        folded.setdefault(fold(label), []).append(number)

    def number_of(line: int, text: str) -> int:
        if text not in known:
            alike = folded.get(fold(text)) or folded.get(text.removesuffix(".0"), [])
            with on_line(line):
                known[text] = alike[0] if len(alike) == 1 else known[known_name(text, labels, kind)]
        return known[text]

    return number_of


def _taken(cells: list[str], model: Model) -> list[str]:
    """Read what was really done. A cell is the label of an action, or says yes or no."""
    labels = action_labels(model)
    words = (
        {"": ""}
        | dict.fromkeys(_YES, "yes")
        | dict.fromkeys(_NO, "no")
        | dict.fromkeys(_NOT_KNOWN, "?")
    )
    words |= {fold(label): label for label in labels}
    return [words.get(fold(text), text) for text in cells]


def read_roster(
    path: storage.PathLike, model: Model, encoding: str | None, titles: Titles
) -> Roster:
    """Read the arms' ids, states and types from a CSV file or a workbook."""
    lines: dict[str, int] = {}
    with storage.reading(path, storage.MAX_TEXT_BYTES) as file:
        grids = read_grids(file, encoding)
        titles = {known_name(name, _COLUMNS, "column"): title for name, title in titles.items()}
        header, other_sheets = header_and_other_sheets(grids, _COLUMNS, ("id", "state"), titles)
        typed = isinstance(model, Fleet) and "type" in header.found
        places = {name: header.place(name, NAME_IT) for name in ("id", "state", *["type"] * typed)}
        required = list(places)
        if "taken" in header.found:
            places["taken"] = header.place("taken", NAME_IT)
        rows, unread = read_rows(header, places, required)
        warn_of_unread(unread)
        warn_of_unread(other_sheets, "sheet")
        for line, (name, *_) in rows:
            if lines.setdefault(name, line) != line:
                raise InputError(f"line {line}: the id {name!r} is already on line {lines[name]}.")

        def numbers(column: int, labels: Sequence[str], kind: str) -> np.ndarray:
            number_of = _numbering(labels, kind)
            return np.array([number_of(line, cells[column]) for line, cells in rows])

        types = (
            numbers(2, type_labels(model), "type") if typed and isinstance(model, Fleet) else None
        )
        taken = _taken([cells[-1] for _, cells in rows], model) if "taken" in places else None
        return Roster(list(lines), numbers(1, state_labels(model), "state"), types, taken)
