"""The entries of an instance's file, by name."""

import difflib
from collections.abc import Iterable
from typing import Any

from jaxrb.files.text import keyword
from jaxrb.model.errors import InputError, warn

MATRICES = ("p0", "p1", "r0", "r1")
LABELS = ("name", "states", "actions")
FIELDS = ("version", *LABELS, "alpha", "budget", "rewards", "transitions")


def recognised(names: Iterable[str]) -> dict[str, str]:
    """How each field is spelt in a file. A clash or a plain slip is refused, and the rest named."""
    spelt: dict[str, str] = {}
    others = []
    for name in names:
        if (field := keyword(name)) not in (*FIELDS, *MATRICES):
            others.append(name)
        elif spelt.setdefault(field, name) != name:
            raise InputError(f"{spelt[field]!r} and {name!r} are the same entry, given twice.")
    by_matrix = any(field in spelt for field in MATRICES)
    wanted = {"alpha", "budget", *(() if by_matrix else ("transitions", "rewards"))} - spelt.keys()
    for name in others:
        if nearest := difflib.get_close_matches(keyword(name), wanted, 1, 0.75):
            raise InputError(f"unknown entry {name!r}. Did you mean {nearest[0]!r}?")
    if others:
        listed = ", ".join(f"{name!r:.40}" for name in others[:20]) + ", ..." * (len(others) > 20)
        warn(f"Ignored the {'entries' if len(others) > 1 else 'entry'} {listed}.")
    return spelt


def by_field(found: dict[str, Any]) -> dict[str, Any]:
    present = [name for name, value in found.items() if value is not None]
    return {field: found[name] for field, name in recognised(present).items()}
