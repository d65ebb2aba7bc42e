"""The one form in which the engine sees every model.

There are T types of S states each. A state of one type is called a place, and state s of type t is
place t S + s, so that there are C = T S places. There are A actions, of which the first is free, and
K budgets. A `Bandit` has one type, two actions and one budget.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model, budget_sides, forces_spending
from jaxrb.model.fleet import Fleet


class Form(NamedTuple):
    """A model's arrays by place, as NumPy's or JAX's, with any batch axes in front.

    Attributes:
        transitions: The chances of the next states of the place's own type; in continuous time, the
            rates.
        rewards: The rewards, with -inf where an action is forbidden.
        costs: The actions' costs. None means one budget of pulls, which are counted in whole numbers.
        budgets: The amounts for each arm. They have an axis of steps if they change, and then an
            axis of budgets if there are `costs`.
        exact: Whether every pull must be used.
        weights: The types' shares of the arms.
        decay: The logarithm of the discount, if there is one.
        sides: For a fleet that may be forced to spend, the budgets that are ceilings and those that are
            floors.
        fastest: In continuous time, the highest rate at which an arm leaves a state.
    """

    transitions: Float[Any, "*B C A S"]
    rewards: Float[Any, "*B C A"]
    costs: Float[Any, "*B C A K"] | None
    budgets: Float[Any, "..."]
    exact: Any
    weights: Any = None
    decay: Float[Any, "*B"] | None = None
    fastest: Float[Any, "*B"] | None = None
    sides: Bool[Any, "*B 2 K"] | None = None


def by_place(model: Model, array: Any) -> Any:
    """Merge the axes of types and states of a fleet's array into one axis of places."""
    rank = len(model.batch_shape)
    return (
        array.reshape(*array.shape[:rank], -1, *array.shape[rank + 2 :])
        if isinstance(model, Fleet)
        else array
    )


def form_of(model: Model) -> Form:
    batch = model.batch_shape
    exact = np.full(batch, model.budget == "exact")
    decay = np.full(batch, np.log(model.discount)) if model.discount else None
    moves, rewards = (
        by_place(model, x)
        for x in (model.transitions if model.rates is None else model.rates, model.rewards)
    )
    fastest = None if model.rates is None else moves.sum(-1).max((-2, -1))
    if isinstance(model, Bandit):
        return Form(moves, rewards, None, model.alpha, exact, np.ones((*batch, 1)), decay, fastest)
    assert isinstance(model, Fleet)
    sides = (
        np.broadcast_to(budget_sides(model), (*batch, 2, model.num_budgets))
        if forces_spending(model)
        else None
    )
    return Form(
        moves,
        rewards,
        by_place(model, model.costs),
        model.budgets,
        exact,
        model.weights,
        decay,
        fastest,
        sides,
    )


def type_shares(model: Model) -> Float[Any, "*B C"]:
    """Return the share of all the arms that belongs to each place's type."""
    return np.repeat(form_of(model).weights, model.num_states, -1)


def last_rewards(model: Model) -> Float[np.ndarray, "*B C A"]:
    """Return what each action adds to the last step's reward, by the terminal reward that it leads to."""
    if model.terminal is None:
        return np.zeros(by_place(model, model.rewards).shape)
    expected = np.einsum("...sat,...t->...sa", model.transitions, model.terminal)
    return model.objective.discount_factor * by_place(model, expected)


def is_valid(model: Model) -> Bool[Any, "*B"]:
    """Say whether each instance would pass its constructor's checks, for traced arrays too.

    Rows of transitions may have any positive sum, since they are rescaled.
    """
    form, sums = form_of(model), model.transitions.sum(-1)

    def throughout(holds: Any) -> Any:
        return holds.reshape(*np.shape(form.exact), -1).all(-1)

    valid = throughout(form.transitions >= 0) & throughout((sums > 0) & (sums < np.inf))
    valid &= throughout(form.rewards < np.inf) & throughout((form.rewards > -np.inf).any(-1))
    if model.terminal is not None:
        valid &= throughout(abs(model.terminal) < np.inf)
    if form.costs is not None:
        for amounts in (form.costs, form.budgets, form.weights):
            valid &= throughout((amounts >= 0) & (amounts < np.inf))
        return valid & throughout(form.costs[..., 0, :] == 0)
    if np.ndim(form.budgets) > np.ndim(form.exact):
        return valid & throughout((form.budgets >= 0) & (form.budgets <= 1))
    return valid & (form.budgets > 0) & (form.budgets < 1)
