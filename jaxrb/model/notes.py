"""What a model remembers of the history that it was fitted to, besides its counts.

The notes travel as the counts do: through `replace`, `save` and `load`, but never to a device.
"""

import dataclasses
import itertools
import json
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.model.additions import Fairness, Grouping, Turnover
from jaxrb.model.errors import InputError
from jaxrb.model.fields import Role, field_names

JOINT = " / "  # This stands between the parts of a state that combines several columns.
Codes = tuple[tuple[str, str], ...]  # Each is a value as it is written, and the label of its state.


class Interval(NamedTuple):
    """An estimate, and the two ends of its interval."""

    median: float
    low: float
    high: float


class Effect(NamedTuple):
    """What the fitted rule gains for each arm, on data that it was not fitted to, with 95% intervals.

    Attributes:
        gain: Its reward less that of doing nothing.
        over_chance: Its reward less that of spending the budget at random.
        by_arms: Whether whole arms were held out. With very few arms, periods are.
        measure: What the gains are counted in.
    """

    gain: Interval
    over_chance: Interval
    by_arms: bool
    measure: str


class Ranges(NamedTuple):
    """How the answers vary over the posterior, with 90% intervals. See `Assessment`."""

    upper_bound: Interval
    reward: Interval
    same_order: float


class MeanRewards(NamedTuple):
    """A test of a fitted model against its own log.

    Attributes:
        logged: The mean reward of the log's rows, leaving out those in a final state.
        modelled: The same in the model, from the log's start and under the log's chances of each action.
        agree: Whether the two are as close as chance and small misfits allow.
    """

    logged: float
    modelled: float
    agree: bool


class StateColumn(NamedTuple):
    """A column that gives the state or a part of it, and the cuts between its bins if it is a score."""

    title: str
    cuts: tuple[float, ...] = ()

    @property
    def bins(self) -> list[str]:
        """The labels of the bins. Each includes its lower end."""
        ends = [np.format_float_positional(cut, 12, trim="-") for cut in self.cuts]
        between = [f"{low} to {high}" for low, high in itertools.pairwise(ends)]
        return [f"under {ends[0]}", *between, f"{ends[-1]} and over"]


class Feature(NamedTuple):
    """A column that describes the arms. A number is centred and scaled, and a category has `levels`."""

    title: str
    centre: tuple[float, ...]
    scale: float = 1.0
    levels: tuple[str, ...] = ()

    def encoded(self, values: object) -> Float[np.ndarray, "N width"]:
        """Return the regression's columns. A value that is missing or unknown counts as average."""
        if self.levels:
            columns = 1.0 * (np.asarray(values, str)[:, None] == np.array(self.levels))
            return np.where(columns.any(1, keepdims=True), columns - self.centre, 0)
        return np.nan_to_num((np.asarray(values, float)[:, None] - self.centre) / self.scale)


class Regression(NamedTuple):
    """The model of an arm of which only the features are known.

    Attributes:
        features: The columns that it reads, of which there may be none.
        coefficients: The logits of the next states: a constant, and then a slope for each encoded column.
        rewards: The rewards of such an arm.
        strength: The number of moves that its prediction is worth.
    """

    features: tuple[Feature, ...]
    coefficients: Float[np.ndarray, "columns S A S"]
    rewards: Float[np.ndarray, "S A"]
    strength: float


def predicted(
    coefficients: Float[np.ndarray, "columns S A S"], design: Float[np.ndarray, "N columns"]
) -> Float[np.ndarray, "N S A S"]:
    logits = np.tensordot(design, coefficients, 1)
    odds = np.exp(logits - logits.max(-1, keepdims=True))
    chances = odds / odds.sum(-1, keepdims=True)
    return np.where(chances < 1e-12, 0, chances)


def design_of(
    features: tuple[Feature, ...], values: dict[str, Any], arms: int
) -> Float[np.ndarray, "N columns"]:
    return np.hstack([np.ones((arms, 1)), *(x.encoded(values[x.title]) for x in features)])


class Beliefs(NamedTuple):
    """How a model of beliefs was made from one whose arms have these `states`. See `seen_on_pull`."""

    states: tuple[str, ...]
    ages: int
    error: float
    doubt: str | None


class CutOff(NamedTuple):
    """Where `explore` ended a countable state space.

    Attributes:
        states: The number of states that were kept.
        mass_at_edge: The share of the LP's arms, over time, that takes an action which may lead beyond them.
        last_change: How much the bound changed when the states were last doubled.
        has_settled: Whether the bound had stopped changing, with next to no arms at the edge.
    """

    states: int
    mass_at_edge: float
    last_change: float
    has_settled: bool


@dataclasses.dataclass(frozen=True)
class Notes:
    """The notes. A model that was not fitted has these defaults.

    Attributes:
        effect: What the history shows that pulls gain, if that was measured.
        unmeasured: Otherwise, the reason why it was not.
        ranges: How the answers vary over the posterior, if that was measured.
        state_columns: The columns that gave the state, if they were binned or combined.
        group_column: The title of the column that gave the types.
        regression: The model of a newcomer, if each arm is a type.
        arm_noun: The log's word for an arm.
        step_noun: The log's word for a step.
        period: The name of a calendar period, or the length of a step in days or in the log's numbers.
        has_gaps: Whether the log's visits were uneven, so that an old row does not mean that an arm left.
        is_hidden: Whether the states are seen only when the arms are pulled.
        beliefs: For a model of beliefs, how it was made.
        mean_rewards: The log's mean reward beside the model's.
        codes: The values of the state's columns that are states of their own, each with its label.
        events: The titles of the columns that mark an arm's entry to a final state.
        counts_back: Whether the log's periods are numbered backward from the present.
        longest_wait: With uneven visits, the periods without a row after which an arm has left.
        cut_off: For a countable model, where its states end.
        groupings: If each arm is a type, the arms by each of their features.
    """

    effect: Effect | None = None
    unmeasured: str | None = None
    ranges: Ranges | None = None
    state_columns: tuple[StateColumn, ...] = ()
    group_column: str | None = None
    regression: Regression | None = None
    arm_noun: str = "arm"
    step_noun: str = "step"
    period: str | float | None = None
    has_gaps: bool = False
    is_hidden: bool = False
    beliefs: Beliefs | None = None
    mean_rewards: MeanRewards | None = None
    codes: Codes = ()
    events: tuple[str, ...] = ()
    counts_back: bool = False
    longest_wait: float | None = None
    cut_off: CutOff | None = None
    groupings: tuple[Grouping, ...] = ()

    @property
    def format_version(self) -> int:
        """The first version of a model's file that can hold these notes."""
        newer = (self.mean_rewards, self.codes, self.events, self.counts_back, self.longest_wait)
        return 4 if any(newer) or self.cut_off or self.groupings else 3

    def as_text(self, meanings: dict[str, object]) -> str:
        """Write the notes and some meanings as JSON without spaces, which a spreadsheet's cell keeps."""
        given = {
            k: v
            for k, v in vars(self).items()
            if v is not getattr(Notes, k) and v != getattr(Notes, k)
        }
        return json.dumps(
            given | meanings, separators=(",", ":"), default=np.ndarray.tolist
        ).replace(" ", r"\u0020")

    @classmethod
    def from_text(cls, text: str) -> tuple["Notes", dict[str, Any]]:
        """Read the notes, and the meanings that were written beside them."""
        try:
            found = json.loads(text)
            meanings: dict[str, Any] = {
                name: list(found.pop(name)) for name in field_names(Role.MEANING) if name in found
            }
            for name, read in (("turnover", Turnover.of), ("fairness", Fairness.read)):
                if name in found:
                    meanings[name] = read(*found.pop(name))
            return cls(**{name: _READERS[name](value) for name, value in found.items()}), meanings
        except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
            raise InputError(
                "the entry 'jaxrbnotes' is damaged. Remove it, or fit the model again."
            ) from None


def _floats(values: Iterable[float]) -> tuple[float, ...]:
    return tuple(map(float, values))


def _regression(features: Any, coefficients: Any, rewards: Any, strength: Any) -> Regression:
    columns = tuple(
        Feature(str(a), _floats(b), float(c), tuple(map(str, d))) for a, b, c, d in features
    )
    found = Regression(
        columns, np.array(coefficients, float), np.array(rewards, float), float(strength)
    )
    size, choices = found.rewards.shape
    if found.coefficients.shape != (1 + sum(len(x.centre) for x in columns), size, choices, size):
        raise ValueError
    return found


_READERS: dict[str, Any] = {
    "effect": lambda x: Effect(
        Interval(*_floats(x[0])), Interval(*_floats(x[1])), bool(x[2]), str(x[3])
    ),
    "ranges": lambda x: Ranges(Interval(*_floats(x[0])), Interval(*_floats(x[1])), float(x[2])),
    "state_columns": lambda x: tuple(StateColumn(str(title), _floats(cuts)) for title, cuts in x),
    "regression": lambda x: _regression(*x),
    "period": lambda x: x if isinstance(x, str) else float(x),
    "beliefs": lambda x: Beliefs(tuple(map(str, x[0])), int(x[1]), float(x[2]), x[3] and str(x[3])),
    **dict.fromkeys(("unmeasured", "group_column", "arm_noun", "step_noun"), str),
    "mean_rewards": lambda x: MeanRewards(float(x[0]), float(x[1]), bool(x[2])),
    "codes": lambda x: tuple((str(value), str(label)) for value, label in x),
    "longest_wait": float,
    "cut_off": lambda x: CutOff(int(x[0]), float(x[1]), float(x[2]), bool(x[3])),
    "groupings": lambda x: tuple(Grouping.read(*grouping) for grouping in x),
    "events": lambda x: tuple(map(str, x)),
    **dict.fromkeys(("has_gaps", "is_hidden", "counts_back"), bool),
}
NO_NOTES = Notes()
