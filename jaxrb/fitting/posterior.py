"""A fitted model with its counts, and the other models that the history could have come from."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.files import instances, storage
from jaxrb.fitting.assessment import Assessment, assess
from jaxrb.model.base import action_labels, state_labels, with_arrays
from jaxrb.model.display import Displayed
from jaxrb.model.errors import seed_number, whole_number
from jaxrb.model.fleet import Fleet, type_labels
from jaxrb.model.limits import check_size
from jaxrb.simulation.evaluation import Progress

# A row with fewer moves than this is named: its chances are uncertain by about a tenth or more.
FEW_MOVES = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """What `fit` returns. With groups, arrays have the types on their first axis.

    Attributes:
        model: the posterior mean, as a `Bandit` or a `Fleet`.
        counts: the moves seen, by state, action and next state.
        arms: the most arms that were under way at one time.
        period: the usual spacing of the rows, in words.
        rows: the numbers of `rows` read and `moves` counted, and of `gaps`, `duplicates` and `dropped` rows.
        shrinkage: with groups, the pooled moves that were added to each of their rows.
    """

    model: Any
    counts: Float[np.ndarray, "*T S A S"]
    arms: int
    period: str
    rows: dict[str, int]
    shrinkage: float | None
    _posterior: Float[np.ndarray, "*T S A S"]
    _reward_error: Float[np.ndarray, "*T S A"]

    def row_names(self) -> list[dict[str, str]]:
        """The labels of each row of the model, in the order of `counts`."""
        axes = {"state": state_labels(self.model), "action": action_labels(self.model)}
        axes = {"type": type_labels(self.model)} | axes if isinstance(self.model, Fleet) else axes
        return [
            {name: axes[name][i] for name, i in zip(axes, cell, strict=True)}
            for cell in np.ndindex(self.counts.shape[:-1])
        ]

    def thin_rows(self) -> list[dict[str, Any]]:
        """The rows with fewer than 20 moves behind them, the fewest first."""
        rows = [
            names | {"moves": int(seen)}
            for names, seen in zip(self.row_names(), self.counts.sum(-1).ravel(), strict=True)
        ]
        return sorted(
            (row for row in rows if int(row["moves"]) < FEW_MOVES), key=lambda row: row["moves"]
        )

    def draw(self, count: int = 200, seed: Any = 0) -> Any:
        """Models from the posterior, as one batch."""
        count = whole_number("count", count, 1, 10**7)
        rng = np.random.default_rng(seed_number(seed))
        check_size(
            count * self.counts.size // math.prod(self.counts.shape[-3:]), *self.counts.shape[-3:-1]
        )
        # A gamma variate of a small shape underflows; its logarithm does not.
        shape, known = (count, *self.counts.shape), self._posterior > 0
        logs = np.log(rng.gamma(self._posterior + 1, size=shape)) - rng.exponential(
            size=shape
        ) / np.where(known, self._posterior, 1)
        rows = special.softmax(np.where(known, logs, -np.inf), -1)
        rewards = self.model.rewards + self._reward_error * rng.standard_normal(shape[:-1])
        copies = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), self.model)
        return with_arrays(
            copies, transitions=np.where(rows > 1e-12, rows, 0), rewards=rewards
        ).replace()

    def assess(
        self,
        arms: int | None = None,
        draws: int | None = None,
        seed: Any = 0,
        *,
        progress: Progress | None = None,
    ) -> Assessment:
        """How much the answers vary over the posterior, at N `arms`.

        By default N is the history's own, with 200 draws, or fewer of a large model.
        """
        usual = int(
            np.clip(
                2e5
                // (
                    self.counts.size
                    * (self.model.length or 1)
                    * (1 + 30 * isinstance(self.model, Fleet))
                ),
                20,
                200,
            )
        )
        models = self.draw(whole_number("draws", usual if draws is None else draws, 2, 10**5), seed)
        spread = self._posterior.sum(-1), self._reward_error
        return assess(
            self.model, models, spread, self.arms if arms is None else arms, seed, progress
        )

    def save(self, path: storage.PathLike) -> None:
        """Write the model. A table also shows the moves behind each entry."""
        instances.write(self.model, path, self.counts.astype(int))

    def __repr__(self) -> str:
        return f"Fit({self.model!r}, {self.rows['moves']:,} moves, a period of {self.period})"
