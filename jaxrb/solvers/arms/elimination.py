"""Eliminate the states of a sparse Markov chain, in any kind of number.

Following Grassmann, Taksar and Heyman, a pivot is the sum of its row's exits, so nothing is subtracted.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

Exits = dict[int, Any]  # This maps each other state to the chance of moving there.


def sparse_order(moves: Bool[np.ndarray, "S S"]) -> tuple[list[int], int]:
    """Order the states so that few new entries arise (Markowitz), and count the products needed."""
    moves = moves & ~np.eye(len(moves), dtype=bool)
    exits = moves.sum(1)
    entries = moves.sum(0)
    left = np.ones(len(moves), bool)
    order = []
    products = 0
    for _ in moves:
        state = int(np.where(left, exits * entries, moves.size).argmin())
        sources = np.flatnonzero(moves[:, state])
        targets = np.flatnonzero(moves[state])
        block = np.ix_(sources, targets)
        new = ~moves[block] & (block[0] != block[1])
        moves[block] |= new
        exits[sources] += new.sum(1) - 1
        entries[targets] += new.sum(0) - 1
        moves[state] = moves[:, state] = left[state] = False
        order.append(state)
        products += (len(sources) + 2) * (len(targets) + 2)
    return order, products


class Elimination:
    """The factors of leak + I - P. Without a leak, each recurrent class leaves one zero pivot."""

    def __init__(self, exits: Sequence[Exits], order: Sequence[int], leak: Any) -> None:
        rows = [dict(row) for row in exits]
        leaks = [leak] * len(exits)
        sources: list[set[int]] = [set() for _ in rows]
        for state, row in enumerate(rows):
            for target in row:
                sources[target].add(state)

        # Each step holds a state, the inverse of its pivot, its exits to later states, and its
        # entries from them.
        self.steps: list[tuple[int, Any, Exits, list[tuple[int, Any]]]] = []
        for state in order:
            row = rows[state]
            entries = []
            pivot = sum(row.values(), leaks[state])
            stay = 1 / pivot if pivot else None
            for target in row:
                sources[target].discard(state)
            for source in sources[state] if pivot else ():
                theirs = rows[source]
                share = theirs.pop(state) * stay
                entries.append((source, share))
                leaks[source] += share * leaks[state]
                for target, chance in row.items():
                    if target in theirs:
                        theirs[target] += share * chance
                    elif target != source:
                        theirs[target] = share * chance
                        sources[target].add(source)
            self.steps.append((state, stay, row, entries))

    def values(self, rewards: Sequence[Any]) -> list[Any]:
        """Solve (leak + I - P) v = rewards."""
        values = list(rewards)
        for state, _, _, entries in self.steps:
            for source, share in entries:
                values[source] += share * values[state]
        for state, stay, row, _ in reversed(self.steps):
            total = values[state]
            for target, chance in row.items():
                total += chance * values[target]
            values[state] = total * stay
        return values

    def visits(self, start: Sequence[Any]) -> list[Any]:
        """Solve x (leak + I - P) = start."""
        visits = list(start)
        for state, stay, row, _ in self.steps:
            visits[state] *= stay
            for target, chance in row.items():
                visits[target] += visits[state] * chance
        for state, _, _, entries in reversed(self.steps):
            visits[state] += sum(visits[source] * share for source, share in entries)
        return visits

    def classes(self) -> list[dict[int, Any]]:
        """Return each recurrent class's stationary masses up to a factor. There must be no leak."""
        found: list[dict[int, Any]] = []
        home: dict[int, dict[int, Any]] = {}
        for state, stay, _, entries in reversed(self.steps):
            if stay is None:
                found.append(home.setdefault(state, {state: 1}))
            elif recurrent := [(source, share) for source, share in entries if source in home]:
                masses = home[state] = home[recurrent[0][0]]
                masses[state] = sum(masses[source] * share for source, share in recurrent)
        return found
