"""The LP's solution for fleets, and for horizons and discounts. H is the number of steps."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxrb.model.arrays import Host, Status
from jaxrb.model.base import Model
from jaxrb.model.errors import OK
from jaxrb.model.form import form_of, priced
from jaxrb.relaxation.certificate import Certificate
from jaxrb.relaxation.records import Record

INFEASIBLE = "the budget cannot be met"
UNCERTIFIED = "the LP could not be certified: "


@dataclasses.dataclass(frozen=True, eq=False)
class FleetRelaxation(Record):
    """What `solve_lp` gives for a fleet.

    With a horizon or a discount, the arrays have an axis of steps after the batch's, and each step's
    numbers are not discounted.

    Attributes:
        value: the bound on every policy's reward for each arm.
        occupancy: (T, S, A). The share of each type's arms in each state that take each action.
        policy: (T, S, A). The chance of each action; the best one, in a state without mass.
        prices: (K,). What one more unit of each budget is worth. At a kink, one of the valid prices.
        spending: (K,), for each arm.
        reduced_costs: (T, S, A). What each action loses against the best, at those prices.
        bias: (T, S). The values of an arm that is charged those prices.
        truncation_error: a bound on the discounted reward of the steps that were left out.
        certificate, status: as in `Relaxation`.
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "... T S A"]
    policy: Float[np.ndarray, "... T S A"]
    prices: Float[np.ndarray, "... K"]
    spending: Float[np.ndarray, "... K"]
    reduced_costs: Float[np.ndarray, "... T S A"]
    bias: Float[np.ndarray, "... T S"]
    truncation_error: Float[Host, "*B"]
    certificate: Certificate
    status: Status

    @property
    def stationary(self) -> Float[np.ndarray, "... T S"]:
        """Each type's distribution of states."""
        return self.occupancy.sum(-1)


@dataclasses.dataclass(frozen=True, eq=False)
class TimedRelaxation(Record):
    """What `solve_lp` gives for a `Bandit` with a horizon or a discount.

    The attributes are those of `Relaxation`, for each step and not discounted. `stationary` is the
    step's distribution of states, and `policy` takes the better action in a state without mass.

    Attributes:
        value: the bound on every policy's total reward for each arm.
        truncation_error: a bound on the discounted reward of the steps that were left out.
    """

    value: Float[Host, "*B"]
    occupancy: Float[np.ndarray, "*B H S 2"]
    stationary: Float[np.ndarray, "*B H S"]
    policy: Float[np.ndarray, "*B H S"]
    price: Float[np.ndarray, "*B H"]
    index: Float[np.ndarray, "*B H S"]
    bias: Float[np.ndarray, "*B H S"]
    truncation_error: Float[Host, "*B"]
    certificate: Certificate
    status: Status


def of_one_type(lp: FleetRelaxation) -> TimedRelaxation:
    occupancy, costs = lp.occupancy[:, :, 0], lp.reduced_costs[:, :, 0]
    return TimedRelaxation(
        lp.value,
        occupancy,
        occupancy.sum(-1),
        lp.policy[:, :, 0, :, 1],
        lp.prices[..., 0],
        costs[..., 0] - costs[..., 1],
        lp.bias[:, :, 0],
        lp.truncation_error,
        lp.certificate,
        lp.status,
    )


def _record(arrays: Iterable[np.ndarray], certificate: Certificate, status: str) -> FleetRelaxation:
    fields: list[Any] = [*arrays, certificate, np.array([status], object)]
    return FleetRelaxation(*fields)


def failed(model: Model, reason: str) -> FleetRelaxation:
    """A batch of one, of NaN."""
    form, steps = priced(form_of(model)), (1, model.length) if model.length else (1,)
    assert form.costs is not None
    cells = (*steps, form.weights.shape[-1], model.num_states, model.num_actions)
    kinds = (*steps, form.costs.shape[-1])
    arrays = (
        np.full(shape, np.nan) for shape in (1, cells, cells, kinds, kinds, cells, cells[:-1], 1)
    )
    balance, budget, excess, gap = np.full((4, 1), np.nan)
    certificate = Certificate(balance, budget, excess, gap, np.array([53]))
    return _record(arrays, certificate, reason)


def concluded(
    model: Model,
    value: float,
    occupancy: Float[np.ndarray, "... T S A"],
    prices: Float[np.ndarray, "... K"],
    spending: Float[np.ndarray, "... K"],
    reduced_costs: Float[np.ndarray, "... T S A"],
    bias: Float[np.ndarray, "... T S"],
    tied: Bool[np.ndarray, "... T S A"],
    certificate: Certificate,
    truncation_error: float = 0.0,
) -> FleetRelaxation:
    """A batch of one, if the certificate holds. `tied` marks the actions that are as good as the best."""
    if failure := certificate.failures()[0]:
        return failed(model, UNCERTIFIED + failure)
    reduced_costs = np.where(tied, 0, reduced_costs)
    # A mass too small to move the value may have been left on a worse action.
    used = np.where(tied, occupancy, 0)
    best = np.arange(model.num_actions) == reduced_costs.argmin(-1)[..., None]
    used = np.where(used.any(-1, keepdims=True), used, best)
    fields = (
        value,
        occupancy,
        used / used.sum(-1, keepdims=True),
        prices + 0.0,
        spending,
        reduced_costs,
        bias,
    )
    arrays = (np.asarray(field, float)[None] for field in (*fields, truncation_error))
    return _record(arrays, certificate, OK)


def typical_reward_difference(rewards: Float[np.ndarray, "..."]) -> float:
    """The size of a typical difference of rewards, which a few huge penalties do not change."""
    finite = rewards[np.isfinite(rewards)]
    sizes = np.abs(finite - np.quantile(finite, 0.5, method="higher"))
    return float(np.quantile(sizes[sizes > 0], 0.4, method="lower")) if sizes.any() else 1.0
