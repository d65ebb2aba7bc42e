"""The model that changes: by a calendar that repeats, or by a signal that all the arms share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from jaxrb.model import limits, validation
from jaxrb.model.arguments import Integer, Numbers
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import (
    Model,
    fields_of,
    has_types,
    taken_additions,
    with_additions,
    with_arrays,
)
from jaxrb.model.budgets import Budgets
from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.fields import FIELD_BY_NAME, PHASED, Role, field_names
from jaxrb.model.fleet import Fleet
from jaxrb.model.matching import matched
from jaxrb.model.objective import Objective
from jaxrb.model.schedule import MAX_HISTORIES, Schedule
from jaxrb.model.signals import recurrent_classes
from jaxrb.model.spec import Padding
from jaxrb.model.validation import is_traced
from jaxrb.sampling.lanes import array_module

MAX_ORDER = 100_000
Phase = Integer | str
_OWN_FIELDS = tuple(name for name in field_names() if FIELD_BY_NAME[name].only_in == PHASED)


def phase_number(names: Sequence[str], phase: object) -> int:
    """Return the position of a phase that is given by its name or its number."""
    if isinstance(phase, str):
        return names.index(known_name(phase, names, "phase"))
    return whole_number("a phase", phase, 0, len(names) - 1)


def _checked_order(order: Any, names: Sequence[str]) -> tuple[int, ...]:
    if order is None:
        return tuple(range(len(names)))
    if isinstance(order, str) or len(validation.shape_of("order", order)) != 1:
        raise InputError(f"order must be a list of phases, by name or number, not {order!r:.60}.")
    whole_number("the length of the order", len(order), 1, MAX_ORDER)
    return tuple(phase_number(names, phase) for phase in order)


def _checked_switching(switching: Any, names: Sequence[str], batch: tuple[int, ...]) -> Any:
    count = len(names)
    chances = validation.numbers("switching", switching)
    if chances.shape[-2:] != (count, count):
        raise InputError(
            f"switching must have shape {(count, count)}, as [phase, next phase], not {chances.shape}."
        )
    chances = validation.spread("switching", chances, (*batch, count, count))
    if is_traced(chances):
        return chances
    validation.require("switching", chances, (chances >= 0) & (chances <= 1), "a probability")
    sums = chances.sum(-1, keepdims=True)
    if (is_wrong := abs(sums - 1) > limits.REFUSED_ROW_ERROR).any():
        phase = names[np.argwhere(is_wrong)[0, -2]]
        raise InputError(
            f"The chances of the phases that follow {phase!r} sum to {sums[is_wrong][0]:.6g}, not 1. "
            "Each row of switching is one phase, and each column is a next phase."
        )
    return chances / np.where(abs(sums - 1) > 1e-14, sums, 1)


def _check_long_run(switching: Float[np.ndarray, "*B P P"], first: int) -> None:
    count = switching.shape[-1]
    for links in np.unique((switching > 0).reshape(-1, count, count), axis=0):
        if recurrent_classes(1.0 * links, first) > 1:
            raise InputError(
                "The signal can end up in separate sets of phases that it never leaves, so the long-run "
                "average is a matter of luck. Give a horizon or a discount."
            )


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Phased(Model):
    """Arms whose moves, rewards, costs and budgets depend on a phase, which all of them share.

    The phases follow an order that repeats, as seasons or the hours of a day do; or a Markov chain, called
    the signal, as the weather does. A step's phase gives its rewards, costs, budgets and moves, and the
    policy knows it before deciding.

    The model keeps its phases' arrays under their usual names, with an axis of phases after the batch's:
    `model.rewards[1]` are those of the second phase. It is a JAX pytree.

    Args:
        phases: `Bandit`s or `Fleet`s in discrete time, with the same states, actions, types and kinds of
            budget. They are named by a dict's keys, or else by their own names. Batches are broadcast.
        order: The phases of one cycle, by name or number. By default it is each phase once.
        switching: In place of an order, the chance of each next phase, as [phase, next phase].
        first: The phase in which a signal begins. By default it is the first one.
        alpha: For identical arms, the fraction to pull in each phase, in place of the phases' own. It may
            be 0 or 1, as when a clinic is closed.
        name: A name for tables and plots.
        horizon: The number of steps, as in `Bandit`. By default it is the phases' own; and likewise
            `discount`, `initial` and `terminal`.
        discount: The discount factor.
        initial: The first states.
        terminal: The reward for each state after a horizon's last step.

    Attributes:
        phase_names: The name of each phase.

    Raises:
        InputError: If the phases do not match, a phase is unknown, or a row of `switching` does not sum to 1.

    Examples:
        >>> machines = jaxrb.example("maintenance")
        >>> week = {"weekday": machines, "weekend": machines.replace(alpha=0.02)}
        >>> jaxrb.Phased(week, order=5 * ["weekday"] + 2 * ["weekend"])
        Phased(phases=('weekday', 'weekend'), period=7, S=5, budget='at-most')
    """

    transitions: Float[np.ndarray, "..."]
    rewards: Float[np.ndarray, "..."]
    alpha: Float[np.ndarray, "*B P"] | None
    costs: Float[np.ndarray, "*B P T S A K"] | None
    budgets: Float[np.ndarray, "*B P K"] | None
    weights: Float[np.ndarray, "*B T"] | None
    phase_names: tuple[str, ...]
    order: tuple[int, ...] | None
    first: int | None
    switching: Float[np.ndarray, "*B P P"] | None

    _KIND = PHASED

    def __init__(
        self,
        phases: Sequence[Bandit | Fleet] | Mapping[str, Bandit | Fleet],
        order: Sequence[Phase] | np.ndarray | None = None,
        switching: Numbers | None = None,
        first: Phase | None = None,
        *,
        alpha: Numbers | None = None,
        name: str | None = None,
        horizon: Integer | None = None,
        discount: Numbers | None = None,
        initial: Any = None,
        terminal: Numbers | None = None,
    ) -> None:
        keywords = {
            "horizon": horizon,
            "discount": discount,
            "initial": initial,
            "terminal": terminal,
        }
        given = {field: value for field, value in keywords.items() if value is not None}
        batch = () if switching is None else validation.shape_of("switching", switching)[:-2]
        fields = matched(phases, given, batch)
        notes = _taken_notes(fields)
        fields |= {"name": name, "order": order, "switching": switching, "first": first}
        self._check_and_keep(_with_changes(fields, {} if alpha is None else {"alpha": alpha}))
        vars(self).update(notes)

    @classmethod
    def _of_fields(cls, **fields: Any) -> Self:
        """Make a checked model from arrays that already have their axis of phases, as a file's do."""
        model = object.__new__(cls)
        model._check_and_keep(fields)
        return model

    def _check_and_keep(self, fields: dict[str, Any]) -> None:
        fields = {name: value for name, value in fields.items() if value is not None}
        own = {name: fields.pop(name, None) for name in _OWN_FIELDS}
        additions = taken_additions(fields)
        kind = Fleet if "costs" in fields else Bandit
        stages = _checked_stages(kind, fields)
        *batch, count = stages.batch_shape
        whole_number("the number of phases", count, 1, MAX_HISTORIES)
        given_names = own["phase_names"] or range(count)
        names = own["phase_names"] = validation.labels("phase_names", given_names, count)
        assert names is not None
        objective = Objective.checked(fields.get("horizon"), fields.get("discount"), False)
        if own["switching"] is None:
            if own["first"] is not None:
                raise InputError(
                    "first is where a signal begins. An order begins with its first entry."
                )
            own["order"] = _checked_order(own["order"], names)
        else:
            if own["order"] is not None:
                raise InputError("Give either an order or switching, not both.")
            own["first"] = phase_number(names, 0 if own["first"] is None else own["first"])
            own["switching"] = _checked_switching(own["switching"], names, tuple(batch))
            if not objective.is_total and not is_traced(own["switching"]):
                _check_long_run(own["switching"], own["first"])
        kept: dict[str, Any] = dict.fromkeys(field_names()) | fields_of(stages) | own
        first_phase = (slice(None),) * len(batch) + (0,)
        shape = np.shape(stages.rewards[first_phase])[:-1]
        labels = validation.Names(
            stages.states, stages.actions, kind is Fleet and (stages.types or True)
        )
        kept |= {
            "horizon": objective.horizon,
            "discount": objective.discount,
            "initial": validation.initial_shares(fields.get("initial"), shape, labels),
            "terminal": validation.terminal_rewards(
                fields.get("terminal"), shape, objective.horizon, labels
            ),
        }
        if kind is Fleet:
            kept["weights"] = kept["weights"][first_phase]
        self._keep(**kept)
        vars(self).update(vars(with_additions(self, **additions)))

    def _stages(self) -> Model:
        """Return the phases, unchecked, as the last axis of a batch of their own class."""
        kind = Fleet if has_types(self) else Bandit
        rank = len(self.batch_shape)
        stages = object.__new__(kind)
        for name in kind._names():
            value = getattr(self, name)
            is_shared = FIELD_BY_NAME[name].role is Role.ARRAY and not _is_by_phase(name)
            if is_shared and value is not None:
                shape = (*self.batch_shape, len(self.phase_names), *value.shape[rank:])
                value = _broadcast(array_module(value).expand_dims(value, rank), shape)
            vars(stages)[name] = value
        return stages

    @property
    def phases(self) -> tuple[Any, ...]:
        """Each phase as a model of its own, with this model's objective and start."""
        stages = self._stages()
        batch: Any = (slice(None),) * len(self.batch_shape)
        phases = []
        for number, name in enumerate(self.phase_names):
            seen = None if self._moves_seen is None else self._moves_seen[*batch, number]
            phase = stages[*batch, number]
            phases.append(with_arrays(phase, name=name, _moves_seen=seen, _notes=self._notes))
        return tuple(phases)

    @property
    def objective(self) -> Objective:
        """How the rewards add up over time. Its fields may change from one release to the next."""
        return Objective(self.horizon, self.discount, period=len(self.order or (0,)))

    def _schedule(self) -> Schedule:
        return Schedule(self.switching, len(self.phase_names), self.order or (self.first or 0,))

    def _budgets(self) -> Budgets:
        return self._stages()._budgets()

    def _types(self) -> tuple[Float[HostOrDevice, "*B T"], Padding]:
        if self.weights is None:
            return np.ones((*self.batch_shape, 1)), ()
        return self.weights, vars(self)["padding"]

    def replace(self, **changes: Any) -> Self:
        """Copy the model with some fields changed, as in `model.replace(horizon=52)`.

        Args:
            **changes: Any arguments of the constructor, or of its phases' class. An array that the phases
                have may have an axis of phases, or else it holds for all of them. An order takes the place
                of a signal, and a signal that of an order.

        Returns:
            A checked copy.
        """
        fields = fields_of(self)
        if "phases" in changes:
            shared = {name: fields[name] for name in ("horizon", "discount", "initial", "terminal")}
            fields |= matched(changes.pop("phases"), shared, self.batch_shape)
            notes = _taken_notes(fields)
        elif "transitions" in changes:
            notes = {}
        else:
            notes = _taken_notes(dict(vars(self)))
        if changes.get("order") is not None:
            fields |= {"switching": None, "first": None}
        if changes.get("switching") is not None:
            fields |= {"order": None}
        if has_types(self):
            changes = self._stages()._completed(changes)  # type: ignore[attr-defined]
        return with_arrays(self._of_fields(**_with_changes(fields, changes)), **notes)

    def __repr__(self) -> str:
        if not hasattr(self.rewards, "shape"):
            return self._described()
        shown = self.phase_names if len(self.phase_names) <= 6 else len(self.phase_names)
        parts = [f"phases={shown}", f"period={len(self.order)}" if self.order else "switching"]
        if has_types(self):
            parts.append(f"T={self.num_types}")
        parts += [f"S={self.num_states}", f"budget={self.budget!r}"]
        if self.batch_shape:
            parts.append(f"batch={self.batch_shape}")
        return self._described(*parts)


def _taken_notes(fields: dict[str, Any]) -> dict[str, Any]:
    """Remove what the phases remember of a fit from among their fields, and return it."""
    return {name: fields.pop(name) for name in ("_moves_seen", "_notes") if name in fields}


def _is_by_phase(name: str) -> bool:
    return FIELD_BY_NAME[name].axes.startswith("P")


def _broadcast(array: HostOrDevice, shape: tuple[int, ...]) -> HostOrDevice:
    return array_module(array).broadcast_to(array, shape)


def _with_changes(fields: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Apply some changes. An array without an axis of phases is repeated for each."""
    is_fleet = fields.get("costs") is not None
    if unknown := changes.keys() - {*(Fleet if is_fleet else Bandit)._names(), *_OWN_FIELDS}:
        raise InputError(
            f"A Phased model of {'fleets' if is_fleet else 'bandits'} has no {min(unknown)}."
        )
    changed = fields | changes
    lead = np.shape(fields["rewards"])[: -3 if is_fleet else -2]
    for name in changes.keys() & {"transitions", "rewards"}:
        array = validation.numbers(name, changes[name])
        own_axes = np.ndim(fields[name]) - len(lead)
        if array.ndim <= own_axes + 1:
            changed[name] = validation.spread(name, array, (*lead, *array.shape[-own_axes:]))
    return changed


def _checked_stages(kind: Any, fields: dict[str, Any]) -> Any:
    """Check the phases' arrays as a batch of their own class, whose last axis is the phases."""
    if "rates" in fields:
        raise InputError("Phases need discrete time, and these have rates.")
    validation.check_given(rewards=fields.get("rewards"))
    own_axes = 3 if kind is Fleet else 2
    lead = validation.shape_of("rewards", fields["rewards"])[:-own_axes]
    if not lead:
        raise InputError("The arrays of a model with phases need an axis of phases first.")
    left_out = ("horizon", "discount", "initial", "terminal")
    arguments = {name: value for name, value in fields.items() if name not in left_out}
    if kind is Fleet:
        if (
            "weights" in arguments
            and (weights := validation.numbers("weights", fields["weights"])).ndim > 1
        ):
            arguments["weights"] = validation.spread(
                "weights", weights[..., None, :].repeat(lead[-1], -2), (*lead, weights.shape[-1])
            )
        if (
            "budgets" in arguments
            and (budgets := validation.numbers("budgets", fields["budgets"])).ndim > 1
        ):
            arguments["budgets"] = validation.spread("budgets", budgets, (*lead, budgets.shape[-1]))
        return Fleet(**arguments)
    validation.check_given(alpha=fields.get("alpha"))
    alpha = validation.numbers("alpha", arguments.pop("alpha"))
    alpha = (
        validation.spread("alpha", alpha, lead) if alpha.ndim else _broadcast(alpha, lead).copy()
    )
    if not is_traced(alpha):
        validation.check_alpha(alpha, by_step=True)
    # A Bandit's own alpha may not be 0 or 1, so it is put in afterwards.
    return with_arrays(Bandit(alpha=0.5, **arguments), alpha=alpha)
