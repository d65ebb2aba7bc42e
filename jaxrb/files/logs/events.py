"""Read the columns that mark an event, such as a death, after which an arm is in a final state."""

import numpy as np
from jaxtyping import Bool

from jaxrb.files.cells.text import fold
from jaxrb.files.logs.history import EVENT, History
from jaxrb.files.logs.source import MISSING, Column

_NO_EVENT = {
    *MISSING,
    "0",
    "0.0",
    "no",
    "n",
    "false",
    "f",
    "none",
    "alive",
    "censored",
    "nein",
    "non",
}


def marked_rows(column: Column) -> Bool[np.ndarray, " rows"]:
    """Mark the cells that record an event: any but a blank, a 0 or a no."""
    return np.array([fold(text) not in _NO_EVENT for text in column.texts])[column.codes]


def events_in(history: History) -> dict[str, Bool[np.ndarray, " rows"]]:
    """Return the marked rows of each column of events, by the label of its final state."""
    return {
        role.removeprefix(EVENT): marked_rows(column)
        for role, column in history.columns.items()
        if role.startswith(EVENT)
    }
