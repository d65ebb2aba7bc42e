"""What `Bandit`, `Fleet` and `Phased` share: their fields, batches, being a pytree, and becoming a `Spec`."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float

from jaxrb.model.additions import Fairness, Rules, Turnover
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import Budgets
from jaxrb.model.counters import Counters, reachable
from jaxrb.model.errors import InputError
from jaxrb.model.features import FEATURES, require
from jaxrb.model.fields import FIELD_BY_NAME, Role, field_names
from jaxrb.model.grid import Grid
from jaxrb.model.kernel import Kernel
from jaxrb.model.labels import state_labels
from jaxrb.model.notes import NO_NOTES, CutOff, Notes
from jaxrb.model.objective import Objective
from jaxrb.model.schedule import Schedule
from jaxrb.model.sparse import SparseMoves
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.spec import Padding, Spec, evenly_over, real_states
from jaxrb.model.validation import frozen, is_traced, numbers
from jaxrb.model.with_counters import check_size, with_counters
from jaxrb.sampling.lanes import array_module

_STATIC = (Role.LABEL, Role.SETTING, Role.MEANING, Role.ADDITION)
_PROVENANCE = ("_moves_seen", "_notes")


class _Provenance:
    """A model's notes and counts, on their way through a pytree.

    They describe the transitions, so they come back only to a model whose transitions are the same.
    All instances are equal, so that notes never make two models differ in structure or compile twice.
    """

    def __init__(self, model: "Model") -> None:
        self.fields = {name: vars(model)[name] for name in _PROVENANCE if name in vars(model)}
        self.transitions = model.transitions if self.fields else np.zeros(0)

    def fields_for(self, transitions: object) -> dict[str, Any]:
        """Return the fields that still hold for these transitions, which may be in single precision."""
        if not self.fields or transitions is self.transitions:
            return self.fields
        if isinstance(transitions, SparseMoves):
            return self.fields if transitions == self.transitions else {}
        if not isinstance(transitions, np.ndarray | jax.Array) or is_traced(transitions):
            return {}
        if is_traced(self.transitions) or transitions.shape != np.shape(self.transitions):
            return {}
        are_the_same = np.allclose(transitions, self.transitions, rtol=1e-6, atol=1e-30)
        return self.fields if are_the_same else {}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Provenance)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "notes"


class Model:
    """The base of the public models, which check a user's arrays and keep them as they were given."""

    _KIND: ClassVar[str]  # This is the class's name in the table of fields.

    transitions: np.ndarray
    rewards: np.ndarray
    initial: np.ndarray | None
    rates: np.ndarray | None = None
    terminal: np.ndarray | None = None
    horizon: int | None
    discount: float | None
    budget: Any  # This is a kind such as "at-most", or a tuple of a kind for each budget.
    name: str | None
    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None
    types: tuple[str, ...] | None = None
    resources: tuple[str, ...] | None = None
    phase_names: tuple[str, ...] | None = None
    rules: Rules | None = None
    turnover: Turnover | None = None
    fairness: Fairness | None = None
    _moves_seen: np.ndarray | None = None  # See the module `evidence`.
    _notes: Notes = NO_NOTES

    @classmethod
    @functools.cache
    def _names(cls, *roles: Role) -> tuple[str, ...]:
        return field_names(*roles, of=cls._KIND)

    @property
    def _amounts_field(self) -> str:
        """The name of the field that holds the budgets' amounts."""
        return "budgets" if has_types(self) else "alpha"

    def _own_axes(self, name: str) -> int:
        """Count the axes that an array has after the batch's, leaving out any axis of steps."""
        axes = FIELD_BY_NAME[name].axes
        if not has_types(self):
            axes = axes.replace("T", "")
        return len(axes if self.phase_names else axes.replace("P", ""))

    def _keep(self, **fields: object) -> None:
        """Store a constructor's checked arguments, which must be all the fields but the additions."""
        fields = dict.fromkeys(field_names(Role.ADDITION)) | fields
        vars(self).update({name: frozen(fields[name]) for name in self._names()})

    def _budgets(self) -> Budgets:
        raise NotImplementedError

    def _types(self) -> tuple[Float[HostOrDevice, "*B T"], Padding]:
        """Return the types' shares of the arms, and the states that they lack."""
        raise NotImplementedError

    def _schedule(self) -> Schedule | None:
        return None

    def _amounts(self) -> tuple[Float[HostOrDevice, "*B H K"], bool]:
        """Return the budgets' amounts on all their axes, and whether they were given step by step."""
        amounts = getattr(self, self._amounts_field)
        is_scheduled = amounts.ndim > len(self.batch_shape) + self._own_axes(self._amounts_field)
        return amounts.reshape(*self.batch_shape, -1, self.num_budgets), is_scheduled

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of instances, which is () for a single one."""
        return tuple(self.rewards.shape[: -self._own_axes("rewards")])

    @property
    def num_states(self) -> int:
        """The number of states, S."""
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        """The number of actions, A."""
        return self.rewards.shape[-1]

    @property
    def length(self) -> int | None:
        """The number of steps that count with a horizon or a discount, and otherwise None."""
        return self.objective.length

    @property
    def objective(self) -> Objective:
        """How the rewards add up over time. Its fields may change from one release to the next."""
        return Objective(self.horizon, self.discount, self.rates is not None)

    @property
    def num_types(self) -> int:
        """The number of types of arm, T. A `Bandit` has one."""
        return self.rewards.shape[-3] if has_types(self) else 1

    @property
    def num_budgets(self) -> int:
        """The number of budgets, K. A `Bandit` has one."""
        return np.shape(getattr(self, self._amounts_field))[-1] if has_types(self) else 1

    @property
    def belief_error(self) -> float | None:
        """For a model from `seen_on_pull`, the most by which its oldest belief is wrong, in total
        variation.
        """
        return self._notes.beliefs.error if self._notes.beliefs else None

    @property
    def cut_off(self) -> CutOff | None:
        """For a countable model from `explore`, the `states` kept, the `mass_at_edge`, the bound's
        `last_change`, and whether it `has_settled`. They hold for the model as it was explored.
        """
        return self._notes.cut_off

    def replace(self, **changes: object) -> Self:
        """Copy the model with some fields changed, as in `bandit.replace(alpha=0.2)`.

        Args:
            **changes: Any arguments of the constructor.

        Returns:
            A checked copy.
        """
        fields = fields_of(self)
        if "budgets" in changes and "budgets" not in fields:
            raise InputError(
                "budgets are for a fleet, which has costs. For identical arms, give alpha."
            )
        if self.rates is not None or changes.get("rates") is not None:
            fields |= {"rates": None} if "transitions" in changes else {"transitions": None}
        if self.batch_shape and changes.get("horizon", self.horizon):
            fields, changes = self._with_axis_of_steps(fields, changes)
        fields |= changes
        additions = taken_additions(fields)
        copy = with_additions(type(self)(**fields), **additions)
        if changes.keys() & {"transitions", "rates"}:
            return copy
        return with_arrays(copy, **_Provenance(self).fields)

    def _with_axis_of_steps(
        self, fields: dict[str, Any], changes: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give a batch's constant budget an axis of steps, so that the batch is not taken for time."""
        name = self._amounts_field
        own_axes = self._own_axes(self._amounts_field)
        _, is_scheduled = self._amounts()
        if not is_scheduled:
            fields = fields | {name: fields[name][(slice(None),) * len(self.batch_shape) + (None,)]}
        if name in changes and changes.keys().isdisjoint({"transitions", "rates", "rewards"}):
            amounts = numbers(name, changes[name])
            if amounts.ndim == own_axes:
                shape = (*self.batch_shape, 1, *amounts.shape)
                changes = changes | {name: array_module(amounts).broadcast_to(amounts, shape)}
        return fields, changes

    def __setstate__(self, fields: dict[str, object]) -> None:
        # NumPy makes a copied or unpickled array writeable.
        vars(self).update({name: frozen(value) for name, value in fields.items()})

    def __getitem__(self, index: Any) -> Self:
        """Select instances from a batch, as from a NumPy array."""
        if not self.batch_shape:
            raise TypeError(
                f"This {type(self).__name__} is a single instance, so it cannot be indexed."
            )
        index = index if isinstance(index, tuple) else (index,)
        return jax.tree.map(
            lambda array: array[index + (slice(None),) * (array.ndim - len(self.batch_shape))], self
        )

    def _described(self, *parts: str) -> str:
        if not hasattr(self.rewards, "shape"):
            return f"{type(self).__name__}{self.tree_flatten()[0]!r}"
        named = [repr(self.name)] if self.name else []
        timed = [f"{k}={vars(self)[k]}" for k in ("horizon", "discount") if vars(self)[k]]
        timed += ["rates"] if self.rates is not None else []
        timed += ["sparse"] if isinstance(self.transitions, SparseMoves) else []
        timed += [f"{name}={value}" for name, value in (self.rules or Rules()).given.items()]
        timed += [self.fairness.aim or "floors on rewards"] if self.fairness else []
        return f"{type(self).__name__}({', '.join([*named, *parts, *timed])})"

    def tree_flatten(self) -> tuple[tuple[object, ...], tuple[object, ...]]:
        arrays = tuple(fields_of(self, Role.ARRAY).values())
        settings = tuple(fields_of(self, *_STATIC).values())
        return arrays, (*settings, _Provenance(self))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Sequence[object]) -> Self:
        *settings, provenance = static
        model = object.__new__(cls)
        names = cls._names(Role.ARRAY) + cls._names(*_STATIC)
        vars(model).update(zip(names, (*arrays, *settings), strict=True))
        vars(model).update(provenance.fields_for(model.transitions))
        return model


AnyModel = TypeVar("AnyModel", bound=Model)
# A description takes time in proportion to the types, so that of a model which cannot change is kept.
_SPECS: WeakKeyDictionary[Model, Spec] = WeakKeyDictionary()


def fields_of(model: Model, *roles: Role) -> dict[str, Any]:
    """Return the fields that have any of these roles, by default all, in the order of the table."""
    return {name: getattr(model, name) for name in model._names(*roles)}


def has_types(model: Model) -> bool:
    """Say whether the model's arms come in types. This is quicker than asking its `Spec`."""
    return getattr(model, "weights", None) is not None


def spec_of(model: Model) -> Spec:
    """Return the complete description of a model. It shares the model's arrays, which may be traced."""
    if (spec := _SPECS.get(model)) is not None:
        return spec
    spec = _described_in_full(model)
    if model.rules is not None:
        spec = with_counters(spec, counters_of(model), model.turnover)
    arrays = jax.tree.leaves(model)
    if all(isinstance(array, np.ndarray) and not array.flags.writeable for array in arrays):
        _SPECS[model] = spec
    return spec


def spec_without_rules(model: Model) -> Spec:
    """Describe a model by the user's own states, leaving out any rules."""
    return spec_of(model if model.rules is None else with_arrays(model, rules=None))


def counters_of(model: Model) -> Counters:
    """Return the counters of a model that has rules."""
    assert model.rules is not None
    return Counters(model.rules, reachable(model.rules, model.horizon), state_labels(model))


def written_out(model: AnyModel) -> AnyModel:
    """Return a model without rules that is equal to this one, because its states include the counters."""
    if model.rules is None:
        return model
    spec = spec_of(model)
    cells = (*model.rewards.shape[:-2], spec.num_states, spec.num_actions)
    states = (*model.batch_shape, *spec.state_shape)
    moves = spec.kernel.rows
    changes = {
        "transitions": moves if spec.kernel.is_sparse else moves.reshape(*cells, -1),
        "rewards": spec.rewards.reshape(cells),
        "initial": spec.start.reshape(states),
        "terminal": None if spec.terminal is None else spec.terminal.reshape(states),
        "states": spec.states,
    }
    if has_types(model):
        changes |= {"costs": spec.budgets.costs.reshape(*cells, -1), "padding": spec.padding}
    changes = {name: frozen(value) for name, value in changes.items()}
    return with_arrays(model, rules=None, turnover=None, _moves_seen=None, **changes)


def taken_additions(fields: dict[str, Any]) -> dict[str, Any]:
    """Remove what transformations added from among some fields, and return it."""
    return {name: fields.pop(name) for name in field_names(Role.ADDITION) if name in fields}


def with_additions(model: AnyModel, **additions: Any) -> AnyModel:
    """Return a copy of a model with some rules, turnover or fairness, and check that they suit it."""
    if not any(additions.values()) and not any(fields_of(model, Role.ADDITION).values()):
        return model
    model = with_arrays(model, **additions)
    if model.turnover and not model.turnover.fits(model.num_types, model.num_states):
        model = with_arrays(model, turnover=Turnover())
    if model.fairness and len(model.fairness.groups.codes) != model.num_types:
        raise InputError(
            "The fleet's types have changed, so give with_fairness their groups again."
        )
    if model.rules is None:
        return model
    spec = spec_without_rules(model)
    require(spec, "A rule", *FEATURES.keys() - {"rates"})
    forces_a_pull = spec.forbids and not spec.allowed[..., 0].all()
    if forces_a_pull and (model.rules.cooldown or model.rules.max_pulls is not None):
        raise InputError(
            "The model forbids resting in some state, where a cooldown or a cap could forbid a pull too."
        )
    if model.turnover == Turnover():
        raise InputError(
            "Rules must know which moves replace an arm, since a newcomer's counters start afresh. Apply "
            "with_turnover once, to the whole model, and with numbers that are not traced."
        )
    check_size(spec, len(reachable(model.rules, model.horizon)))
    return model


def _described_in_full(model: Model) -> Spec:
    batch = model.batch_shape
    schedule = model._schedule()
    phase_axis = () if schedule is None else (schedule.count,)
    places = model.num_types * model.num_states
    cells = (*batch, *phase_axis, places, model.num_actions)

    def by_place(array: HostOrDevice, shape: tuple[int, ...]) -> HostOrDevice:
        return None if array is None else array.reshape(shape)

    kernel: Kernel | SparseKernel
    if isinstance(model.transitions, SparseMoves):
        kernel = SparseKernel.of(model.transitions, model.rates, batch)
    else:
        moves = (*cells, model.num_states)
        kernel = Kernel(by_place(model.transitions, moves), by_place(model.rates, moves))
    weights, padding = model._types()
    start = by_place(model.initial, (*batch, model.num_types, model.num_states))
    if start is None:
        start = evenly_over(real_states(padding, model.num_types, model.num_states), batch)
    return Spec(
        kernel=kernel,
        rewards=by_place(model.rewards, cells),
        budgets=model._budgets(),
        weights=weights,
        start=start,
        terminal=by_place(model.terminal, (*batch, places)),
        objective=model.objective,
        has_types=has_types(model),
        has_own_start=model.initial is not None,
        padding=padding,
        types=model.types,
        states=model.states,
        actions=model.actions,
        resources=model.resources,
        phase_names=model.phase_names,
        schedule=schedule,
        fairness=model.fairness,
    )


def with_amounts(model: AnyModel, amounts: Float[np.ndarray, "*B H K"]) -> AnyModel:
    """Return a checked copy of a model with other amounts, in the shape that its `Budgets` has them."""
    shape = getattr(model, model._amounts_field).shape
    return model.replace(**{model._amounts_field: amounts.reshape(shape)})


def on_host(model: AnyModel, caller: str, **changes: object) -> AnyModel:
    """Return a checked float64 copy of a model, whatever JAX has done to its arrays."""
    if isinstance(model, Grid):
        raise InputError(f"{caller} cannot take a grid of models. Give it to jaxrb.run_sweep.")
    if not isinstance(model, Model):
        raise InputError(
            f"{caller} needs a Bandit, a Fleet or a Phased model, not {type(model).__name__}. "
            "Make one with jaxrb.Bandit, jaxrb.example or jaxrb.load."
        )
    if is_traced(model):
        raise TypeError(
            f"{caller} cannot be differentiated or traced: it solves on the host and counts arms in "
            "integers. Give it a batched Bandit rather than using vmap. For gradients use jaxrb.diff, "
            "where reward is the counterpart of simulate and lp_value that of solve_lp."
        )
    return model.replace(**changes)


def with_arrays(model: AnyModel, **arrays: object) -> AnyModel:
    """Return a copy of a model with some fields changed, and check nothing."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **arrays)
    return copy


def flattened(model: AnyModel) -> AnyModel:
    """Return the same instances on exactly one batch axis, which this package calls a flat batch."""
    rank = len(model.batch_shape)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[rank:]), model)


def stacked(models: Sequence[AnyModel]) -> AnyModel:
    """Stack checked instances of one shape and objective into a batch with the first one's labels."""
    leaves = zip(*map(jax.tree.leaves, models), strict=True)
    return jax.tree.unflatten(jax.tree.structure(models[0]), map(np.stack, leaves))
