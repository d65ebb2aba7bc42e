"""Build a model's arrays from a list of moves, as the rows of a table or its matrices give them."""

import functools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.files.cells.text import (
    currency,
    fold,
    is_error_value,
    keyword,
    number_style,
    parse_number,
    parse_reward,
)
from jaxrb.files.models.actions import Spellings, first_spellings, listing, order_actions
from jaxrb.files.models.preamble import on_line
from jaxrb.model.errors import InputError
from jaxrb.model.limits import MAX_ACTIONS, MAX_STATES, REFUSED_ROW_ERROR, check_size

# Health-economics models write these for whatever the other probabilities of a row leave.
REMAINDER = ("C", "c", "#")


class Move(NamedTuple):
    """One transition's cells as written. `extras` are the initial share, the terminal reward, the
    type's share and the costs.
    """

    line: int | str
    state: str
    action: str
    target: str
    chance: str
    reward: str
    kind: str = ""
    seen: str = ""
    extras: tuple[str, ...] = ("", "", "")


class _Entry(NamedTuple):
    """A move that has been read."""

    line: int | str
    chance: float
    reward: float


Rows = dict[
    tuple[int, ...], dict[int, _Entry]
]  # These are by type, state and action, and then next state.


class Layout(NamedTuple):
    """What a table's header says about its moves."""

    delimiter: str
    of_costs: bool = False  # The rewards are written as costs.
    rates: bool = False
    numbered: bool = False  # States and actions are numbers, from 0 or from 1.
    resources: tuple[str, ...] | None = None  # The names of a fleet's columns of costs.


def _state_order(states: Spellings, numbered: bool) -> list[str]:
    for first in (0, 1) if numbered else (0,):
        if set(states) == set(numbers := [str(first + number) for number in range(len(states))]):
            return numbers
    return list(states)


def _with_whole_ids(move: Move) -> Move:
    """Drop the ".0" that a data frame writes after a whole number."""
    ids: Any = {
        name: getattr(move, name).removesuffix(".0") for name in ("state", "action", "target")
    }
    return move._replace(**ids)


class _Reader:
    """Numbers the types, states and actions of some moves, and parses their cells."""

    def __init__(
        self, moves: list[Move], layout: Layout, settings: dict[str, Any], pull: str | None
    ) -> None:
        moves = list(map(_with_whole_ids, moves)) if layout.numbered else moves
        self.moves = moves
        self.layout = layout
        self.seen: np.ndarray | None = None
        self.kinds = first_spellings((move.line, move.kind) for move in moves)
        self.states = first_spellings((move.line, move.state) for move in moves)
        self.actions = first_spellings((move.line, move.action) for move in moves)
        for text, line in (*self.kinds.values(), *self.states.values(), *self.actions.values()):
            if is_error_value(text):
                raise InputError(f"line {line}: {text} is a spreadsheet's error, not a label.")
        count = len(self.actions)
        most = 2 if layout.resources is None else MAX_ACTIONS
        if not 2 <= count <= most:
            advice = " More need a budgets line and a column of costs." if most == 2 < count else ""
            wanted = "exactly two" if most == 2 else f"from 2 to {most}"
            raise InputError(
                f"there must be {wanted} actions, but there are {count}: {listing(self.actions)}.{advice}"
            )
        # Identical arms may have very many states, unless their moves were counted in a log.
        may_be_sparse = layout.resources is None and not any(move.seen for move in moves)
        self.is_sparse = may_be_sparse and len(self.states) > MAX_STATES
        if not self.is_sparse:
            check_size(len(self.kinds), len(self.states), count)

        amounts = {move.reward for move in moves}
        if len(currencies := set(map(currency, amounts)) - {""}) > 1:
            raise InputError(
                f"the rewards are in several currencies: {', '.join(sorted(currencies))}."
            )
        amounts |= {text for extras in {move.extras for move in moves} for text in extras}
        chances = {move.chance for move in moves}
        cells = (amounts | chances, ()) if layout.rates else (amounts, chances)
        self._style = number_style(layout.delimiter, *cells)
        self.number = functools.cache(functools.partial(parse_number, **self._style))
        self.reward = functools.cache(self._reward)
        self.fold = functools.cache(fold)

        declared = settings.pop("pull", None)
        rest = settings.pop("rest", None)
        if (pull or declared) is None and rest is None:
            rest = "1" if layout.numbered and "0" not in self.actions else self._free_action()
        self.action_order = order_actions(
            self.actions, pull or declared, None if pull and count == 2 else rest
        )
        self.state_order = _state_order(self.states, layout.numbered)

    def _free_action(self) -> str | None:
        """Return the one action of a fleet that never costs anything, if there is just one."""
        costly = set()
        for move in self.moves if self.layout.resources else ():
            with on_line(move.line):
                if any(text and self.number(text) for text in move.extras[3:]):
                    costly.add(self.fold(move.action))
        free = set(self.actions) - costly
        return free.pop() if len(free) == 1 else None

    def _reward(self, text: str) -> float:
        if not self.layout.of_costs:
            return parse_reward(text, **self._style)
        if fold(text) in ("forbidden", "inf", "infinity", "∞"):
            return -np.inf
        return 0.0 - self.number(text)

    def _chance(self, move: Move) -> float:
        """Return NaN for the rest of a row, which is known only once the row is whole."""
        if move.chance in REMAINDER:
            if self.layout.rates and self.fold(move.target) != self.fold(move.state):
                raise InputError(f"among rates, {move.chance!r} can stand only on the diagonal.")
            return 0.0 if self.layout.rates else np.nan
        if self.layout.rates:
            return self.number(move.chance)
        # A probability has no thousands, so any mark in it is a decimal mark.
        if (
            not 0
            <= (chance := parse_number(move.chance.replace(",", ".")))
            <= 1 + REFUSED_ROW_ERROR
        ):
            raise InputError(
                f"the probability {move.chance!r} is not between 0 and 1. Is a % missing?"
            )
        return chance

    def _name(self, cell: tuple[int, ...]) -> str:
        kind = list(self.kinds.values())[cell[0]][0]
        state = self.states[self.state_order[cell[1]]][0]
        action = self.actions[self.action_order[cell[2]]][0]
        return (f"type {kind!r}, " if kind else "") + f"state {state!r} with action {action!r}"

    def arrays(
        self,
    ) -> tuple[Any, Float[np.ndarray, "T S A"], list[np.ndarray]]:
        """Return each type's transitions, the rewards, and each extra, with NaN where it is blank."""
        orders = (self.kinds, self.state_order, self.action_order)
        kind, state, action = ({label: i for i, label in enumerate(order)} for order in orders)
        shape = (len(kind), len(state), len(action))
        fold = self.fold
        if any(move.seen for move in self.moves):
            self.seen = np.full((*shape, len(state)), np.nan)
        extras = [
            np.full(shape[:rank], np.nan)
            for rank in (2, 2, 1, *[3] * len(self.layout.resources or ()))
        ]
        names = (
            "initial share",
            "terminal reward",
            "type's share",
            *(f"cost {name!r}" for name in self.layout.resources or ()),
        )
        rows: Rows = defaultdict(dict)
        for move in self.moves:
            with on_line(move.line):
                if (to := state.get(fold(move.target))) is None:
                    raise InputError(
                        f"the next state {move.target!r} has no rows of its own. Is it misspelt?"
                    )
                cell = (kind[fold(move.kind)], state[fold(move.state)], action[fold(move.action)])
                if to in rows[cell]:
                    raise InputError(
                        f"{move.state!r}, {move.action!r}, {move.target!r} is already given on "
                        f"line {rows[cell][to].line}."
                    )
                rows[cell][to] = _Entry(move.line, self._chance(move), self.reward(move.reward))
                if self.seen is not None and move.seen.removesuffix(".0").isdecimal():
                    self.seen[*cell, to] = float(move.seen)
                for name, text, array in zip(names, move.extras, extras, strict=True):
                    if text:
                        known = array[cell[: array.ndim]]
                        value = self.number(text)
                        if known == known != value:
                            raise InputError(
                                f"the {name} is {text}, but an earlier row gave {known:g}."
                            )
                        array[cell[: array.ndim]] = value
        self._fill_remainders(rows)
        rewards = self._rewards(rows, shape)
        return self._transitions(rows, shape), rewards, extras

    def _transitions(self, rows: Rows, shape: tuple[int, int, int]) -> Any:
        places = np.array([(*cell, to) for cell, row in rows.items() for to in row]).T
        chances = np.array([entry.chance for row in rows.values() for entry in row.values()])
        size = shape[1]
        if not self.is_sparse:
            transitions = np.zeros((*shape, size))
            transitions[*places] = chances
            return transitions
        import scipy.sparse

        _, state, action, target = places
        matrices = [
            scipy.sparse.coo_array((chances[own], (state[own], target[own])), (size, size))
            for own in (action == 0, action == 1)
        ]
        return [matrices]

    def _fill_remainders(self, rows: Rows) -> None:
        for cell, row in rows.items():
            if not (unsaid := sorted(to for to, entry in row.items() if math.isnan(entry.chance))):
                continue
            first, *others = unsaid
            if others:
                raise InputError(
                    f"line {row[others[0]].line}: {self._name(cell)} has more than one C or #, "
                    "each of which stands for the rest of its probability."
                )
            left = 1 - math.fsum(entry.chance for to, entry in row.items() if to != first)
            row[first] = row[first]._replace(chance=left if left > 1e-15 else 0.0)

    def _rewards(self, rows: Rows, shape: tuple[int, int, int]) -> np.ndarray:
        """Check that each row of transitions is whole, and average its rewards over the next states."""
        rewards = np.zeros(shape)
        owned = {cell[:2] for cell in rows}
        for cell in np.ndindex(rewards.shape):
            if cell[:2] not in owned:  # This type lacks the state.
                continue
            if not (given := rows.get(cell)):
                latest = dict(list(self.states.items())[-6:])
                raise InputError(
                    f"line {self.states[self.state_order[cell[1]]][1]}: {self._name(cell)} has no rows. "
                    f"Is a state misspelt? The last to appear are {listing(latest)}."
                )
            chances = np.array([entry.chance for entry in given.values()])
            amounts = np.array([entry.reward for entry in given.values()])
            lines = dict.fromkeys(entry.line for entry in given.values())
            where = ", ".join(map(str, list(lines)[:10]))
            if strays := [to for to in given if (cell[0], to) not in owned and given[to].chance]:
                target = self.states[self.state_order[strays[0]]][0]
                raise InputError(
                    f"line {where}: {self._name(cell)} leads to {target!r}, for which the type has no rows."
                )
            if (forbidden := amounts == -np.inf).any() and not forbidden.all():
                raise InputError(
                    f"line {where}: {self._name(cell)} is forbidden on some rows only."
                )
            if forbidden.all() or self.layout.rates:
                if (amounts != amounts[0]).any():
                    raise InputError(
                        f"line {where}: with rates, the reward of {self._name(cell)} is for a unit "
                        "of time, and must be one number."
                    )
                rewards[cell] = amounts[0]
            elif abs((total := chances.sum()) - 1) > REFUSED_ROW_ERROR:
                raise InputError(
                    f"line {where}: the probabilities of {self._name(cell)} sum to {total:.6g}, not 1."
                )
            else:
                possible = amounts[chances > 0]
                rewards[cell] = (
                    possible[0] if (possible == possible[0]).all() else chances @ amounts / total
                )
        return rewards


def _budgets(settings: dict[str, Any], resources: tuple[str, ...]) -> None:
    """Put the budgets that are given by name in the order of the columns of costs."""
    named = {keyword(name): value for name, value in settings.pop("named budgets", {}).items()}
    if named:
        if "budgets" in settings or named.keys() != set(map(keyword, resources)):
            raise InputError(
                f"the budgets named above the header ({', '.join(named)}) must be those of the columns "
                f"of costs ({', '.join(resources) or 'none'}), once each."
            )
        settings["budgets"] = np.stack(
            np.broadcast_arrays(*(named[keyword(name)] for name in resources)), -1
        )


def fields_of(
    moves: list[Move], layout: Layout, settings: dict[str, Any], pull: str | None
) -> dict[str, Any]:
    """Return the fields of a model, with the file's version if it has one."""
    fields = dict(settings)
    layout = layout._replace(rates=keyword(fields.pop("time", "")) == "continuous" or layout.rates)
    reader = _Reader(moves, layout, fields, pull)
    transitions, rewards, (initial, terminal, shares, *costs) = reader.arrays()
    if reader.state_order != [str(number) for number in range(len(reader.states))]:
        fields["states"] = [reader.states[label][0] for label in reader.state_order]
    if reader.action_order != [str(number) for number in range(len(reader.actions))]:
        fields["actions"] = [reader.actions[label][0] for label in reader.action_order]
    if "terminal" in fields and layout.of_costs:
        fields["terminal"] = 0.0 - np.array(fields["terminal"])
    for name, column in (
        ("initial", initial),
        ("terminal", 0.0 - terminal if layout.of_costs else terminal),
    ):
        if not np.isnan(column).all():
            if name in fields:
                raise InputError(f"{name} is given both above the header and as a column.")
            fields[name] = np.nan_to_num(column[0] if layout.resources is None else column)
    _budgets(fields, layout.resources or ())
    if (seen := reader.seen) is not None:
        # Among moves that were counted, one that has no row was never seen.
        fields["seen"] = np.where(
            np.isnan(seen).all(-1, keepdims=True), np.nan, np.nan_to_num(seen)
        )
    kind = "rates" if layout.rates else "transitions"
    if layout.resources is None:
        return fields | {kind: transitions[0], "rewards": rewards[0]}

    from jaxrb.model.joining import padded

    labels = [label for label, _ in reader.kinds.values()]
    if labels not in ([""], [str(number) for number in range(len(labels))]):
        fields["types"] = labels
    if np.isnan(shares).any() and not np.isnan(shares).all():
        raise InputError(
            f"the type {labels[np.isnan(shares).argmax()]!r} has no share, though others have."
        )
    fields["weights"] = None if np.isnan(shares).all() else shares
    if costs and list(layout.resources) not in (
        [""],
        [str(number) for number in range(len(costs))],
    ):
        fields["resources"] = list(layout.resources)
    fields["costs"] = (
        np.nan_to_num(np.stack(costs, -1)) if costs else 1.0 * (np.arange(len(reader.actions)) > 0)
    )
    fields.setdefault("budgets", [])
    if (
        layout.rates
        and len({(fold(move.kind), fold(move.state)) for move in moves}) < rewards[..., 0].size
    ):
        raise InputError("with rates, every type must have rows for every state.")
    fields[kind], fields["rewards"] = (
        (transitions, rewards) if layout.rates else padded(transitions, rewards)
    )
    return fields
