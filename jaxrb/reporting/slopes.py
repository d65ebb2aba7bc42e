"""The table, the sentences and the plot of a `Sensitivity`."""

import itertools
import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxrb.analysis.slopes import Sensitivity
from jaxrb.model.base import spec_without_rules
from jaxrb.model.errors import whole_number
from jaxrb.model.evidence import (
    in_the_logs_words,
    moves_by_row,
    moves_in_words,
    row_in_words,
    row_labels,
)
from jaxrb.reporting.drawing import labelled_axes, literal, with_legend
from jaxrb.reporting.formatting import TextTable, number, with_interval

Row = dict[str, Any]


def _is_fitted(found: Sensitivity) -> bool:
    return bool(np.isfinite(moves_by_row(found.model)).any())


def _leading(found: Sensitivity, top: int) -> list[Row]:
    ranked = (row for row in found.iterate_rows() if row["effect"] is not None)
    return list(itertools.islice(ranked, whole_number("top", top, 1, 10**9)))


def _in_words(row: Row) -> str:
    words = {
        "transitions": "chance of {state} → {next_state} under {action}",
        "rewards": "reward of {action} in {state}",
        "budgets": "amount of {resource}",
        "initial": "share that begins in {state}",
        "terminal": "terminal reward in {state}",
    }[row["number"]].format(**row)
    return f"{row['type']}: {words}" if row.get("type") else words


def slope_table(found: Sensitivity, top: int = 15) -> TextTable:
    header = [
        "number",
        "value",
        "slope",
        "bound's slope",
        "doubt" if _is_fitted(found) else "change",
        "effect",
    ]
    rows = [
        [
            _in_words(row),
            number(row["value"], 3),
            with_interval(row["slope"], row["ci95"], 10 * abs(row["slope"]) or 1),
            number(row["bound_slope"], 3),
            number(row["change"], 2),
            number(row["effect"], 2),
        ]
        for row in _leading(found, top)
    ]
    return TextTable(header, rows, ("number",))


def _what_to_measure(found: Sensitivity) -> str:
    """Name the row of transitions whose sampling error leaves the most doubt in the reward."""
    chances = found.model.transitions
    moves = moves_by_row(found.model)
    centred = np.nan_to_num(found.slopes["transitions"]) * (1 - chances)
    variances = (chances * centred**2).sum(-1) / (moves + 1)
    if not variances.sum():
        return "No estimated chance moves this reward."
    row = tuple(map(int, np.unravel_index(variances.argmax(), variances.shape)))
    labels = row_labels(spec_without_rules(found.model), row)
    return (
        f"The doubt of a chance is its standard error, and together they leave a standard error of "
        f"{number(np.sqrt(variances.sum()), 2)} in this reward. Measure next what follows "
        f"{row_in_words(labels)} ({moves_in_words(moves[row])} so far), "
        f"which makes {variances.max() / variances.sum():.0%} of that variance."
    )


def slope_caption(found: Sensitivity) -> str:
    model = found.model
    earned = with_interval(found.reward, found.reward_ci95, abs(found.reward) or 1)
    text = (
        f"With {found.arms:,} arms the reward of {found.policy!r} is {earned} {model.objective.measure}, and "
        f"the bound is {number(found.upper_bound)}. A slope is the change in that reward for a unit of one "
        "number, with its 95% interval, while the policy keeps its plan. The other chances of a row give "
        "way in proportion, and a budget's slope is taken over a few arms. The effect is the slope times the "
    )
    text += f"doubt. {_what_to_measure(found)}" if _is_fitted(found) else "change."
    return in_the_logs_words(model, text)


def sensitivity(found: Sensitivity, ax: Axes | None = None, top: int = 15) -> Axes:
    """Plot the numbers that move a policy's reward most, with 95% intervals, beside the bound's slopes.

    Args:
        found: What `jaxrb.sensitivity` returned.
        ax: The Axes to draw on. By default a new figure is made.
        top: How many numbers to show.

    Returns:
        The Axes.

    Examples:
        >>> found = jaxrb.sensitivity(jaxrb.example("three-state"), "lp-index", steps=300)
        >>> len(jaxrb.plot.sensitivity(found, top=5).get_yticks())
        5
    """
    rows = _leading(found, top)
    cause = "one standard error" if _is_fitted(found) else "a small change"
    ax = labelled_axes(ax, f"effect of {cause} on the reward", "")
    effects, widths, of_bound, changes = (
        np.array([row[title] for row in rows], float)
        for title in ("effect", "ci95", "bound_slope", "change")
    )
    places = np.arange(len(rows))
    label = literal(f"{found.policy}, N = {found.arms:,}")
    ax.barh(places, effects, 0.6, xerr=widths * changes, color="#56B4E9", capsize=2, label=label)
    ax.plot(of_bound * changes, places, "d", color="#D55E00", markersize=5, label="the bound")
    labels = [
        textwrap.fill(literal(_in_words(row)), 44, max_lines=2, break_long_words=False)
        for row in rows
    ]
    ax.set_yticks(places, labels, fontsize="x-small")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.axvline(0, color="0.45", linewidth=0.8)
    ax.locator_params("x", nbins=4)
    return with_legend(ax)
