"""What a simulation measured, and its statistics."""

import dataclasses
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxrb.files.results import result_format
from jaxrb.files.results.rows import Tabular, column_of
from jaxrb.files.storage import PathLike
from jaxrb.model.arrays import Host
from jaxrb.model.errors import InputError
from jaxrb.model.objective import AVERAGE
from jaxrb.policies.tuned import Setting
from jaxrb.results.control_variate import regress

# A result whose batches are independent draws a false warning with this chance, which is shared
# among the `tests` of its instances and sizes.
_FALSE_ALARM = 1e-3
_NUMBERS = ("reward", "reward_ci95", "ratio", "ratio_ci95", "gap")


def half_width(means: Float[np.ndarray, "*cells R K"]) -> Float[np.ndarray, "*cells"]:
    """Return the half-width of Student's 95% interval on all the batch means."""
    count = means.shape[-2] * means.shape[-1]
    if count == 1:
        return np.full(means.shape[:-2], np.nan)
    spread = means.reshape(*means.shape[:-2], count).std(-1, ddof=1)
    return scipy.special.stdtrit(count - 1, 0.975) * spread / np.sqrt(count)


class Trajectory(NamedTuple):
    """The path of a population over T steps.

    Attributes:
        distribution: The share of the arms in each state at each step; in a fleet, of each type's arms.
        reward: The reward per arm at each step.

    Examples:
        >>> jaxrb.priority_trajectory(jaxrb.example("three-state"), steps=10).distribution.shape
        (10, 3)
    """

    distribution: Float[np.ndarray | Array, "... S"]
    reward: Float[np.ndarray | Array, "*B T"]


class ByType(NamedTuple):
    """What each type of a fleet earned and spent, at each number of arms. A type without arms has
    NaN.

    Attributes:
        types: The labels of the types.
        resources: The labels of the budgets.
        arms: How many of the N arms each type had.
        reward: The reward of one arm of the type, measured as the result's is.
        spending: What one arm of the type spent of each budget in a step.

    Examples:
        >>> jaxrb.simulate(jaxrb.example("outreach"), "id", arms=100, steps=500).by_type.arms
        array([[50, 30, 20]])
    """

    types: tuple[str, ...]
    resources: tuple[str, ...]
    arms: Int[np.ndarray, "*B A T"]
    reward: Float[np.ndarray, "*B A T"]
    spending: Float[np.ndarray, "*B A T K"]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result(Tabular):
    """The rewards that one policy earned in a simulation.

    The axes are the batch of instances B, the numbers of arms A, the replications R, and the batches of
    steps K into which each replication is cut.

    Attributes:
        policy: The policy's name.
        arms: The values of N.
        upper_bound: The LP's value. If the `bounds` differ, it is that at the largest N.
        status: "ok", or the reason why the numbers are NaN.
        batch_means: The mean reward of each batch of each replication, after the burn-in. With a
            horizon or a discount, it is each replication's total.
        trace: For each diagnostic that was asked for, an array (*B, A, R, records, ...); and under
            "step", the steps at which they were recorded.
        steps: The length of each replication, which `precision` chooses.
        measure: What the rewards are counted in, such as "per arm and step".
        by_type: For a fleet, what each type earned and spent.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> result.ratio.round(1), result.batch_means.shape
        (array([0.9, 0.9]), (2, 5, 4))
    """

    policy: str
    arms: tuple[int, ...]
    upper_bound: Float[Host, "*B"]
    status: Shaped[np.ndarray, "*B A"]
    batch_means: Float[np.ndarray, "*B A R K"]
    trace: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    _batch_lengths: tuple[int, ...] | None = None
    steps: Int[np.ndarray, "*B A"] | None = None
    _controls: Float[np.ndarray, "*B A R K"] | None = None
    _floor: Float[np.ndarray, "*B A"] | None = None
    _bounds: Float[np.ndarray, "*B A"] | None = None
    measure: str = AVERAGE
    by_type: ByType | None = None
    _widening: Float[np.ndarray, "*B A"] | None = None
    _measured: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # As `batch_means`.
    _setting: Setting | None = None

    @property
    def metrics(self) -> dict[str, Float[np.ndarray, "*B A"]]:
        """For each metric of a sweep, its mean over the measured steps of all the replications."""
        return {name: self._mean_of(means) for name, means in self._measured.items()}

    def _mean_of(self, batch_means: Float[np.ndarray, "*B A R K"]) -> Float[np.ndarray, "*B A"]:
        return np.average(batch_means, -1, self._batch_lengths).mean(-1)

    @property
    def bounds(self) -> Float[np.ndarray, "*B A"]:
        """The LP's bound at each N, once the shares of types and first states are rounded to whole arms."""
        usual = np.broadcast_to(np.asarray(self.upper_bound)[..., None], self.status.shape)
        return usual if self._bounds is None else self._bounds

    @cached_property
    def _estimate(self) -> tuple[Float[np.ndarray, "*B A R K"], Float[np.ndarray, "*B A"]]:
        """Return the batch means, less the control variate where it helps, and their half-width."""
        plain = half_width(self.batch_means)
        if self._controls is None or self._floor is None:
            return self.batch_means, plain
        slope, width = regress(
            *(x.reshape(*self.status.shape, -1) for x in (self.batch_means, self._controls))
        )
        width = np.hypot(width, self._floor)
        helps = width < plain
        with np.errstate(invalid="ignore"):
            noise = np.where(helps[..., None, None], slope[..., None, None] * self._controls, 0)
        return self.batch_means - noise, np.where(helps, width, plain)

    @cached_property
    def reward(self) -> Float[np.ndarray, "*B A"]:
        """The mean reward per arm and step, or as `measure` says."""
        return self._mean_of(self._estimate[0])

    @property
    def reward_ci95(self) -> Float[np.ndarray, "*B A"]:
        """The half-width of the reward's 95% interval; NaN if there is a single batch.

        It is Student's interval on the batch means, widened where the model says that the run is
        too short to show its rare and costly events, or to forget its start.
        """
        width = self._estimate[1]
        return width if self._widening is None else np.hypot(width, self._widening)

    @property
    def _scale(self) -> Float[np.ndarray, "*B A"]:
        return np.where(self.bounds > 0, self.bounds, np.nan)

    @property
    def ratio(self) -> Float[np.ndarray, "*B A"]:
        """The reward over the LP's bound. It is NaN unless the bound is positive: see `gap` and `excess`."""
        return self.reward / self._scale

    @property
    def ratio_ci95(self) -> Float[np.ndarray, "*B A"]:
        """The half-width of the ratio's 95% interval."""
        return self.reward_ci95 / self._scale

    @property
    def gap(self) -> Float[np.ndarray, "*B A"]:
        """The LP's bound less the reward."""
        return self.bounds - self.reward

    @property
    def excess(self) -> Float[np.ndarray, "*B A"]:
        """For a model of costs, whose bound is negative, the share by which the cost exceeds the bound."""
        return self.gap / np.where(self.bounds < 0, -self.bounds, np.nan)

    @property
    def gap_slope(self) -> Float[Host, "*B"]:
        """The least-squares slope of log `gap` in log N; NaN unless every gap is positive."""
        centred = np.log(self.arms) - np.log(self.arms).mean()
        logs = np.log(np.where(self.gap > 0, self.gap, np.nan))
        return logs @ centred / (centred @ centred if len(set(self.arms)) > 1 else np.nan)

    @cached_property
    def replications_disagree(self) -> Bool[np.ndarray, "*B A"]:
        """Whether the replications differ by more than their batches explain, in an F test.

        The run then remembers its start, and the interval is too narrow.
        """
        return self._replications_disagree(self.status.size)

    def _replications_disagree(self, tests: int) -> Bool[np.ndarray, "*B A"]:
        replications, batches = self.batch_means.shape[-2:]
        if min(replications, batches) < 2:
            return np.zeros(self.status.shape, bool)
        between = batches * self.batch_means.mean(-1).var(-1, ddof=1)
        within = self.batch_means.var(-1, ddof=1).mean(-1)
        level = 1 - _FALSE_ALARM / tests
        critical = scipy.special.fdtri(replications - 1, replications * (batches - 1), level)
        return between > critical * within + (1e-12 * self.reward) ** 2

    @property
    def drifts(self) -> Bool[np.ndarray, "*B A"]:
        """Whether the first batch, or the first half, differs from the rest by more than chance.

        The start then shows in the mean, and a longer burn-in is needed.
        """
        return self._drifts(self.status.size)

    def _drifts(self, tests: int) -> Bool[np.ndarray, "*B A"]:
        means = self._estimate[0]
        found = np.zeros(self.status.shape, bool)
        for cut in {1, means.shape[-1] // 2} - {0}:
            early, late = (x.reshape(*self.status.shape, -1) for x in np.split(means, [cut], -1))
            if (count := late.shape[-1]) > 2:
                # The early batches' own spread would hide what is sought.
                error = late.std(-1, ddof=1) * np.sqrt(1 / early.shape[-1] + 1 / count)
                critical = scipy.special.stdtrit(count - 1, 1 - _FALSE_ALARM / 4 / tests)
                shift = np.abs(early.mean(-1) - late.mean(-1))
                found |= shift > critical * error + 1e-12 * np.abs(self.reward)
        return found

    @property
    def above_bound(self) -> Bool[np.ndarray, "*B A"]:
        """Whether the reward exceeds the LP's bound by more than chance, as only an unmixed run can."""
        return self._above_bound(self.status.size)

    def _above_bound(self, tests: int) -> Bool[np.ndarray, "*B A"]:
        count = self.batch_means.shape[-1] * self.batch_means.shape[-2]
        levels = np.array([0.975, 1 - _FALSE_ALARM / tests])
        usual, strict = scipy.special.stdtrit(max(count - 1, 1), levels)
        # With few batches the strict level would pass anything.
        margin = min(strict / usual, 4) * self.reward_ci95
        return -self.gap > margin + 1e-9 * np.abs(self.reward)

    def _columns(self) -> Iterator[dict[str, np.ndarray]]:
        instance, column = np.divmod(np.arange(self.status.size), len(self.arms))
        columns = {"instance": instance} if self.status.ndim > 1 else {}
        setting = self._setting or Setting(self.policy, {})
        for name, label in {"policy": setting.policy, **setting.labels}.items():
            columns[name] = np.broadcast_to(column_of([label]), column.shape)
        columns |= {"arms": np.array(self.arms)[column], "status": self.status.ravel()}
        columns |= {name: getattr(self, name).ravel() for name in _NUMBERS}
        if (self.bounds < 0).any():
            columns["excess"] = self.excess.ravel()
        if self._bounds is not None:
            columns["upper_bound"] = self._bounds.ravel()
        yield columns | {name: means.ravel() for name, means in self.metrics.items()}

    def save(self, path: PathLike) -> None:
        """Write the result, with its trace.

        Args:
            path: An .npz file, which `load` reads in this release or any later one.
        """
        result_format.write(path, [self])

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a result.

        Args:
            path: A file from `save`.

        Returns:
            The result.

        Raises:
            InputError: If the file is damaged, or holds the results of several policies.
        """
        first, *others = read_results(path)
        if others:
            raise InputError(
                f"{path} holds {1 + len(others)} policies' results: use Comparison.load."
            )
        return first

    def __repr__(self) -> str:
        with np.printoptions(precision=4, threshold=20):
            return f"Result({self.policy!r}, arms={self.arms}, ratio={self.ratio}, reward={self.reward})"


def part_of(result: Result, index: Any, policy: str) -> Result:
    """Select instances from the first axis of a result's batch."""

    def take(value: Any) -> Any:
        if isinstance(value, ByType):
            return ByType._make(map(take, value))
        return value[index] if isinstance(value, np.ndarray) else value

    fields = {field.name: take(getattr(result, field.name)) for field in dataclasses.fields(result)}
    measured = {name: means[index] for name, means in result._measured.items()}
    fields.update(policy=policy, _measured=measured)
    return Result(**fields)


def read_results(path: PathLike) -> list[Result]:
    return result_format.read(path, Result, ByType, Setting)


def paired_blocks(one: Result, other: Result) -> Float[np.ndarray, "*B A R K"]:
    """Return one policy's batch means less another's. A learner's whole replication is one batch."""
    if one.batch_means.shape == other.batch_means.shape:
        return one._estimate[0] - other._estimate[0]
    ours, theirs = (np.average(x._estimate[0], -1, x._batch_lengths) for x in (one, other))
    return (ours - theirs)[..., None]
