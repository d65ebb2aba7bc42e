"""The table of a model's fields.

Pytrees, `replace`, files, digests and controllers' memories all read this table, so a new field is one row
here and an argument of a constructor. This module does not load JAX, so that files can fail fast.
"""

import enum
from typing import NamedTuple

BANDIT = "Bandit"
FLEET = "Fleet"
PHASED = "Phased"


class Role(enum.Enum):
    """What a field is to the code that handles all the fields alike."""

    ARRAY = "a leaf of the pytree, which may be batched, traced and differentiated"
    LABEL = "text, which changes no number"
    SETTING = "a static value, which changes what the arrays mean"
    MEANING = "a static value that a file leaves out if its reader can work it out"
    ADDITION = "a static value that a transformation adds, and that no constructor takes"


class Field(NamedTuple):
    """One row of the table.

    Attributes:
        name: The constructor's argument, which is also the attribute and the entry in a file.
        role: What kind of value it is.
        axes: An array's axes after the batch's, or the axis that labels name: T for types, S for states,
            A for actions, K for budgets and P for phases. Identical arms have no axis T, and only a
            `Phased` model has the axis P.
        only_in: The one class that has the field. A `Phased` model also has those of its phases' class.
        version: The first version of a model's file that can hold it.
        is_remembered: Whether a controller's memory loses its meaning if the field changes.
    """

    name: str
    role: Role
    axes: str = ""
    only_in: str | None = None
    version: int = 1
    is_remembered: bool = False


# Stored sweeps hold a digest of the arrays in this order, so a new array must come after the others.
FIELDS = (
    Field("name", Role.LABEL),
    Field("states", Role.LABEL, "S", is_remembered=True),
    Field("actions", Role.LABEL, "A", is_remembered=True),
    Field("types", Role.LABEL, "T", FLEET, 2),
    Field("resources", Role.LABEL, "K", FLEET, 2),
    Field("budget", Role.SETTING),
    Field("horizon", Role.SETTING, version=2, is_remembered=True),
    Field("discount", Role.SETTING, version=2),
    Field("transitions", Role.ARRAY, "PTSAS"),
    Field("rewards", Role.ARRAY, "PTSA"),
    Field("alpha", Role.ARRAY, "P", BANDIT),
    Field("costs", Role.ARRAY, "PTSAK", FLEET, 2),
    Field("budgets", Role.ARRAY, "PK", FLEET, 2),
    Field("weights", Role.ARRAY, "T", FLEET, 2),
    Field("initial", Role.ARRAY, "TS", version=2),
    Field("rates", Role.ARRAY, "TSAS", version=2),
    Field("terminal", Role.ARRAY, "TS", version=3),
    Field("padding", Role.MEANING, "", FLEET, 4),
    Field("floor_groups", Role.MEANING, "K", FLEET, 4),
    Field("phase_names", Role.LABEL, "P", PHASED, 4, is_remembered=True),
    Field("order", Role.SETTING, "", PHASED, 4, is_remembered=True),
    Field("first", Role.SETTING, "", PHASED, 4),
    Field("switching", Role.ARRAY, "PP", PHASED, 4),
    Field("rules", Role.ADDITION, version=4),
    Field("turnover", Role.ADDITION, version=4),
    Field("fairness", Role.ADDITION, only_in=FLEET, version=4),
)
FIELD_BY_NAME = {field.name: field for field in FIELDS}


def field_names(*roles: Role, of: str | None = None) -> tuple[str, ...]:
    """Name the fields that have any of these roles, by default all, in one class or in any."""
    in_class = (field for field in FIELDS if of in (None, PHASED) or field.only_in in (None, of))
    return tuple(field.name for field in in_class if not roles or field.role in roles)
