"""Read a table that has a column of phases, and the lines above it that say how they follow each other."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb.files.cells.grids import Row
from jaxrb.files.cells.text import fold, keyword, parse_number
from jaxrb.files.models.fields import PHASES, RULES
from jaxrb.files.models.moves import Layout, Move, fields_of
from jaxrb.files.models.preamble import LABEL, name_and_values, on_line
from jaxrb.model.errors import InputError, known_name
from jaxrb.model.fields import FIELD_BY_NAME

_SWITCHING = re.compile(f"switching{LABEL}", re.IGNORECASE)
# An entry of an order may stand for several steps, as in "winter x13".
_REPEATED = re.compile(r"(.+?)\s*(?:\s[xX\u00d7]|\*)\s*(\d{1,6})")
_AXIS_LABELS = {"T": "types", "S": "states", "A": "actions"}
_BY_PHASE = {"transitions": "TSAS", "seen": "TSAS", "rewards": "TSA", "costs": "TSA"}
_SHARED = ("initial", "terminal", "weights")


def sorts_the_moves(rows: Sequence[tuple[str, ...]]) -> bool:
    """Given each row's phase, type, state and action, say whether some state and action has two phases."""
    distinct = {(fold(phase), *cell) for phase, *cell in set(rows) if phase}
    return len(distinct) > len({row[1:] for row in distinct})


def is_of_the_schedule(row: Row) -> bool:
    written, values = name_and_values(row[1])
    is_a_rule = keyword(written) in RULES and len(values) == 1
    return bool(values and not is_a_rule) and bool(
        keyword(written) in (PHASES, "order", "first") or _SWITCHING.fullmatch(written)
    )


def _known(name: str, names: dict[str, str]) -> str:
    return names.get(fold(name)) or known_name(name, list(names.values()), "phase")


def order_of_names(values: Sequence[str], names: dict[str, str]) -> list[str]:
    """Write out an order, given the phases' names by their folded spelling."""
    order = []
    for value in values:
        repeated = None if fold(value) in names else _REPEATED.fullmatch(value)
        name, steps = repeated.groups() if repeated else (value, 1)
        order += [_known(name, names)] * int(steps)
    return order


def read_schedule(rows: Sequence[Row], in_the_table: Sequence[str]) -> dict[str, Any]:
    """Read the phases' names, and their order or signal. By default they come as the table has them."""
    names: dict[str, str] = {}
    for name in dict.fromkeys(in_the_table):
        names.setdefault(fold(name), name)
    found: dict[str, Any] = {}
    chain: dict[str, Any] = {}
    for line, cells in rows:
        written, values = name_and_values(cells)
        with on_line(line):
            if switching := _SWITCHING.fullmatch(written):
                target = chain
                key = _known(switching[1] or switching[2], names)
                value: Any = [parse_number(text.replace(",", ".")) for text in values]
                if len(value) != len(names):
                    raise InputError(
                        f"{written} needs a chance for each of the {len(names)} phases."
                    )
            else:
                target = found
                key = keyword(written)
                value = order_of_names(values, names)
            if target.setdefault(key, value) is not value:
                raise InputError(f"{written} is given twice.")
    listed = found.setdefault(PHASES, list(names.values()))
    if sorted(listed) != sorted(names.values()):
        raise InputError(
            f"the line of phases must name each of the table's once: {', '.join(names.values())}."
        )
    if "first" in found:
        found["first"] = found["first"][0]
    if chain and (missing := [name for name in listed if name not in chain]):
        raise InputError(f"the line 'switching {missing[0]}' is missing.")
    return found | ({"switching": [chain[name] for name in listed]} if chain else {})


def _aligned(
    name: str, own: dict[str, Any], first: dict[str, Any], phases: tuple[str, str]
) -> dict[str, Any]:
    """Put one phase's types, states or actions in the order in which the first phase has them."""
    axis = {"types": -3, "states": -2, "actions": -1}[name]
    if np.ndim(own["rewards"]) < -axis:
        return own
    mine, theirs = (
        [fold(label) for label in x.get(name) or map(str, range(x["rewards"].shape[axis]))]
        for x in (own, first)
    )
    if odd := sorted(set(mine) ^ set(theirs)):
        has, lacks = phases if odd[0] in theirs else phases[::-1]
        raise InputError(
            f"the phase {has!r} has rows for the {name[:-1]} {odd[0]!r}, and {lacks!r} has none."
        )
    order = [*map({label: k for k, label in enumerate(mine)}.get, theirs)]
    aligned = dict(own)
    for field in own.keys() & {*_BY_PHASE, *_SHARED}:
        letters = _BY_PHASE.get(field) or FIELD_BY_NAME[field].axes
        letters = letters if "costs" in own or field == "seen" else letters.replace("T", "")
        if not isinstance(own[field], np.ndarray) or own[field].ndim < len(letters):
            continue  # It was given above the header, or is the same everywhere.
        for position, letter in enumerate(letters):
            if _AXIS_LABELS[letter] == name:
                aligned[field] = aligned[field].take(order, position)
    return aligned


def _shared(field: str, by_phase: dict[str, dict[str, Any]]) -> Any:
    """Return what the phases say of something that they all share. One may say it for all."""
    given = {phase: own[field] for phase, own in by_phase.items() if own.get(field) is not None}
    for phase, value in given.items():
        if not np.array_equal(value, next(iter(given.values()))):
            column = "share" if field == "weights" else field
            raise InputError(
                f"the phases {next(iter(given))!r} and {phase!r} differ in the column {column!r}."
            )
    return next(iter(given.values()), None)


def phased_fields(
    phases: Sequence[str],
    moves: list[Move],
    layout: Layout,
    settings: dict[str, Any],
    pull: str | None,
) -> dict[str, Any]:
    """Read each phase's rows as a model of its own, and stack them. The settings hold the schedule."""
    own_moves: dict[str, list[Move]] = {fold(name): [] for name in settings[PHASES]}
    for phase, move in zip(phases, moves, strict=True):
        own_moves[fold(phase)].append(move)
    by_phase: dict[str, dict[str, Any]] = {}
    for name in settings[PHASES]:
        try:
            own = fields_of(own_moves[fold(name)], layout, settings, pull)
        except InputError as error:
            raise InputError(f"in the phase {name!r}, {error}") from None
        if not isinstance(own.get("transitions"), np.ndarray):
            raise InputError("phases need probabilities, not rates, and at most 1,000 states.")
        first_name, first = next(iter(by_phase.items()), (name, own))
        for axis in _AXIS_LABELS.values():
            own = _aligned(axis, own, first, (first_name, name))
        by_phase[name] = own
    fields = first | {field: _shared(field, by_phase) for field in _SHARED}
    for field in _BY_PHASE:
        if arrays := [own[field] for own in by_phase.values() if field in own]:
            unknown = np.full_like(arrays[0], np.nan)
            fields[field] = np.stack([own.get(field, unknown) for own in by_phase.values()])
    if (
        "costs" in fields and not layout.resources
    ):  # Every action but 0 then takes a unit, in every phase.
        fields["costs"] = first["costs"]
    return fields
