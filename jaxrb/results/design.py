"""Which cell of a study's grid, and which draw in that cell, each instance is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxrb.files.results.rows import column_of
from jaxrb.model.grid import Label


class Design(NamedTuple):
    """The places of I instances in a grid. Without a grid there is one cell, and no factor.

    Attributes:
        factors: The labels of each factor's values.
        levels: For each instance, the position of its label among those of each factor.
        cells: The number of each instance's cell.
        draws: Each instance's number within its cell.
    """

    factors: dict[str, list[Label]]
    levels: Int[np.ndarray, "I factors"]
    cells: Int[np.ndarray, " I"]
    draws: Int[np.ndarray, " I"]

    @classmethod
    def of_a_batch(cls, count: int) -> "Design":
        return cls({}, np.zeros((count, 0), int), np.zeros(count, int), np.arange(count))

    def columns(self, instances: Int[np.ndarray, " rows"]) -> dict[str, np.ndarray]:
        """Return each factor's label on some instances."""
        return {
            name: column_of(labels)[self.levels[instances, k]]
            for k, (name, labels) in enumerate(self.factors.items())
        }

    def groups(self, by: Sequence[str]) -> list[Int[np.ndarray, " _"]]:
        """Group the instances by their values of some factors. The last factor varies fastest."""
        levels = self.levels[:, [list(self.factors).index(name) for name in by]]
        if not by:
            return [np.arange(len(levels))]
        group = np.unique(levels, axis=0, return_inverse=True)[1].ravel()
        return np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
