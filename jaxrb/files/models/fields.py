"""The names of the entries that a model's file may have."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any

from jaxrb.files.cells.text import keyword
from jaxrb.model.additions import Rules
from jaxrb.model.errors import InputError, warn
from jaxrb.model.fields import FIELD_BY_NAME, FLEET, Role, field_names

# What a fit remembers has this name, which no entry of a user's own is likely to have.
NOTES = "jaxrbnotes"
MATRICES = ("p0", "p1", "r0", "r1")
TOOLBOX = ("p", "r")
PHASES = "phases"  # This is the entry for the field `phase_names`.
OF_PHASES = (PHASES, "order", "switching", "first")
LABELS = tuple(PHASES if name == "phase_names" else name for name in field_names(Role.LABEL))
LISTS_OF_LABELS = tuple(name for name in LABELS if name != "name")
OBJECTIVE = ("horizon", "discount", "initial", "terminal")
# The meanings travel among the notes, and every other field is an entry of its own, the shortest first.
_ARRAYS = sorted(field_names(Role.ARRAY), key=lambda name: len(FIELD_BY_NAME[name].axes))
WRITTEN = (*LABELS, *field_names(Role.SETTING), *_ARRAYS)
OF_A_FLEET = tuple(
    name for name in field_names() if name in WRITTEN and FIELD_BY_NAME[name].only_in == FLEET
)
# A sparse model has one of these entries, whose rows are a state, an action, a next state and a number.
LISTED = {"sparsetransitions": "transitions", "sparserates": "rates"}
# Each rule is an entry of its own. This maps the entries' plain spellings to the rules.
RULES = {keyword(name): name for name in Rules._fields}
FIELDS = ("version", *WRITTEN, *RULES, *LISTED, "seen", NOTES)


def _of_layout(present: Collection[str]) -> tuple[set[str], set[str]]:
    """Return the fields that a file with these names may use, and those that it must have."""
    common = {
        "version",
        "name",
        "states",
        "actions",
        "alpha",
        "budget",
        "seen",
        NOTES,
        *OBJECTIVE,
        *RULES,
    }
    # Without a horizon, an entry "terminal" is more likely to mark the final states.
    common -= set() if "horizon" in present else {"terminal"}
    common |= {"pulls", "arms"} if "pulls" in present else set()
    common |= {*OF_PHASES} if PHASES in present else set()
    own = {"transitions", "rewards"}
    if any(name in present for name in LISTED):
        return common | own | {"rates", *LISTED}, {"rewards"}
    if any(name in present for name in MATRICES):
        return common | own | {*MATRICES}, set()
    if "p" in present and "transitions" not in present and "rates" not in present:
        return common | {*TOOLBOX}, set()
    if (
        "costs" in present
        and "rewards" in present
        and ("budgets" in present or not {"alpha", "pulls"} & {*present})
    ):
        return common | own | {"rates", "floors", *OF_A_FLEET}, (
            own - {"transitions"} if "rates" in present else own
        ) | {"budgets", "weights"}
    if "rewards" not in present:
        common |= {"costs", "cost"}
    return common | own | {"rates"}, own - ({"transitions"} if "rates" in present else set())


def recognised(names: Iterable[str]) -> dict[str, str]:
    """Map each field to its spelling in a file. Refuse duplicates and misspellings, and warn of the rest."""
    names = list(names)
    usable, needed = _of_layout({keyword(name) for name in names})
    spelt: dict[str, str] = {}
    if PHASES not in usable and "switching" in map(keyword, names):
        raise InputError("switching needs an entry 'phases' beside it, which lists their names.")
    others = []
    for name in names:
        if (field := keyword(name)) not in usable:
            others.append(name)
        elif spelt.setdefault(field, name) != name:
            raise InputError(f"{spelt[field]!r} and {name!r} are the same entry, given twice.")
    wanted = {"alpha", "budget", "horizon", "discount", *RULES, *needed} - spelt.keys()
    for name in others:
        if nearest := difflib.get_close_matches(keyword(name), wanted, 1, 0.75):
            raise InputError(f"unknown entry {name!r}. Did you mean {nearest[0]!r}?")
    if others:
        listed = ", ".join(f"{name!r:.40}" for name in others[:20]) + (
            ", ..." if len(others) > 20 else ""
        )
        warn(f"Ignored the {'entries' if len(others) > 1 else 'entry'} {listed}.")
    return spelt


def by_field(found: dict[str, Any]) -> dict[str, Any]:
    """Key a file's entries by the names of their fields."""
    present = [name for name, value in found.items() if value is not None]
    return {field: found[name] for field, name in recognised(present).items()}
