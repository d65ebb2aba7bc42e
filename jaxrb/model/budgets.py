"""`Budgets`: the constraints that tie the arms together."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.sampling.lanes import array_module, contract

AT_MOST, EXACT, AT_LEAST, TOTAL = KINDS = ("at-most", "exact", "at-least", "total")


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Budgets(Record):
    """A model's K budgets. A `Bandit` has one, of which a pull takes a unit.

    Attributes:
        costs: What each action takes of each budget, in each place.
        amounts: The amount of each budget for each arm. There is a row for each step, or one for all.
        kinds: Whether each budget is "at-most", "exact" or "at-least" at every step, or is a "total"
            for all the steps together.
        groups: For each budget, the group whose floor it is, or None.
        is_scheduled: Whether the amounts were given step by step.
        counts_pulls: Whether the one budget is a whole number of pulls, rather than a sum of costs.
    """

    costs: Float[HostOrDevice, "... C A K"]
    amounts: Float[HostOrDevice, "*B H K"]
    kinds: tuple[str, ...] = dataclasses.field(metadata=STATIC)
    groups: tuple[str | None, ...] = dataclasses.field(metadata=STATIC)
    is_scheduled: bool = dataclasses.field(metadata=STATIC)
    counts_pulls: bool = dataclasses.field(metadata=STATIC)

    @property
    def has_ceiling(self) -> Bool[np.ndarray, " K"]:
        """Whether each budget limits the spending from above."""
        return np.array(self.kinds) != AT_LEAST

    @property
    def has_floor(self) -> Bool[np.ndarray, " K"]:
        """Whether each budget limits the spending from below. An exact budget does both."""
        return np.isin(self.kinds, (EXACT, AT_LEAST))

    @property
    def is_total(self) -> Bool[np.ndarray, " K"]:
        return np.array(self.kinds) == TOTAL

    @property
    def is_exact(self) -> Bool[np.ndarray, " K"]:
        return np.array(self.kinds) == EXACT

    @property
    def is_group_floor(self) -> Bool[np.ndarray, " K"]:
        """Whether each budget is a floor on some group's share of the first budget."""
        return np.array([group is not None for group in self.groups])

    @property
    def all_exact(self) -> bool:
        """Whether every budget must be spent to the last unit."""
        return set(self.kinds) == {EXACT}

    def over(self, rows: int) -> Self:
        """Return the budgets with a row of amounts for each of the first so many steps."""
        *batch, _, count = self.amounts.shape
        amounts = np.broadcast_to(self.amounts[..., :rows, :], (*batch, rows, count))
        return dataclasses.replace(self, amounts=amounts)

    @property
    def is_empty(self) -> Bool[np.ndarray, "*B H K"]:
        """Whether nothing at all may be spent of each budget at each step."""
        return (self.amounts == 0) & self.has_ceiling

    @property
    def price_range(self) -> tuple[Float[np.ndarray, " K"], Float[np.ndarray, " K"]]:
        """The lowest and highest valid prices. Only a floor's can be negative, or a ceiling's positive."""
        lowest = np.where(self.has_floor, -np.inf, 0)
        highest = np.where(self.has_ceiling, np.inf, 0)
        return lowest, highest

    @property
    def units(self) -> Float[HostOrDevice, "... K"]:
        """The largest cost of each kind, as a scale for that budget."""
        largest = self.costs.max((-3, -2))
        return array_module(largest).where(largest > 0, largest, 1)

    def charges(self, prices: Float[HostOrDevice, "*B H K"]) -> Float[HostOrDevice, "*B H C A"]:
        """Return what each action pays at these prices."""
        return contract("...hk,...cak->...hca", prices, self.costs)

    def violation(self, overspent: Shaped[np.ndarray, "*B H K"]) -> Shaped[np.ndarray, "*B H K"]:
        """Return by how much each budget is broken, given the spending less the amount."""
        return abs(self.nearest_valid(overspent))

    def nearest_valid(self, prices: Shaped[np.ndarray, "*B H K"]) -> Shaped[np.ndarray, "*B H K"]:
        """Give prices the sign that duality needs."""
        is_valid = np.where(prices < 0, self.has_floor, self.has_ceiling)
        return np.where(is_valid | (prices != prices), prices, 0 * prices)

    def closed(self, allowed: Bool[np.ndarray, "*B C A"]) -> Bool[np.ndarray, "*B H C A"]:
        """Mark the actions that need a budget of 0 at some step, where the arm may rest instead."""
        needs_an_empty_budget = self.charges(1.0 * self.is_empty) > 0
        return needs_an_empty_budget & allowed[..., None, :, :1]
