"""Diagnose a model with phases, by what its LP does in each of them on average."""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxrb.analysis.frames import ByInstance
from jaxrb.model.arrays import Host, Status
from jaxrb.model.base import Model, fields_of, spec_without_rules
from jaxrb.model.records import STATIC, Record
from jaxrb.model.signals import shares_of_phases
from jaxrb.model.spec import Spec
from jaxrb.solvers.answers.certificate import Certificate
from jaxrb.solvers.answers.successors import by_phase, row_weights, type_rewards
from jaxrb.solvers.answers.views import PhasedRelaxation


@dataclasses.dataclass(frozen=True, eq=False)
class PhasedAnalysis(Record, ByInstance):
    """The diagnosis of a `Phased` model. Identical arms have no axis of types in the arrays by state.

    The arrays with an axis of phases are means over the steps of each phase, weighted as the objective is.
    They are NaN for a phase that never comes. `solve_lp` gives each step's own.

    Attributes:
        status: "ok", or the reason why the LP has no certified solution.
        upper_bound: The LP's value.
        truncation_error: A bound on the discounted reward of the steps that were left out.
        depth: Under a signal, the number of latest phases on which the prices depend. Otherwise it is 0.
        phase_share: Each phase's share of the steps.
        prices: What one more unit of each budget is worth at a step of each phase.
        spending: What is spent of each budget in each phase, for each arm.
        stationary: Each type's distribution of states in each phase.
        policy: The chance of each action, in each phase and state.
        gains: What each action gains over resting if it is free, in each phase and state.
        type_reward: What one arm of each type earns, measured as the bound is.
        type_spending: What one arm of each type spends of each budget in an average step.
        certificate: The proof that the LP's solution is optimal.

    Examples:
        >>> jaxrb.analyze(jaxrb.example("charging")).phase_share.round(2)
        array([0.33, 0.5 , 0.17])
    """

    status: Status
    upper_bound: Float[Host, "*B"]
    truncation_error: Float[Host, "*B"]
    depth: int = dataclasses.field(metadata=STATIC)
    phase_share: Float[np.ndarray, "*B P"]
    prices: Float[np.ndarray, "*B P K"]
    spending: Float[np.ndarray, "*B P K"]
    stationary: Float[np.ndarray, "... S"]
    policy: Float[np.ndarray, "... S A"]
    gains: Float[np.ndarray, "... S A"]
    type_reward: Float[np.ndarray, "*B T"]
    type_spending: Float[np.ndarray, "*B T K"]
    certificate: Certificate


@np.errstate(invalid="ignore", divide="ignore")
def of_phases(spec: Spec, lp: PhasedRelaxation) -> PhasedAnalysis:
    """Diagnose a flat batch."""
    solution = lp.solution
    weights = row_weights(spec, solution)
    totals = by_phase(spec, weights)

    def mean(by_row: np.ndarray) -> np.ndarray:
        own = np.expand_dims(weights, tuple(range(2, by_row.ndim)))
        return by_phase(spec, np.where(own > 0, own * by_row, 0)) / by_phase(spec, own)

    occupancy = mean(solution.occupancy)
    present = occupancy.sum(-1, keepdims=True)
    visits = by_phase(spec, weights[..., None, None] * solution.occupancy)
    spent = spec.stages.by_type(visits[..., None] * spec.budgets.costs).sum((1, 3, 4))
    cells = (*totals.shape, *spec.cell_shape)
    return PhasedAnalysis(
        status=lp.status,
        upper_bound=lp.value,
        truncation_error=lp.truncation_error,
        depth=lp.depth,
        phase_share=totals / totals.sum(1, keepdims=True),
        prices=mean(solution.prices),
        spending=mean(solution.spending),
        stationary=present.reshape(cells[:-1]),
        policy=np.where(present > 1e-9, occupancy / present, mean(solution.policy)).reshape(cells),
        gains=mean(solution.gains).reshape(cells),
        type_reward=type_rewards(spec, solution),
        type_spending=spent / totals.sum(1)[:, None, None],
        certificate=lp.certificate,
    )


def with_phases_alike(model: Model) -> Model:
    """Give every phase of one instance the mean moves, rewards and budgets, as if they were not known apart.

    Each phase keeps its costs and its forbidden actions, which a policy cannot ignore.
    """
    spec = spec_without_rules(model)
    shares = shares_of_phases(spec)
    mean = spec.replace(rewards=spec.finite_rewards).averaged(shares)
    allowed = np.tensordot(shares, spec.allowed, 1)
    arrays = {
        "transitions": mean.kernel.dense,
        "rewards": np.where(spec.allowed, mean.rewards / np.maximum(allowed, 1e-300), -np.inf),
        model._amounts_field: mean.budgets.amounts,
    }
    shapes = {name: fields_of(model)[name].shape for name in arrays}
    return model.replace(
        **{
            name: np.broadcast_to(x.reshape(-1, *shapes[name][1:]), shapes[name])
            for name, x in arrays.items()
        }
    )
