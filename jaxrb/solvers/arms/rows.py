"""`Rows`: the steps of one instance's plan, each with the moves, rewards and budgets of its own phase."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxrb.model.spec import Spec

Cells = Float[np.ndarray, "H C A"]


def _amounts(spec: Spec, phases: Int[np.ndarray, " H"]) -> Float[np.ndarray, "H K"]:
    """Return each row's budgets. A row of the tail has the weighted mean of the steps that it stands for."""
    if spec.schedule is not None:
        return spec.budgets.amounts[phases, 0]
    amounts = spec.budgets.over(len(phases)).amounts
    if len(later := spec.budgets.amounts[len(phases) - 1 :]) > 1:
        weights = spec.objective.step_weights[: len(later)]
        amounts = np.r_[amounts[:-1], [weights @ later / weights.sum()]]
    return amounts


class Rows:
    """The first steps of a model without a signal. The last period of them may be a tail that never ends.

    Attributes:
        stages: The model in each of its phases. A model without phases has one.
        phases: The phase of each row.
        head: The number of rows before the tail, which is all of them if there is none.
        weights: Each row's weight in the objective.
        budgets: The budgets, with amounts for each row. Their costs are the largest of any phase.
    """

    def __init__(self, spec: Spec, count: int) -> None:
        self.stages = [spec]
        self.phases = np.zeros(count, int)
        costs = spec.budgets.costs
        if spec.schedule is not None:
            self.stages = [spec.stage(phase) for phase in range(spec.schedule.count)]
            self.phases = spec.schedule.phases_of_rows(count)
            costs = costs.max(0)
        self.head = spec.objective.rows_before_the_tail(count)
        self.weights = spec.objective.row_weights(count)
        amounts = _amounts(spec, self.phases)
        self.budgets = dataclasses.replace(spec.budgets, costs=costs, amounts=amounts)

    def __len__(self) -> int:
        return len(self.phases)

    def stage(self, row: int) -> Spec:
        return self.stages[self.phases[row]]

    @functools.cached_property
    def flows(self) -> "list[scipy.sparse.csr_array]":
        """Each phase's matrix from the cells to the next places."""
        return [stage.kernel.flow_matrix() for stage in self.stages]

    def by_phase(self, compute: Callable[..., np.ndarray], *by_row: np.ndarray) -> np.ndarray:
        """Call `compute(stage, *arrays)` on each phase's rows of some arrays, and join the results."""
        if len(self.stages) == 1:
            return compute(self.stages[0], *by_row)
        joined = None
        for phase in np.unique(self.phases):
            is_own = self.phases == phase
            part = compute(self.stages[phase], *(array[is_own] for array in by_row))
            if joined is None:
                joined = np.empty((len(self), *part.shape[1:]), part.dtype)
            joined[is_own] = part
        assert joined is not None
        return joined

    def charges(self, prices: Float[np.ndarray, "H K"]) -> Cells:
        return self.by_phase(lambda stage, own: stage.budgets.charges(own), prices)

    def net_rewards(self, prices: Float[np.ndarray, "H K"]) -> Cells:
        return self.by_phase(lambda stage, own: stage.rewards - stage.budgets.charges(own), prices)

    def spending(self, mass: Cells) -> Float[np.ndarray, "H K"]:
        return self.by_phase(lambda stage, own: np.tensordot(own, stage.budgets.costs, 2), mass)

    def earned(self, mass: Cells) -> tuple[Float[np.ndarray, " H"], Float[np.ndarray, " H"]]:
        """Return each row's reward, and the sum of the sizes of its terms."""

        def both(stage: Spec, own: Cells) -> np.ndarray:
            rewards = stage.finite_rewards
            return np.tensordot(own, np.stack([rewards, abs(rewards)], -1), 2)

        earned, sizes = self.by_phase(both, mass).T
        return earned, sizes

    @property
    def closed(self) -> Bool[np.ndarray, "H C A"]:
        """The actions that need a budget of 0, where the arm may rest instead."""

        def of_stage(stage: Spec, amounts: np.ndarray) -> np.ndarray:
            return dataclasses.replace(stage.budgets, amounts=amounts).closed(stage.allowed)

        return self.by_phase(of_stage, self.budgets.amounts)
