"""Grids, which cross the factors of a study. This module loads neither JAX nor NumPy."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from jaxrb.model.errors import InputError

MAX_CELLS = 100_000
# A table of results has these columns, so neither a factor nor a metric can have their names.
COLUMNS = (
    *("instance", "instances", "name", "draw", "policy", "arms", "status"),
    *("reward", "ratio", "lead", "gap", "excess", "ahead", "upper_bound", "assumption_holds"),
)

# A label stands for a factor's value in tables and files.
Label = str | bool | int | float | None
Labels = dict[str, Label]


def check_column_name(name: object, kind: str) -> None:
    if not isinstance(name, str) or not name:
        raise InputError(f"The name of a {kind} must be a text, not {name!r}.")
    if name in COLUMNS or name.endswith("_ci95"):
        hint = " Give the numbers of arms to run_sweep itself." if name == "arms" else ""
        raise InputError(
            f"A {kind} cannot be named {name!r}, which is a column of the results.{hint}"
        )


def text_of(label: Label) -> str:
    """Write a label so that equal numbers, such as 2 and 2.0, have the same text."""
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e15:
        return str(int(label))
    return str(label)


def in_words(labels: Labels) -> str:
    return ", ".join(f"{name}={text_of(label)}" for name, label in labels.items())


def key_of(labels: Labels) -> str:
    """Return a text that identifies a cell, in whichever order its factors are given."""
    return in_words(dict(sorted(labels.items())))


def _plain(value: Any) -> Any:
    is_a_scalar_array = getattr(value, "shape", None) == () and hasattr(value, "item")
    return value.item() if is_a_scalar_array else value


def _label_of(name: str, value: Any) -> Label:
    value = _plain(value)
    if isinstance(value, float) and math.isnan(value):
        raise InputError(f"The factor {name!r} has the value NaN.")
    if isinstance(value, Label):
        return value
    if isinstance(value, list | tuple) or hasattr(value, "__array__"):
        return f"({', '.join(text_of(_label_of(name, item)) for item in value)})"
    raise InputError(
        f"The factor {name!r} has a {type(value).__name__} among its values, which cannot be "
        f"written in a table. Give labels in a dict, as in {name}={{'first': ..., 'second': ...}}."
    )


def _levels(name: str, values: object) -> list[tuple[Label, object]]:
    """Pair each value of a factor with its label."""
    check_column_name(name, "factor")
    values = _plain(values)
    if isinstance(values, Mapping):
        levels = [(_label_of(name, label), value) for label, value in values.items()]
    elif isinstance(values, Iterable) and not isinstance(values, str):
        listed = itertools.islice(values, MAX_CELLS + 1)
        levels = [(_label_of(name, value), _plain(value)) for value in listed]
    else:
        levels = [(_label_of(name, values), values)]
    if not levels:
        raise InputError(f"The factor {name!r} has no values.")
    seen = set()
    for label, _ in levels:
        if text_of(label) in seen:
            raise InputError(f"The factor {name!r} has the value {label!r} twice.")
        seen.add(text_of(label))
    return levels


def crossed(factors: Mapping[str, list[Label]]) -> Iterator[Labels]:
    """Yield every combination of the factors' labels. The last factor varies fastest."""
    if (count := math.prod(map(len, factors.values()))) > MAX_CELLS:
        raise InputError(f"The grid has {count:,} cells, and the limit is {MAX_CELLS:,}.")
    combinations = itertools.product(*factors.values())
    return (dict(zip(factors, labels, strict=True)) for labels in combinations)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Grid:
    """What `jaxrb.grid` returns: a function, and the values of its arguments that are to be crossed.

    Attributes:
        make: The function, or a policy's class.
        factors: The labels of each factor's values.

    Examples:
        >>> jaxrb.grid(jaxrb.LookAhead, horizon=[2, 5]).factors
        {'horizon': [2, 5]}
    """

    make: Callable[..., Any]
    factors: dict[str, list[Label]]
    _values: dict[str, dict[str, object]]  # Each factor's values, by the texts of their labels.

    def _at(self, labels: Labels) -> Any:
        """Call `make` for one cell. The labels of other grids' factors are ignored."""
        own = {name: labels[name] for name in self.factors}
        try:
            return self.make(**{name: self._values[name][text_of(own[name])] for name in own})
        except InputError as error:
            raise InputError(f"At {in_words(own)}: {error}") from None
        except Exception as error:
            error.add_note(f"This happened in the grid's cell {in_words(own)}.")
            raise

    def __repr__(self) -> str:
        factors = ", ".join(f"{name}={labels!r:.80}" for name, labels in self.factors.items())
        return f"grid({getattr(self.make, '__name__', 'make')}, {factors})"


def grid(make: Callable[..., Any], /, **factors: object) -> Grid:
    """Cross the factors of a model, or the settings of a policy. Results keep their names and values.

    A grid of models goes to `run_sweep`, as its instances or as `believed`. A grid of policies goes
    among the policies of `run_sweep`, `compare` or `regret`. In the first two, the settings that differ
    only in numbers share one compiled program, and run side by side.

    Args:
        make: A function that takes the factors as keywords. It gives a model, a batch of draws, a
            `RandomFamily` or a list of models; or else it gives a policy, as a policy's class does.
        **factors: Each factor's values: numbers, texts, or tuples of those. Give other objects in a dict,
            whose keys are their labels.

    Returns:
        The grid. `make` is not called until it is used.

    Raises:
        InputError: If a factor is empty, repeats a value, or has the name of a column of the results.

    Examples:
        >>> def make(states, alpha):
        ...     return jaxrb.random_bandits(20, states).replace(alpha=alpha)
        >>> jaxrb.grid(make, states=[5, 10], alpha=[0.2, 0.4])
        grid(make, states=[5, 10], alpha=[0.2, 0.4])
    """
    if not callable(make):
        raise InputError(
            f"grid needs a function or a policy's class, not a {type(make).__name__}. To vary a "
            "model's own fields, give model.replace."
        )
    if not factors:
        raise InputError("grid needs at least one factor, as in grid(make, alpha=[0.2, 0.4]).")
    levels = {name: _levels(name, values) for name, values in factors.items()}
    labels = {name: [label for label, _ in pairs] for name, pairs in levels.items()}
    crossed(labels)
    values = {
        name: {text_of(label): value for label, value in pairs} for name, pairs in levels.items()
    }
    return Grid(make, labels, values)
