"""`Schedule`: which phase each step is in, by an order that repeats or by a signal that all arms share.

A plan has rows. Under an order there is one for each step. Under a signal there is one for each step and
each history of the last few phases. A history is a number in base P, whose last digit is today's phase.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.arguments import Integer
from jaxrb.model.arrays import HostOrDevice
from jaxrb.model.records import STATIC, Record, pytree
from jaxrb.sampling.lanes import array_module

# No plan tells more histories apart, so a run remembers no more.
MAX_HISTORIES = 1024


def row_of_step(step: Integer, rows: int, period: int) -> HostOrDevice:
    """Return the row for a step, where the last `period` of so many rows repeat for ever."""
    period = min(period, rows)
    if period == rows:
        return step % rows
    return array_module(step).where(step < rows, step, rows - period + (step - rows) % period)


class Layout(NamedTuple):
    """How the rows of a plan are numbered: step by step, and within a step by history.

    Attributes:
        histories: The number of rows for each step.
        period: The number of last steps that repeat for ever.
    """

    histories: int = 1
    period: int = 1

    def row(self, step: Integer, history: Integer, rows: int) -> Integer:
        """Return the one of so many rows that holds at a step, after a history."""
        steps = rows // self.histories
        first = 0 if steps == 1 else row_of_step(step, steps, self.period) * self.histories
        return first if self.histories == 1 else first + history % self.histories


@pytree
@dataclasses.dataclass(frozen=True, eq=False)
class Schedule(Record):
    """The sequence of a model's phases.

    Attributes:
        switching: Under a signal, the chance of each next phase. Under an order it is None.
        count: The number of phases, P.
        order: The phases of one cycle. A signal has only its first phase here.
        depth: The number of latest phases on which a plan's prices depend, or None if that is still open.
    """

    switching: Float[HostOrDevice, "*B P P"] | None
    count: int = dataclasses.field(metadata=STATIC)
    order: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    depth: int | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def is_signal(self) -> bool:
        return self.switching is not None

    @property
    def layout(self) -> Layout:
        """The layout of a plan. Without a `depth`, its prices depend on today's phase alone."""
        if self.is_signal:
            return Layout(histories=self.count ** (self.depth or 1))
        return Layout(period=len(self.order))

    @property
    def longest_depth(self) -> int:
        """The number of phases that a run's history holds."""
        return int(np.log(MAX_HISTORIES + 0.5) / np.log(max(self.count, 2)))

    @property
    def by_phase(self) -> Layout:
        """The layout of anything that has one row for each phase."""
        return Layout(histories=self.count)

    def phases_of_rows(self, rows: int, layout: Layout | None = None) -> Int[np.ndarray, " rows"]:
        """Return the phase of each row of a plan, or of some other `layout`."""
        is_by_history = (layout or self.layout).histories > 1
        return np.resize(np.arange(self.count) if is_by_history else self.order, rows)

    def phase_in_order(self, step: Integer) -> HostOrDevice:
        """Return the phase of a step, or of each of several, under an order."""
        xp = array_module(step)
        return xp.asarray(self.order, xp.result_type(step))[step % len(self.order)]

    def history_of(self, phase: Integer) -> HostOrDevice:
        """Return the history of a signal that has always been in one phase."""
        return phase * sum(self.count**age for age in range(self.longest_depth))

    def extended(self, history: Integer, phase: Integer) -> HostOrDevice:
        """Add the next step's phase to a signal's history, and forget the oldest."""
        return (history * self.count + phase) % self.count**self.longest_depth

    @property
    def chain(self) -> Float[HostOrDevice, "... P P"]:
        """The signal's chain or, for an order, how often each phase is followed by each other."""
        if self.switching is not None:
            return self.switching
        counts = np.zeros((self.count, self.count))
        np.add.at(counts, (np.array(self.order), np.roll(self.order, -1)), 1)
        counts[~counts.any(1), self.order[0]] = 1
        return counts / counts.sum(1, keepdims=True)
