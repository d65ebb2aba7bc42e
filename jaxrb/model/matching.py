"""Check that some models can be the phases of one, and stack their arrays."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxrb.model import limits
from jaxrb.model.additions import common_turnover
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, fields_of, spec_without_rules
from jaxrb.model.errors import InputError
from jaxrb.model.fields import FIELD_BY_NAME, Role
from jaxrb.model.fleet import Fleet
from jaxrb.model.notes import NO_NOTES
from jaxrb.model.validation import is_traced
from jaxrb.sampling.lanes import array_module

# A `Phased` model takes these as its own arguments, so phases that differ in them can be overruled.
_OF_THE_WHOLE = ("horizon", "discount", "initial", "terminal")


def _named(phases: Any) -> dict[str, Any]:
    if isinstance(phases, Mapping):
        names = list(map(str, phases))
        phases = list(phases.values())
    elif isinstance(phases, list | tuple):
        names = [getattr(phase, "name", None) or "" for phase in phases]
    else:
        raise InputError(f"phases must be a list or a dict of models, not {type(phases).__name__}.")
    if not phases:
        raise InputError("phases is empty.")
    if not all(names) or len(set(names)) < len(names):
        names = list(map(str, range(len(phases))))
    return dict(zip(names, phases, strict=True))


def _check_kind(name: str, phase: object) -> None:
    if not isinstance(phase, Bandit | Fleet):
        raise InputError(f"Phase {name!r} must be a Bandit or a Fleet, not {type(phase).__name__}.")
    spec = spec_without_rules(phase)
    if spec.objective.is_continuous:
        raise InputError(f"Phase {name!r} has rates, and phases need discrete time.")
    if spec.kernel.is_sparse:
        raise InputError(
            f"Phase {name!r} is sparse, and phases may have at most {limits.MAX_STATES:,} states."
        )
    if spec.budgets.is_scheduled:
        raise InputError(
            f"Phase {name!r} has a budget for each step. Give each phase one budget, and make a phase of "
            "its own for each other budget."
        )


def _outline(phase: Model) -> dict[str, object]:
    return {
        "class": type(phase).__name__,
        "number of states": phase.num_states,
        "number of actions": phase.num_actions,
        "number of types": phase.num_types,
        "number of budgets": phase.num_budgets,
    }


def _is_array(value: object) -> bool:
    return isinstance(value, np.ndarray | jax.Array)


def _are_equal(one: Any, other: Any) -> bool:
    if _is_array(one) and _is_array(other):
        return is_traced((one, other)) or np.allclose(one, other, rtol=1e-9, atol=1e-12)
    return not _is_array(one) and not _is_array(other) and bool(one == other)


def _agreed(what: str, values: dict[str, Any], advice: str = "") -> Any:
    """Return the value that all the phases have, or say which two differ."""
    (first, value), *others = values.items()
    for name, other in others:
        if not _are_equal(value, other):
            both = f": {value!r:.80} against {other!r:.80}"
            shown = "" if _is_array(value) or _is_array(other) else both
            raise InputError(
                f"Phases {first!r} and {name!r} differ in their {what}{shown}.{advice}"
            )
    return value


def _batch_of(phases: dict[str, Model], other: tuple[int, ...]) -> tuple[int, ...]:
    shapes = [phase.batch_shape for phase in phases.values()]
    try:
        return np.broadcast_shapes(other, *shapes)
    except ValueError:
        raise InputError(
            f"The batches of the phases and of the switching do not fit together: {[*shapes, other]}."
        ) from None


def matched(given_phases: Any, given: dict[str, Any], batch: tuple[int, ...]) -> dict[str, Any]:
    """Return the fields of the model that has these phases. Those that were `given` prevail."""
    phases = _named(given_phases)
    for name, phase in phases.items():
        _check_kind(name, phase)
    first = next(iter(phases.values()))
    for what in _outline(first):
        _agreed(what, {name: _outline(phase)[what] for name, phase in phases.items()})
    batch = _batch_of(phases, batch)
    limits.check_size(
        int(np.prod(batch)) * len(phases) * first.num_types, first.num_states, first.num_actions
    )

    def in_the_batch(phase: Model, field: str) -> Any:
        value = getattr(phase, field)
        if not _is_array(value):
            return value
        own_shape = value.shape[len(phase.batch_shape) :]
        return array_module(value).broadcast_to(value, (*batch, *own_shape))

    def stacked(arrays: dict[str, Any]) -> Any:
        return array_module(*arrays.values()).stack(list(arrays.values()), len(batch))

    fields: dict[str, Any] = {"phase_names": tuple(phases)}
    for field in fields_of(first):
        if field == "name" or field in given:
            continue
        values = {name: in_the_batch(phase, field) for name, phase in phases.items()}
        if field == "turnover":
            fields[field] = common_turnover(values.values())
            continue
        if FIELD_BY_NAME[field].axes.startswith("P"):
            fields[field] = stacked(values)
            continue
        if (
            FIELD_BY_NAME[field].role is Role.LABEL
        ):  # A phase without labels takes those of the others.
            values = {name: labels for name, labels in values.items() if labels} or values
        advice = f" Give Phased its own {field}." if field in _OF_THE_WHOLE else ""
        fields[field] = _agreed("kind of budget" if field == "budget" else field, values, advice)
    if all(phase._moves_seen is not None for phase in phases.values()):
        fields["_moves_seen"] = stacked(
            {name: in_the_batch(x, "_moves_seen") for name, x in phases.items()}
        )
    # Notes tell of one log, or of one way to make beliefs, so they hold only if every phase has the same.
    notes = {phase._notes.as_text({}) for phase in phases.values()}
    if len(notes) == 1 and first._notes is not NO_NOTES:
        fields["_notes"] = first._notes
    return fields | given
