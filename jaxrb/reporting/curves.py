"""Plot each policy's reward against N or against a factor of a grid. A batch is shown by its mean."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes

from jaxrb.model.errors import InputError, known_name
from jaxrb.model.grid import Label, in_words, text_of
from jaxrb.reporting.drawing import labelled_axes, literal, style, with_legend
from jaxrb.results.comparison import Comparison
from jaxrb.results.design import Design
from jaxrb.results.result import Result
from jaxrb.results.tables import setting_factors, setting_of, summary_columns

Results = Result | Iterable[Result] | Mapping[str, Result]

_DASHES = ("-", "--", ":", "-.")
_GREY: dict[str, Any] = {"color": "0.45", "linewidth": 0.8}


class _Curve(NamedTuple):
    """One line of a plot. A policy that lacks the setting on the x axis has no `places`, and is level."""

    policy: str
    labels: dict[str, Label]
    places: list[Label]
    values: Float[np.ndarray, " points"]
    widths: Float[np.ndarray, " points"]

    @property
    def name(self) -> str:
        return literal(f"{self.policy} ({in_words(self.labels)})" if self.labels else self.policy)


class _Shown(NamedTuple):
    """The results that have any numbers, and the grid of their instances, if they come with one."""

    results: list[Result]
    design: Design | None

    @classmethod
    def of(cls, results: Results) -> "_Shown":
        design = results._design if isinstance(results, Comparison) else None
        if isinstance(results, Mapping):
            results = list(results.values())
        listed = [results] if isinstance(results, Result) else list(results)
        return cls([result for result in listed if np.isfinite(result.reward).any()], design)

    @property
    def sizes(self) -> list[int]:
        return sorted({count for result in self.results for count in result.arms})

    def curves(self, quantity: str, by: str) -> list[_Curve]:
        factors = self.design.factors if self.design else {}
        known_name(by, ["arms", *factors, *setting_factors(self.results)], "factor")
        points: dict[tuple[str, str], list[tuple[Any, float, float]]] = {}
        labels_of = {}
        for result in self.results:
            policy, settings, _ = setting_of(result)
            for row in self._rows(result, quantity, [by] if by in factors else []):
                labels = {name: label for name, label in settings.items() if name != by}
                if by != "arms" and len(self.sizes) > 1:
                    labels["N"] = row["arms"]
                key = (policy, in_words(labels))
                labels_of[key] = labels
                place = [row[by]] if by in row else []
                points.setdefault(key, []).append((place, row[quantity], row[f"{quantity}_ci95"]))
        curves = []
        for key, own in points.items():
            places, values, widths = zip(*own, strict=True)
            listed = [label for place in places for label in place]
            curves.append(
                _Curve(key[0], labels_of[key], listed, np.array(values), np.array(widths))
            )
        return curves

    def _rows(self, result: Result, quantity: str, by: list[str]) -> list[dict[str, Any]]:
        design = self.design or Design.of_a_batch(result.status[..., 0].size)
        columns = summary_columns([result], design, by, None)
        if (
            result.status.ndim == 1
        ):  # One instance has an interval of its own, with any control variate's.
            scale = abs(result.bounds) if quantity in ("ratio", "excess") else 1
            columns[f"{quantity}_ci95"] = result.reward_ci95 / scale
        rows = range(len(columns["arms"]))
        return [{name: column.item(k) for name, column in columns.items()} for k in rows]


def _looks(curves: list[_Curve]) -> list[dict[str, Any]]:
    """Give each curve its policy's style. Its settings differ in colour, and its sizes in their dashes."""
    looks = []
    for curve in curves:
        own = style(curve.policy)
        siblings = [other.labels for other in curves if other.policy == curve.policy]
        settings = list(dict.fromkeys(in_words(labels | {"N": None}) for labels in siblings))
        if len(settings) > 1:
            place = settings.index(in_words(curve.labels | {"N": None}))
            own["color"] = colormaps["viridis"](0.85 * place / (len(settings) - 1))
        if "N" in curve.labels:
            sizes = list(dict.fromkeys(other.labels["N"] for other in curves))
            own["linestyle"] = _DASHES[sizes.index(curve.labels["N"]) % len(_DASHES)]
        looks.append(own)
    return looks


def _draw(ax: Axes, curves: list[_Curve], notes: list[str]) -> None:
    labels = list(dict.fromkeys(label for curve in curves for label in curve.places))
    is_numeric = all(type(label) in (int, float) for label in labels)
    for curve, looks, note in zip(curves, _looks(curves), notes, strict=True):
        if not curve.places:
            value = curve.values[0]
            width = np.nan_to_num(curve.widths[0])
            looks["marker"] = ""
            ax.axhline(value, label=curve.name, **looks)
            ax.axhspan(value - width, value + width, color=looks["color"], alpha=0.12, linewidth=0)
            continue
        x = np.array(curve.places if is_numeric else list(map(labels.index, curve.places)))
        order = np.argsort(x)
        ax.plot(x[order], curve.values[order], label=curve.name + note, **looks)
        ax.errorbar(
            x,
            curve.values,
            np.nan_to_num(curve.widths),
            fmt="none",
            color=looks["color"],
            capsize=2,
            linewidth=0.8,
        )
    numbers: list[Any] = labels
    if not is_numeric:
        ax.set_xticks(range(len(labels)), [literal(text_of(label)) for label in labels])
    elif numbers and max(numbers) > 20 * min(numbers) > 0 and np.median(numbers) < max(numbers) / 3:
        ax.set_xscale("log")
    elif all(type(label) is int for label in labels):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def _side_by_side(ax: Axes, curves: list[_Curve], bound: float, best_is_lowest: bool) -> Axes:
    """Plot the results of a single N, with a row for each policy and the best on top."""
    curves = sorted(curves, key=lambda curve: curve.values[0], reverse=best_is_lowest)
    for row, curve in enumerate(curves):
        width = np.nan_to_num(curve.widths[0])
        ax.errorbar(curve.values[0], row, xerr=width, capsize=2, **style(curve.policy))
    ax.set_yticks(range(len(curves)), [curve.name for curve in curves])
    ax.set(ylim=(-0.6, len(curves) - 0.4), ylabel="")
    ax.axvline(bound, **_GREY)
    return ax


def _quantity(shown: _Shown, asked: str | None) -> tuple[str, str, float | None]:
    """Choose what to plot. Return its name, the axis's label, and the level of the bound."""
    if asked is not None:
        metrics = [name for result in shown.results[:1] for name in result.metrics]
        if not metrics:
            raise InputError("These results have no metrics. Give metrics= to run_sweep.")
        return known_name(asked, metrics, "metric"), literal(asked), None
    bounds = np.array([x for result in shown.results for x in np.ravel(result.upper_bound)])
    bounds = bounds[~np.isnan(bounds)]
    if (bounds > 0).all():
        return "ratio", "reward / LP upper bound", 1.0
    if (bounds < 0).all():
        return "excess", "cost above the LP's bound, %", 0.0
    return "reward", f"reward {shown.results[0].measure}", float(bounds.mean())


def ratios(
    results: Results, ax: Axes | None = None, *, by: str = "arms", metric: str | None = None
) -> Axes:
    """Plot each policy's reward over the LP's bound against N or a factor, with 95% intervals.

    With a single N and no factor, each policy gets a row. A model of costs shows the excess over the
    bound instead, and one whose bound is 0 shows the reward. A batch or a sweep is shown by the means
    and the intervals of its `summary`.

    Args:
        results: A `Result`, a `Comparison`, a `Sweep`, or a list of results.
        ax: The Axes to draw on. By default new ones are made.
        by: What goes on the x axis: "arms", a factor of a sweep's models, or a setting of its policies.
            The means are taken over the models' other factors.
        metric: The name of a sweep's metric, to plot in place of the ratio.

    Returns:
        The Axes.

    Raises:
        InputError: If the factor or the metric is unknown.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> jaxrb.plot.ratios(result).get_ylabel()
        'reward / LP upper bound'
    """
    shown = _Shown.of(results)
    quantity, label, level = _quantity(shown, metric)
    curves = shown.curves(quantity, by)
    if quantity == "excess":
        curves = [x._replace(values=100 * x.values, widths=100 * x.widths) for x in curves]
    if len(shown.sizes) == 1:
        label += f", at N = {shown.sizes[0]:,}"
        if by == "arms" and level is not None:
            return _side_by_side(labelled_axes(ax, label, ""), curves, level, quantity == "excess")
    ax = labelled_axes(ax, "number of arms, N" if by == "arms" else literal(by), label)
    _draw(ax, curves, [""] * len(curves))
    if level is not None and (quantity != "reward" or by == "arms"):
        ax.axhline(level, **_GREY)
    return with_legend(ax)


def _slope_in_words(curve: _Curve) -> str:
    if len(set(curve.places)) < 2 or np.isnan(curve.values).any():
        return ""
    slope = np.polyfit(np.log(np.array(curve.places, float)), np.log(curve.values), 1)[0]
    return f" (slope {slope:.2f})"


def gaps(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound less each policy's reward against N, on logarithmic axes.

    The legend gives each policy's fitted slope, and a grey line has the theorem's slope of -1/2. A batch
    or a sweep is shown by its mean gap.

    Args:
        results: A `Result`, a `Comparison`, a `Sweep`, or a list of results.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> jaxrb.plot.gaps(result).get_yscale()
        'log'
    """
    ax = labelled_axes(ax, "number of arms, N", "LP upper bound - reward")
    curves = [
        curve._replace(values=np.where(curve.values > 0, curve.values, np.nan))
        for curve in _Shown.of(results).curves("gap", "arms")
    ]
    _draw(ax, curves, list(map(_slope_in_words, curves)))
    points = (point for curve in curves for point in zip(curve.places, curve.values, strict=True))
    anchors: list[Any] = [(count, gap) for count, gap in points if gap > 0]
    if anchors:
        first, lowest = min(anchors)
        last, _ = max(anchors)
        ax.plot(
            [first, last], 0.5 * lowest * np.sqrt([1, first / last]), label="slope -1/2", **_GREY
        )
        ax.set(xscale="log", yscale="log")
    return with_legend(ax)
