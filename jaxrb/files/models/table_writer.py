"""Write a model as a table: its settings, and then a row for each move."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxrb.files.cells.text import fold, tidy
from jaxrb.files.models.fields import NOTES, PHASES, RULES
from jaxrb.files.models.table_format import SEEN
from jaxrb.model.errors import InputError

# More rows than this would pass the limit on a file's size, and take gigabytes to find that out.
_MAX_ROWS = 4_000_000
# These are the characters that a cell and a line of CSV can hold.
_CELL = 30_000
_MAX_NOTES = 1_000_000
_MOST_STRETCHES = 900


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
    """List the phase, type, state, action and next state of each move in order, and its number."""
    import scipy.sparse

    from jaxrb.model.sparse import SparseMoves

    rows = (
        moves.rows
        if isinstance(moves, SparseMoves)
        else scipy.sparse.csr_array(moves.reshape(-1, cells[2]))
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
    target = np.r_[listed.col, np.unravel_index(idle, cells)[2]]
    values = np.r_[listed.data, np.zeros(len(idle))]
    return (*np.unravel_index(cell[order], cells), target[order]), values[order]


def _schedule(fields: dict[str, Any], phases: Sequence[str]) -> list[Sequence[object]]:
    """Write the lines that name the phases, and give their order or their signal."""
    names = list(map(tidy, phases))
    if "switching" in fields:
        chain = [
            [f"switching {_after_a_word(name)}", *row]
            for name, row in zip(names, fields["switching"].tolist(), strict=True)
        ]
        return [[PHASES, *names], *chain, ["first", names[fields["first"]]]]
    stretches = [
        (names[phase], len(list(steps))) for phase, steps in itertools.groupby(fields["order"])
    ]
    if len(stretches) > _MOST_STRETCHES:
        raise InputError(
            f"An order that changes phase {len(stretches):,} times is too long for a table. Save as JSON."
        )
    return [
        [PHASES, *names],
        ["order", *(name if n == 1 else f"{name} x{n}" for name, n in stretches)],
    ]


def rows_of(fields: dict[str, Any], seen: np.ndarray | None = None) -> list[Sequence[object]]:
    """Lay out a model's settings and then its moves. `seen` counts the moves behind each entry."""
    of_fleet = "costs" in fields
    rates = "rates" in fields
    has_phases = PHASES in fields
    if fields["rewards"].ndim > 2 + of_fleet + has_phases:
        raise InputError("A table holds one instance; save a batch as .npz.")
    moves = fields["rates" if rates else "transitions"]
    count = len(fields[PHASES]) if has_phases else 1
    rewards = fields["rewards"].reshape(count, -1, *fields["rewards"].shape[-2:])
    phases, types, states, actions = map(
        _distinct, map(fields.get, (PHASES, "types", "states", "actions")), rewards.shape
    )
    rows: list[Sequence[object]] = [
        [name, *np.ravel(fields[name]).tolist()]
        for name in ("version", "alpha", "budget", "horizon", "discount", *RULES.values())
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
    phase, kind, state, action, target = entry
    cell = entry[:-1]
    columns = {
        "state": np.array(states, object)[state],
        "action": np.array(actions, object)[action],
        "next state": np.array(states, object)[target],
        "rate" if rates else "probability": values,
        "reward": np.where(rewards == -np.inf, "forbidden", rewards.astype(object))[cell],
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
            f"cost {_after_a_word(name)}": fields["costs"][..., k].reshape(rewards.shape)[cell]
            for k, name in enumerate(resources)
        }
    if has_phases:
        rows += _schedule(fields, phases)
        columns = {"phase": np.array(phases, object)[phase]} | columns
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
