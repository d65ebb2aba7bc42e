"""`Spec`: everything about a model, in the one form that all the other rooms take.

There are T types of S states each. A state of one type is called a place, and state s of type t is place
t S + s, so that there are C = T S places. There are A actions, of which the first is free, and K budgets. A
`Bandit` has one type, two actions and one budget. The arrays are NumPy's or JAX's, with any batch axes in
front. If the model has P phases, its kernel, rewards and budgets have an axis of those after the batch's.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrb.model.additions import Fairness
from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import Budgets
from jaxrb.model.counters import Counters
from jaxrb.model.factored_kernel import FactoredKernel
from jaxrb.model.kernel import Kernel
from jaxrb.model.labels import Labels
from jaxrb.model.objective import Objective
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.model.schedule import Layout, Schedule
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
            `resources`, which label the budgets, and `phase_names`.
        schedule: The sequence of the phases, if the model has any.
        counters: With rules, the counter that is part of each state.
        fairness: The aim of fairness between groups of types, and any floors on their rewards.
    """

    kernel: Kernel | SparseKernel | FactoredKernel
    rewards: Float[HostOrDevice, "... C A"]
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
    phase_names: Labels | None = dataclasses.field(default=None, metadata=STATIC)
    schedule: Schedule | None = None
    counters: Counters | None = dataclasses.field(default=None, metadata=STATIC)
    fairness: Fairness | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.weights.shape[:-1])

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
    def num_cells(self) -> int:
        """The number of pairs of a place and an action."""
        return self.num_places * self.num_actions

    @property
    def num_budgets(self) -> int:
        return len(self.budgets.kinds)

    @property
    def phase_axis(self) -> tuple[int, ...]:
        """The axis of phases in the kernel, the rewards and the budgets. A model without phases has none."""
        return () if self.schedule is None else (self.schedule.count,)

    @property
    def layout(self) -> Layout:
        """How the rows of a plan are numbered. Without phases they are its steps."""
        return Layout() if self.schedule is None else self.schedule.layout

    def _without_phases(
        self, change: Callable[[HostOrDevice], HostOrDevice], **others: Any
    ) -> Self:
        """Change the arrays that have an axis of phases, so that it is gone or has become a batch's."""
        return self.replace(
            kernel=self.kernel._map(change),
            rewards=change(self.rewards),
            budgets=self.budgets._map(change),
            objective=dataclasses.replace(self.objective, period=1),
            phase_names=None,
            schedule=None,
            **others,
        )

    def stage(self, phase: Integer) -> Self:
        """Return the model that stays in one phase, which may be traced. Without phases it is this one."""
        if self.schedule is None:
            return self
        batch = (slice(None),) * len(self.batch_shape)
        return self._without_phases(lambda x: array_module(x, phase).asarray(x)[*batch, phase])

    @property
    def stages(self) -> Self:
        """The phases as one more axis of the batch, after the others. Without phases it is this model."""
        if self.schedule is None:
            return self
        rank = len(self.batch_shape)

        def repeated(array: HostOrDevice) -> HostOrDevice:
            xp = array_module(array)
            shape = (*self.batch_shape, *self.phase_axis, *array.shape[rank:])
            return xp.broadcast_to(xp.expand_dims(array, rank), shape)

        shared = {"weights": self.weights, "start": self.start, "terminal": self.terminal}
        return self._without_phases(lambda array: array, **jax.tree.map(repeated, shared))

    def in_rows(self, phases: Int[np.ndarray, " rows"]) -> Self:
        """Return some single steps' rewards and budgets, without moves, as one more axis of the batch."""
        stages = self.stages.replace(kernel=Kernel(self.rewards[..., None][..., :0]), terminal=None)
        rank = len(self.batch_shape)
        return stages._map(lambda array: array.take(phases, rank)).with_objective(horizon=1)

    def averaged(self, shares: Float[HostOrDevice, "*B P"] | None = None) -> Self:
        """Return the model without phases whose arrays are the phases' means, by these or equal shares."""
        if self.schedule is None:
            return self
        rank = len(self.batch_shape)
        weights = np.full(self.phase_axis, 1 / self.schedule.count) if shares is None else shares

        def mean(array: HostOrDevice) -> HostOrDevice:
            own = weights.reshape(*weights.shape, *(1,) * (array.ndim - rank - 1))
            return (array_module(array).where(own > 0, array, 0) * own).sum(rank)

        return self._without_phases(mean)

    @property
    def state_shape(self) -> tuple[int, ...]:
        """The axes on which the user sees the places: (T, S) in a fleet, and otherwise (S,)."""
        return (self.num_types, self.num_states) if self.has_types else (self.num_states,)

    @property
    def plain_shape(self) -> tuple[int, ...]:
        """The same for the user's own states, which leave out any counter."""
        size = self.num_states if self.counters is None else len(self.counters.states)
        return (*self.state_shape[:-1], size)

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
    def allowed(self) -> Bool[HostOrDevice, "... C A"]:
        return self.rewards != -np.inf

    @property
    def finite_rewards(self) -> Float[HostOrDevice, "... C A"]:
        """The rewards with 0 in place of -inf, since a forbidden action is never taken."""
        return array_module(self.rewards).where(self.allowed, self.rewards, 0)

    @functools.cached_property
    def forbids(self) -> bool:
        """Whether any instance is known to forbid an action. Traced rewards are taken to allow all."""
        if self.counters and self.counters.rules.given.keys() != {"switching_cost"}:
            return True
        return not is_traced(self.rewards) and bool((np.asarray(self.rewards) == -np.inf).any())

    @functools.cached_property
    def forces_spending(self) -> bool:
        """Whether resting may be no way to meet the budgets, as under a floor or a forced action."""
        is_known = self.forbids and not is_traced(self.rewards)
        forbids_rest = is_known and (np.asarray(self.rewards)[..., 0] == -np.inf).any()
        return bool(forbids_rest or self.max_wait or self.budgets.has_floor.any())

    @property
    def max_wait(self) -> int | None:
        """The rule of that name, if the model has it."""
        return None if self.counters is None else self.counters.rules.max_wait

    @property
    def is_the_same_every_day(self) -> bool:
        """Whether the steps that lie ahead always look alike, as they do without a horizon or phases."""
        return not self.objective.horizon and self.schedule is None

    @property
    def has_changing_budgets(self) -> bool:
        """Whether the budgets were given step by step, or phase by phase."""
        return self.budgets.is_scheduled or self.schedule is not None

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
        if self.counters is None:
            return evenly_over(self.is_real, self.batch_shape)
        is_new = self.counters.of_newcomers(np.ones(len(self.counters.states), bool))
        return evenly_over(self.is_real & is_new, self.batch_shape)

    @property
    def last_rewards(self) -> Float[HostOrDevice, "*B C A"]:
        """What each action adds to the last step's reward, by the terminal reward that it leads to."""
        if self.terminal is None:
            return np.zeros(self.rewards.shape)
        return self.objective.discount_factor * self.kernel.expected(self.stages.terminal)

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
        elif self.has_changing_budgets:
            conditions.append((budgets.amounts >= 0) & (budgets.amounts <= 1))
        else:
            conditions.append((budgets.amounts > 0) & (budgets.amounts < 1))
        conditions.append(self.start >= 0)
        if self.schedule is not None and self.schedule.switching is not None:
            conditions += Kernel(self.schedule.switching[..., None, :]).conditions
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

    def with_depth(self, depth: int) -> Self:
        """Say how many of a signal's latest phases a plan's prices are to depend on."""
        assert self.schedule is not None
        return self.replace(schedule=dataclasses.replace(self.schedule, depth=depth))

    def with_objective(self, **changes: Any) -> Self:
        """Copy the model with some fields of its `Objective` changed."""
        return self.replace(objective=dataclasses.replace(self.objective, **changes))

    def unlabelled(self) -> Self:
        """Drop the labels, so that models which differ only in those share a compiled program."""
        plain = self.with_budgets(groups=(None,) * self.num_budgets)
        return plain.replace(
            types=None, states=None, actions=None, resources=None, phase_names=None, fairness=None
        )

    def written_out(self) -> Self:
        """Return the same model with a dense kernel, which derivatives in the transitions need."""
        return self.replace(kernel=self.kernel.written_out)

    def normalised(self) -> Self:
        """Take the transitions and the shares as weights, and scale them to sum to 1."""
        weights, start = (x / x.sum(-1, keepdims=True) for x in (self.weights, self.start))
        schedule = jax.tree.map(lambda x: x / x.sum(-1, keepdims=True), self.schedule)
        return self.replace(
            kernel=self.kernel.normalised(), weights=weights, start=start, schedule=schedule
        )

    def sample_of_types(self, count: int) -> Self:
        """Draw a smaller fleet from one instance, by the types' weights. It has nearly the same prices."""
        assert not isinstance(self.kernel, SparseKernel)
        marks = (np.random.default_rng(0).random(count) + np.arange(count)) / count
        types = np.searchsorted(self.weights.cumsum()[:-1], marks)
        places = (types[:, None] * self.num_states + np.arange(self.num_states)).ravel()
        in_every_phase = (*(slice(None) for _ in self.phase_axis), places)
        return self.unlabelled().replace(
            kernel=self.kernel.of_types(types),
            rewards=self.rewards[in_every_phase],
            budgets=dataclasses.replace(
                self.unlabelled().budgets, costs=self.budgets.costs[in_every_phase]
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
