"""Read a table's settings: lines such as "alpha,0.4", above the table or on a sheet of their own."""

import contextlib
import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from jaxrb.files.cells.grids import Row
from jaxrb.files.cells.text import keyword, parse_number, tidy
from jaxrb.files.models.fields import NOTES, RULES
from jaxrb.model.errors import InputError, warn

_NUMBERS = ("version", "horizon", "discount", "arms", *RULES)
_LISTS = ("alpha", "pulls", "budgets", "initial", "terminal")
SETTINGS = ("name", "budget", "pull", "rest", "time", *_NUMBERS, *_LISTS)
_SPELLINGS = {"discountfactor": "discount", "pullaction": "pull", "restaction": "rest"}
_SPACED = re.compile(
    r"((?:alpha|discount|horizon)(?= \d*[.,/]?\d+ ?%?$)|budget(?= exact$| at.?most$)) (.*)",
    re.IGNORECASE,
)
# A label follows its setting, and may stand in brackets or have brackets of its own.
LABEL = r"(?: of| for)?(?:[\s_:-]*\((.+)\)|[\s_:-]+(.+))"
_FLOOR = re.compile(f"floors?(?:{LABEL})?", re.IGNORECASE)
_NAMED_BUDGET = re.compile(f"budget{LABEL}", re.IGNORECASE)


@contextlib.contextmanager
def on_line(line: int | str) -> Iterator[None]:
    """Begin the message of any `InputError` with a line number."""
    try:
        yield
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _misspelt(name: str, value: str, given: Collection[str]) -> str | None:
    """Return the setting that was plainly meant: one with a similar name that takes such a value."""
    for meant in difflib.get_close_matches(name, set(SETTINGS) - set(given), 1, 0.7):
        numeric = meant in ("alpha", "horizon", "discount", *RULES) and value[:1].isdigit()
        return (
            meant
            if numeric or (meant == "budget" and keyword(value) in ("exact", "atmost", "atleast"))
            else None
        )
    return None


def name_and_values(cells: list[str]) -> tuple[str, list[str]]:
    """Split a line into the name of a setting and its values."""
    written, *values = [cell for cell in cells if cell]
    if not (values and _NAMED_BUDGET.fullmatch(written)):
        written, *inline = re.split("[:=]", written, maxsplit=1)
        values = list(filter(None, [*map(tidy, inline), *values]))
    if not values and (spaced := _SPACED.fullmatch(written)):
        written, *values = spaced.groups()
    return written, values


def has_settings(rows: Sequence[Row]) -> bool:
    return any(
        keyword(written) in SETTINGS and values
        for written, values in (name_and_values(cells) for _, cells in rows)
    )


def _value(name: str, values: list[str], delimiter: str, length: object) -> object:
    """Read a setting's value. An amount may be a list of some `length`, by step or by phase."""
    if name in ("budgets", "initial", "terminal") or (
        name in _LISTS and len(values) == length != 1
    ):
        if name == "initial" and len(values) == 1:
            return values[0]
        return [parse_number(value.replace(",", ".")) for value in values]
    if name in _LISTS and (len(values) > 2 or (len(values) == 2 and "." in values[0])):
        raise InputError(
            f"{name} has {len(values)} values, which needs a horizon of as many steps, or as many phases."
            + (f" This model has {length}." if length else "")
        )
    # A comma that was not quoted may be a decimal mark, or part of a name.
    return (
        parse_number(delimiter.join(values))
        if name in _NUMBERS + _LISTS
        else delimiter.join(values)
    )


def read_settings(rows: Sequence[Row], delimiter: str, phases: int | None = None) -> dict[str, Any]:
    """Read the settings by name. A fleet's named budgets go under the key "named budgets".

    A line with a single cell is taken for a title.
    """
    found: dict[str, tuple[int, list[str]]] = {}
    named = {}
    others = []
    notes: dict[str, Any] = {}
    floors: Any = {}
    for line, cells in rows:
        written, values = name_and_values(cells)
        name = _SPELLINGS.get(keyword(written), keyword(written))
        if name == NOTES:
            notes = {NOTES: "".join(values)}
            continue
        if values and (floor := _FLOOR.fullmatch(written)):
            with on_line(line):
                share = parse_number(delimiter.join(values))
            group = floor[1] or floor[2]
            floors = floors | {group: share} if group and isinstance(floors, dict) else share
            continue
        is_note = name == "time" and keyword("".join(values)) not in ("continuous", "discrete")
        if name in SETTINGS and values and not is_note:
            if found.setdefault(name, (line, values)) != (line, values):
                raise InputError(f"line {line}: {name} is given twice.")
        elif values and values[0][:1].isdigit() and (budget := _NAMED_BUDGET.fullmatch(written)):
            named[budget[1] or budget[2]] = (line, written, values)
        elif (
            (values or name in SETTINGS)
            and name != "sep"
            and not written.startswith("#")
            and keyword("".join(values)) != "value"
        ):
            others.append((line, written, delimiter.join(values)))
    if "terminal" in found and "horizon" not in found:
        warn(
            f"Ignored line {found.pop('terminal')[0]}: terminal rewards need a line for the horizon."
        )
    settings: dict[str, Any] = notes | ({} if floors == {} else {"floors": floors})
    for name, (line, values) in sorted(found.items(), key=lambda item: item[0] != "horizon"):
        with on_line(line):
            settings[name] = _value(name, values, delimiter, phases or settings.get("horizon"))
    for name, (line, _, values) in named.items():
        with on_line(line):
            settings.setdefault("named budgets", {})[name] = _value(
                "alpha", values, delimiter, phases or settings.get("horizon")
            )
    for line, written, value in others:
        if meant := _misspelt(keyword(written), value, settings):
            raise InputError(f"line {line}: unknown setting {written!r}. Did you mean {meant!r}?")
        warn(
            f"Ignored line {line}, {written!r:.40}: a setting is one of {', '.join(SETTINGS)}, "
            "followed by its value."
        )
    return settings
