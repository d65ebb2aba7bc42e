"""Work out the states in which the arms begin."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, Shaped

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice, all_in
from jaxrb.model.base import AnyModel, spec_without_rules
from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.labels import Labels, state_labels
from jaxrb.model.population import apportion, placed_arms
from jaxrb.model.spec import Spec
from jaxrb.model.validation import as_floats, is_traced
from jaxrb.sampling import multinomial
from jaxrb.sampling.lanes import array_module

Initial = str | int | Sequence[Any] | np.ndarray | None


def initial_law(
    initial: Initial,
    spec: Spec,
    stationary: Float[np.ndarray, "..."] | None,
    arms: Sequence[int],
) -> Shaped[HostOrDevice, "B T S"]:
    """Return each instance's distribution of first states, by type; or, as integers, its first counts."""
    flat = spec.flat
    if initial is None:
        return flat.start
    if isinstance(initial, str):
        known_name(initial, ("uniform", "stationary", *_plain_labels(spec)), "initial state")
        if initial == "stationary" and spec.objective.is_total:
            raise InputError(
                "A model with a horizon or a discount has no stationary distribution to start from."
            )
        if initial == "stationary" and stationary is not None:
            return stationary.reshape(flat.start.shape)
        if initial in ("uniform", "stationary"):
            return flat.uniform_start
    law = _given_law(initial, spec, arms)
    return spec.counters.of_newcomers(law) if spec.counters else law


def _plain_labels(spec: Spec) -> Labels:
    return spec.counters.states if spec.counters else state_labels(spec)


def _given_law(initial: Any, spec: Spec, arms: Sequence[int]) -> Shaped[np.ndarray, "B T S"]:
    """Read one state, or a number for each. They are the user's own states, without any counters."""
    size = spec.plain_shape[-1]
    shape = (len(spec.flat), spec.num_types, size)
    if np.ndim(initial) == 0:
        labels = _plain_labels(spec)
        state = labels.index(initial) if isinstance(initial, str) else initial
        return np.broadcast_to(all_in(whole_number("a state", state, 0, size - 1), size), shape)

    given = as_floats("initial", initial)
    for_each_instance = (*spec.batch_shape, *spec.plain_shape)
    if given.shape not in ((size,), spec.plain_shape, for_each_instance):
        raise InputError(
            f"initial must have one entry for each of the {size} states, not shape {given.shape}."
        )
    if not (np.isfinite(given) & (given >= 0)).all():
        raise InputError("initial has a negative or NaN entry.")
    given = np.broadcast_to(given, for_each_instance).reshape(shape)
    totals = given.sum(-1, keepdims=True)
    if np.allclose(totals, 1, atol=1e-6):
        return given / totals
    if spec.has_types:
        raise InputError(
            f"A fleet's initial is a distribution for each type, but one sums to {totals.max():g}."
        )
    if (given % 1 == 0).all() and (totals == np.array(arms)).all():
        return given.astype(np.int64)
    raise InputError(
        "initial must be probabilities that sum to 1, or whole counts that sum to the number of arms "
        f"({', '.join(map(str, arms))}); it sums to {totals.flat[0]:g}."
    )


def with_start(model: AnyModel, initial: Initial, arms: Sequence[int]) -> AnyModel:
    """Put `initial` into a model with a horizon or a discount, whose bound depends on the start."""
    if initial is None or not model.objective.is_total:
        return model
    spec = spec_without_rules(model)
    law = initial_law(initial, spec, None, arms)
    return model.replace(initial=law.reshape(*spec.batch_shape, *spec.state_shape))


def law_of_runs(
    initial: Initial, spec: Spec, stationary: np.ndarray | None, arms: Sequence[int]
) -> Shaped[HostOrDevice, "B ... S"]:
    """Return `initial_law` for a model that has been through `with_start`."""
    return initial_law(None if spec.objective.is_total else initial, spec, stationary, arms)


def is_drawn(initial: Initial | Array, spec: Spec) -> bool:
    """Say whether all the arms draw their first states. A model's own start is followed more closely."""
    return not spec.objective.is_total and (initial is not None or not spec.has_own_start)


class Start(NamedTuple):
    """How the arms of each type begin.

    Attributes:
        members: The number of arms.
        placed: How many of them start in each state for certain.
        law: The distribution from which the others draw their states, or None if there are no others.
    """

    members: Int[HostOrDevice, "*runs T"]
    placed: Int[HostOrDevice, "*runs T S"]
    law: Float[HostOrDevice, "*runs T S"] | None

    @property
    def unplaced(self) -> Int[HostOrDevice, "*runs T"]:
        return self.members - self.placed.sum(-1)


def start_at(
    law: HostOrDevice, drawn: bool, weights: Float[HostOrDevice, "*runs T"], arms: Integer
) -> Start:
    """Apportion N arms to the types and, unless all their states are `drawn`, to the states.

    A `law` of integers is the first counts themselves.
    """
    law = law.reshape(*weights.shape, -1)
    members = apportion(weights, arms)
    if law.dtype.kind in "iu":
        return Start(members, law, None)
    if drawn:
        return Start(members, np.zeros(law.shape, int), law)
    placed = placed_arms(law, members)
    is_complete = placed.sum(-1) == members
    if not is_traced(is_complete) and is_complete.all():
        return Start(members, placed, None)
    # The other arms draw in proportion to the fractions that are left, so each mean count is exact.
    xp = array_module(law, members)
    fractions = xp.where(
        is_complete[..., None], law, xp.maximum(law * members[..., None] - placed, 0)
    )
    return Start(members, placed, fractions / fractions.sum(-1, keepdims=True))


def first_counts(key: PRNGKeyArray, start: Start) -> Int[Array, " C"]:
    start = jax.tree.map(jnp.asarray, start)
    drawn = 0 if start.law is None else multinomial(key, start.unplaced, start.law)
    return (start.placed + drawn).astype(int).ravel()
