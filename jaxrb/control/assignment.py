"""Show real arms to a policy as a population, and turn its decision into an action for each arm."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxrb.engine.movers import ArmListMover, Mover

PerArm = Int[np.ndarray, " N"]


def deal(
    rng: np.random.Generator, cells: Int[np.ndarray, " N"], quotas: Int[np.ndarray, "cells K"]
) -> Int[np.ndarray, " N"]:
    """Give `quotas[c, k]` arms of each cell c the label k, uniformly at random."""
    shuffled = rng.permutation(len(cells))
    labels = np.empty(len(cells), np.int64)
    dealt = np.repeat(np.arange(quotas.size) % quotas.shape[1], quotas.ravel())
    labels[shuffled[np.argsort(cells[shuffled], kind="stable")]] = dealt
    return labels


def regroup(
    rng: np.random.Generator,
    groups: Int[np.ndarray, " N"],
    states: Int[np.ndarray, " N"],
    wanted: Int[np.ndarray, "G S"],
) -> Int[np.ndarray, " N"]:
    """Move the fewest arms between groups to reach the `wanted` counts, so that focus sets nest."""
    cells = groups * wanted.shape[1] + states
    present = np.bincount(cells, minlength=wanted.size)
    staying = np.minimum(present, wanted.ravel())
    moving = deal(rng, cells, np.stack([staying, present - staying], 1)) == 1
    groups = groups.copy()
    groups[moving] = deal(rng, states[moving], (wanted - staying.reshape(wanted.shape)).T)
    return groups


class Assignment(NamedTuple):
    """Each arm's action, whether that was its ideal action, and its new group."""

    actions: PerArm
    following: Bool[np.ndarray, " N"]
    groups: PerArm


class CountedArms:
    """Real arms for a policy that sees only counts. Lots decide among arms that it cannot tell apart."""

    def __init__(self, mover: Mover, states: PerArm, rng: np.random.Generator) -> None:
        self.mover = mover
        self.states = states
        self.rng = rng

    def first(self) -> np.ndarray:
        return np.bincount(self.states, minlength=self.mover.places)

    def groups_in(self, population: np.ndarray) -> tuple[PerArm, int]:
        return deal(self.rng, self.states, population.T), len(population)

    def population(self, groups: PerArm, count: int) -> np.ndarray:
        size = self.mover.places
        return np.bincount(groups * size + self.states, minlength=count * size).reshape(count, size)

    def assign(self, groups: PerArm, actions: np.ndarray, obedient: np.ndarray) -> Assignment:
        groups = regroup(self.rng, groups, self.states, actions.sum(-1))
        quotas = np.concatenate([actions - obedient, obedient], -1).reshape(
            -1, 2 * self.mover.choices
        )
        labels = deal(self.rng, groups * self.mover.places + self.states, quotas)
        return Assignment(labels % self.mover.choices, labels >= self.mover.choices, groups)


class ListedArms(CountedArms):
    """Real arms for a policy that sees each arm, in order of seniority."""

    def first(self) -> np.ndarray:
        return np.pad(self.states, (0, self.mover.capacity - len(self.states)))

    def groups_in(self, population: np.ndarray) -> tuple[PerArm, int]:
        return np.zeros_like(self.states), 1

    def population(self, groups: PerArm, count: int) -> np.ndarray:
        return self.first()

    def assign(self, groups: PerArm, actions: np.ndarray, obedient: np.ndarray) -> Assignment:
        return Assignment(
            actions[: len(groups)].astype(int), obedient[: len(groups)].astype(bool), groups
        )


def real_population(mover: Mover, states: PerArm, rng: np.random.Generator) -> CountedArms:
    """Hold the real arms in the shape in which `mover` would hold simulated ones."""
    return (ListedArms if isinstance(mover, ArmListMover) else CountedArms)(mover, states, rng)
