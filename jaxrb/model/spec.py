"""`Spec`: everything about a model, in the one form that all the other rooms take.

There are T types of S states each. A state of one type is called a place, and state s of type t is place
t S + s, so that there are C = T S places. There are A actions, of which the first is free, and K budgets. A
`Bandit` has one type, two actions and one budget. The arrays are NumPy's or JAX's, with any batch axes in
front.
"""

import dataclasses
import functools
from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import Budgets
from jaxrb.model.kernel import Kernel
from jaxrb.model.labels import Labels
from jaxrb.model.objective import Objective
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.model.sparse_kernel import SparseKernel
from jaxrb.model.validation import is_traced
from jaxrb.sampling.lanes import array_module

Padding = tuple[tuple[int, int], ...]  # Each pair is a type, and a state that it lacks.


def real_states(padding: Padding, types: int, states: int) -> Bool[np.ndarray, "T S"]:
    """Mark the states that each type really has."""
    is_real = np.ones((types, states), bool)
    is_real[*np.array(padding, int).reshape(-1, 2).T] = False
    return is_real


def evenly_over(
    is_real: Bool[np.ndarray, "T S"], batch: tuple[int, ...]
) -> Float[np.ndarray, "*B T S"]:
    """Spread each type's arms evenly over its own states."""
    return np.broadcast_to(is_real / is_real.sum(-1, keepdims=True), (*batch, *is_real.shape))


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Spec(Record):
    """A complete model, or a batch of them.

    Attributes:
        kernel: How the arms move.
        rewards: The reward of each action in each place, which is -inf if the action is forbidden.
        budgets: What the actions cost, and what may and must be spent.
        weights: The types' shares of the arms.
        start: The share of each type's arms that begins in each state.
        terminal: The reward for each place after a horizon's last step, if there is one.
        objective: How the rewards add up over time.
        has_types: Whether the user's arrays have an axis of types, as a `Fleet`'s do.
        has_own_start: Whether the user gave the start. Otherwise it is uniform.
        padding: The states that some types lack, which their arms never enter.
        types: The labels of the types, if any were given; and likewise `states`, `actions` and
            `resources`, which label the budgets.
    """

    kernel: Kernel | SparseKernel
    rewards: Float[HostOrDevice, "*B C A"]
    budgets: Budgets
    weights: Float[HostOrDevice, "*B T"]
    start: Float[HostOrDevice, "*B T S"]
    terminal: Float[HostOrDevice, "*B C"] | None
    objective: Objective = dataclasses.field(metadata=STATIC)
    has_types: bool = dataclasses.field(metadata=STATIC)
    has_own_start: bool = dataclasses.field(default=True, metadata=STATIC)
    padding: Padding = dataclasses.field(default=(), metadata=STATIC)
    types: Labels | None = dataclasses.field(default=None, metadata=STATIC)
    states: Labels | None = dataclasses.field(default=None, metadata=STATIC)
    actions: Labels | None = dataclasses.field(default=None, metadata=STATIC)
    resources: Labels | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.rewards.shape[:-2])

    def __len__(self) -> int:
        """Count the instances of a flat batch."""
        (count,) = self.batch_shape
        return count

    @property
    def num_types(self) -> int:
        return self.start.shape[-2]

    @property
    def num_states(self) -> int:
        return self.start.shape[-1]

    @property
    def num_places(self) -> int:
        return self.rewards.shape[-2]

    @property
    def num_actions(self) -> int:
        return self.rewards.shape[-1]

    @property
    def num_budgets(self) -> int:
        return len(self.budgets.kinds)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The axes on which the user sees the places: (T, S) in a fleet, and otherwise (S,)."""
        return (self.num_types, self.num_states) if self.has_types else (self.num_states,)

    @property
    def cell_shape(self) -> tuple[int, ...]:
        """The axes on which the user sees the places and the actions."""
        return (*self.state_shape, self.num_actions)

    def by_type(self, array: HostOrDevice) -> HostOrDevice:
        """Split the axis of places, which follows the batch's axes, into the types and the states."""
        rank = len(self.batch_shape)
        return array.reshape(*array.shape[:rank], self.num_types, -1, *array.shape[rank + 1 :])

    @property
    def flat(self) -> Self:
        """The same instances on exactly one batch axis, which this package calls a flat batch."""
        rank = len(self.batch_shape)
        return self._map(lambda array: array.reshape(-1, *array.shape[rank:]))

    @property
    def allowed(self) -> Bool[HostOrDevice, "*B C A"]:
        return self.rewards != -np.inf

    @property
    def finite_rewards(self) -> Float[HostOrDevice, "*B C A"]:
        """The rewards with 0 in place of -inf, since a forbidden action is never taken."""
        return array_module(self.rewards).where(self.allowed, self.rewards, 0)

    @functools.cached_property
    def forbids(self) -> bool:
        """Whether any instance is known to forbid an action. Traced rewards are taken to allow all."""
        return not is_traced(self.rewards) and bool((np.asarray(self.rewards) == -np.inf).any())

    @functools.cached_property
    def forces_spending(self) -> bool:
        """Whether resting may be no way to meet the budgets, as under a floor or a forced action."""
        forbids_rest = self.forbids and (np.asarray(self.rewards)[..., 0] == -np.inf).any()
        return bool(forbids_rest or self.budgets.has_floor.any())

    @property
    def alpha(self) -> Float[HostOrDevice, "*B"]:
        """The first budget's amount at the first step. For identical arms that is the paper's alpha."""
        return self.budgets.amounts[..., 0, 0]

    @property
    def beta(self) -> Float[HostOrDevice, "*B"]:
        """The paper's min(alpha, 1 - alpha), the share of the arms that can always take either action."""
        return np.minimum(self.alpha, 1 - self.alpha)

    @property
    def place_weights(self) -> Float[HostOrDevice, "*B C"]:
        """The share of all the arms that belongs to each place's type."""
        return array_module(self.weights).repeat(self.weights, self.num_states, -1)

    @property
    def is_real(self) -> Bool[np.ndarray, "T S"]:
        """Whether each type really has each state."""
        return real_states(self.padding, self.num_types, self.num_states)

    @property
    def uniform_start(self) -> Float[np.ndarray, "*B T S"]:
        return evenly_over(self.is_real, self.batch_shape)

    @property
    def last_rewards(self) -> Float[HostOrDevice, "*B C A"]:
        """What each action adds to the last step's reward, by the terminal reward that it leads to."""
        if self.terminal is None:
            return np.zeros(self.rewards.shape)
        return self.objective.discount_factor * self.kernel.expected(self.terminal)

    def next_values(self, values: Float[np.ndarray, "B H C"]) -> Float[np.ndarray, "B H C"]:
        """From each step's values of the places, return those of the next step as seen from this one."""
        last = values[:, -1:]
        if self.terminal is not None:
            last = self.terminal[:, None]
        elif not self.objective.has_tail(values.shape[1]):
            last = np.zeros_like(last)
        factor = 1 if self.objective.is_continuous else self.objective.discount_factor
        return factor * np.concatenate([values[:, 1:], last], 1)

    def discount_per_tick(self, discount: object = None) -> Float[HostOrDevice, "*B"]:
        """Return the discount of one move of the kernel, given that of a step or of a unit of time."""
        discount = self.objective.discount_factor if discount is None else discount
        xp = array_module(self.kernel.rates, discount)
        if not self.objective.is_continuous:
            return xp.broadcast_to(xp.asarray(discount, float), self.batch_shape)
        return self.kernel.ticks / (self.kernel.ticks - xp.log(discount))

    @property
    def is_valid(self) -> Bool[HostOrDevice, "*B"]:
        """Whether each instance would pass its constructor's checks. It serves traced arrays too.

        Rows of transitions and shares may have any positive sum, since they are rescaled.
        """
        budgets = self.budgets
        conditions = [
            *self.kernel.conditions,
            self.rewards < np.inf,
            (self.rewards > -np.inf).any(-1),
        ]
        if self.terminal is not None:
            conditions.append(abs(self.terminal) < np.inf)
        if not budgets.counts_pulls:
            for amounts in (budgets.costs, budgets.amounts, self.weights):
                conditions.append((amounts >= 0) & (amounts < np.inf))
            conditions.append(budgets.costs[..., 0, :] == 0)
        elif budgets.is_scheduled:
            conditions.append((budgets.amounts >= 0) & (budgets.amounts <= 1))
        else:
            conditions.append((budgets.amounts > 0) & (budgets.amounts < 1))
        conditions.append(self.start >= 0)
        is_valid: Any = True
        for condition in conditions:
            is_valid = is_valid & condition.reshape(*self.batch_shape, -1).all(-1)
        return is_valid

    def replace(self, **changes: Any) -> Self:
        """Copy the model with some fields changed, and check nothing."""
        return dataclasses.replace(self, **changes)

    def with_budgets(self, **changes: Any) -> Self:
        """Copy the model with some fields of its `Budgets` changed."""
        return self.replace(budgets=dataclasses.replace(self.budgets, **changes))

    def with_objective(self, **changes: Any) -> Self:
        """Copy the model with some fields of its `Objective` changed."""
        return self.replace(objective=dataclasses.replace(self.objective, **changes))

    def unlabelled(self) -> Self:
        """Drop the labels, so that models which differ only in those share a compiled program."""
        plain = self.with_budgets(groups=(None,) * self.num_budgets)
        return plain.replace(types=None, states=None, actions=None, resources=None)

    def normalised(self) -> Self:
        """Take the transitions and the shares as weights, and scale them to sum to 1."""
        weights, start = (x / x.sum(-1, keepdims=True) for x in (self.weights, self.start))
        return self.replace(kernel=self.kernel.normalised(), weights=weights, start=start)

    def sample_of_types(self, count: int) -> Self:
        """Draw a smaller fleet from one instance, by the types' weights. It has nearly the same prices."""
        marks = (np.random.default_rng(0).random(count) + np.arange(count)) / count
        types = np.searchsorted(self.weights.cumsum()[:-1], marks)
        places = (types[:, None] * self.num_states + np.arange(self.num_states)).ravel()
        return self.unlabelled().replace(
            kernel=self.kernel[places],
            rewards=self.rewards[places],
            budgets=dataclasses.replace(
                self.unlabelled().budgets, costs=self.budgets.costs[places]
            ),
            weights=np.full(count, 1 / count),
            start=self.start[types],
            terminal=None if self.terminal is None else self.terminal[places],
            padding=(),
        )

    def among(self, states: Int[np.ndarray, " kept"]) -> Self:
        """Keep some states of one sparse instance. An arm that would leave them stays where it is."""
        assert isinstance(self.kernel, SparseKernel)
        return self.unlabelled().replace(
            kernel=self.kernel.among(states),
            rewards=self.rewards[states],
            budgets=dataclasses.replace(self.budgets, costs=self.budgets.costs[states]),
            start=self.start[:, states],
            terminal=None if self.terminal is None else self.terminal[states],
        )

    def types_apart(self) -> Self:
        """Make each type of a flat batch an instance of its own, with the whole of its fleet's budgets."""
        types = self.num_types

        def apart(array: HostOrDevice) -> HostOrDevice:
            return array.reshape(len(self) * types, -1, *array.shape[2:])

        amounts = self.budgets.amounts.repeat(types, 0)
        return self.unlabelled().replace(
            kernel=self.kernel.types_apart(),
            rewards=apart(self.rewards),
            budgets=dataclasses.replace(
                self.budgets, costs=apart(self.budgets.costs), amounts=amounts
            ),
            weights=np.ones((len(amounts), 1)),
            start=apart(self.start),
            terminal=None if self.terminal is None else apart(self.terminal),
            padding=(),
        )
