"""The Bellman operator of a fleet, which goes through every joint action of its arms."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.analysis.backups import (
    ELEMENTWISE,
    Backups,
    Values,
    after_a_jump,
    earned_by,
)
from jaxrb.analysis.count_space import how_many, next_count_laws, number_of_sum, vectors
from jaxrb.model.errors import InputError


class _Choices(NamedTuple):
    """All the ways to give actions to one type's arms, sorted by the count vector that they start from."""

    firsts: Int[np.ndarray, " X"]
    next_law: Float[np.ndarray, "M X"]
    reward: Float[np.ndarray, " M"]
    spent: Float[np.ndarray, "M K"]
    # With rates, `next_law` stays put, and this is one tick's change.
    drift: Float[np.ndarray, "M X"] | None


class OfTypes(Backups):
    """For a fleet. Its types move independently, so a backup contracts one axis of the values for each."""

    def _needs(self) -> tuple[int, int]:
        size = self.spec.num_states
        cells = self.spec.num_states * self.spec.num_actions
        ways, counts = ([how_many(n, k) for n in self.members if n] for k in (cells, size))
        joint = math.prod(ways)
        own = max(m * x for m, x in zip(ways, counts, strict=True))
        return 40 * joint + 32 * (own + max(ways) * cells), (
            5 * ELEMENTWISE + 2 * max(counts)
        ) * joint

    @functools.cached_property
    def _types(self) -> list[_Choices]:
        found = []
        size, choices = self.rewards.shape[1:]
        for t, arms in enumerate(self.members):
            if arms:
                ways = vectors(arms, size * choices)
                origin = number_of_sum(
                    ways.reshape(-1, size, choices).sum(-1), np.zeros((1, size), int)
                )[:, 0]
                order = np.argsort(origin, kind="stable")
                ways = ways[order]
                costs = self.spec.by_type(self.spec.budgets.costs)[t].reshape(size * choices, -1)
                firsts = np.unique(origin[order], return_index=True)[1]
                if not self.spec.objective.is_continuous:
                    *_, law = next_count_laws(self.spec.kernel.by_arm[t].reshape(-1, size), arms)
                    law = law[order]
                    drift = None
                else:
                    law = np.eye(len(firsts))[origin[order]]
                    drift = self._drift(t, ways, origin[order])
                found.append(
                    _Choices(
                        firsts, law, earned_by(ways, self.rewards[t].ravel()), ways @ costs, drift
                    )
                )
        return found

    def _drift(
        self, kind: int, ways: Int[np.ndarray, "M cells"], origin: Int[np.ndarray, " M"]
    ) -> Float[np.ndarray, "M X"]:
        size = self.spec.num_states
        arms = self.members[kind]
        flows = (
            np.einsum(
                "msa,sat->mst",
                ways.reshape(len(ways), size, -1),
                self.spec.by_type(self.spec.kernel.rows)[kind],
            )
            / self.clock
        )
        drift = np.zeros((len(ways), how_many(arms, size)))
        way = np.arange(len(ways))
        np.add.at(drift, (way[:, None, None], after_a_jump(arms, size)[origin]), flows)
        drift[way, origin] -= flows.sum((1, 2))
        return drift

    def _limits(self, step: int) -> list[tuple[float, tuple[float, ...], tuple[float, ...]]]:
        """List the ways in which this step's budgets may be rounded: the chance, the floors and the
        ceilings of each.
        """
        budgets = self.spec.budgets
        now = min(step, len(self.quota.chance) - 1)
        amounts = self.arms * budgets.amounts[now]
        fraction = self.quota.chance[now]
        if fraction.any() and self.spec.objective.is_continuous:
            raise InputError(
                "With rates, an exact budget must be a whole number of units for N arms to solve exactly."
            )
        ways = []
        for low, high in itertools.pairwise(sorted({0.0, 1.0, *fraction.tolist()})):
            floors = np.where(budgets.has_floor, amounts, 0)
            ceilings = np.where(budgets.has_ceiling, amounts, np.inf)
            for k in np.flatnonzero(fraction):
                most, least = self.quota.up if low < fraction[k] else self.quota.down
                assert least is not None
                floors[k] = least[now, k]
                ceilings[k] = most[now, k]
            ways.append((high - low, tuple(floors), tuple(ceilings)))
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
        return mean if not self.spec.objective.is_continuous else mean + change

    def improve(self, value: Values, step: int = 0) -> Values:
        is_stuck = value == -np.inf
        later = self._expected(np.where(is_stuck, 0, value))
        best = 0
        if is_stuck.any():
            later[self._expected(1.0 * is_stuck) > 0] = -np.inf
        for chance, floors, ceilings in self._limits(step):
            q_values = later + self._rewards_within(floors, ceilings)
            for axis, own in enumerate(self._types):
                q_values = np.maximum.reduceat(q_values, own.firsts, axis)
            best = best + chance * q_values.ravel()
        return best  # type: ignore[return-value]
