"""The model: one arm's MDP and the budget that N copies of it share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model import validation
from jaxrb.model.arrays import Host
from jaxrb.model.errors import InputError, known_name, whole_number

BUDGETS = ("exact", "at-most")
_ARRAYS = ("transitions", "rewards", "alpha")
_SETTINGS = ("budget", "name", "states", "actions")


def is_traced(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: node is None)
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def _labels(kind: str, labels: Sequence[str] | None, count: int) -> tuple[str, ...] | None:
    if labels is None:
        return None
    if isinstance(labels, str | dict) or not hasattr(labels, "__len__") or len(labels) != count:
        raise InputError(f"{kind} must be a list of {count} labels, not {labels!r:.60}.")
    texts = tuple(map(str, labels))
    if len(set(texts)) < count:
        repeated = next(text for text in texts if texts.count(text) > 1)
        raise InputError(f"{kind} has the label {repeated!r} more than once.")
    return texts


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Bandit:
    """N identical two-action MDPs, of which alpha N are pulled each step; or a batch of such.

    A pytree. Concrete values are checked and kept as read-only float64 NumPy arrays.

    Attributes:
        transitions: P[state, action, next state]. Action 1 pulls the arm. It may be given as a
            scipy sparse array, or as a sparse matrix for each action.
        rewards: r[state, action]. A reward of -inf forbids that action in that state.
        alpha: the fraction of arms to pull, strictly between 0 and 1.
        budget: "exact" or "at-most".
        name, states, actions: optional labels.
    """

    transitions: Float[np.ndarray, "*B S 2 S"]
    rewards: Float[np.ndarray, "*B S 2"]
    alpha: Float[Host, "*B"]
    budget: str
    name: str | None
    states: tuple[str, ...] | None
    actions: tuple[str, ...] | None

    def __init__(
        self,
        transitions: Any,
        rewards: Any,
        alpha: Any,
        budget: str = "exact",
        *,
        name: str | None = None,
        states: Sequence[str] | None = None,
        actions: Sequence[str] | None = None,
    ) -> None:
        known_name(budget, BUDGETS, "budget")
        if not isinstance(name, str | None):
            raise InputError(f"name must be text, not {name!r:.60}.")
        transitions, rewards = validation.dense(transitions), validation.dense(rewards)
        arrays: tuple[Any, ...] = (transitions, rewards, alpha)
        traced = is_traced(arrays)
        if traced:
            arrays = tuple(map(jnp.asarray, arrays))
        validation.check_shapes(*arrays)
        *batch, count, _ = np.shape(arrays[1])
        states, actions = _labels("states", states, count), _labels("actions", actions, 2)
        if traced:
            arrays = (*arrays[:2], jnp.broadcast_to(arrays[2], batch))
        else:
            arrays = validation.checked(transitions, rewards, alpha, states)
        values = (*arrays, budget, name, states, actions)
        vars(self).update(zip(_ARRAYS + _SETTINGS, values, strict=True))

    @classmethod
    def from_matrices(
        cls, P0: Any, P1: Any, r0: Any, r1: Any, alpha: Any, budget: str = "exact", **labels: Any
    ) -> Self:
        """Build from each action's (S, S) transition matrix, dense or sparse, and (S,) rewards."""
        P0, P1, r0, r1 = map(validation.dense, (P0, P1, r0, r1))
        xp: Any = jnp if is_traced((P0, P1, r0, r1)) else np
        shape = validation.shape_of("P0", P0)
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise InputError(f"P0 must be a square matrix, not of shape {shape}.")
        validation.check_size(int(np.prod(shape[:-2])), shape[-1])
        for name, value, wanted in (
            ("P1", P1, shape),
            ("r0", r0, shape[:-1]),
            ("r1", r1, shape[:-1]),
        ):
            if (found := validation.shape_of(name, value)) != wanted:
                raise InputError(f"{name} must have shape {wanted} to match P0, not {found}.")
        transitions = xp.stack([xp.asarray(P0), xp.asarray(P1)], -2)
        return cls(
            transitions, xp.stack([xp.asarray(r0), xp.asarray(r1)], -1), alpha, budget, **labels
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.rewards.shape[:-2])

    @property
    def num_states(self) -> int:
        return self.rewards.shape[-2]

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed, as in `bandit.replace(alpha=0.2)`."""
        return dataclasses.replace(self, **changes)

    def __getitem__(self, index: Any) -> Self:
        """Index the batch axes."""
        if not self.batch_shape:
            raise TypeError("This Bandit is a single instance, so it cannot be indexed.")
        index = index if isinstance(index, tuple) else (index,)
        return jax.tree.map(
            lambda array: array[index + (slice(None),) * (array.ndim - len(self.batch_shape))], self
        )

    def __repr__(self) -> str:
        if not hasattr(self.rewards, "shape"):
            return f"Bandit({self.transitions!r}, {self.rewards!r}, {self.alpha!r})"
        name = f"{self.name!r}, " if self.name else ""
        size = f"batch={self.batch_shape}" if self.batch_shape else f"alpha={self.alpha}"
        return f"Bandit({name}S={self.num_states}, {size}, budget={self.budget!r})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return tuple(vars(self)[k] for k in _ARRAYS), tuple(vars(self)[k] for k in _SETTINGS)

    @classmethod
    def tree_unflatten(cls, settings: tuple[Any, ...], arrays: Sequence[Any]) -> Self:
        bandit = object.__new__(cls)
        vars(bandit).update(zip(_ARRAYS + _SETTINGS, (*arrays, *settings), strict=True))
        return bandit


def on_host(bandit: Bandit, caller: str, **changes: Any) -> Bandit:
    """A checked float64 bandit, whatever JAX transformations have done to its leaves."""
    if not isinstance(bandit, Bandit):
        raise InputError(
            f"{caller} needs a Bandit, not {type(bandit).__name__}. "
            "Make one with jaxrb.Bandit, jaxrb.example or jaxrb.load."
        )
    if is_traced(bandit):
        raise TypeError(
            f"{caller} cannot be differentiated or traced: it solves on the host and counts arms in "
            "integers. Give it a batched Bandit rather than using vmap. For gradients use "
            "jaxrb.diff: lp_value, lp_occupancy, whittle_index, mean_field, gaussian or "
            "sampled_reward."
        )
    return bandit.replace(**changes)


def flattened(bandit: Bandit) -> Bandit:
    """The same instances on exactly one batch axis."""
    rank = len(bandit.batch_shape)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[rank:]), bandit)


def stacked(bandits: Sequence[Bandit]) -> Bandit:
    """Checked instances of one size and budget, as a batch with the first one's labels."""
    leaves = zip(*map(jax.tree.leaves, bandits), strict=True)
    return jax.tree.unflatten(jax.tree.structure(bandits[0]), map(np.stack, leaves))


def allowed_actions(bandit: Bandit) -> Bool[Any, "*B S 2"]:
    return bandit.rewards != -np.inf


def finite_rewards(bandit: Bandit) -> Float[np.ndarray, "*B S 2"]:
    """With 0 for a forbidden action, which is never taken."""
    return np.where(allowed_actions(bandit), bandit.rewards, 0)


def beta(bandit: Bandit) -> Float[Host, "*B"]:
    """The paper's min(alpha, 1 - alpha): the share of arms that can always have their way."""
    return np.minimum(bandit.alpha, 1 - bandit.alpha)


def state_labels(bandit: Bandit) -> tuple[str, ...]:
    return bandit.states or tuple(map(str, range(bandit.num_states)))


def state_number(bandit: Bandit, state: object) -> int:
    """The position of a state given by label or by number."""
    if isinstance(state, str):
        labels = state_labels(bandit)
        return labels.index(known_name(state, labels, "state"))
    return whole_number("a state", state, 0, bandit.num_states - 1)
