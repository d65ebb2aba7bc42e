"""What `Bandit` and `Fleet` share: labels, an objective, batches, and being a pytree."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.errors import InputError, known_name, whole_number
from jaxrb.model.objective import Objective
from jaxrb.model.validation import is_traced

AnyModel = TypeVar("AnyModel", bound="Model")


class Model:
    """A subclass names its arrays and its static settings."""

    _ARRAYS: ClassVar[tuple[str, ...]]
    _SETTINGS: ClassVar[tuple[str, ...]]
    _BUDGET: ClassVar[tuple[str, int]]  # the array that holds it, and its own axes
    _REWARD_AXES: ClassVar[int]

    transitions: np.ndarray
    rewards: np.ndarray
    initial: np.ndarray | None
    rates: np.ndarray | None = None
    horizon: int | None
    discount: float | None
    budget: str
    name: str | None
    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None
    _moves_seen: np.ndarray | None = None  # see `evidence`

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.rewards.shape[: -self._REWARD_AXES])

    @property
    def num_states(self) -> int:
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    @property
    def length(self) -> int | None:
        """The steps that count, with a horizon or a discount; None for the long-run average."""
        return self.objective.length

    @property
    def objective(self) -> Objective:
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

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed, as in `bandit.replace(alpha=0.2)`."""
        fields = {name: vars(self)[name] for name in self._ARRAYS + self._SETTINGS}
        if "budgets" in changes and "budgets" not in fields:
            raise InputError(
                "budgets are for a fleet, which has costs. For identical arms, give alpha."
            )
        if self.rates is not None or changes.get("rates") is not None:
            fields |= {"rates": None} if "transitions" in changes else {"transitions": None}
        if self.batch_shape and changes.get("horizon", self.horizon) and not is_scheduled(self):
            # Spelt out, so that a batch as long as the horizon is not taken for a schedule.
            name, rank = self._BUDGET[0], len(self.batch_shape)
            fields[name] = fields[name][(slice(None),) * rank + (None,)]
        copy = type(self)(**fields | changes)
        if self._moves_seen is None or changes.keys() & {"transitions", "rates"}:
            return copy
        return with_arrays(copy, _moves_seen=self._moves_seen)

    def __getitem__(self, index: Any) -> Self:
        """Index the batch axes."""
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
        arrays, settings = (
            [vars(self)[k] for k in part] for part in (self._ARRAYS, self._SETTINGS)
        )
        return tuple(arrays), tuple(settings)

    @classmethod
    def tree_unflatten(cls, settings: tuple[Any, ...], arrays: Sequence[Any]) -> Self:
        model = object.__new__(cls)
        vars(model).update(zip(cls._ARRAYS + cls._SETTINGS, (*arrays, *settings), strict=True))
        return model


def on_host(model: AnyModel, caller: str, **changes: Any) -> AnyModel:
    """A checked float64 model, whatever JAX transformations have done to its leaves."""
    if not isinstance(model, Model):
        raise InputError(
            f"{caller} needs a Bandit or a Fleet, not {type(model).__name__}. "
            "Make one with jaxrb.Bandit, jaxrb.example or jaxrb.load."
        )
    if is_traced(model):
        raise TypeError(
            f"{caller} cannot be differentiated or traced: it solves on the host and counts arms in "
            "integers. Give it a batched Bandit rather than using vmap. For gradients use "
            "jaxrb.diff: lp_value, lp_occupancy, whittle_index, mean_field, gaussian or "
            "sampled_reward."
        )
    return model.replace(**changes)


def with_arrays(model: AnyModel, **arrays: Any) -> AnyModel:
    """A copy with some fields changed, and nothing checked."""
    copy = object.__new__(type(model))
    vars(copy).update(vars(model), **arrays)
    return copy


def features(model: Model) -> list[str]:
    """How it departs from identical arms and a long-run average in discrete time."""
    found = {
        "fleet": model.rewards.ndim - len(model.batch_shape) > 2,
        "horizon": model.horizon,
        "discount": model.discount,
        "rates": model.rates is not None,
    }
    return [name for name, present in found.items() if present]


def unmet_need(model: Model, served: Sequence[str]) -> str | None:
    """What something that serves only these `features` needs of the model, in words."""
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
    if reason := unmet_need(model, served):
        raise InputError(f"{caller} {reason}.")


def is_scheduled(model: Model) -> bool:
    """Whether the budget has an axis of steps."""
    name, own = model._BUDGET
    return np.ndim(vars(model)[name]) > len(model.batch_shape) + own


def budget_field(model: Model) -> str:
    """Return the name of the array that holds the model's budgets."""
    return model._BUDGET[0]


def flattened(model: AnyModel) -> AnyModel:
    """The same instances on exactly one batch axis."""
    rank = len(model.batch_shape)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[rank:]), model)


def stacked(models: Sequence[AnyModel]) -> AnyModel:
    """Checked instances of one shape and objective, as a batch with the first one's labels."""
    leaves = zip(*map(jax.tree.leaves, models), strict=True)
    return jax.tree.unflatten(jax.tree.structure(models[0]), map(np.stack, leaves))


def allowed_actions(model: Model) -> Bool[Any, "*B S A"]:
    return model.rewards != -np.inf


def finite_rewards(model: Model) -> Float[np.ndarray, "*B S A"]:
    """With 0 for a forbidden action, which is never taken."""
    return np.where(allowed_actions(model), model.rewards, 0)


def state_labels(model: Model) -> tuple[str, ...]:
    return model.states or tuple(map(str, range(model.num_states)))


def action_labels(model: Model) -> tuple[str, ...]:
    usual = ("rest", "pull") if model.num_actions == 2 else map(str, range(model.num_actions))
    return model.actions or tuple(usual)


def state_number(model: Model, state: object) -> int:
    """The position of a state given by label or by number."""
    if isinstance(state, str):
        labels = state_labels(model)
        return labels.index(known_name(state, labels, "state"))
    return whole_number("a state", state, 0, model.num_states - 1)
