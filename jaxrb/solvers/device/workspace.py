"""The arrays on which the device's planners work, and the linear system of a policy that never changes.

They are a `Spec`'s own, transposed and rescaled, and they never leave this folder. The types are on the last
axis, where a CPU's vector units want them. A budget's unit is its largest cost, and each type's rewards are
measured from the one that is nearest to zero.
"""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.budgets import AT_LEAST, AT_MOST, EXACT
from jaxrb.model.objective import Objective
from jaxrb.model.records import STATIC, pytree
from jaxrb.model.spec import Spec
from jaxrb.sampling.folds import fold_sum
from jaxrb.sampling.lanes import contract, lanewise, positions
from jaxrb.sampling.linear import solve_with_pivoting, solve_without_pivoting

# Beyond this many states, LAPACK is faster than elimination in all lanes at once.
_MOST_STATES_IN_LANES = 24
# Beyond this many, a product of matrices is faster than its terms written out: 15 times at 40 states.
_MOST_STATES_WRITTEN_OUT = 8


@pytree
@dataclasses.dataclass(frozen=True)
class Workspace:
    """One instance. H is the horizon if there is one, and otherwise 1.

    If a horizon's steps have `phases`, then the moves, the rewards, `allowed` and the costs have a first
    axis of those, until `at` picks one.

    Attributes:
        moves: The chance of each next state, from each state under each action.
        rewards: The rewards less their `offsets`, with 0 for a forbidden action.
        offsets: The constant that was taken from each type's rewards.
        allowed: Whether each action is allowed.
        costs: What each action takes of each budget.
        amounts: What may be spent of each budget at each step, for each arm.
        units: The largest cost of each budget, in the model's own terms.
        weights: The types' shares of the arms.
        start: Each type's distribution of first states.
        terminal: The reward for each state after a horizon's last step.
        is_valid: Whether the arrays, which may be traced, make a valid model.
        objective: How the rewards add up over time.
        kinds: Whether each budget is "at-most", "exact" or "at-least".
        phases: The phase of each step, or None.
    """

    moves: Float[Array, "..."]
    rewards: Float[Array, "..."]
    offsets: Float[Array, "T *lanes"]
    allowed: Bool[Array, "..."]
    costs: Float[Array, "..."]
    amounts: Float[Array, "H K *lanes"]
    units: Float[Array, "K *lanes"]
    weights: Float[Array, "T *lanes"]
    start: Float[Array, "S T *lanes"]
    terminal: Float[Array, "S T *lanes"]
    is_valid: Bool[Array, "*lanes"]
    objective: Objective = dataclasses.field(metadata=STATIC)
    kinds: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    phases: tuple[int, ...] | None = dataclasses.field(default=None, metadata=STATIC)

    def at(self, step: Integer) -> Self:
        """Keep only the arrays of one step's phase."""
        if self.phases is None:
            return self
        phase = jnp.asarray(self.phases)[step]
        arrays = {
            name: getattr(self, name)[phase] for name in ("moves", "rewards", "allowed", "costs")
        }
        return dataclasses.replace(self, phases=None, **arrays)

    def by_step(self, array: Array) -> Array:
        """Give the rewards, `allowed` or the costs a first axis, for each step or one for all."""
        return array[None] if self.phases is None else array[np.array(self.phases)]

    @property
    def discount(self) -> float:
        return self.objective.discount_factor

    @property
    def has_horizon(self) -> bool:
        """Whether the run ends, so that each step has a policy and prices of its own."""
        return self.objective.horizon is not None

    @property
    def epsilon(self) -> float:
        """The relative rounding error of the precision in use."""
        return float(jnp.finfo(self.moves.dtype).eps)

    @property
    def accuracy(self) -> float:
        """The relative error beyond which an answer is withheld."""
        return 1e-3 if self.epsilon > 1e-10 else 1e-6

    @property
    def reward_range(self) -> Float[Array, ""]:
        """The largest reward in size, once each type's offset has been taken off, and the terminal
        rewards' range.
        """
        return abs(self.rewards).max() + jnp.ptp(self.terminal, axis=0).max()

    @property
    def step_shares(self) -> Float[Array, " H"]:
        """Each step's share of the objective's whole weight."""
        weights = self.discount ** jnp.arange(len(self.amounts), dtype=self.moves.dtype)
        return weights / weights.sum()

    @property
    def total_weight(self) -> float:
        """The objective, divided by the weighted mean of the steps' rewards."""
        if self.has_horizon:
            return sum(self.discount**step for step in range(len(self.amounts)))
        return 1 / (1 - self.discount) if self.discount < 1 else 1.0

    @property
    def restarts(self) -> Float[Array, "S T *lanes"]:
        """The vector u for which u . h is a policy's mean reward, if h solves its `system`."""
        return (1 - self.discount) * self.start + self.discount / len(self.start)

    def system(self, policy: Float[Array, "S A T *lanes"]) -> Float[Array, "S S T *lanes"]:
        """Return I - discount (P - 1/S), for the chain P of a policy that never changes.

        Its solution for a reward is that reward's values, up to a constant. The term 1/S keeps it
        regular without a discount, provided that the chain has one recurrent class. All its leading
        minors are then positive, so it needs no pivoting.
        """
        size = len(policy)
        number = positions((size,), policy[0, 0])
        identity = (number[:, None] == number[None]).astype(policy.dtype)
        return identity - self.discount * (fold_sum(self.moves * policy[:, :, None], 1) - 1 / size)

    def expected(self, values: Float[Array, "S T *lanes"]) -> Float[Array, "S A T *lanes"]:
        """Return the discounted mean of the next state's value, after each action in each state."""
        if len(values) > _MOST_STATES_WRITTEN_OUT:
            return self.discount * contract("sau...,u...->sa...", self.moves, values)
        return self.discount * fold_sum(self.moves * values[None, None], 2)

    def net_rewards(self, prices: Float[Array, " K"]) -> Float[Array, "S A T"]:
        return self.rewards - fold_sum(prices[:, None, None, None] * self.costs)

    def valid(self, prices: Float[Array, "*rows K"]) -> Float[Array, "*rows K"]:
        """Set to 0 each price whose sign duality does not allow for its kind of budget.

        Applied to the spending less the budgets, this leaves only the amounts by which budgets are broken.
        """
        kinds = np.broadcast_to(self.kinds, prices.shape)
        return jnp.where(
            jnp.where(prices < 0, kinds == AT_MOST, kinds == AT_LEAST), 0 * prices, prices
        )

    def is_binding(self, prices: Float[Array, "*rows K"]) -> Bool[Array, "*rows K"]:
        return (prices != 0) | (np.broadcast_to(self.kinds, prices.shape) == EXACT)

    def arriving(self, occupancy: Float[Array, "S A T"]) -> Float[Array, "S T"]:
        """Return the next step's distribution of states."""
        if len(occupancy) > _MOST_STATES_WRITTEN_OUT:
            return contract("saut,sat->ut", self.moves, occupancy)
        return (self.moves * occupancy[:, :, None]).sum((0, 1))

    def mean(
        self, occupancy: Float[Array, "H S A T"], cells: Float[Array, "#H ... S A T"]
    ) -> Array:
        """Return the mean of a quantity over all the arms, at each step."""
        mass = jnp.expand_dims(occupancy * self.weights[None, None, None], range(1, cells.ndim - 3))
        return (mass * cells).sum((-3, -2, -1))


class Answer(NamedTuple):
    """A planner's answer, before it is checked. The prices are for a budget's unit."""

    prices: Float[Array, "H K"]
    policy: Float[Array, "H S A T"]
    occupancy: Float[Array, "H S A T"]
    values: Float[Array, "H S T"]
    q_values: Float[Array, "H S A T"]


def _normalised(shares: Array) -> Array:
    return shares / fold_sum(shares, -1)[..., None]


def workspace_of(spec: Spec) -> Workspace:
    """Lay out one instance in discrete time. Shares are treated as weights.

    Only a horizon may have phases here, and they must follow an order.
    """
    rank = len(spec.phase_axis)

    def types_last(array: HostOrDevice) -> Array:
        return jnp.moveaxis(spec.stages.by_type(jnp.asarray(array, float)), rank, -1)

    given = types_last(spec.rewards)
    allowed = given != -jnp.inf
    rewards = jnp.where(allowed, given, 0)
    of_a_type = tuple(range(given.ndim - 1))
    sizes = abs(given)
    is_nearest = sizes == sizes.min(of_a_type, keepdims=True)
    offsets = jnp.where(is_nearest, rewards, -jnp.inf).max(of_a_type, keepdims=True)
    offsets = jax.lax.stop_gradient(offsets)
    costs = jnp.moveaxis(types_last(spec.budgets.costs), -2, rank)
    units = jax.lax.stop_gradient(costs.max((*range(rank), -3, -2, -1), keepdims=True))
    units = jnp.where(units > 0, units, 1)
    amounts = jnp.asarray(spec.budgets.amounts, float)
    phases = None
    if spec.schedule is not None:
        phases = tuple(spec.schedule.phases_of_rows(spec.objective.steps).tolist())
        amounts = amounts[np.array(phases), 0]
    amounts = amounts / units.reshape(1, -1)
    terminal = np.zeros(spec.num_places) if spec.terminal is None else spec.terminal
    return Workspace(
        moves=types_last(_normalised(jnp.asarray(spec.kernel.dense))),
        rewards=jnp.where(allowed, rewards - offsets, 0),
        offsets=offsets.ravel(),
        allowed=allowed,
        costs=costs / units,
        amounts=jnp.broadcast_to(amounts, (spec.objective.horizon or 1, units.size)),
        units=units.ravel(),
        weights=_normalised(jnp.asarray(spec.weights, float)),
        start=_normalised(jnp.asarray(spec.start, float)).T,
        terminal=spec.by_type(jnp.asarray(terminal, float)).T,
        is_valid=jnp.asarray(spec.is_valid),
        objective=spec.objective,
        kinds=spec.budgets.kinds,
        phases=phases,
    )


def by_place(array: Float[Array, "H S A T"]) -> Float[Array, "H C A"]:
    """Put one of a planner's results back on the axes of a `Spec`."""
    return jnp.moveaxis(array, -1, 1).reshape(len(array), -1, array.shape[2])


def eliminate(
    matrix: Float[Array, "S S *lanes"], sides: Float[Array, "S R *lanes"]
) -> Float[Array, "S R *lanes"]:
    """Solve a policy's system for several right-hand sides, in every lane."""
    if len(matrix) <= _MOST_STATES_IN_LANES:
        return solve_without_pivoting(matrix, sides)
    matrix, sides = (jnp.moveaxis(x, (0, 1), (-2, -1)) for x in (matrix, sides))
    return jnp.moveaxis(solve_with_pivoting(matrix, sides), (-2, -1), (0, 1))


_eliminate_lanewise = lanewise(eliminate)


def solve(matrix: Float[Array, "S S T"], sides: Float[Array, "S R T"]) -> Float[Array, "S R T"]:
    """Do the same as `eliminate`, with derivatives that solve the system rather than retrace it."""
    return jax.lax.custom_linear_solve(
        lambda x: (matrix[:, :, None] * x[None]).sum(1),
        sides,
        solve=lambda _, b: _eliminate_lanewise(matrix, b),
        transpose_solve=lambda _, b: _eliminate_lanewise(matrix.swapaxes(0, 1), b),
    )


def occupancy_of(work: Workspace, policy: Float[Array, "H S A T"]) -> Float[Array, "H S A T"]:
    """Return the share of each type's arms in each state and action, if all follow a policy freely.

    Without a horizon, that is its long-run or its discounted average.
    """
    if not work.has_horizon:
        distribution = solve(work.system(policy[0]).swapaxes(0, 1), work.restarts[:, None])
        return policy * distribution[None]

    def advance(distribution: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        step, chances = now
        occupancy = chances * distribution[:, None]
        return work.at(step).arriving(occupancy), occupancy

    return jax.lax.scan(advance, work.start, (jnp.arange(len(policy)), policy))[1]


def values_of(
    work: Workspace, policy: Float[Array, "S A T"], rewards: Float[Array, "S T"]
) -> Float[Array, "S T"]:
    """Return the values, up to each type's constant, of a policy that earns `rewards` for ever."""
    return solve(work.system(policy), rewards[:, None])[:, 0]


def rounding_error(
    work: Workspace, occupancy: Float[Array, "S A T"], values: Float[Array, "S T"]
) -> Float[Array, ""]:
    """Estimate the error of a mean reward without a horizon, given the values of that reward.

    It is the share of the arms that the occupancy loses or gains in a step, times the most that an
    arm's state can matter. It is large if the chain mixes too slowly for the precision in use.
    """
    arriving = work.discount * work.arriving(occupancy) + (1 - work.discount) * work.start
    imbalance = abs(occupancy.sum(1) - arriving).sum(0) + jnp.maximum(-occupancy, 0).sum((0, 1))
    return (work.weights * (imbalance + work.epsilon) * jnp.ptp(values, axis=0)).sum()
