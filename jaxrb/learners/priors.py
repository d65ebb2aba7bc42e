"""Turn a fitted model into a learner's prior, matching its states, actions and types by label."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError
from jaxrb.model.evidence import moves_by_row
from jaxrb.model.labels import state_names
from jaxrb.model.spec import Spec

# What is known of the arms in general says only so many moves' worth about any one type.
_POOLED_MOVES = 8.0
_CERTAIN = 1e6  # This is the strength of a row that was not estimated, such as a final state's.


def fitted_model(prior: object) -> Model:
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
        own = wanted or sizes[0]
        other = given or sizes[1]
        raise InputError(
            f"The prior has the {kind} {other!s:.200}, and the model has {own!s:.200}."
        )
    return np.arange(sizes[0])


def _aligned(
    rows: Float[np.ndarray, "... S A S"], fitted: Model, spec: Spec
) -> Float[np.ndarray, "T S A S"]:
    """Put a fitted model's array in the order of another model's states and actions."""
    # A fit whose states are only numbers goes by position, unless the model has those same labels.
    given = (
        fitted.states if set(spec.states or ()) == set(fitted.states or ()) else state_names(fitted)
    )
    states = _positions("states", spec.states, given, (spec.num_states, fitted.num_states))
    actions = _positions(
        "actions", spec.actions, fitted.actions, (spec.num_actions, fitted.num_actions)
    )
    return rows.reshape(-1, *rows.shape[-3:])[
        np.ix_(np.arange(fitted.num_types), states, actions, states)
    ]


def _by_type(
    own: np.ndarray, otherwise: np.ndarray, fitted: Model, spec: Spec
) -> Float[np.ndarray, "T S A S"]:
    """Give each of the model's types the fit's `own` rows for it, if there are any."""
    if spec.num_types == 1:
        return own.sum(0, keepdims=True)
    known = fitted.types
    wanted = spec.types
    if not (known and wanted):
        return own if len(own) == spec.num_types else np.stack([otherwise] * spec.num_types)
    by_label = dict(zip(known, own, strict=True))
    return np.stack([by_label.get(label, otherwise) for label in wanted])


def prior_parameters(prior: object, spec: Spec) -> Float[np.ndarray, "T S A S"]:
    """Return the Dirichlet parameters that a fit gives each row of a model."""
    fitted = fitted_model(prior)
    strengths = np.minimum(
        np.maximum(moves_by_row(fitted) + 1, getattr(prior, "_strengths", 0)), _CERTAIN
    )
    chances = spec_of(fitted).kernel.dense.reshape(*strengths.shape, -1)
    own = _aligned(chances * strengths[..., None], fitted, spec)
    total = own.sum((0, 3))[..., None]
    pooled = own.sum(0) * np.where(total < _CERTAIN, np.minimum(_POOLED_MOVES / total, 1), 1)
    return _by_type(own, pooled, fitted, spec)


def prior_moves(prior: object, spec: Spec) -> Float[np.ndarray, "T S A S"]:
    """Return the moves that a fit saw of each of a model's types."""
    fitted = fitted_model(prior)
    own = _aligned(np.asarray(fitted._moves_seen), fitted, spec)
    return _by_type(own, 0 * own[0], fitted, spec)
