"""What `Bandit` and `Fleet` share: labels, an objective, batches, and being a pytree."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.notes import NO_NOTES, Notes
from jaxrb.model.objective import Objective
from jaxrb.model.validation import frozen, is_traced, numbers
from jaxrb.sampling.lanes import array_module

AnyModel = TypeVar("AnyModel", bound="Model")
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
    """The base of `Bandit` and `Fleet`. A subclass lists its arrays and its static settings."""

    _ARRAYS: ClassVar[tuple[str, ...]]
    _SETTINGS: ClassVar[tuple[str, ...]]
    # The name of the budget's array, and the number of axes that it has besides the batch's.
    _BUDGET: ClassVar[tuple[str, int]]
    _REWARD_AXES: ClassVar[int]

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
    _moves_seen: np.ndarray | None = None  # See the module `evidence`.
    _notes: Notes = NO_NOTES

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of the batch of instances, which is () for a single one."""
        return tuple(self.rewards.shape[: -self._REWARD_AXES])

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
        return math.prod(self.rewards.shape[len(self.batch_shape) : -2])

    @property
    def num_budgets(self) -> int:
        """The number of budgets, K. A `Bandit` has one."""
        name, own_axes = self._BUDGET
        return math.prod(np.shape(vars(self)[name])[np.ndim(vars(self)[name]) - own_axes :])

    @property
    def belief_error(self) -> float | None:
        """For a model from `seen_on_pull`, the most by which its oldest belief is wrong, in total
        variation.
        """
        return self._notes.beliefs.error if self._notes.beliefs else None

    def replace(self, **changes: Any) -> Self:
        """Copy the model with some fields changed, as in `bandit.replace(alpha=0.2)`.

        Args:
            **changes: Any arguments of the constructor.

        Returns:
            A checked copy.
        """
        fields = {name: vars(self)[name] for name in self._ARRAYS + self._SETTINGS}
        if "budgets" in changes and "budgets" not in fields:
            raise InputError(
                "budgets are for a fleet, which has costs. For identical arms, give alpha."
            )
        if self.rates is not None or changes.get("rates") is not None:
            fields |= {"rates": None} if "transitions" in changes else {"transitions": None}
        if self.batch_shape and changes.get("horizon", self.horizon):
            fields, changes = self._with_axis_of_steps(fields, changes)
        copy = type(self)(**fields | changes)
        if changes.keys() & {"transitions", "rates"}:
            return copy
        return with_arrays(copy, **_Provenance(self).fields)

    def _with_axis_of_steps(
        self, fields: dict[str, Any], changes: dict[str, Any]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Give a batch's constant budget an axis of steps, so that the batch is not taken for time."""
        name, own_axes = self._BUDGET
        if not is_scheduled(self):
            fields = fields | {name: fields[name][(slice(None),) * len(self.batch_shape) + (None,)]}
        if name in changes and changes.keys().isdisjoint({"transitions", "rates", "rewards"}):
            amounts = numbers(name, changes[name])
            if amounts.ndim == own_axes:
                shape = (*self.batch_shape, 1, *amounts.shape)
                changes = changes | {name: array_module(amounts).broadcast_to(amounts, shape)}
        return fields, changes

    def __setstate__(self, fields: dict[str, Any]) -> None:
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
        named = [repr(self.name)] * bool(self.name)
        timed = [f"{k}={vars(self)[k]}" for k in ("horizon", "discount") if vars(self)[k]]
        timed += ["rates"] * (self.rates is not None)
        return f"{type(self).__name__}({', '.join([*named, *parts, *timed])})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        arrays = tuple(vars(self)[name] for name in self._ARRAYS)
        settings = tuple(vars(self)[name] for name in self._SETTINGS)
        return arrays, (*settings, _Provenance(self))

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Sequence[Any]) -> Self:
        *settings, provenance = static
        model = object.__new__(cls)
        vars(model).update(zip(cls._ARRAYS + cls._SETTINGS, (*arrays, *settings), strict=True))
        vars(model).update(provenance.fields_for(model.transitions))
        return model


def on_host(model: AnyModel, caller: str, **changes: Any) -> AnyModel:
    """Return a checked float64 copy of a model, whatever JAX has done to its arrays."""
    if not isinstance(model, Model):
        raise InputError(
            f"{caller} needs a Bandit or a Fleet, not {type(model).__name__}. "
            "Make one with jaxrb.Bandit, jaxrb.example or jaxrb.load."
        )
    if is_traced(model):
        raise TypeError(
            f"{caller} cannot be differentiated or traced: it solves on the host and counts arms in "
            "integers. Give it a batched Bandit rather than using vmap. For gradients use jaxrb.diff: "
            "lp_value, lp_occupancy, whittle_index, mean_field, gaussian or sampled_reward."
        )
    return model.replace(**changes)


def with_arrays(model: AnyModel, **arrays: Any) -> AnyModel:
    """Return a copy of a model with some fields changed, and check nothing."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **arrays)
    return copy


def features(model: Model) -> list[str]:
    """List how a model departs from identical arms with a long-run average in discrete time."""
    found = {
        "fleet": model.rewards.ndim - len(model.batch_shape) > 2,
        "horizon": model.horizon,
        "discount": model.discount,
        "rates": model.rates is not None,
    }
    return [name for name, present in found.items() if present]


def unmet_need(model: Model, served: Sequence[str]) -> str | None:
    """Say in words why a model does not suit code that handles only the `served` features."""
    needs = {
        "fleet": "identical arms, and this is a fleet",
        "horizon": "the long-run average reward, and the model has a horizon",
        "discount": "the long-run average reward, and the model has a discount",
        "rates": "discrete time, and the model has rates",
    }
    if "discount" in served:
        needs["horizon"] = "an endless run, and the model has a horizon"
    return next((f"needs {needs[name]}" for name in features(model) if name not in served), None)


def require(model: Model, caller: str, *served: str) -> None:
    """Refuse a model that has any feature but the `served` ones."""
    if reason := unmet_need(model, served):
        raise InputError(f"{caller} {reason}.")


def is_scheduled(model: Model) -> bool:
    """Say whether the budget changes from step to step."""
    name, own = model._BUDGET
    return np.ndim(vars(model)[name]) > len(model.batch_shape) + own


def budget_field(model: Model) -> str:
    """Return the name of the array that holds the model's budgets."""
    return model._BUDGET[0]


def budget_kinds(model: Model) -> tuple[str, ...]:
    """Return "at-most", "exact" or "at-least" for each budget."""
    return (model.budget,) * model.num_budgets if isinstance(model.budget, str) else model.budget


def budget_sides(model: Model) -> tuple[Bool[np.ndarray, " K"], Bool[np.ndarray, " K"]]:
    """Mark the budgets that limit the spending from above, and those that limit it from below."""
    kinds = np.array(budget_kinds(model))
    return kinds != "at-least", kinds != "at-most"


def must_spend_a_budget(model: Model) -> bool:
    """Say whether some budget is exact or at-least, and so limits the spending from below."""
    return bool(budget_sides(model)[1].any())


def forces_spending(model: Model) -> bool:
    """Say whether resting may be no way to meet the budgets. Traced rewards are taken to allow resting."""
    is_forced = not is_traced(model.rewards) and bool(
        (np.asarray(model.rewards)[..., 0] == -np.inf).any()
    )
    return is_forced or must_spend_a_budget(model)


def flattened(model: AnyModel) -> AnyModel:
    """Return the same instances on exactly one batch axis, which this package calls a flat batch."""
    rank = len(model.batch_shape)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[rank:]), model)


def stacked(models: Sequence[AnyModel]) -> AnyModel:
    """Stack checked instances of one shape and objective into a batch with the first one's labels."""
    leaves = zip(*map(jax.tree.leaves, models), strict=True)
    return jax.tree.unflatten(jax.tree.structure(models[0]), map(np.stack, leaves))


def allowed_actions(model: Model) -> Bool[Any, "*B S A"]:
    return model.rewards != -np.inf


def finite_rewards(model: Model) -> Float[np.ndarray, "*B S A"]:
    """Return the rewards with 0 in place of -inf, since a forbidden action is never taken."""
    return np.where(allowed_actions(model), model.rewards, 0)


def state_labels(model: Model) -> tuple[str, ...]:
    return model.states or tuple(map(str, range(model.num_states)))


def state_names(model: Model) -> tuple[str, ...] | None:
    """Return the states' labels, or None if they are only their numbers and so name nothing."""
    return None if state_labels(model) == tuple(map(str, range(model.num_states))) else model.states


def action_labels(model: Model) -> tuple[str, ...]:
    usual = ("rest", "pull") if model.num_actions == 2 else map(str, range(model.num_actions))
    return model.actions or tuple(usual)


def state_number(model: Model, state: object) -> int:
    """Return the position of a state that is given by its label or its number."""
    if isinstance(state, str):
        labels = state_labels(model)
        return labels.index(known_name(state, labels, "state"))
    return whole_number("a state", state, 0, model.num_states - 1)
