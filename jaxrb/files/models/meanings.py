"""The meanings of a fleet's arrays that its file need not state, because a reader can work them out.

Files before version 4 cannot state them at all. A later file states one only where the reader would be wrong.
"""

from typing import Any

import numpy as np

from jaxrb.model.base import AnyModel, Model, fields_of, spec_without_rules
from jaxrb.model.fields import Role
from jaxrb.model.fleet import groups_in_labels
from jaxrb.model.spec import Padding, Spec


def _apparent_padding(spec: Spec) -> Padding:
    """Find the states that look like padding, in every instance of a flat batch.

    Padding is never entered, offers no choice, earns nothing, leads straight to the type's first real
    state, and is a real state of some other type.
    """
    moves = spec.by_type(spec.kernel.dense)
    rewards = spec.by_type(spec.rewards)
    is_real = (rewards[..., 1:] > -np.inf).any(-1) | (rewards[..., 0] != 0)
    if is_real.all():
        return ()
    is_real |= moves.any((-3, -2))
    if spec.has_own_start:
        is_real |= spec.start != 0
    if spec.terminal is not None:
        is_real |= spec.by_type(spec.terminal) != 0
    first_real = is_real.argmax(-1)[..., None, None, None]
    goes_to_first = (np.take_along_axis(moves, first_real, -1) == 1).all((-2, -1))
    is_padding = ~is_real & goes_to_first & is_real.any(-2, keepdims=True)
    return tuple((kind, state) for kind, state in np.argwhere(is_padding.all(0)).tolist())


def _apparent(model: Model) -> dict[str, Any]:
    spec = spec_without_rules(model)
    if not spec.has_types:
        return {}
    declared = groups_in_labels(spec.resources) if spec.resources else [None] * spec.num_budgets
    groups = [
        None if has_ceiling else group
        for group, has_ceiling in zip(declared, spec.budgets.has_ceiling, strict=True)
    ]
    return {
        "padding": _apparent_padding(spec.stages.flat),
        "floor_groups": tuple(groups) if set(groups) != {None} else None,
    }


def to_be_stated(model: Model) -> dict[str, Any]:
    """Return the meanings that a reader could not work out."""
    apparent = _apparent(model)
    meanings = fields_of(model, Role.MEANING, Role.ADDITION)
    del meanings["rules"]  # These are entries that a user may edit.
    return {name: own for name, own in meanings.items() if own != apparent.get(name)}


def with_meanings(model: AnyModel, stated: dict[str, Any]) -> AnyModel:
    """Give a model that was read the meanings that its file states, and work out the others."""
    meanings = _apparent(model) | stated
    own = fields_of(model, Role.MEANING, Role.ADDITION)
    return model if all(own.get(k) == v for k, v in meanings.items()) else model.replace(**meanings)
