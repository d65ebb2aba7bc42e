"""One arm that is charged a price for each pull, and the arithmetic in which it is solved.

The LP and the Whittle indices are each written once, on top of `PricedArms`. `FloatPricedArms`
solves a batch in float64 and bounds its own error, and `PrecisePricedArm` solves one instance in as
many digits as it needs.
"""

import abc
import copy
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms import chains

# A price or an index is accepted if its error bound is under this share of it.
ACCURACY = 1e-7
_UPDATES_BETWEEN_INVERSIONS = 64
_ENTRIES_AT_ONCE = 2**18


class SolverError(ArithmeticError):
    """An instance could not be solved to a certified accuracy."""


class PolicyValues(NamedTuple):
    """A policy's values, as linear functions of the price.

    The last axis holds the part that is due to the rewards, and then the part that is due to the pulls.

    Attributes:
        bias: Each state's relative value.
        advantage: Q(s, 1) - Q(s, 0), which is [0] - price * [1].
        error: A bound on the error of `advantage`.
    """

    bias: Shaped[np.ndarray, "B S 2"]
    advantage: Shaped[np.ndarray, "B S 2"]
    error: Shaped[np.ndarray, "B S 2"]

    def at(
        self,
        price: Shaped[np.ndarray, " B"],
        price_error: HostOrDevice = 0,
        reward_weight: HostOrDevice = 1,
    ) -> tuple[Shaped[np.ndarray, "B S"], Shaped[np.ndarray, "B S"]]:
        """Return the advantage of pulling at a price, and its error. A `reward_weight` of 0 makes
        the price infinite.
        """
        price, uncertainty, weight = (
            np.reshape(x, (-1, 1)) for x in (price, price_error, reward_weight)
        )
        intercept = self.advantage[..., 0]
        slope = self.advantage[..., 1]
        error = (
            weight * self.error[..., 0] + abs(price) * self.error[..., 1] + uncertainty * abs(slope)
        )
        return weight * intercept - price * slope, error


class PricedArms(abc.ABC):
    """A batch of B arms with S states, in some arithmetic.

    Attributes:
        rewards: The rewards less a constant. A forbidden action has 0.
        charges: The units of budget that a pull takes in each state. Only a fleet's differ from 1.
        reward_resolution: The smallest difference between two rewards, as the scale of a quantity
            that is zero.
        bits: The precision of the arithmetic.
        rounding: The relative error of a sum.
        resolution: The relative difference under which two numbers tie.
        infinite: The size from which a number is taken to diverge as the discount goes to 1.
        tells_infinity: Whether it is certain that no finite limit is that large.
    """

    transitions: Float[np.ndarray, "B S 2 S"]
    rewards: Shaped[np.ndarray, "B S 2"]
    allowed: Bool[np.ndarray, "B S 2"]
    reward_resolution: Shaped[np.ndarray, " B"]
    bits: int
    rounding: Any
    resolution: Any = 1e-12
    infinite: Any = np.inf
    tells_infinity = True
    handles_several_classes: bool

    def __init__(self, spec: Spec, charges: HostOrDevice) -> None:
        self.charges = self.numbers(np.broadcast_to(charges, spec.rewards.shape[:-1]))
        self.transitions = spec.kernel.dense
        self.allowed = spec.allowed
        # A forbidden action gets a reward that the arm already has, so that it changes no scale.
        sizes = np.abs(spec.rewards).reshape(len(self.allowed), -1)
        smallest = spec.rewards.reshape(sizes.shape)[np.arange(len(sizes)), sizes.argmin(1)]
        rewards = np.where(self.allowed, spec.finite_rewards, smallest[:, None, None])
        gaps = np.diff(np.sort(rewards.reshape(sizes.shape)))
        reward_resolution = np.where(gaps > 0, gaps, np.inf).min(1)
        self.reward_resolution = self.numbers(
            np.where(reward_resolution < np.inf, reward_resolution, 1)
        )
        self.rewards = self.numbers(rewards) - self.numbers(smallest)[:, None, None]

    @abc.abstractmethod
    def __getitem__(self, rows: Int[np.ndarray, " R"]) -> Self:
        """Select some of the arms, in order."""

    @abc.abstractmethod
    def numbers(self, array: Float[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        """Convert floats to this arithmetic."""

    @abc.abstractmethod
    def evaluate(self, pull: Bool[np.ndarray, "B S"]) -> PolicyValues:
        """Evaluate the policy that pulls in the marked states."""

    @abc.abstractmethod
    def influence(self, pull: Bool[np.ndarray, "B S"], state: int) -> Shaped[np.ndarray, "B S"]:
        """Return the derivative of one state's advantage in each state's reward, through the bias."""

    @abc.abstractmethod
    def best_class(
        self, pull: Shaped[np.ndarray, "B S"], net_rewards: Shaped[np.ndarray, "B S 2"]
    ) -> Shaped[np.ndarray, "B S 2"]:
        """Return the occupancy of the policy's recurrent class with the highest net reward."""

    @property
    def free(self) -> Bool[np.ndarray, "B S"]:
        """Whether each state allows both actions."""
        return self.allowed[..., 0] & self.allowed[..., 1]

    def in_the_limit(
        self, index: Shaped[np.ndarray, "B S"]
    ) -> tuple[Shaped[np.ndarray, "B S"], Bool[np.ndarray, " B"]]:
        """Make an index infinite where it diverges or there is no choice, and say if that is certain."""
        finite = self.free & (abs(index) < self.infinite)
        limit = np.where(finite, index, np.where(self.permitted(index > 0), np.inf, -np.inf))
        return limit, self.tells_infinity | (finite == self.free).all(-1)

    def permitted(self, pull: Bool[np.ndarray, "B S"] | bool) -> Bool[np.ndarray, "B S"]:
        """Correct a policy in the states that allow only one action."""
        return np.where(self.free, pull, self.allowed[..., 1])


def in_parts(spec: Spec) -> Iterator[Spec]:
    """Cut a flat batch into pieces that fit a processor's cache. Large instances go one by one."""
    size = spec.num_states
    count = max(_ENTRIES_AT_ONCE // size**2, 1) if size <= 100 else 1
    return (spec[first : first + count] for first in range(0, len(spec), count))


def invert_each(matrices: Float[np.ndarray, "B S S"]) -> Float[np.ndarray, "B S S"]:
    """Invert a batch of matrices. A singular one gives NaN, and does not spoil the others."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape, np.nan)
        return np.concatenate([invert_each(half) for half in np.array_split(matrices, 2)])


class _Inverted(NamedTuple):
    pull: Bool[np.ndarray, "B S"]
    system: Float[np.ndarray, "B S S"]
    inverse: Float[np.ndarray, "B S S"]
    influence: Float[np.ndarray, "B S S"]
    updates: int


class FloatPricedArms(PricedArms):
    """Arms in float64, with errors bounded by residuals. A policy with several classes has huge ones."""

    bits = 53
    rounding = 4 * np.finfo(float).eps
    handles_several_classes = False

    def __init__(
        self,
        spec: Spec,
        discount: Float[np.ndarray, " B"] | float = 1.0,
        charges: HostOrDevice = 1.0,
    ) -> None:
        super().__init__(spec, charges)
        factor = np.reshape(discount, (-1, 1, 1, 1))
        rows = factor * chains.generator(spec.kernel.dense.swapaxes(1, 2))
        self._effect = rows[:, 0] - rows[:, 1]
        self._rows = rows + (1 - factor) * np.eye(spec.num_states)
        # The bias is pinned to 0 in state 0, and the gain takes its place.
        self._rows[..., 0] = 1
        self._effect[..., 0] = 0
        self._last: _Inverted | None = None

    def __getitem__(self, rows: Int[np.ndarray, " R"]) -> Self:
        if len(rows) == len(self.reward_resolution):
            return self
        some = copy.copy(self)
        arrays = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        vars(some).update(arrays, _last=None)
        return some

    def numbers(self, array: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        return np.array(array, float)

    def _updated(self, pull: Bool[np.ndarray, "B S"]) -> _Inverted | None:
        """Update the last inverse by Sherman and Morrison's formula, if one arm changed in one state."""
        last = self._last
        if last is None or len(pull) > 1 or last.updates == _UPDATES_BETWEEN_INVERSIONS:
            return None
        changed = np.flatnonzero(pull != last.pull)
        if len(changed) != 1:
            return None if len(changed) else last
        (state,) = changed
        action = int(pull[0, changed[0]])
        change = (1 - 2 * action) * last.influence[0, state]
        if not 1e-3 < abs(pivot := 1 + change[state]) < 1e3:
            return None
        last.system[0, state] = self._rows[0, action, state]
        for (matrix,) in (last.inverse, last.influence):
            matrix -= np.outer(matrix[:, state] / pivot, change)
        return last._replace(pull=pull.copy(), updates=last.updates + 1)

    def _inverted(self, pull: Bool[np.ndarray, "B S"]) -> _Inverted:
        self._last = self._updated(pull)
        if self._last is None:
            system = np.where(pull[..., None], self._rows[:, 1], self._rows[:, 0])
            inverse = invert_each(system)
            self._last = _Inverted(pull.copy(), system, inverse, self._effect @ inverse, 0)
        return self._last

    def evaluate(self, pull: Bool[np.ndarray, "B S"]) -> PolicyValues:
        inverted = self._inverted(pull)
        system = inverted.system
        inverse = inverted.inverse
        earned = np.stack(
            [np.where(pull, self.rewards[..., 1], self.rewards[..., 0]), pull * self.charges], -1
        )
        bias = inverse @ earned
        bias += inverse @ (earned - system @ bias)
        residual = abs(earned - system @ bias) + self.rounding * (abs(system) @ abs(bias))
        at_once = np.stack([self.rewards[..., 1] - self.rewards[..., 0], self.charges], -1)
        error = abs(inverted.influence) @ residual
        error += self.rounding * (abs(self._effect) @ abs(bias) + abs(at_once))
        bias[:, 0] = 0
        return PolicyValues(bias, at_once + self._effect @ bias, error)

    def influence(self, pull: Bool[np.ndarray, "B S"], state: int) -> Float[np.ndarray, "B S"]:
        return self._inverted(pull).influence[:, state].copy()

    def best_class(
        self, pull: Shaped[np.ndarray, "B S"], net_rewards: Float[np.ndarray, "B S 2"]
    ) -> Float[np.ndarray, "B S 2"]:
        """Return any one class, since `evaluate` already reports failure if there are several."""
        chain = chains.under_policy(self.transitions, pull)
        law = chains.stationary(chain, chains.class_leaders(chain).max(-1))
        return law[..., None] * np.stack([1.0 - pull, pull], -1)


class _Leaps:
    """Speeds up policy iteration where it moves a threshold one state at a time, by doubling its pace."""

    def __init__(self) -> None:
        self.edge = -2
        self.length = 1

    def extend(self, pull: Bool[np.ndarray, " S"], changed: Bool[np.ndarray, " S"]) -> np.ndarray:
        state = int(changed.argmax())
        creeping = (
            changed.sum() == 1 and abs(state - self.edge) == 1 and pull[state] == pull[self.edge]
        )
        self.length = 2 * self.length if creeping else 1
        self.edge = int(np.clip(state + (state - self.edge) * (self.length - 1), 0, len(pull) - 1))
        pull[min(state, self.edge) : max(state, self.edge) + 1] = pull[state]
        return pull


def optimal_policy(
    arms: PricedArms,
    pull: Bool[np.ndarray, "B S"],
    price: Shaped[np.ndarray, " B"],
    price_error: Shaped[np.ndarray, " B"],
    reward_weight: int = 1,
) -> tuple[Bool[np.ndarray, "B S"], PolicyValues]:
    """Run policy iteration from `pull`. An action gives way only to one that is better beyond doubt."""
    policy_values = arms.evaluate(pull)
    pull = pull.copy()
    leaps = _Leaps()
    for turn in range(6 * pull.shape[1] + 20):
        advantage, error = policy_values.at(price, price_error, reward_weight)
        beaten = arms.free & (np.where(pull, -advantage, advantage) > error)
        if not len(rows := np.flatnonzero(beaten.any(-1))):
            break
        pull ^= beaten
        # A leap can make the policy worse, so only the first turns have them. The later turns are
        # sure to end.
        if len(pull) == 1 and turn < pull.shape[1] // 8:
            pull = arms.permitted(leaps.extend(pull[0], beaten[0])[None])
        for old, new in zip(policy_values, arms[rows].evaluate(pull[rows]), strict=True):
            old[rows] = new
    return pull, policy_values
