"""Build a model from the entries of a file, whatever its format."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxrb.files import storage
from jaxrb.files.cells.text import keyword, parse_number
from jaxrb.files.models.fields import (
    LABELS,
    LISTED,
    MATRICES,
    NOTES,
    OBJECTIVE,
    OF_PHASES,
    PHASES,
    RULES,
    TOOLBOX,
    by_field,
)
from jaxrb.model.errors import InputError, warn, whole_number
from jaxrb.model.limits import share_of
from jaxrb.model.notes import NO_NOTES, Notes
from jaxrb.model.toolbox import from_toolbox

if TYPE_CHECKING:
    from jaxrb.model.bandit import Bandit
    from jaxrb.model.base import AnyModel
    from jaxrb.model.fleet import Fleet
    from jaxrb.model.phased import Phased

VERSION = 4
_AMOUNTS = ("alpha", "pulls", "budgets")
_KINDS = {
    "exact": "exact",
    "exactly": "exact",
    "atmost": "at-most",
    "atleast": "at-least",
    "total": "total",
}


def _share(fields: dict[str, Any]) -> Any:
    """Return a file's alpha, which it may give as a number of pulls and a number of arms."""
    if "pulls" not in fields:
        return fields.get("alpha")
    if "alpha" in fields:
        raise InputError("it has both alpha and pulls. Keep one or the other.")
    if "arms" not in fields:
        raise InputError(
            "a number of pulls needs the number of arms: add arms, or give one N with --arms."
        )
    return share_of(fields["pulls"], whole_number("arms", fields["arms"], 1, 10**9))


def _matrices_of_list(name: str, fields: dict[str, Any]) -> list[Any]:
    """Turn a list of moves into a sparse matrix for each action."""
    import scipy.sparse

    if LISTED[name] in fields:
        raise InputError(f"it has both {LISTED[name]} and {name}. Keep one or the other.")
    try:
        size = len(fields["rewards"])
        table = np.asarray(fields[name], float)
        state, action, target, values = table.T
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{name} must have four columns, a state, an action, a next state and a number, and "
            "there must be rewards beside it."
        ) from None
    numbers = np.atleast_2d(table)[:, :3]
    is_valid = ((numbers >= 0) & (numbers < (size, 2, size)) & (numbers == np.floor(numbers))).all(
        1
    )
    if table.ndim != 2 or not is_valid.all():
        raise InputError(
            f"row {is_valid.argmin()} of {name} must begin with a state below {size}, an action below 2 "
            "and a next state, all counted from 0."
        )
    return [
        scipy.sparse.coo_array(
            (values[own], (state[own].astype(int), target[own].astype(int))), (size, size)
        )
        for own in (action == 0, action == 1)
    ]


def _arms(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the moves and the rewards, from whichever layout the file has."""
    fields = fields | {
        LISTED[name]: _matrices_of_list(name, fields) for name in LISTED if name in fields
    }
    by_matrix = any(name in fields for name in MATRICES)
    if by_matrix and (twice := [name for name in ("transitions", "rewards") if name in fields]):
        raise InputError(f"it has both {twice[0]} and P0, P1, r0, r1. Keep one or the other.")
    if "rewards" not in fields and (costs := fields.get("costs", fields.get("cost"))) is not None:
        from jaxrb.model.validation import numbers

        fields = fields | {"rewards": 0.0 - numbers("costs", costs)}
    moves = [name for name in ("transitions", "rates") if name in fields] or ["transitions"]
    needed: tuple[str, ...] = (*moves, "rewards")
    if by_matrix:
        needed = MATRICES
    elif "p" in fields:
        needed = TOOLBOX
    if missing := [name for name in needed if name not in fields]:
        raise InputError(f"{'R' if missing[0] == 'r' else missing[0]} is missing.")
    if needed == TOOLBOX:
        return dict(
            zip(("transitions", "rewards"), from_toolbox(fields["p"], fields["r"]), strict=True)
        )
    return {name.replace("p", "P") if by_matrix else name: fields[name] for name in needed}


def _with_counts(model: "AnyModel", fields: dict[str, Any]) -> "AnyModel":
    """Attach the model's meanings, and a fitted model's notes and the moves behind its transitions."""
    from jaxrb.files.models.meanings import with_meanings
    from jaxrb.model.base import fields_of, with_arrays
    from jaxrb.model.evidence import with_moves_seen
    from jaxrb.model.transformations.rules import with_rules

    notes, meanings = Notes.from_text(fields[NOTES]) if NOTES in fields else (NO_NOTES, {})
    model = with_meanings(model, meanings)
    if rules := {RULES[key]: np.squeeze(fields[key])[()] for key in RULES if key in fields}:
        model = with_rules(model, **rules)
    if NOTES in fields:
        model = with_arrays(model, _notes=notes)
    if (seen := fields.get("seen")) is None:
        return model
    try:
        return with_moves_seen(
            model, np.array(seen, float).reshape(np.shape(fields_of(model)["transitions"]))
        )
    except (TypeError, ValueError):
        warn("Ignored the entry 'seen', which should count the moves behind each transition.")
        return model


def _kinds(written: object) -> Any:
    """Read the kind of all the budgets, or a list of the kind of each."""
    if written is None:
        return None
    parts = list(written) if isinstance(written, list | tuple) else re.split("[,;\t]", str(written))
    kinds = [_KINDS.get(keyword(str(part)), part) for part in parts]
    return kinds[0] if len(kinds) == 1 else kinds


def _floors(written: Any) -> Any:
    """Read one share for every group, or a share for each by its label."""

    def share(value: Any) -> Any:
        return parse_number(value) if isinstance(value, str) else np.squeeze(value)[()]

    return (
        {name: share(value) for name, value in written.items()}
        if isinstance(written, dict)
        else share(written)
    )


def _of_a_fleet(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that give a fleet its costs and budgets."""
    alpha = _share(fields)
    budgets = fields.get("budgets", [])
    if not np.size(budgets):
        if alpha is None:
            raise InputError(
                "budgets is missing: what may be spent for each arm and step. Add it, or give --budgets."
            )
        budgets = np.asarray(alpha)[..., None]
    return {
        "costs": fields["costs"],
        "budgets": budgets,
        "weights": fields.get("weights"),
        "budget": _kinds(fields.get("budget")) or "at-most",
    }


def _of_identical_arms(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the arguments that give identical arms their budget."""
    if "floors" in fields:
        raise InputError("floors are for the types of a fleet, and these arms are identical.")
    if "budgets" in fields:
        raise InputError(
            "budgets are for a fleet, which has costs. For identical arms, give alpha."
        )
    if (alpha := _share(fields)) is None:
        raise InputError(
            "alpha, the fraction of arms to pull, is missing. Add it, or give --alpha or --pulls."
        )
    return {"alpha": alpha, "budget": _kinds(fields.get("budget")) or "exact"}


def _model(fields: dict[str, Any], arms: dict[str, Any]) -> Any:
    is_fleet = "costs" in fields and "rewards" in fields
    arguments = arms | (_of_a_fleet(fields) if is_fleet else _of_identical_arms(fields))
    arguments |= {
        name: fields[name] for name in (*LABELS, *OBJECTIVE, *OF_PHASES) if name in fields
    }
    from jaxrb.model.bandit import Bandit
    from jaxrb.model.fleet import Fleet
    from jaxrb.model.phased import Phased
    from jaxrb.model.transformations.floors import with_floors

    make: Any = Bandit.from_matrices if "P0" in arms else Bandit
    if PHASES in arguments:
        if "transitions" not in arms:
            raise InputError("phases need transitions, with an axis of phases first.")
        arguments["phase_names"] = arguments.pop(PHASES)
        make = Phased._of_fields
    elif is_fleet:
        make = Fleet
    model = make(**arguments)
    return with_floors(model, _floors(fields["floors"])) if "floors" in fields else model


def _with_another_budget(
    stored: dict[str, Any], given: dict[str, Any]
) -> "Bandit | Fleet | Phased":
    """Build a fleet with its own budgets and then change them, so that floors keep their shares."""
    others = {name: value for name, value in given.items() if name not in (*_AMOUNTS, "budget")}
    changes = {
        "alpha": _share(
            {name: given[name] for name in ("alpha", "pulls", "arms") if name in given}
        ),
        "budgets": given.get("budgets"),
        "budget": _kinds(given.get("budget")),
    }
    return build(stored, **others).replace(**{k: v for k, v in changes.items() if v is not None})


def build(found: dict[str, Any], **overrides: Any) -> "Bandit | Fleet | Phased":
    """Build a model from a file's entries. The `overrides` that are not None replace them."""
    fields = by_field(found)
    given = {name: value for name, value in overrides.items() if value is not None}
    storage.check_version(fields.get("version", VERSION), VERSION)
    kinds = _kinds(fields.get("budget"))
    if (
        isinstance(kinds, list)
        and {"at-least", "total"} & {*kinds}
        and given.keys() & {*_AMOUNTS, "budget"}
    ):
        return _with_another_budget(fields, given)
    if given.keys() & _AMOUNTS:
        fields = {name: value for name, value in fields.items() if name not in _AMOUNTS}
    fields |= given
    # The arrays are read first, so that a file's faults are found without waiting for JAX.
    return _with_counts(_model(fields, _arms(fields)), fields)
