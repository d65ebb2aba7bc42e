"""`Fit`: a fitted model, its counts, and the other models that the history could have come from."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from jaxrb.files import storage
from jaxrb.files.models import instances
from jaxrb.fitting.assessment import BATCHES_AT_ONCE, Assessment, assess
from jaxrb.fitting.features import FeatureEvidence
from jaxrb.model.arguments import Seed
from jaxrb.model.bandit import Bandit
from jaxrb.model.base import spec_of, with_arrays
from jaxrb.model.display import Displayed
from jaxrb.model.errors import InputError, seed_number, whole_number
from jaxrb.model.evidence import FEW_MOVES, effect_in_words, moves_by_row, row_labels
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import check_size
from jaxrb.model.notes import Interval, MeanRewards
from jaxrb.model.phased import Phased
from jaxrb.running.evaluation import Progress

# An assessment takes this many probabilities at a time, which keeps it within 2 GB.
MAX_ASSESSED_ENTRIES = 4_000_000
_FEWEST_DRAWS = 20
_MOST_DRAWS = 200


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """A model that `fit` estimated, with the data behind it.

    If the arms were sorted into groups, the arrays have the types on their first axis. Any phases come
    before those.

    Attributes:
        model: The posterior mean. It remembers its counts, so that advice which rests on few
            moves can say so.
        counts: The moves that were seen, by state, action and next state. Moves across gaps count
            as the one-period moves that they are worth.
        arms: The most arms that were under way at one time.
        period: The usual spacing of the rows, in words.
        rows: The numbers of "rows" read and "moves" counted, and of "gaps", "duplicates" and
            "dropped" rows.
        shrinkage: With groups, the pooled moves that were added to each of their rows.
        final_states: The labels of the states that no arm ever leaves.
        features: With features, their `gain` in held-out log-likelihood for each move over the pooled
            model, and the same `by_feature`, each with its 95% interval.
        ids: The number of different arms in the history.

    Examples:
        >>> log = {"id": [7] * 5, "week": range(5), "state": [0, 1, 1, 0, 1], "action": [1, 0, 1, 0, 0]}
        >>> found = jaxrb.fit(log, alpha=0.5, rewards={"0": 0, "1": 1})
        >>> found.rows["moves"], found.thin_rows()[0]
        (4, {'state': '0', 'action': '0', 'moves': 1})
        >>> found.draw(10).batch_shape
        (10,)
    """

    model: Bandit | Fleet | Phased
    counts: Float[np.ndarray, "*T S A S"]
    arms: int
    period: str
    rows: dict[str, int]
    shrinkage: float | None
    final_states: tuple[str, ...]
    _strengths: Float[np.ndarray, "*T S A"]
    _reward_errors: Float[np.ndarray, "*T S A"]
    features: FeatureEvidence | None = None
    ids: int | None = None
    _replaced_states: tuple[str, ...] = ()  # With turnover, a newcomer follows each of these.

    @property
    def mean_rewards(self) -> MeanRewards | None:
        """The log's own mean reward, `logged`, beside the model's, `modelled`, and whether they `agree`.

        The model is run from the log's start, under the log's chances of each action. If the two disagree,
        the log was probably misread.
        """
        return self.model._notes.mean_rewards

    @property
    def gain(self) -> Interval | None:
        """What the fitted rule earns for each arm over doing nothing, or None if that was not measured.

        It is judged on arms that the rule was not fitted to. `median` is the estimate, and `low` and `high`
        are the ends of its 95% interval. The history shows that pulls help if `low` is above 0.
        The test takes the mean of any phases, and leaves out any rules, floors and fairness.
        """
        return self.model._notes.effect and self.model._notes.effect.gain

    @property
    def gain_over_chance(self) -> Interval | None:
        """The same as `gain`, but over spending the budget at random."""
        return self.model._notes.effect and self.model._notes.effect.over_chance

    def row_names(self) -> list[dict[str, str]]:
        """Name the rows of the model, in the order of `counts`.

        Returns:
            For each row, the labels of its "state" and "action", and of any "phase" and "type".
        """
        spec = spec_of(self.model)
        return [row_labels(spec, row) for row in np.ndindex(self.counts.shape[:-1])]

    def thin_rows(self) -> list[dict[str, Any]]:
        """List the rows that were estimated from fewer than 20 moves.

        Returns:
            The labels of each such row and its number of "moves", the fewest first.
        """
        moves = moves_by_row(self.model)
        rows: list[dict[str, Any]] = [
            row_labels(spec_of(self.model), row) | {"moves": int(moves[row])}
            for row in map(tuple, np.argwhere(moves < FEW_MOVES).tolist())
        ]
        return sorted(rows, key=lambda row: row["moves"])

    def draw(self, count: int = 200, seed: Seed = 0) -> Bandit | Fleet | Phased:
        """Draw models from the posterior: Dirichlet rows, and normal rewards.

        Args:
            count: The number of models.
            seed: A whole number or a JAX key.

        Returns:
            One batch of models, for any function that takes a batch.

        Raises:
            InputError: If so many models would pass the limit on the size of a batch.
        """
        count = whole_number("count", count, 1, 10**7)
        return self._draw(count, np.random.default_rng(seed_number(seed)))

    def _draw(self, count: int, rng: np.random.Generator) -> Bandit | Fleet | Phased:
        size = self.model.num_states
        choices = self.model.num_actions
        check_size(count * self.counts.size // (size * size * choices), size, choices)
        spec = spec_of(self.model)
        parameters = spec.kernel.dense.reshape(self.counts.shape) * self._strengths[..., None]
        is_possible = parameters > 0
        # A gamma variate of a small shape underflows, but its logarithm does not.
        logs = np.log(rng.gamma(parameters + 1, size=(count, *parameters.shape)))
        logs -= rng.exponential(size=logs.shape) / np.where(is_possible, parameters, 1)
        rows = special.softmax(np.where(is_possible, logs, -np.inf), -1)
        rows[rows <= 1e-12] = 0
        rewards = self.model.rewards + self._reward_errors * rng.standard_normal(rows.shape[:-1])
        copies = jax.tree.map(lambda x: np.broadcast_to(x, (count, *x.shape)), self.model)
        return with_arrays(copies, transitions=rows, rewards=rewards).replace()

    def assess(
        self,
        arms: int | None = None,
        draws: int | None = None,
        seed: Seed = 0,
        *,
        progress: Progress | None = None,
    ) -> Assessment:
        """Measure how much the answers vary over the posterior.

        The policy `lp-index` is planned on the estimate and simulated on each drawn model.

        Args:
            arms: The number of arms to simulate. By default it is the history's own.
            draws: The number of models to draw: by default 200, or as few as 20 of a large model.
            seed: A whole number or a JAX key.
            progress: A function that is called now and then with the fraction done.

        Returns:
            The bound, the reward and the order of the states in each draw.

        Raises:
            InputError: If the model has more than 4 million probabilities.
            ArithmeticError: If the LP of the estimate, or of nearly every draw, cannot be certified.
        """
        if draws is None:
            work = self.counts.size * (self.model.objective.steps)
            # The LPs of a fleet, or of phases, are solved one by one.
            work *= 31 if spec_of(self.model).has_types or self.model.phase_names else 1
            draws = int(np.clip(200_000 // work, _FEWEST_DRAWS, _MOST_DRAWS))
        draws = whole_number("draws", draws, 2, 10**5)
        if self.counts.size > MAX_ASSESSED_ENTRIES:
            raise InputError(
                f"This model has {self.counts.size:,} probabilities, and one that is assessed may "
                f"have {MAX_ASSESSED_ENTRIES:,}. Use fewer states or types."
            )
        at_once = max(MAX_ASSESSED_ENTRIES // (BATCHES_AT_ONCE * self.counts.size), 1)
        rng = np.random.default_rng(seed_number(seed))
        parts = [
            functools.partial(self._draw, min(at_once, draws - first), rng)
            for first in range(0, draws, at_once)
        ]
        spread = self._strengths, self._reward_errors
        arms = self.arms if arms is None else arms
        return assess(self.model, parts, spread, arms, seed, progress)

    def save(self, path: storage.PathLike) -> None:
        """Write the model with the number of moves behind each entry.

        Args:
            path: A .csv, .xlsx, .json, .npz or .mat file, which `load` reads.
        """
        instances.save(self.model, path)

    def __repr__(self) -> str:
        moves = f"{self.rows['moves']:,} moves, a period of {self.period}"
        return f"Fit({self.model!r}, {moves})\n{effect_in_words(self.model)}"
