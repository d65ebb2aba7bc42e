"""Solve one arm in as many digits as it needs, with a discount so near 1 that only the limit shows."""

import contextlib
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Self, TypeVar

import gmpy2
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.spec import Spec
from jaxrb.solvers.arms.elimination import Elimination, Exits, sparse_order
from jaxrb.solvers.arms.priced import FloatPricedArms, PolicyValues, PricedArms, SolverError

# One attempt may do this many products of 1,000 bits, which takes some minutes.
MAX_WORK = 4 * 10**8
_MAX_DEPTH = 20_000
_LARGEST_DENOMINATOR = 10**6
_ATTEMPTS = 3
# The first attempt cannot tell a number of more bits than this from one that diverges.
_FIRST_HEADROOM = 100

Answer = TypeVar("Answer")


@functools.lru_cache(maxsize=4096)
def _meant(number: float) -> Any:
    """Return the simple fraction that a float was rounded from, if any, so that ties stay ties."""
    simple = Fraction(number).limit_denominator(_LARGEST_DENOMINATOR)
    return gmpy2.mpq(simple if abs(float(simple) - number) <= 4e-16 * abs(number) else number)


def as_meant(array: Float[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Convert floats to gmpy2's numbers in the present precision, each by way of `_meant`."""
    distinct, copies = np.unique(array, return_inverse=True)
    meant = np.array([gmpy2.mpfr(_meant(float(x))) for x in distinct], object)
    return meant[copies].reshape(np.shape(array))


def exits_of(transitions: Float[np.ndarray, "S A S"]) -> list[list[Exits]]:
    """List the moves to other states, for each state and action, in gmpy2's present precision."""
    exits: list[list[Exits]] = [[{} for _ in rows] for rows in transitions]
    moves = transitions * (1 - np.eye(len(transitions))[:, None])
    chances = as_meant(moves[moves > 0])
    for (state, action, target), chance in zip(np.argwhere(moves).tolist(), chances, strict=True):
        exits[state][action][target] = chance
    return exits


def depth(transitions: Float[np.ndarray, "S A S"]) -> int:
    """Estimate -log2 of the chance of the rarest passage between two states, under any policy."""
    with np.errstate(divide="ignore"):
        bits = -np.log2(transitions * (1 - np.eye(len(transitions))[:, None]))
    through_all = np.where(bits < np.inf, bits, 0).max((1, 2)).sum()
    # Where moves that every action makes connect everything, the shortest way is the measure.
    common = scipy.sparse.csgraph.csgraph_from_dense(bits.max(1) + 1, null_value=np.inf)
    around = sum(
        scipy.sparse.csgraph.dijkstra(graph, indices=0).max() for graph in (common, common.T)
    )
    return math.ceil(min(through_all, around, _MAX_DEPTH))


class PrecisePricedArm(PricedArms):
    """A batch of one arm in gmpy2's floats. Making it sets the precision of gmpy2's context."""

    handles_several_classes = True

    def __init__(
        self, spec: Spec, discount: float, attempt: int, charges: HostOrDevice = 1.0
    ) -> None:
        (transitions,) = spec.kernel.dense
        rewards = np.unique(spec.finite_rewards)
        rare = depth(transitions)
        largest = np.abs(rewards).max() or 1
        spread = math.ceil(math.log2(largest) - math.log2(np.diff(rewards).min(initial=largest)))
        # Finite limits are under 2^headroom times the rewards, and what diverges is far beyond.
        headroom = (min(rare, _FIRST_HEADROOM), rare, 2 * rare)[attempt] + 64
        patience = max(attempt, 1) * (rare + spread + 64) + headroom
        self.bits = gmpy2.get_context().precision = (1, 2, 5)[attempt] * patience + spread + 256
        self.tells_infinity = headroom >= rare + 64
        if attempt:
            self.resolution = gmpy2.exp2(-rare - spread - 64)
        super().__init__(spec, charges)

        self.rounding = gmpy2.exp2(16 - self.bits)
        self.infinite = largest * gmpy2.exp2(headroom)
        self._leak = gmpy2.exp2(-patience)
        self._undiscount = 1  # The eliminated system gives the values times the discount.
        if discount < 1:
            self._undiscount = 1 / gmpy2.mpfr(_meant(max(float(discount), 1e-100)))
            self._leak = self._undiscount - 1
        self._order, products = sparse_order(transitions.any(1))
        self._cost = products * max(self.bits / 1000, 0.5) ** 1.5
        self._work = 0.0
        self._spend(4)

        self._exits = exits_of(transitions)
        self._effects = [
            [
                (t, pull.get(t, 0) - rest.get(t, 0))
                for t in rest | pull
                if pull.get(t) != rest.get(t)
            ]
            for rest, pull in self._exits
        ]
        # No value is above the largest reward, or one pull, over the leak.
        errors = (
            self.rounding
            * (1 + 1 / self._leak)
            * np.array([2 * largest, self.charges.max()], object)
        )
        # Few digits are cheaper to multiply.
        self._errors = [gmpy2.mpfr(error, 32) for error in errors]

    def __getitem__(self, rows: Int[np.ndarray, " R"]) -> Self:
        return self

    def numbers(self, array: Float[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
        return as_meant(array)

    def _spend(self, evaluations: int = 1) -> None:
        self._work += evaluations * self._cost
        if self._work > MAX_WORK:
            raise SolverError(
                f"float64 is not enough, and the arm is too large and dense for {self.bits:,} bits"
            )

    def _eliminated(self, pull: Shaped[np.ndarray, "1 S"], leak: Any) -> Elimination:
        self._spend()
        rows = [
            both[int(chance)]
            if chance in (0, 1)
            else {
                t: (1 - chance) * both[0].get(t, 0) + chance * both[1].get(t, 0)
                for t in both[0] | both[1]
            }
            for both, chance in zip(self._exits, pull[0].tolist(), strict=True)
        ]
        return Elimination(rows, self._order, leak)

    def evaluate(self, pull: Bool[np.ndarray, "1 S"]) -> PolicyValues:
        factors = self._eliminated(pull, self._leak)
        rest_reward, pull_reward = self.rewards[0].T
        earned = (
            np.where(pull[0], pull_reward, rest_reward).tolist(),
            (pull * self.charges)[0].tolist(),
        )
        values = [factors.values(column) for column in earned]
        advantage = np.array(
            [
                [sum(change * (v[t] - v[s]) for t, change in row) for v in values]
                for s, row in enumerate(self._effects)
            ],
            object,
        )
        advantage[:, 0] += pull_reward - rest_reward
        advantage[:, 1] += self.charges[0]
        bias = np.array(values, object).T[None] * self._undiscount
        return PolicyValues(
            bias, advantage[None], np.tile(np.array(self._errors), (*pull.shape, 1))
        )

    def influence(self, pull: Bool[np.ndarray, "1 S"], state: int) -> Shaped[np.ndarray, "1 S"]:
        start = np.zeros(pull.shape[1], object)
        for target, change in self._effects[state]:
            start[target] += change
            start[state] -= change
        return np.array([self._eliminated(pull, self._leak).visits(start.tolist())], object)

    def best_class(
        self, pull: Shaped[np.ndarray, "1 S"], net_rewards: Shaped[np.ndarray, "1 S 2"]
    ) -> Shaped[np.ndarray, "1 S 2"]:
        actions = self.numbers(np.stack([1.0 - pull[0], pull[0]], -1))
        earned = (actions * net_rewards[0]).sum(-1)
        best = max(
            self._eliminated(pull, 0).classes(),
            key=lambda law: sum(mass * earned[s] for s, mass in law.items()) / sum(law.values()),
        )
        masses = np.array([gmpy2.mpfr(best.get(state, 0)) for state in range(len(actions))], object)
        return (masses[:, None] / masses.sum() * actions)[None]


def solve_in_more_digits(
    spec: Spec,
    solve: Callable[[PricedArms], Answer],
    discount: float = 1.0,
    *,
    floats: bool = True,
    charges: HostOrDevice = 1.0,
) -> Answer:
    """Call `solve` on a batch of one in float64, and in more digits while it raises `SolverError`."""
    with np.errstate(all="ignore"):
        if floats:
            with contextlib.suppress(SolverError):
                return solve(FloatPricedArms(spec, discount, charges))
        for attempt in range(_ATTEMPTS - 1):
            with gmpy2.context(), contextlib.suppress(SolverError):
                return solve(PrecisePricedArm(spec, discount, attempt, charges))
        with gmpy2.context():
            return solve(PrecisePricedArm(spec, discount, _ATTEMPTS - 1, charges))
