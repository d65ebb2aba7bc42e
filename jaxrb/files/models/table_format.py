"""Read a model from a table, with a row for each move or a matrix for each action."""

import re
from collections.abc import Sequence
from typing import Any

from jaxrb.files.cells.grids import Grid, Row
from jaxrb.files.cells.tables import (
    Header,
    find_header,
    other_sheets,
    preferring_visible,
    read_rows,
    refuse_other_money,
    title_word,
    warn_of_unread,
)
from jaxrb.files.cells.text import fold, keyword
from jaxrb.files.models.blocks import has_blocks, read_blocks
from jaxrb.files.models.fields import PHASES
from jaxrb.files.models.moves import Layout, Move, fields_of
from jaxrb.files.models.phases import (
    is_of_the_schedule,
    phased_fields,
    read_schedule,
    sorts_the_moves,
)
from jaxrb.files.models.preamble import has_settings, read_settings
from jaxrb.model.errors import InputError, warn

_NEEDED = {
    "state": ("from", "from state", "current state", "s", "idstatefrom"),
    "action": ("a", "idaction"),
    "next state": ("to", "to state", "next", "new state", "s'", "idstateto"),
    "probability": ("prob", "p", "transition probability"),
    "reward": ("r", "rewards"),
}
# `fit` writes the number of moves behind each entry in this column.
SEEN = "moves seen"
_OPTIONAL = {
    "rate": ("rates",),
    "cost": ("costs",),
    "type": (),
    "phase": (),
    SEEN: (),
    "initial": (),
    "terminal": ("terminal reward",),
    "share": ("weight", "arms"),
}
_NAMED_COST = re.compile(
    r"costs?\s*[(\[](.+)[)\]]|costs?[\s_:.-]+(.+)|(.+?)[\s_-]+costs?|costs?(\d+)",
    re.IGNORECASE,
)


def _lines_of_settings(rows: list[Row], sheets: dict[str, list[Row]]) -> list[Row]:
    used = {name: has_settings(own) for name, own in sheets.items() if own}
    warn_of_unread([name for name in used if not used[name]], "sheet")
    return [*rows, *(row for name in used if used[name] for row in sheets[name])]


def _phase_of_each_row(header: Header, lines: list[Row]) -> list[str] | None:
    """Return the column of phases, unless there is none or it is only a note on the rows."""
    if not header.found.keys() >= {"phase", "state", "action"}:
        return None
    names = ("phase", "type", "state", "action")
    places = {name: header.place(name) if name in header.found else None for name in names}
    rows = [cells for _, cells in read_rows(header, places, ()).rows]
    if not (sorts_the_moves(rows) or any(map(is_of_the_schedule, lines))):
        return None
    return [cells[0] for _, cells in read_rows(header, places, ["phase"]).rows]


def _settings(lines: list[Row], delimiter: str, phases: list[str] | None) -> dict[str, Any]:
    if phases is None:
        return read_settings(lines, delimiter)
    schedule = read_schedule(list(filter(is_of_the_schedule, lines)), phases)
    others = [line for line in lines if not is_of_the_schedule(line)]
    return read_settings(others, delimiter, len(schedule[PHASES])) | schedule


def _cost_columns(header: Header, objective: int) -> dict[str, int]:
    """Find a fleet's columns of costs, by the names of their budgets."""
    columns: dict[str, int] = {}
    for place, title in enumerate(header.titles):
        named = _NAMED_COST.fullmatch(title)
        if place != objective and (named or title_word(title) in ("cost", "costs")):
            name = next(filter(None, named.groups())) if named else ""
            if columns.setdefault(name, place) != place:
                raise InputError(
                    f"line {header.line}: the header has more than one column {title!r}."
                )
    return columns


def _sorts_the_arms(moves: list[Move]) -> bool:
    """Say whether a column of types sorts the arms, or is only a note on the rows of one arm."""
    kinds, actions = (
        {fold(label) for label in set(labels)}
        for labels in ([m.kind for m in moves], [m.action for m in moves])
    )
    if len({move[1:4] for move in moves}) < len(moves):
        return len(kinds) > 1
    own = {(m.kind, fold(m.state)) for m in moves}
    whole = len({(fold(m.kind), fold(m.action)) for m in moves})
    return (
        len(kinds) > 1
        and whole == len(kinds) * len(actions)
        and all((m.kind, fold(m.target)) in own for m in moves)
    )


def _read_rows(
    grids: Sequence[Grid], header: Header, pull: str | None, budgeted: bool
) -> dict[str, Any]:
    found = header.found
    grid = header.grid
    sheets = {other.sheet: list(other.after(0)) for other in other_sheets(grids, header)}
    lines = _lines_of_settings(header.above, sheets)
    phases = _phase_of_each_row(header, lines)
    settings = _settings(lines, grid.delimiter, phases)
    rates = "rate" in found and "probability" not in found
    of_costs = "cost" in found and "reward" not in found
    names = [
        *list(_NEEDED)[:3],
        "rate" if rates else "probability",
        "cost" if of_costs else "reward",
    ]
    # Beside a plain "cost", a title such as "cost (crew)" belongs to a budget.
    if of_costs and len(found["cost"]) > 1:
        found["cost"] = [
            place for place in found["cost"] if keyword(header.titles[place]) in ("cost", "costs")
        ]
    places: dict[str, int | None] = {name: header.place(name) for name in names}
    places |= {
        name: header.place(name) if name in found else None
        for name in ("type", SEEN, "initial", "terminal")
    }
    places["terminal"] = places["terminal"] if "horizon" in settings else None
    costs = _cost_columns(header, header.place(names[-1]))
    budgeted |= bool(settings.keys() & {"budgets", "named budgets"}) or (
        bool(costs) and not settings.keys() & {"alpha", "pulls"} and "type" in found
    )

    def read(of_fleet: bool) -> tuple[list[Move], list[str]]:
        wanted = places | {
            "share": header.place("share") if of_fleet and "share" in found else None
        }
        wanted |= {f"cost {name}": place for name, place in costs.items() if of_fleet}
        table = read_rows(
            header, wanted, [*names, *(["type"] if of_fleet and "type" in found else [])]
        )
        moves = [Move._make((line, *cells[:7], tuple(cells[7:]))) for line, cells in table.rows]
        unread = [title for title in table.unread if not phases or title_word(title) != "phase"]
        return moves, unread

    moves, unread = read(budgeted)
    if "type" in found and not budgeted:
        of_one_phase = [m for k, m in enumerate(moves) if not phases or phases[k] == phases[0]]
        if budgeted := _sorts_the_arms(of_one_phase):
            moves, unread = read(True)
        else:
            unread += (
                [header.titles[header.place("type")]] if any(move.kind for move in moves) else []
            )
            moves = [move._replace(kind="") for move in moves]
    refuse_other_money(unread)
    warn_of_unread(unread)
    numbered = keyword(header.titles[header.place("action")]) == "idaction"
    layout = Layout(grid.delimiter, of_costs, rates, numbered, tuple(costs) if budgeted else None)
    if phases:
        return phased_fields(phases, moves, layout, settings, pull)
    return fields_of(moves, layout, settings, pull)


def _is_header_of_moves(header: Header | None) -> bool:
    return header is not None and len(header.found.keys() & _NEEDED.keys()) >= 4


def _has_model(grids: Sequence[Grid]) -> bool:
    if _is_header_of_moves(find_header(grids, _NEEDED | _OPTIONAL)):
        return True
    return has_blocks(grids)


def _without_hidden_models(grids: Sequence[Grid]) -> Sequence[Grid]:
    """Prefer the visible sheets, but keep a hidden one that holds the model's only settings."""
    hidden = [grid for grid in grids if grid.is_hidden]
    if not hidden or any(has_settings(grid.head()) for grid in grids if not grid.is_hidden):
        return preferring_visible(grids, _has_model)
    settings = [grid for grid in hidden if has_settings(grid.head()) and not _has_model([grid])]
    for grid in settings:
        warn(f"The settings were read from the hidden sheet {grid.sheet!r}.")
    others = [grid for grid in grids if grid not in settings]
    return [*preferring_visible(others, _has_model), *settings]


def read(grids: Sequence[Grid], pull: str | None, budgeted: bool) -> dict[str, Any]:
    """Read the fields of a model. It is a fleet if it has budgets or types, or if it is `budgeted`."""
    grids = _without_hidden_models(grids)
    header = find_header(grids, _NEEDED | _OPTIONAL)
    if not _is_header_of_moves(header) and (matrices := read_blocks(grids)):
        sheets = dict(matrices.left_over)
        # Unused lines beside a matrix are named one by one, and an unused sheet as a whole.
        used = [
            name
            for name, rows in sheets.items()
            if not name or rows != list(next(g for g in grids if g.sheet == name).after(0))
        ]
        lines = _lines_of_settings([row for name in used for row in sheets.pop(name)], sheets)
        settings = read_settings(lines, matrices.delimiter)
        return fields_of(
            matrices.moves, Layout(matrices.delimiter, matrices.of_costs), settings, pull
        )
    if header is None or len(header.found) < 2:
        raise InputError(
            f"no line is a header with the columns {', '.join(_NEEDED)}; nor is there a matrix with the "
            "states across its top and down its left."
        )
    return _read_rows(grids, header, pull, budgeted)
