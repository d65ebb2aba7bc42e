"""Read and write a model as a table, with a row for each move or a matrix for each action."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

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
from jaxrb.files.cells.text import fold, keyword, tidy
from jaxrb.files.models.blocks import has_blocks, read_blocks
from jaxrb.files.models.fields import NOTES
from jaxrb.files.models.moves import Layout, Move, fields_of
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
    SEEN: (),
    "initial": (),
    "terminal": ("terminal reward",),
    "share": ("weight", "arms"),
}
# More rows than this would pass the limit on a file's size, and take gigabytes to find that out.
_MAX_ROWS = 4_000_000
# These are the characters that a cell and a line of CSV can hold.
_CELL = 30_000
_MAX_NOTES = 100_000
_NAMED_COST = re.compile(
    r"costs?\s*[(\[](.+)[)\]]|costs?[\s_:.-]+(.+)|(.+?)[\s_-]+costs?|costs?(\d+)",
    re.IGNORECASE,
)


def _settings(rows: list[Row], sheets: dict[str, list[Row]], delimiter: str) -> dict[str, Any]:
    used = {name: has_settings(own) for name, own in sheets.items() if own}
    warn_of_unread([name for name in used if not used[name]], "sheet")
    return read_settings(
        [*rows, *(row for name in used if used[name] for row in sheets[name])], delimiter
    )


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
    settings = _settings(
        header.above,
        {other.sheet: list(other.after(0)) for other in other_sheets(grids, header)},
        grid.delimiter,
    )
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
        return moves, table.unread

    moves, unread = read(budgeted)
    if "type" in found and not budgeted:
        if budgeted := _sorts_the_arms(moves):
            moves, unread = read(True)
        else:
            unread += (
                [header.titles[header.place("type")]] if any(move.kind for move in moves) else []
            )
            moves = [move._replace(kind="") for move in moves]
    refuse_other_money(unread)
    warn_of_unread(unread)
    numbered = keyword(header.titles[header.place("action")]) == "idaction"
    return fields_of(
        moves,
        Layout(grid.delimiter, of_costs, rates, numbered, tuple(costs) if budgeted else None),
        settings,
        pull,
    )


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
        settings = _settings(
            [row for name in used for row in sheets.pop(name)], sheets, matrices.delimiter
        )
        return fields_of(
            matrices.moves, Layout(matrices.delimiter, matrices.of_costs), settings, pull
        )
    if header is None or len(header.found) < 2:
        raise InputError(
            f"no line is a header with the columns {', '.join(_NEEDED)}; nor is there a matrix with the "
            "states across its top and down its left."
        )
    return _read_rows(grids, header, pull, budgeted)


def _distinct(labels: Sequence[str] | None, count: int) -> Sequence[str]:
    """Return the labels or the numbers of an axis, unless a table could not tell them apart."""
    labels = labels or tuple(map(str, range(count)))
    if len({fold(label) for label in labels} - {""}) < len(labels):
        raise InputError(
            "A table's labels ignore case and spaces, so these would be blank or equal. Save as JSON."
        )
    return labels


def _after_a_word(label: str) -> str:
    """Write a budget's label so that it can follow "budget" or "cost", in brackets unless it is plain."""
    label = tidy(label)
    is_plain = re.fullmatch(r"(?!of\b|for\b|s$)[^\W_][\w ]*", label, re.IGNORECASE)
    return label if is_plain else f"({label})"


def _entries(moves: Any, cells: tuple[int, ...]) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """List the type, state, action and next state of each move in order, and its number."""
    import scipy.sparse

    from jaxrb.model.sparse import SparseMoves

    rows = (
        moves.rows
        if isinstance(moves, SparseMoves)
        else scipy.sparse.csr_array(moves.reshape(-1, cells[1]))
    )
    if rows.nnz > _MAX_ROWS:
        raise InputError(
            f"A table of {rows.nnz:,} moves is too large to load again. Save it as .npz."
        )
    # A state that no move leaves still needs a row, for its reward.
    idle = np.flatnonzero(np.diff(rows.indptr) == 0)
    listed = rows.tocoo()
    cell = np.r_[listed.row, idle]
    order = np.argsort(cell, kind="stable")
    target = np.r_[listed.col, np.unravel_index(idle, cells)[1]]
    values = np.r_[listed.data, np.zeros(len(idle))]
    return (*np.unravel_index(cell[order], cells), target[order]), values[order]


def rows_of(fields: dict[str, Any], seen: np.ndarray | None = None) -> list[Sequence[object]]:
    """Lay out a model's settings and then its moves. `seen` counts the moves behind each entry."""
    of_fleet = "costs" in fields
    rates = "rates" in fields
    if fields["rewards"].ndim > 2 + of_fleet:
        raise InputError("A table holds one instance; save a batch as .npz.")
    moves = fields["rates" if rates else "transitions"]
    rewards = fields["rewards"] if of_fleet else fields["rewards"][None]
    types, states, actions = map(
        _distinct, map(fields.get, ("types", "states", "actions")), rewards.shape
    )
    rows: list[Sequence[object]] = [
        [name, *np.ravel(fields[name]).tolist()]
        for name in ("version", "alpha", "budget", "horizon", "discount")
        if name in fields
    ]
    rows[1:1] = [["name", tidy(fields["name"])]] if tidy(fields.get("name", "")) else []
    if len(notes := fields.get(NOTES, "")) > _MAX_NOTES:
        raise InputError(
            "This model's regression is too large for a table. Save it as .npz or JSON."
        )
    if notes:
        rows.append([NOTES, *(notes[k : k + _CELL] for k in range(0, len(notes), _CELL))])
    entry, values = _entries(moves, rewards.shape)
    kind, state, action, target = entry
    columns = {
        "state": np.array(states, object)[state],
        "action": np.array(actions, object)[action],
        "next state": np.array(states, object)[target],
        "rate" if rates else "probability": values,
        "reward": np.where(rewards == -np.inf, "forbidden", rewards.astype(object))[entry[:3]],
    }
    if of_fleet:
        resources = _distinct(fields.get("resources"), fields["costs"].shape[-1])
        rows += [
            [f"budget {_after_a_word(name)}", *np.ravel(fields["budgets"][..., k]).tolist()]
            for k, name in enumerate(resources)
        ]
        columns = {
            "type": np.array(types, object)[kind],
            "share": fields["weights"][kind],
        } | columns
        columns |= {
            f"cost {_after_a_word(name)}": fields["costs"][..., k][entry[:3]]
            for k, name in enumerate(resources)
        }
    if "initial" in fields:
        columns["initial"] = fields["initial"].reshape(len(types), -1)[kind, state]
    if "terminal" in fields:
        columns["terminal"] = fields["terminal"].reshape(len(types), -1)[kind, state]
    if seen is not None:
        counts = seen.reshape(*rewards.shape, -1)[entry]
        columns[SEEN] = np.where(
            np.isnan(counts), "", np.nan_to_num(counts).round().astype(int).astype(object)
        )
    rows += [
        ["rest", tidy(actions[0])] if of_fleet else ["pull", tidy(actions[1])],
        [],
        list(columns),
    ]
    return rows + list(zip(*(column.tolist() for column in columns.values()), strict=True))
