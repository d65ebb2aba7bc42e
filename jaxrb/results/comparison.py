"""The results of several policies on the same instances, and their differences."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxrb.files.results import result_format
from jaxrb.files.results.rows import DataFrame, Tabular, frame_of
from jaxrb.files.storage import PathLike
from jaxrb.model.errors import InputError, known_name, warn
from jaxrb.results.design import Design
from jaxrb.results.result import Result, half_width, paired_blocks, read_results
from jaxrb.results.tables import as_dataset, setting_factors, summary_columns

_INFLATED_RATIO = 1.5


class _Difference(NamedTuple):
    reward: Float[np.ndarray, "*B A"]
    reward_ci95: Float[np.ndarray, "*B A"]
    ahead: Shaped[np.ndarray, "*B A"]


class Difference(_Difference):
    """One policy's reward less another's, on the same random numbers.

    Attributes:
        reward: The difference, measured as the rewards are.
        reward_ci95: The half-width of its 95% interval.
        ahead: The name of the policy that earns more, or "" where the runs cannot tell.

    Examples:
        >>> results = jaxrb.compare(jaxrb.example("three-state"), ["lp-index", "random"], 100, 500)
        >>> results.difference("random", "lp-index").ahead
        array(['lp-index'], dtype=object)
    """

    # These columns name the rows. They are no field of the tuple, which unpacks to three.
    _cases: Mapping[str, np.ndarray] = MappingProxyType({})

    def to_frame(self) -> DataFrame:
        """Convert the difference to a data frame.

        Returns:
            A pandas frame with a row for each instance and N, and a column for each factor of a grid.
        """
        numbers = {name: np.ravel(values) for name, values in self._asdict().items()}
        return frame_of([{**self._cases, **numbers}])


class Comparison(Mapping[str, Result], Tabular):
    """A mapping from the names of several policies to their `Result`s on the same instances.

    Examples:
        >>> results = jaxrb.compare(jaxrb.example("three-state"), ["lp-index", "random"], 100, 500)
        >>> [(row["policy"], round(row["ratio"], 1)) for row in results.rows()]
        [('lp-index', 0.9), ('random', 0.6)]
    """

    def __init__(self, results: list[Result]) -> None:
        self._results = {result.policy: result for result in results}

    def __getitem__(self, policy: str) -> Result:
        return self._results[policy]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @functools.cached_property
    def _design(self) -> Design:
        return Design.of_a_batch(math.prod(next(iter(self.values())).status.shape[:-1]))

    def _named(self, name: str) -> Result:
        of_a_grid = [key for key, x in self.items() if x._setting and x._setting.policy == name]
        if of_a_grid and name not in self:
            raise InputError(f"{name!r} is a grid of policies. Name one, such as {of_a_grid[0]!r}.")
        return self[known_name(name, self, "policy")]

    def _instance_columns(self, instances: Int[np.ndarray, " rows"]) -> dict[str, np.ndarray]:
        return {"instance": instances}

    def difference(self, first: str, second: str) -> Difference:
        """Compare two policies by their paired batch means.

        Args:
            first: The name of one policy.
            second: The name of the other.

        Returns:
            The reward of `first` less that of `second`, with its interval.
        """
        one, other = map(self._named, (first, second))
        mean = one.reward - other.reward
        width = half_width(paired_blocks(one, other))
        for result in (one, other):
            # A regression or a widening adds to a policy's own interval, but not to its batch
            # means.
            width = np.sqrt(
                width**2
                + np.maximum(result.reward_ci95**2 - half_width(result._estimate[0]) ** 2, 0)
            )
        clear = np.abs(mean) > width + 1e-12 * np.abs(one.reward)
        ahead = np.where(clear, np.where(mean > 0, first, second), "").astype(object)
        difference = Difference(mean, width, ahead)
        instances, column = np.divmod(np.arange(mean.size), len(one.arms))
        cases = self._instance_columns(instances) if mean.ndim > 1 else {}
        difference._cases = cases | {"arms": np.array(one.arms)[column]}
        return difference

    def summary(self, by: str | Sequence[str] = (), versus: str | None = None) -> DataFrame:
        """Average each policy's results over the instances, at each N.

        The 95% intervals allow both for the draw of the instances and for the noise of the runs, which
        the instances may share. They need more than one replication or batch of steps.

        Args:
            by: The factors of a sweep's grid to keep apart. The means are taken over the others. The
                settings of a policy are always kept apart.
            versus: The name of a policy, against which to measure each policy's lead.

        Returns:
            A pandas frame with the columns `policy`, `arms`, the factors, `instances` (how many the
            policy ran on), and `ratio`, `reward`, `gap` and each metric, with half-widths such as
            `ratio_ci95`. Models of costs have `excess`. With `versus` there is also `lead`: the
            difference in reward over the size of the bound, on the instances where both policies ran.

        Raises:
            InputError: If a factor or the policy is unknown.
        """
        return frame_of([self._summary(by, versus)], "summary")

    def _summary(self, by: str | Sequence[str], versus: str | None) -> dict[str, np.ndarray]:
        rival = None if versus is None else self._named(versus)
        factors = [by] if isinstance(by, str) else list(by or ())
        inflated = np.any([x.ratio > _INFLATED_RATIO for x in self.values()], (0, -1))
        if inflated.any():
            warn(
                f"On {inflated.sum():,} of the instances a ratio is above {_INFLATED_RATIO:g}, and that "
                "raises the mean ratio. Their bound is small beside what the arms earn before they "
                "forget their start. Use a burn-in, or compare the rewards or the gaps."
            )
        return summary_columns(list(self.values()), self._design, factors, rival)

    def to_xarray(self) -> Any:
        """Convert the results to labelled arrays.

        Returns:
            An xarray `Dataset` whose dimensions are the factors, `draw`, `policy` and `arms`. A policy
            is repeated along the settings of other policies. What was not run is NaN.

        Raises:
            ImportError: If xarray is not installed.
        """
        return as_dataset(list(self.values()), self._design, self._by_instance())

    def _by_instance(self) -> dict[str, np.ndarray]:
        """Return what is known of each instance, whatever the policy."""
        return {}

    def save(self, path: PathLike) -> None:
        """Write the results.

        Args:
            path: An .npz file, which `load` reads in this release or any later one.
        """
        result_format.write(path, list(self.values()))

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Read results.

        Args:
            path: A file from `save`.

        Returns:
            The comparison.

        Raises:
            InputError: If the file is damaged, or holds something else.
        """
        return Comparison(read_results(path))

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        # All the blocks have the same columns, so a setting is NaN for a policy that lacks it.
        blank = ["policy", *setting_factors(list(self.values()))]
        for result in self.values():
            (own,) = result._columns()
            cases = self._instance_columns(own["instance"]) if "instance" in own else {}
            rows = own["arms"].shape
            yield cases | {name: np.broadcast_to(np.nan, rows) for name in blank} | own

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))
