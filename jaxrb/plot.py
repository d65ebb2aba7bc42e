"""Figures, each drawn on a matplotlib Axes."""

from jaxrb.reporting.curves import gaps, ratios
from jaxrb.reporting.drawing import style
from jaxrb.reporting.plots import (
    budget_curve,
    eigenvalues,
    floor_curve,
    ratio_cdf,
    regret,
)
from jaxrb.reporting.slopes import sensitivity

__all__ = [
    "budget_curve",
    "eigenvalues",
    "floor_curve",
    "gaps",
    "ratio_cdf",
    "ratios",
    "regret",
    "sensitivity",
    "style",
]
