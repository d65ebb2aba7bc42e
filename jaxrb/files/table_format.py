"""An instance as a table with one row for each transition."""

import contextlib
import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.files.tables import Row, Table, csv_text, read_table, warn_of_unread
from jaxrb.files.text import currency, decimal_mark, fold, keyword, parse_number, parse_reward, tidy
from jaxrb.model.errors import InputError, warn
from jaxrb.model.validation import REFUSED_ROW_ERROR, check_size

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit

_COLUMNS = {
    "state": ("from", "from state", "current state", "s"),
    "action": ("a",),
    "next state": ("to", "to state", "next", "new state", "s'"),
    "probability": ("prob", "p", "transition probability"),
    "reward": ("r", "rewards"),
}
_SETTINGS = ("version", "name", "alpha", "budget", "pull")
_SPACED_SETTING = re.compile(
    r"(alpha(?= \d*[.,/]?\d+ ?%?$)|budget(?= exact$| at.?most$)) (.*)", re.IGNORECASE
)
_MONEY = re.compile("(costs?|rewards?|penalty|penalties|profits?|revenues?|payoffs?)")
_PULL_WORDS = ("pull", "active", "activate", "act", "yes", "true", "on")
_REST_WORDS = (
    "rest",
    "passive",
    "idle",
    "wait",
    "no",
    "false",
    "off",
    "none",
    "nothing",
    "donothing",
    "skip",
)


@contextlib.contextmanager
def _on_line(line: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None


def _misspelt(name: str, value: str, given: Collection[str]) -> str | None:
    """The setting that was plainly meant: one with a name like this, which takes such a value."""
    for meant in difflib.get_close_matches(name, set(_SETTINGS) - set(given), 1, 0.7):
        fits = {"budget": keyword(value) in ("exact", "atmost"), "alpha": value[:1].isdigit()}
        return meant if fits.get(meant) else None
    return None


def _settings(preamble: list[Row], delimiter: str) -> dict[str, Any]:
    """Lines such as "alpha,0.4" or "alpha: 0.4" above the header. A line of one cell is a title."""
    settings: dict[str, Any] = {}
    others = []
    for line, cells in preamble:
        written, *values = [cell for cell in cells if cell]
        written, *inline = re.split("[:=]", written, maxsplit=1)
        if not (values or inline) and (spaced := _SPACED_SETTING.fullmatch(written)):
            written, *values = spaced.groups()
        value, name = delimiter.join(filter(None, [*map(tidy, inline), *values])), keyword(written)
        if name in _SETTINGS and value:
            with _on_line(line):
                if name in settings:
                    raise InputError(f"{name} is given twice.")
                settings[name] = parse_number(value) if name in ("alpha", "version") else value
        elif (value or name in _SETTINGS) and name != "sep" and not written.startswith("#"):
            others.append((line, written, value))
    for line, written, value in others:
        if meant := _misspelt(keyword(written), value, settings):
            raise InputError(f"line {line}: unknown setting {written!r}. Did you mean {meant!r}?")
        warn(
            f"Ignored line {line}, {written!r:.40}: a setting is one of {', '.join(_SETTINGS)}, "
            "followed by its value."
        )
    return settings


def _check_money(table: Table) -> None:
    """Rewards are one column in one currency: nothing is converted or netted in silence."""
    for title in table.unread:
        if _MONEY.fullmatch(keyword(re.sub(r"[(\[].*[)\]]$", "", title))):
            raise InputError(
                f"it has a column {title!r} beside the rewards. Put everything in the reward, with "
                "costs negative, and remove the column; or rename it if it is only a note."
            )
    if (
        len(currencies := {currency(text) for text in {cells[4] for _, cells in table.rows}} - {""})
        > 1
    ):
        raise InputError(f"the rewards are in several currencies: {', '.join(sorted(currencies))}.")


def _first_spellings(labelled: Iterable[tuple[int, str]]) -> dict[str, tuple[str, int]]:
    found: dict[str, tuple[str, int]] = {}
    for line, label in labelled:
        found.setdefault(fold(label), (label, line))
    return found


def _order_actions(found: dict[str, tuple[str, int]], pull: str | None) -> list[str]:
    """The folded labels of rest and pull."""
    listing = ", ".join(f"{label!r} (line {line})" for label, line in list(found.values())[:5])
    if len(found) != 2:
        raise InputError(
            f"there must be exactly two actions, but there are {len(found)}: {listing}."
        )
    if pull is not None:
        if fold(pull) not in found:
            raise InputError(f"the pull action {pull!r} is not one of {listing}.")
        return sorted(found, key=lambda label: label == fold(pull))
    if set(found) in ({"0", "1"}, {"0.0", "1.0"}):
        return sorted(found)
    leaning = {
        label: (keyword(label) in _PULL_WORDS) - (keyword(label) in _REST_WORDS) for label in found
    }
    if len(set(leaning.values())) == 1:
        raise InputError(
            f"which of {listing} uses the budget? Add a line such as 'pull,NAME' above the header, "
            "or give it with --pull."
        )
    return sorted(found, key=leaning.__getitem__)


def read(text: str, pull: str | None) -> dict[str, Any]:
    """The fields of a `Bandit`, and the file's version if it has one."""
    table = read_table(text, _COLUMNS)
    _check_money(table)
    warn_of_unread(table)
    fields = _settings(table.preamble, table.delimiter)
    states = _first_spellings((line, cells[0]) for line, cells in table.rows)
    check_size(1, len(states))
    actions = _first_spellings((line, cells[1]) for line, cells in table.rows)
    declared = fields.pop("pull", None)
    action_order = _order_actions(actions, pull or declared)
    numbers = [str(number) for number in range(len(states))]
    position = {
        label: i for i, label in enumerate(numbers if set(states) == set(numbers) else states)
    }
    shown = decimal_mark(*({cells[column] for _, cells in table.rows} for column in (4, 3)))
    mark = shown or ("." if table.delimiter == "," else None)

    transitions, earned = np.zeros((2, len(states), 2, len(states)))
    lines: dict[tuple[int, int], dict[int, int]] = defaultdict(dict)
    for line, (state, action, target, probability, reward) in table.rows:
        with _on_line(line):
            if fold(target) not in position:
                raise InputError(
                    f"the next state {target!r} has no rows of its own. Is it misspelt?"
                )
            cell = (position[fold(state)], action_order.index(fold(action)))
            to = position[fold(target)]
            if lines[cell].setdefault(to, line) != line:
                raise InputError(
                    f"{state!r}, {action!r}, {target!r} is already given on line {lines[cell][to]}."
                )
            # A probability has no thousands, so any mark in it is a decimal mark.
            chance = parse_number(probability.replace(",", "."))
            if not 0 <= chance <= 1 + REFUSED_ROW_ERROR:
                raise InputError(
                    f"the probability {probability!r} is not between 0 and 1. Is a % missing?"
                )
            transitions[*cell, to] = chance
            earned[*cell, to] = parse_reward(reward, mark, settled=shown is not None)

    rewards = np.zeros((len(states), 2))
    for label, s in position.items():
        for a, action in enumerate(action_order):
            name = f"state {states[label][0]!r} with action {actions[action][0]!r}"
            if not lines[s, a]:
                raise InputError(f"line {states[label][1]}: {name} has no rows.")
            if (forbidden := earned[s, a] == -np.inf).any():
                if not forbidden[list(lines[s, a])].all():
                    raise InputError(
                        f"line {lines[s, a][forbidden.argmax()]}: {name} is forbidden on some rows only."
                    )
                rewards[s, a] = -np.inf
                continue
            if abs((total := transitions[s, a].sum()) - 1) > REFUSED_ROW_ERROR:
                where = ", ".join(map(str, list(lines[s, a].values())[:10]))
                raise InputError(
                    f"line {where}: the probabilities of {name} sum to {total:.6g}, not 1."
                )
            possible = earned[s, a, transitions[s, a] > 0]
            same = (possible == possible[0]).all()
            rewards[s, a] = possible[0] if same else transitions[s, a] @ earned[s, a] / total

    if list(position) != numbers:
        fields["states"] = [states[label][0] for label in position]
    if action_order != ["0", "1"]:
        fields["actions"] = [actions[label][0] for label in action_order]
    return fields | {"transitions": transitions, "rewards": rewards}


def write(bandit: "Bandit", version: int) -> str:
    if bandit.batch_shape:
        raise InputError("A CSV file holds one instance; save a batch as .npz.")
    states = bandit.states or tuple(map(str, range(bandit.num_states)))
    actions = bandit.actions or ("0", "1")
    for labels in (states, actions):
        if len({fold(label) for label in labels} - {""}) < len(labels):
            raise InputError(
                "CSV labels ignore case and spaces, so these would be blank or equal. Save as JSON."
            )
    settings = [
        version,
        bandit.name and tidy(bandit.name),
        float(bandit.alpha),
        bandit.budget,
        tidy(actions[1]),
    ]
    rows: list[Any] = [row for row in zip(_SETTINGS, settings, strict=True) if row[1]]
    rows += [(), _COLUMNS]
    rows += [
        (
            states[s],
            actions[a],
            states[to],
            float(bandit.transitions[s, a, to]),
            "forbidden" if bandit.rewards[s, a] == -np.inf else float(bandit.rewards[s, a]),
        )
        for s, a, to in np.argwhere(bandit.transitions)
    ]
    return csv_text(rows)
