"""The Bellman operator of N identical arms, in discrete and in continuous time."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.analysis.backups import (
    ELEMENTWISE,
    MAX_OPERATIONS_PER_SWEEP,
    Backups,
    Values,
    after_a_jump,
    earned_by,
)
from jaxrb.analysis.count_space import how_many, next_count_laws, number_of_sum, vectors
from jaxrb.model.errors import InputError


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
    """The Bellman operator of identical arms in discrete time.

    Pulled and resting arms move independently, so the expected value is a matrix product A V B'.
    Here A and B are the laws of the next counts of the pulled and of the resting arms.
    """

    def _options(self, step: int) -> range:
        whole = int(self.quota.down.most.take(step, mode="clip"))
        may_round_up = self.quota.chance.take(step, mode="clip") > 0
        return range(whole if self.quota.exact else 0, whole + 1 + int(may_round_up))

    @functools.cached_property
    def _every_option(self) -> range | list[int]:
        ranges = set(map(self._options, range(len(self.quota.chance))))
        return (
            sorted(set().union(*ranges))
            if len(ranges) > 1 and self.arms < 10**4
            else max(ranges, key=lambda r: r[-1])
        )

    def _needs(self) -> tuple[int, int]:
        size = self.spec.num_states
        options = self._every_option
        arms = self.arms
        sampled = options[:: max(len(options) // 200, 1)]
        sides = [(how_many(k, size), how_many(arms - k, size)) for k in sampled]
        weight = -(-len(options) // len(sampled))
        largest = max(map(max, sides))
        memory = weight * sum(8 * (i * i + j * j) + 4 * i * j for i, j in sides) + 32 * largest**2
        # Building the laws passes through every smaller number of arms.
        building = 2 * arms * largest**2 + 10**5 * arms
        operations = weight * sum(2 * i * j * (i + j) for i, j in sides)
        return memory, building if building > MAX_OPERATIONS_PER_SWEEP else operations

    @functools.cached_property
    def _splits(self) -> dict[int, _Split]:
        rest, pull = self.spec.kernel.dense.swapaxes(0, 1)
        options = self._every_option
        size = self.spec.num_states
        pulled = {
            k: law for k, law in enumerate(next_count_laws(pull, options[-1])) if k in options
        }
        splits = {}
        for k, law in zip(
            range(self.arms, -1, -1), next_count_laws(rest, self.arms - options[0]), strict=False
        ):
            if k in options:
                active = vectors(k, size)
                passive = vectors(self.arms - k, size)
                earned = (
                    earned_by(active, self.rewards[:, 1])[:, None],
                    earned_by(passive, self.rewards[:, 0]),
                )
                splits[k] = _Split(pulled[k], law, number_of_sum(active, passive), *earned)
        return splits

    def improve(self, value: Values, step: int = 0) -> Values:
        best = [self._splits[k].backup(value) for k in self._options(step)]
        if fraction := self.quota.chance.take(step, mode="clip"):
            # The policy sees how a fractional budget was rounded before it acts.
            return (1 - fraction) * best[0] + fraction * best[1]
        return np.max(best, 0)


class OfJumps(Backups):
    """The Bellman operator of identical arms in continuous time, after uniformisation.

    Only one arm jumps at a time, so it is optimal to pull the arms that each gain most.
    """

    def _needs(self) -> tuple[int, int]:
        if self.quota.chance.any():
            raise InputError(
                f"With rates and an exact budget, alpha N must be whole to solve exactly, and it is "
                f"{self.spec.alpha * self.arms:.6g}."
            )
        entries = how_many(self.arms, self.spec.num_states) * self.spec.num_states**2
        # Uniformisation takes about a hundred times as many sweeps.
        return 40 * entries, 100 * ELEMENTWISE * entries

    @functools.cached_property
    def _neighbours(self) -> tuple[Int[np.ndarray, "X S"], Int[np.ndarray, "X S S"]]:
        size = self.spec.num_states
        return vectors(self.arms, size), after_a_jump(self.arms, size)

    def improve(self, value: Values, step: int = 0) -> Values:
        counts, after = self._neighbours
        rates = self.spec.kernel.rows
        stuck = value == -np.inf
        moves = rates / self.clock
        finite = np.where(stuck, 0, value)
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
        queue = np.take_along_axis(counts * (self.quota.exact | (gains > 0)), order, 1)
        pulls = np.take_along_axis(
            np.clip(self.quota.down.most - (queue.cumsum(1) - queue), 0, queue),
            np.argsort(order),
            1,
        )
        return (
            value + earned_by(pulls, q_values[..., 1]) + earned_by(counts - pulls, q_values[..., 0])
        )
