"""Turn a fitted model into a learner's prior, matching its states, actions and types by label."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.base import Model
from jaxrb.model.errors import InputError
from jaxrb.model.evidence import moves_by_row

# What is known of the arms in general says only so many moves' worth about any one type.
_POOLED_MOVES = 8.0
_CERTAIN = 1e6  # This is the strength of a row that was not estimated, such as a final state's.


def fitted_model(prior: Any) -> Model:
    """Return the model of a `Fit`, or a model that `fit` made, and refuse anything else."""
    model = getattr(prior, "model", prior)
    if not isinstance(model, Model) or model._moves_seen is None:
        raise InputError(
            "prior must be a Fit, or a model that was fitted and so remembers its counts. A model's own "
            "transitions are never shown to a learner."
        )
    return model


def _positions(
    kind: str, wanted: Sequence[str] | None, given: Sequence[str] | None, sizes: tuple[int, int]
) -> Int[np.ndarray, " _"]:
    """Return where each of the model's states or actions stands among the prior's."""
    if sizes[0] == sizes[1] and wanted and given and set(wanted) == set(given):
        return np.array([given.index(label) for label in wanted])
    if sizes[0] != sizes[1] or (wanted and given and kind == "states"):
        own, other = wanted or sizes[0], given or sizes[1]
        raise InputError(
            f"The prior has the {kind} {other!s:.200}, and the model has {own!s:.200}."
        )
    return np.arange(sizes[0])


def prior_parameters(prior: Any, model: Model) -> Float[np.ndarray, "T S A S"]:
    """Return the Dirichlet parameters that a fit gives each row of a model."""
    fitted = fitted_model(prior)
    states = _positions(
        "states", model.states, fitted.states, (model.num_states, fitted.num_states)
    )
    actions = _positions(
        "actions", model.actions, fitted.actions, (model.num_actions, fitted.num_actions)
    )
    strengths = getattr(prior, "_strengths", 0)
    strengths = np.minimum(np.maximum(moves_by_row(fitted) + 1, strengths), _CERTAIN)
    own = (fitted.transitions * strengths[..., None]).reshape(-1, *fitted.transitions.shape[-3:])
    own = own[np.ix_(range(len(own)), states, actions, states)]

    pooled = own.sum(0)
    total = pooled.sum(-1, keepdims=True)
    if model.num_types == 1:
        return pooled[None]
    pooled = pooled * np.where(total < _CERTAIN, np.minimum(_POOLED_MOVES / total, 1), 1)
    known, wanted = getattr(fitted, "types", None), getattr(model, "types", None)
    if not (known and wanted):
        return own if len(own) == model.num_types else np.stack([pooled] * model.num_types)
    by_label = dict(zip(known, own, strict=True))
    return np.stack([by_label.get(label, pooled) for label in wanted])
