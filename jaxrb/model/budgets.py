"""The constraints that tie the arms together, in one shape for every kind of model."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxrb.model.base import Model, budget_sides
from jaxrb.model.form import form_of
from jaxrb.model.records import Record


@dataclasses.dataclass(frozen=True, eq=False)
class Budgets(Record):
    """A model's K budgets, for host mathematics. A `Bandit` has one, of which a pull takes a unit.

    Attributes:
        costs: What each action takes of each budget, in each place.
        amounts: The amount of each budget at each step, for each arm.
        has_ceiling: Whether each budget limits the spending from above.
        has_floor: Whether it limits it from below. An exact budget does both.
    """

    costs: Float[np.ndarray, "*B C A K"]
    amounts: Float[np.ndarray, "*B H K"]
    has_ceiling: Bool[np.ndarray, "*B K"]
    has_floor: Bool[np.ndarray, "*B K"]

    @property
    def is_exact(self) -> Bool[np.ndarray, "*B K"]:
        return self.has_ceiling & self.has_floor

    @property
    def is_empty(self) -> Bool[np.ndarray, "*B H K"]:
        """Whether nothing at all may be spent of each budget at each step."""
        return (self.amounts == 0) & self.has_ceiling[..., None, :]

    @property
    def price_range(self) -> tuple[Float[np.ndarray, "*B 1 K"], Float[np.ndarray, "*B 1 K"]]:
        """The lowest and the highest valid prices. Only a floor's can be negative, and a ceiling's
        positive.
        """
        lowest, highest = (
            np.where(self.has_floor, -np.inf, 0),
            np.where(self.has_ceiling, np.inf, 0),
        )
        return lowest[..., None, :], highest[..., None, :]

    @property
    def units(self) -> Float[np.ndarray, "*B K"]:
        """The largest cost of each kind, as a scale for that budget."""
        largest = self.costs.max((-3, -2))
        return np.where(largest > 0, largest, 1)

    def charges(self, prices: Float[np.ndarray, "*B H K"]) -> Float[np.ndarray, "*B H C A"]:
        """Return what each action pays at these prices."""
        return np.einsum("...hk,...cak->...hca", prices, self.costs)

    def violation(self, overspent: Shaped[np.ndarray, "*B H K"]) -> Shaped[np.ndarray, "*B H K"]:
        """Return by how much each budget is broken, given the spending less the amount."""
        return abs(self.nearest_valid(overspent))

    def nearest_valid(self, prices: Shaped[np.ndarray, "*B H K"]) -> Shaped[np.ndarray, "*B H K"]:
        """Give prices the sign that duality needs."""
        is_valid = np.where(
            prices < 0, self.has_floor[..., None, :], self.has_ceiling[..., None, :]
        )
        return np.where(is_valid | (prices != prices), prices, 0 * prices)

    def closed(self, allowed: Bool[np.ndarray, "*B C A"]) -> Bool[np.ndarray, "*B H C A"]:
        """Mark the actions that need a budget of 0 at some step, where the arm may rest instead."""
        needs_an_empty_budget = self.charges(1.0 * self.is_empty) > 0
        return needs_an_empty_budget & allowed[..., None, :, :1]


def budgets_of(model: Model, rows: int | None = None) -> Budgets:
    """Return a model's budgets, with the amounts of every step or of the first `rows` steps."""
    form, batch, kinds = form_of(model), model.batch_shape, model.num_budgets
    costs = form.costs
    if costs is None:
        costs = np.broadcast_to([[0.0], [1.0]], (*form.rewards.shape, 1))
    amounts = np.reshape(form.budgets, (*batch, -1, kinds))[..., :rows, :]
    amounts = np.broadcast_to(amounts, (*batch, rows or model.objective.steps, kinds))
    return Budgets(
        costs, amounts, *(np.broadcast_to(side, (*batch, kinds)) for side in budget_sides(model))
    )
