"""What transformations add to a model besides its arrays. This module does not load JAX."""

import string
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Int

from jaxrb.model.errors import InputError

_CODES = string.digits + string.ascii_letters
_NO_GROUP = "."
MAX_GROUPS = len(_CODES)
AIMS = ("maximin", "nash")


class Rules(NamedTuple):
    """The rules on each arm's pulls, as `with_rules` takes them. One that does not apply is None."""

    cooldown: int | None = None
    max_pulls: int | None = None
    max_wait: int | None = None
    switching_cost: float | None = None

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def in_words(self) -> str:
        return " and ".join(f"{name}={value:g}" for name, value in self.given.items())


class Turnover(NamedTuple):
    """Which part of a model's moves is the replacement of arms.

    `leaving` is the chance of being replaced in each state, and `entering` is the distribution of a
    newcomer's state. Each has a row for every type, or one for all. Both are empty if the arms are replaced
    in some way that was not recorded.
    """

    leaving: tuple[tuple[float, ...], ...] = ()
    entering: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, leaving: Any, entering: Any) -> Self:
        def rows(array: Any) -> tuple[tuple[float, ...], ...]:
            return tuple(map(tuple, np.atleast_2d(np.asarray(array, float)).tolist()))

        return cls(rows(leaving), rows(entering)) if len(leaving) else cls()

    def fits(self, types: int, states: int) -> bool:
        return all(len(rows) in (1, types) and len(rows[0]) == states for rows in self)


def common_turnover(turnovers: Iterable[Turnover | None]) -> Turnover | None:
    """Return the turnover of a model that joins several others."""
    distinct = set(turnovers)
    return distinct.pop() if len(distinct) == 1 else Turnover()


class Grouping(NamedTuple):
    """A division of a fleet's types into groups.

    Attributes:
        title: What the groups differ in, such as "region".
        levels: The groups' labels.
        codes: A character for each type, which says its group. So 20,000 fit in a spreadsheet's cell.
    """

    title: str
    levels: tuple[str, ...]
    codes: str

    @classmethod
    def of(cls, title: str, labels: Iterable[str]) -> Self:
        """Group the types by their labels, of which "" stands for no group."""
        labels = list(labels)
        levels = tuple(filter(None, dict.fromkeys(labels)))
        if len(levels) > MAX_GROUPS:
            raise InputError(
                f"There are {len(levels):,} groups, and the limit is {MAX_GROUPS}. Give fewer groups."
            )
        code = dict(zip(levels, _CODES, strict=False)) | {"": _NO_GROUP}
        return cls(title, levels, "".join(map(code.__getitem__, labels)))

    @classmethod
    def read(cls, title: Any, levels: Any, codes: Any) -> Self:
        read = cls(str(title), tuple(map(str, levels)), str(codes))
        if not set(read.codes) <= {_NO_GROUP, *_CODES[: len(read.levels)]}:
            raise ValueError("A type's group is unknown.")
        return read

    @property
    def numbers(self) -> Int[np.ndarray, " T"]:
        """The number of each type's group, or -1 for none."""
        return np.array(list(map(_CODES.find, self.codes)), int)

    @property
    def labels(self) -> list[str]:
        """The label of each type's group, or "" for none."""
        return np.array([*self.levels, ""])[self.numbers].tolist()


class Fairness(NamedTuple):
    """The aim of fairness, the groups and the floors on their rewards, as `with_fairness` takes them."""

    aim: str | None
    groups: Grouping
    floors: tuple[tuple[str, float], ...] = ()

    @classmethod
    def read(cls, aim: Any, groups: Any, floors: Any) -> Self:
        least = tuple((str(group), float(reward)) for group, reward in floors)
        read = cls(aim, Grouping.read(*groups), least)
        if aim not in (None, *AIMS) or not dict(least).keys() <= set(read.groups.levels):
            raise ValueError("The aim or a floor's group is unknown.")
        return read
