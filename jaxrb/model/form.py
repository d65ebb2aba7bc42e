"""The one form in which the engine sees every model.

Axes: T types of S states each, numbered type by type as C = T S places; A actions, of which the
first is free; K budgets. A `Bandit` has one type, two actions and one budget.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.model.bandit import Bandit


class Form(NamedTuple):
    """Arrays of NumPy or JAX, with any batch axes in front.

    Attributes:
        transitions: to the states of the place's own type.
        rewards: -inf where the action is forbidden.
        costs: None if there is one budget, of which action 1 takes a unit. It is then counted in
            whole numbers, and may be `exact`.
        budgets: for each arm and step.
    """

    transitions: Float[Any, "*B C A S"]
    rewards: Float[Any, "*B C A"]
    costs: Float[Any, "*B C A K"] | None
    budgets: Float[Any, "..."]
    exact: Any


def form_of(bandit: Bandit) -> Form:
    exact = np.full(bandit.batch_shape, bandit.budget == "exact")
    return Form(bandit.transitions, bandit.rewards, None, bandit.alpha, exact)
