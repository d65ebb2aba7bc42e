"""The one form in which the engine sees every model.

Axes: T types of S states each, numbered type by type as C = T S places; A actions, of which the
first is free; K budgets. A `Bandit` has one type, two actions and one budget.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.bandit import Bandit
from jaxrb.model.base import Model
from jaxrb.model.fleet import Fleet


class Form(NamedTuple):
    """Arrays of NumPy or JAX, with any batch axes in front.

    Attributes:
        transitions: to the states of the place's own type. In continuous time, the rates.
        rewards: -inf where the action is forbidden.
        costs: None if there is one budget, of which action 1 takes a unit. It is then counted in
            whole numbers, and may be `exact`.
        budgets: for each arm and step; by step if they change, and then by kind if there are `costs`.
        weights: the types' shares.
        decay: the logarithm of the discount, if there is one.
        fastest: in continuous time, the highest rate at which an arm jumps.
    """

    transitions: Float[Any, "*B C A S"]
    rewards: Float[Any, "*B C A"]
    costs: Float[Any, "*B C A K"] | None
    budgets: Float[Any, "..."]
    exact: Any
    weights: Any = None
    decay: Float[Any, "*B"] | None = None
    fastest: Float[Any, "*B"] | None = None


def by_place(model: Model, array: Any) -> Any:
    """With a fleet's axes of types and states, which follow the batch's, made one."""
    rank = len(model.batch_shape)
    return (
        array.reshape(*array.shape[:rank], -1, *array.shape[rank + 2 :])
        if isinstance(model, Fleet)
        else array
    )


def form_of(model: Model) -> Form:
    exact = np.full(model.batch_shape, model.budget == "exact")
    decay = np.full(model.batch_shape, np.log(model.discount)) if model.discount else None
    if isinstance(model, Fleet):
        moves, rewards, costs = (
            by_place(model, x) for x in (model.transitions, model.rewards, model.costs)
        )
        return Form(moves, rewards, costs, model.budgets, exact, model.weights, decay)
    assert isinstance(model, Bandit)
    moves = model.transitions if model.rates is None else model.rates
    fastest = None if model.rates is None else moves.sum(-1).max((-2, -1))
    return Form(
        moves,
        model.rewards,
        None,
        model.alpha,
        exact,
        np.ones((*model.batch_shape, 1)),
        decay,
        fastest,
    )


def type_shares(model: Model) -> Float[Any, "*B C"]:
    """Return the share of all the arms that belongs to each place's type."""
    return np.repeat(form_of(model).weights, model.num_states, -1)


def is_valid(model: Model) -> Bool[Any, "*B"]:
    """The constructors' checks as data, for traced arrays too. Rows may have any positive sum."""
    form, sums = form_of(model), model.transitions.sum(-1)

    def throughout(holds: Any) -> Any:
        return holds.reshape(*np.shape(form.exact), -1).all(-1)

    valid = throughout(form.transitions >= 0) & throughout((sums > 0) & (sums < np.inf))
    valid &= throughout(form.rewards < np.inf) & throughout((form.rewards > -np.inf).any(-1))
    if form.costs is not None:
        for amounts in (form.costs, form.budgets, form.weights):
            valid &= throughout((amounts >= 0) & (amounts < np.inf))
        return valid & throughout(
            (form.costs[..., 0, :] == 0).all(-1) & (form.rewards[..., 0] > -np.inf)
        )
    if np.ndim(form.budgets) > np.ndim(form.exact):
        return valid & throughout((form.budgets >= 0) & (form.budgets <= 1))
    return valid & (form.budgets > 0) & (form.budgets < 1)
