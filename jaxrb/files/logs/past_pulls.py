"""Read from today's file what was really done to each arm: at the last step, and before it."""

from typing import Any

import numpy as np

from jaxrb.files.cells.text import fold
from jaxrb.files.logs.elapsed import periods_ago, periods_since
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import MISSING, Column, numbers_in
from jaxrb.model.base import Model
from jaxrb.model.errors import InputError
from jaxrb.model.labels import action_labels

YES = ("yes", "y", "true", "1", "x", "done")
NO = ("no", "n", "false", "0", "missed")
_NOT_KNOWN = ("?", "unknown", "n/a", "na")


def actions_in(column: Column, model: Model, otherwise: str | None = None) -> list[str]:
    """Read what was really done. A cell is the label of an action, or says yes or no."""
    words = (
        {"": ""}
        | dict.fromkeys(YES, "yes")
        | dict.fromkeys(NO, "no")
        | dict.fromkeys(_NOT_KNOWN, "?")
    )
    words |= {fold(label): label for label in action_labels(model)}
    words |= {"": words.get("no action", "?")} if otherwise else {}
    return column.rewritten(
        [words.get(fold(text), otherwise or text) for text in column.texts]
    ).cells.tolist()


def past_in_columns(table: History, model: Model, today: str | None) -> dict[str, Any]:
    """Read the date of each arm's last pull and the number of its pulls, if the file has such columns."""
    found = {}
    if "past_pulls" in table.columns:
        column = table.columns["past_pulls"]
        found["past_pulls"] = numbers_in(
            column, table.titles["past_pulls"], table.lines, table.delimiter
        )
    if "last_pull" not in table.columns:
        return found
    column = table.columns["last_pull"]
    means_never = [fold(text) in (*MISSING, "never", "none", "-") for text in column.texts]
    is_blank = np.array(means_never)[column.codes]
    since = np.full(len(is_blank), np.nan)
    if not is_blank.all():
        dated = table.at(~is_blank)
        since[~is_blank] = periods_since(dated, model, today, "last_pull")
    if len(unread := np.flatnonzero(np.isnan(since) & ~is_blank)):
        line = table.lines[unread[0]]
        raise InputError(f"line {line}: {column.cells[unread[0]]!r:.40} is not a date or a period.")
    # A pull earlier in this same period counts as the latest that the rules know.
    return found | {"since_pull": np.maximum(since, 1)}


def past_in_rows(
    history: History, last: History, model: Model, today: str | None
) -> dict[str, Any]:
    """Count the pulls of the arms whose `last` rows are given, from their whole history."""
    actions = np.array(actions_in(history.columns["action"], model, "?"))
    is_pull = np.isin(actions, ["yes", *action_labels(model)[1:]])
    ids = history.columns["id"]
    ago = periods_ago(history, model, today)
    # If the latest rows have their actions already, then today is the period after them.
    ago += (is_pull & (ago == 0)).any()
    since = np.full(len(ids.texts), np.inf)
    np.fmin.at(since, ids.codes[is_pull], ago[is_pull])
    number = {name: code for code, name in enumerate(ids.texts)}
    own = [number[name] for name in last.columns["id"].cells]
    pulls = np.bincount(ids.codes[is_pull], minlength=len(since))
    return {
        "since_pull": np.where(since < np.inf, since, np.nan)[own],
        "past_pulls": 1.0 * pulls[own],
    }
