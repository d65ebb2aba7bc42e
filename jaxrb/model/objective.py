"""What is maximised: a long-run average, or a total over a horizon or under a discount."""

import math
from numbers import Real
from typing import Any

from jaxrb.model.errors import InputError, whole_number

MAX_HORIZON = 10**6
# A discounted run ends once the steps that remain have this share of the weight.
TAIL = 1e-9

AVERAGE, TOTAL, RATE = "per arm and step", "per arm, in total", "per arm and unit of time"


def checked(horizon: Any, discount: Any, continuous: bool) -> tuple[int | None, float | None]:
    if horizon is not None:
        horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
    if discount is not None:
        try:
            discount = discount.item() if hasattr(discount, "item") else discount
        except (TypeError, ValueError):
            raise InputError(
                "discount sets the length of a run, so it must be one number, and not traced."
            ) from None
        if (
            isinstance(discount, bool)
            or not isinstance(discount, Real)
            or not 0 < float(discount) <= 1
        ):
            raise InputError(f"discount must be above 0 and at most 1, not {discount!r:.40}.")
        discount = None if discount == 1 else float(discount)
    if continuous and (horizon or discount):
        raise InputError("A horizon or a discount counts steps, which a model with rates has not.")
    return horizon, discount


def length(horizon: int | None, discount: float | None) -> int | None:
    return horizon or (math.ceil(math.log(TAIL) / math.log(discount)) if discount else None)


def measure(model: Any) -> str:
    """What a reward of this model is counted in."""
    return TOTAL if model.length else AVERAGE if model.rates is None else RATE
