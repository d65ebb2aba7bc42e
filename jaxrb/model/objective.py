"""What is maximised: a long-run average, or a total over a horizon or under a discount."""

import dataclasses
import math
from numbers import Real
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.schedule import row_of_step

MAX_HORIZON = 10**6
# A discounted run ends once the steps that remain have this share of the weight.
TAIL = 1e-9
AVERAGE = "per arm and step"
TOTAL = "per arm, in total"
RATE = "per arm and unit of time"


def _checked_discount(discount: object) -> float | None:
    try:
        discount = discount.item() if hasattr(discount, "item") else discount
    except (TypeError, ValueError):
        raise InputError(
            "discount sets the length of a run, so it must be one number, and not traced."
        ) from None
    if isinstance(discount, bool) or not isinstance(discount, Real) or not 0 < float(discount) <= 1:
        raise InputError(f"discount must be above 0 and at most 1, not {discount!r:.40}.")
    return None if discount == 1 else float(discount)


@dataclasses.dataclass(frozen=True)
class Objective:
    """How a model adds up its rewards over time.

    Code that is written in terms of `steps` and `step_weights` serves every objective. The long-run
    average is a single step of weight 1, whose next step is itself; or else one period of equal steps.

    Attributes:
        horizon: The number of steps, if the run ends.
        discount: The factor by which each step counts less than the one before, if there is one.
        is_continuous: Whether time is continuous, so that a step is one unit of time.
        period: The number of steps after which the model's phases repeat.
    """

    horizon: int | None = None
    discount: float | None = None
    is_continuous: bool = False
    period: int = 1

    @classmethod
    def checked(cls, horizon: object, discount: object, is_continuous: bool) -> Self:
        """Build an objective from a user's arguments, or refuse them."""
        horizon = None if horizon is None else whole_number("horizon", horizon, 1, MAX_HORIZON)
        discount = None if discount is None else _checked_discount(discount)
        if is_continuous and horizon:
            raise InputError("A horizon counts steps, and a model with rates has no steps.")
        return cls(horizon, discount, is_continuous)

    @property
    def length(self) -> int | None:
        """The number of steps that count towards a total, or None for the long-run average."""
        if self.discount and not self.horizon:
            return math.ceil(math.log(TAIL) / math.log(self.discount))
        return self.horizon

    @property
    def is_total(self) -> bool:
        """Whether there is a horizon or a discount, so that the start matters."""
        return self.length is not None

    @property
    def steps(self) -> int:
        """The number of steps for which the LP has a plan of its own. Continuous time has one."""
        return 1 if self.is_continuous else self.length or self.period

    @property
    def step_axis(self) -> tuple[int, ...]:
        """The axis of steps in the arrays that users see. The long-run average has none."""
        return (self.steps,) if self.is_total else ()

    @property
    def discount_factor(self) -> float:
        return self.discount or 1.0

    @property
    def step_weights(self) -> Float[np.ndarray, " H"]:
        """The weight of each step's reward in the objective."""
        if self.is_continuous and self.discount:
            return np.array([-1 / math.log(self.discount)])
        if not self.is_total:
            return np.full(self.period, 1 / self.period)
        return self.discount_factor ** np.arange(self.steps)

    def has_tail(self, rows: int) -> bool:
        """Say whether the last period of so many rows of a plan stands for all the steps from there on.

        That is so for the long-run average, and for a discounted plan that has settled early.
        """
        return not self.is_total or self.is_continuous or rows < self.steps

    def rows_before_the_tail(self, rows: int) -> int:
        return rows - self.period * self.has_tail(rows)

    def row_weights(self, rows: int) -> Float[np.ndarray, " rows"]:
        """Return the weight of each row of a plan. One in a tail has that of all the steps it stands for."""
        weights = self.step_weights[:rows].copy()
        if rows < self.steps:
            weights[-self.period :] /= 1 - self.discount_factor**self.period
        return weights

    @property
    def total_weight(self) -> float:
        return float(self.step_weights.sum())

    @property
    def terminal_weight(self) -> float:
        """The weight of the reward that is paid after a horizon's last step."""
        return self.discount_factor**self.steps

    @property
    def truncated_weight(self) -> float:
        """The weight of the discounted steps that come after `length`, and are left out."""
        if self.horizon or self.is_continuous or not self.discount:
            return 0.0
        return self.discount**self.steps / (1 - self.discount)

    @property
    def reliable_steps(self) -> int:
        """The steps of the LP's plan that do not yet feel where a discounted run is cut off."""
        return self.horizon or self.steps // 2 + 1

    @property
    def measure(self) -> str:
        """What a reward is counted in, as words that follow its number."""
        if self.is_total:
            return TOTAL
        return RATE if self.is_continuous else AVERAGE

    @property
    def for_all_arms(self) -> str:
        """What the reward of all the arms together is counted in."""
        return "in total" if self.is_total else f"a {self.time_unit}"

    @property
    def time_unit(self) -> str:
        return "unit of time" if self.is_continuous else "step"

    @property
    def throughout(self) -> str:
        """The words for how often the budget applies."""
        return "at all times" if self.is_continuous else "each step"

    def in_words(self) -> str:
        """Describe the objective as the end of a sentence. The long-run average needs no words."""
        over = (
            f", over {self.horizon:,} step{'s' if self.horizon != 1 else ''}"
            if self.horizon
            else ""
        )
        discounted = f", with a discount of {self.discount:.10g}" if self.discount else ""
        return over + discounted + (", in continuous time" if self.is_continuous else "")

    def most_steps(self, otherwise: int) -> int:
        """Return the most steps that a run may have: the horizon, if there is one."""
        return self.horizon or otherwise

    def steps_left(self, taken: int) -> int | None:
        return self.horizon and self.horizon - taken

    def planned_step(self, taken: int) -> int:
        """Return the step number to tell a policy that has been running for so many steps."""
        if self.horizon:
            return min(taken, self.horizon - 1)
        if not self.discount:
            return taken
        return int(row_of_step(taken, max(self.reliable_steps, self.period), self.period))
