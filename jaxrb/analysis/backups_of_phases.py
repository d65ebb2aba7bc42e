"""The Bellman operator of a model with phases, made from those of the phases."""

from collections.abc import Callable

import numpy as np

from jaxrb.analysis.backups import Backups, Values
from jaxrb.model.arrays import all_in
from jaxrb.model.spec import Spec


class InPhases(Backups):
    """Under a signal, a value function has a number for each phase and count vector.

    Under an order the step gives the phase. In the long run a backup is then one whole cycle, whose
    rewards are divided by its length.
    """

    def __init__(
        self, spec: Spec, arms: int, centre: float, make: Callable[[Spec, int, float], Backups]
    ) -> None:
        assert spec.schedule is not None
        self._schedule = spec.schedule
        self._cycle = 1 if spec.objective.is_total else spec.objective.period
        scaled = spec.replace(rewards=spec.rewards / self._cycle)
        self._phases = [
            make(scaled.stage(p), arms, centre / self._cycle) for p in range(spec.schedule.count)
        ]
        self._rows = spec.schedule.count if spec.schedule.is_signal else 1
        super().__init__(spec.stage(0), arms, centre)
        self.spec = spec

    def _needs(self) -> tuple[int, int]:
        memory, operations = zip(*(own._needs() for own in self._phases), strict=True)
        return sum(memory), max(operations) * self._rows * self._cycle

    def improve(self, value: Values, step: int = 0) -> Values:
        if not self._schedule.is_signal:
            for now in reversed(range(step, step + self._cycle)):
                value = self._phases[self._schedule.phase_in_order(now)].improve(value)
            return value
        by_phase = value.reshape(self._rows, -1)
        return np.concatenate(
            [
                own.improve(chances[chances > 0] @ by_phase[chances > 0])
                for own, chances in zip(self._phases, self._schedule.chain, strict=True)
            ]
        )

    def last_values(self) -> Values:
        return np.tile(super().last_values(), self._rows)

    def chances(self, law: np.ndarray | None, placed: np.ndarray | None = None) -> Values:
        first = self._schedule.order[0] if self._schedule.is_signal else 0
        return np.kron(all_in(first, self._rows), super().chances(law, placed))
