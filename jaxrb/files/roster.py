"""The list of real arms and their present states."""

import numpy as np
from jaxtyping import Int

from jaxrb.files import storage
from jaxrb.files.tables import read_table, warn_of_unread
from jaxrb.files.text import decode, fold
from jaxrb.model.bandit import Bandit, state_labels, state_number
from jaxrb.model.errors import InputError

_COLUMNS = {"id": ("arm", "arm id", "name"), "state": ("current state", "status")}


def read_roster(
    path: storage.PathLike, bandit: Bandit, encoding: str | None
) -> tuple[list[str], Int[np.ndarray, " N"]]:
    """Ids and state numbers from a CSV file. States are matched whatever their case."""
    labels = state_labels(bandit)
    folded = [fold(label) for label in labels]
    numbers = {label: number for number, label in enumerate(labels)}
    lines: dict[str, int] = {}
    with storage.reading(path, storage.MAX_TEXT_BYTES) as file:
        table = read_table(decode(file.read_bytes(), encoding), _COLUMNS)
        warn_of_unread(table)
        for line, (name, state) in table.rows:
            if lines.setdefault(name, line) != line:
                raise InputError(f"line {line}: the id {name!r} is already on line {lines[name]}.")
            if state not in numbers:
                spelled = fold(state).removesuffix(".0") if bandit.states is None else fold(state)
                try:
                    numbers[state] = (
                        folded.index(spelled)
                        if folded.count(spelled) == 1
                        else state_number(bandit, state)
                    )
                except InputError as error:
                    raise InputError(f"line {line}: {error}") from None
    return list(lines), np.array([numbers[state] for _, (_, state) in table.rows])
