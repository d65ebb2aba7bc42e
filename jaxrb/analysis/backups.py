"""One step of dynamic programming over all the count vectors of N arms, for each kind of model.

A value function has a number for each count vector, which is minus infinity where the budget cannot
be met.
"""

import abc
import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from jaxrb.analysis.count_space import how_many, next_count_laws, number_of_sum, vectors
from jaxrb.engine.step_budgets import step_budgets_for
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import budget_sides
from jaxrb.model.errors import InputError
from jaxrb.model.fleet import Fleet
from jaxrb.model.form import form_of
from jaxrb.model.population import apportion

MAX_BYTES = 6 * 2**30
MAX_OPERATIONS_PER_SWEEP = 3 * 10**11
# An operation of plain NumPy takes about as long as this many in a matrix product.
_ELEMENTWISE = 100

Values = Float[np.ndarray, " X"]


def _about(number: int) -> str:
    return f"{number:,}" if number < 10**9 else f"about 10^{math.log10(number):.0f}"


def _earned(
    counts: Int[np.ndarray, "I S"], rewards: Float[np.ndarray, "... S"]
) -> Float[np.ndarray, " I"]:
    return (counts * np.where(counts > 0, rewards, 0)).sum(1)


def _after_a_jump(arms: int, size: int) -> Int[np.ndarray, "X S S"]:
    """Return the number of each count vector once an arm has jumped from one state to another."""
    grown = number_of_sum(vectors(arms - 1, size), np.eye(size, dtype=int))
    after = np.tile(np.arange(how_many(arms, size))[:, None, None], (1, size, size))
    after[grown, np.arange(size)] = grown[:, None]
    return after


class Backups(abc.ABC):
    """The Bellman operator of N arms. Making one is quick, and refuses a size that would not fit."""

    operations: int

    def __init__(self, model: Any, arms: int, centre: float) -> None:
        """Measure the rewards from `centre`, so that a large constant in them costs no digits."""
        self.model, self.arms, self.rewards = model, arms, (model.rewards - centre) / arms
        form = form_of(model)
        self.step_budgets, self.members = (
            step_budgets_for(form, arms),
            apportion(form.weights, arms).tolist(),
        )
        # With rates, a backup is one tick of a clock that is as fast as all the arms could be.
        self.clock = 1.0 if form.fastest is None else arms * (float(form.fastest) or 1)
        memory, self.operations = self._needs()
        if memory > MAX_BYTES or self.operations > MAX_OPERATIONS_PER_SWEEP:
            count = math.prod(how_many(n, model.num_states) for n in self.members)
            raise InputError(
                f"S={model.num_states} and N={arms:,} is too large to solve exactly: {_about(count)} count "
                f"vectors, {_about(memory >> 20)} MiB (limit {MAX_BYTES >> 20:,}) and "
                f"{_about(self.operations)} operations a sweep (limit "
                f"{MAX_OPERATIONS_PER_SWEEP:.0e}). Use fewer arms."
            )

    @abc.abstractmethod
    def _needs(self) -> tuple[int, int]:
        """Estimate the bytes of memory, and the operations in one sweep."""

    @abc.abstractmethod
    def improve(self, value: Values, step: int = 0) -> Values:
        """Return the best reward now plus the expected `value` of the next counts."""

    def last_values(self) -> Values:
        """Return the terminal reward per arm of each count vector."""
        size = self.model.num_states
        terminal = (
            np.zeros(size * len(self.members))
            if self.model.terminal is None
            else self.model.terminal
        )
        by_type = (
            vectors(n, size) @ row
            for n, row in zip(self.members, terminal.reshape(-1, size), strict=True)
        )
        return functools.reduce(np.add.outer, by_type).ravel() / self.arms

    def chances(self, law: np.ndarray) -> Values:
        """Return the chance of each count vector, if each type's arms are drawn from its row of
        `law`.

        A row of integers is that type's counts themselves.
        """

        def of_type(row: np.ndarray, arms: int) -> np.ndarray:
            counts = vectors(arms, len(row))
            if row.dtype.kind == "i":
                return (counts == row).all(1).astype(float)
            return special.softmax(
                (special.xlogy(counts, row) - special.gammaln(counts + 1)).sum(1)
            )

        rows = law.reshape(len(self.members), -1)
        return functools.reduce(
            np.kron, (of_type(row, n) for row, n in zip(rows, self.members, strict=True))
        )


class _Split(NamedTuple):
    """All the ways to pull one number of arms. A way that is forbidden earns minus infinity."""

    pulled: Float[np.ndarray, "I I"]
    resting: Float[np.ndarray, "J J"]
    number: Int[np.ndarray, "I J"]
    pulled_reward: Float[np.ndarray, "I 1"]
    resting_reward: Float[np.ndarray, " J"]

    def expected(self, value: Values) -> Float[np.ndarray, "I J"]:
        return self.pulled @ value[self.number] @ self.resting.T

    def backup(self, value: Values) -> Values:
        stuck = value == -np.inf
        q_values = (
            self.expected(np.where(stuck, 0, value)) + self.pulled_reward + self.resting_reward
        )
        if stuck.any():
            q_values[self.expected(1.0 * stuck) > 0] = -np.inf
        best = np.full(len(value), -np.inf)
        np.maximum.at(best, self.number.ravel(), q_values.ravel())
        return best


class OfPulls(Backups):
    """For identical arms. Pulled and resting arms move independently, so a backup is a product A V
    B'.

    Here A and B are the laws of the next counts of the pulled and of the resting arms.
    """

    def _options(self, step: int) -> range:
        whole, fraction = (np.atleast_1d(x).take(step, mode="clip") for x in self.step_budgets[:2])
        return range(
            int(whole) if self.step_budgets.exact else 0, int(whole) + 1 + int(fraction > 0)
        )

    @functools.cached_property
    def _every_option(self) -> range | list[int]:
        ranges = set(map(self._options, range(np.size(self.step_budgets.whole))))
        return (
            sorted(set().union(*ranges))
            if len(ranges) > 1 and self.arms < 10**4
            else max(ranges, key=lambda r: r[-1])
        )

    def _needs(self) -> tuple[int, int]:
        size, options, arms = self.model.num_states, self._every_option, self.arms
        sampled = options[:: max(len(options) // 200, 1)]
        sides = [(how_many(k, size), how_many(arms - k, size)) for k in sampled]
        weight, largest = -(-len(options) // len(sampled)), max(map(max, sides))
        memory = weight * sum(8 * (i * i + j * j) + 4 * i * j for i, j in sides) + 32 * largest**2
        # Building the laws passes through every smaller number of arms.
        building = 2 * arms * largest**2 + 10**5 * arms
        operations = weight * sum(2 * i * j * (i + j) for i, j in sides)
        return memory, building if building > MAX_OPERATIONS_PER_SWEEP else operations

    @functools.cached_property
    def _splits(self) -> dict[int, _Split]:
        rest, pull = self.model.transitions.swapaxes(0, 1)
        options = self._every_option
        size = self.model.num_states
        pulled = {
            k: law for k, law in enumerate(next_count_laws(pull, options[-1])) if k in options
        }
        splits = {}
        for k, law in zip(
            range(self.arms, -1, -1), next_count_laws(rest, self.arms - options[0]), strict=False
        ):
            if k in options:
                active, passive = vectors(k, size), vectors(self.arms - k, size)
                earned = (
                    _earned(active, self.rewards[:, 1])[:, None],
                    _earned(passive, self.rewards[:, 0]),
                )
                splits[k] = _Split(pulled[k], law, number_of_sum(active, passive), *earned)
        return splits

    def improve(self, value: Values, step: int = 0) -> Values:
        best = [self._splits[k].backup(value) for k in self._options(step)]
        if fraction := np.atleast_1d(self.step_budgets.fraction).take(step, mode="clip"):
            # The policy sees how a fractional budget was rounded before it acts.
            return (1 - fraction) * best[0] + fraction * best[1]
        return np.max(best, 0)


class OfJumps(Backups):
    """For continuous time, uniformised. One arm jumps at a time, so the best pulls are those that
    gain most.
    """

    def _needs(self) -> tuple[int, int]:
        if self.step_budgets.fraction:
            raise InputError(
                f"With rates and an exact budget, alpha N must be whole to solve exactly, and it is "
                f"{self.model.alpha * self.arms:.6g}."
            )
        entries = how_many(self.arms, self.model.num_states) * self.model.num_states**2
        # Uniformisation takes about a hundred times as many sweeps.
        return 40 * entries, 100 * _ELEMENTWISE * entries

    @functools.cached_property
    def _neighbours(self) -> tuple[Int[np.ndarray, "X S"], Int[np.ndarray, "X S S"]]:
        size = self.model.num_states
        return vectors(self.arms, size), _after_a_jump(self.arms, size)

    def improve(self, value: Values, step: int = 0) -> Values:
        (counts, after), rates, stuck = self._neighbours, self.model.rates, value == -np.inf
        moves, finite = rates / self.clock, np.where(stuck, 0, value)
        q_values = self.rewards + np.einsum(
            "xst,sat->xsa", finite[after] - finite[:, None, None], moves
        )
        if stuck.any():
            q_values[np.einsum("xst,sat->xsa", stuck[after], moves) > 0] = -np.inf
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(
                q_values[..., 1] - q_values[..., 0], nan=0, posinf=np.inf, neginf=-np.inf
            )
        order = np.argsort(-gains)
        queue = np.take_along_axis(counts * (self.step_budgets.exact | (gains > 0)), order, 1)
        pulls = np.take_along_axis(
            np.clip(self.step_budgets.whole - (queue.cumsum(1) - queue), 0, queue),
            np.argsort(order),
            1,
        )
        return value + _earned(pulls, q_values[..., 1]) + _earned(counts - pulls, q_values[..., 0])


class _Choices(NamedTuple):
    """All the ways to give actions to one type's arms, sorted by the count vector that they start from."""

    firsts: Int[np.ndarray, " X"]
    next_law: Float[np.ndarray, "M X"]
    reward: Float[np.ndarray, " M"]
    spent: Float[np.ndarray, "M K"]
    drift: (
        Float[np.ndarray, "M X"] | None
    )  # With rates, `next_law` stays put, and this is one tick's change.


class OfTypes(Backups):
    """For a fleet. Its types move independently, so a backup contracts one axis of the values for each."""

    def _needs(self) -> tuple[int, int]:
        size, cells = self.model.num_states, self.model.num_states * self.model.num_actions
        ways, counts = ([how_many(n, k) for n in self.members if n] for k in (cells, size))
        joint, own = math.prod(ways), max(m * x for m, x in zip(ways, counts, strict=True))
        return 40 * joint + 32 * (own + max(ways) * cells), (
            5 * _ELEMENTWISE + 2 * max(counts)
        ) * joint

    @functools.cached_property
    def _types(self) -> list[_Choices]:
        found, (size, choices) = [], self.rewards.shape[1:]
        for t, arms in enumerate(self.members):
            if arms:
                ways = vectors(arms, size * choices)
                origin = number_of_sum(
                    ways.reshape(-1, size, choices).sum(-1), np.zeros((1, size), int)
                )[:, 0]
                order = np.argsort(origin, kind="stable")
                ways, costs = ways[order], self.model.costs[t].reshape(size * choices, -1)
                firsts = np.unique(origin[order], return_index=True)[1]
                if self.model.rates is None:
                    *_, law = next_count_laws(self.model.transitions[t].reshape(-1, size), arms)
                    law, drift = law[order], None
                else:
                    law, drift = (
                        np.eye(len(firsts))[origin[order]],
                        self._drift(t, ways, origin[order]),
                    )
                found.append(
                    _Choices(
                        firsts, law, _earned(ways, self.rewards[t].ravel()), ways @ costs, drift
                    )
                )
        return found

    def _drift(
        self, kind: int, ways: Int[np.ndarray, "M cells"], origin: Int[np.ndarray, " M"]
    ) -> Float[np.ndarray, "M X"]:
        size, arms = self.model.num_states, self.members[kind]
        flows = (
            np.einsum("msa,sat->mst", ways.reshape(len(ways), size, -1), self.model.rates[kind])
            / self.clock
        )
        drift, way = np.zeros((len(ways), how_many(arms, size))), np.arange(len(ways))
        np.add.at(drift, (way[:, None, None], _after_a_jump(arms, size)[origin]), flows)
        drift[way, origin] -= flows.sum((1, 2))
        return drift

    def _limits(self, step: int) -> list[tuple[float, tuple[float, ...], tuple[float, ...]]]:
        """List the ways in which this step's budgets may be rounded: the chance, the floors and the
        ceilings of each.
        """
        amounts = self.arms * np.atleast_2d(self.model.budgets).take(step, 0, mode="clip")
        has_ceiling, has_floor = budget_sides(self.model)
        fraction, unit = np.zeros((2, len(amounts)))
        if (floors := self.step_budgets.floors) is not None:
            fraction, unit = (np.atleast_2d(x).take(step, 0, mode="clip") for x in floors[1:])
        if fraction.any() and self.model.rates is not None:
            raise InputError(
                "With rates, an exact budget must be a whole number of units for N arms to solve exactly."
            )
        ways = []
        for low, high in itertools.pairwise(sorted({0.0, 1.0, *fraction.tolist()})):
            rounded = amounts + unit * ((low < fraction) - fraction)
            ways.append(
                (
                    high - low,
                    tuple(np.where(has_floor, rounded, 0)),
                    tuple(np.where(has_ceiling, rounded, np.inf)),
                )
            )
        return ways

    def _rewards_within(self, floors: tuple[float, ...], ceilings: tuple[float, ...]) -> np.ndarray:
        if vars(self).get("_last_limits") != (floors, ceilings):
            self._last_limits = floors, ceilings
            self._now = functools.reduce(np.add.outer, [own.reward for own in self._types]).copy()
            for k, (floor, ceiling) in enumerate(zip(floors, ceilings, strict=True)):
                spent = functools.reduce(np.add.outer, [own.spent[:, k] for own in self._types])
                self._now[
                    (spent > ceiling * (1 + 1e-12) + 1e-12) | (spent < floor * (1 - 1e-12) - 1e-12)
                ] = -np.inf
        return self._now

    def _expected(self, value: Values) -> np.ndarray:
        """Return the mean of the next counts' value under each joint action.

        With rates at most one arm jumps, so the types' changes add up where otherwise their laws multiply.
        """
        mean = value.reshape([len(own.firsts) for own in self._types])
        change = 0 * mean
        for own in self._types:
            if own.drift is not None:
                change = np.tensordot(change, own.next_law, (0, 1)) + np.tensordot(
                    mean, own.drift, (0, 1)
                )
            mean = np.tensordot(mean, own.next_law, (0, 1))
        return mean if self.model.rates is None else mean + change

    def improve(self, value: Values, step: int = 0) -> Values:
        is_stuck = value == -np.inf
        later, best = self._expected(np.where(is_stuck, 0, value)), 0
        if is_stuck.any():
            later[self._expected(1.0 * is_stuck) > 0] = -np.inf
        for chance, floors, ceilings in self._limits(step):
            q_values = later + self._rewards_within(floors, ceilings)
            for axis, own in enumerate(self._types):
                q_values = np.maximum.reduceat(q_values, own.firsts, axis)
            best = best + chance * q_values.ravel()
        return best  # type: ignore[return-value]


def backups_of(model: Bandit | Fleet, arms: int, centre: float = 0.0) -> Backups:
    kind = OfTypes if isinstance(model, Fleet) else OfPulls if model.rates is None else OfJumps
    return kind(model, arms, centre)
