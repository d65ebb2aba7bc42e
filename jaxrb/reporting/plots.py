"""Plot results. Each function draws on the matplotlib Axes that it is given, or on new ones."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.model.arguments import Numbers
from jaxrb.model.base import Model, flattened, on_host, spec_of, with_arrays
from jaxrb.model.errors import InputError, warn
from jaxrb.model.features import require
from jaxrb.reporting import fairness
from jaxrb.reporting.drawing import labelled_axes, literal, style, with_legend
from jaxrb.reporting.formatting import RewardTerms
from jaxrb.reporting.regret import Curves, mean_curve
from jaxrb.reporting.regret import listed as listed_curves
from jaxrb.results.result import Result
from jaxrb.solvers.lp import relax

_MOST_CURVES = 30


def ratio_cdf(ratios: Mapping[str, Numbers], ax: Axes | None = None) -> Axes:
    """Plot the distribution of each policy's ratio over many instances.

    Args:
        ratios: A `Comparison` or a `Sweep`, or each policy's ratios by its name. NaN,
            where a policy is undefined, counts as 0.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Examples:
        >>> len(jaxrb.plot.ratio_cdf({"whittle": [0.99, 0.8], "id": [0.97, 0.96]}).lines)
        2
    """
    ax = labelled_axes(ax, "reward / LP upper bound", "share of instances at or below")
    for place, (name, values) in enumerate(ratios.items()):
        values = values.ratio if isinstance(values, Result) else values
        ordered = np.sort(np.nan_to_num(np.ravel(values)))
        spacing = (0.12 * place / len(ratios), 0.12)
        shares = np.arange(len(ordered) + 1) / len(ordered)
        ax.plot(
            np.r_[ordered[0], ordered],
            shares,
            drawstyle="steps-post",
            label=literal(name),
            markevery=spacing,
            **style(name),
        )
    ax.set_ylim(0, 1.02)
    return with_legend(ax, loc="upper left")


def eigenvalues(analysis: Analysis, ax: Axes | None = None) -> Axes:
    """Plot the spectral radius of Phi against the second eigenvalue, with a point for each instance.

    Above a radius of 1, the optimum is unstable under the index policies.

    Args:
        analysis: The `Analysis` of a batch. Instances whose Phi is undefined are left out.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Examples:
        >>> ax = jaxrb.plot.eigenvalues(jaxrb.analyze(jaxrb.random_bandits(20, states=4)))
    """
    ax = labelled_axes(ax, r"second eigenvalue of $P_{\bar\pi^*}$", r"spectral radius of $\Phi$")
    x, y, unstable = map(
        np.ravel, (analysis.second_eigenvalue, analysis.phi_radius, analysis.locally_unstable)
    )
    for chosen, colour, marker, label in (
        (~unstable, "#56B4E9", "o", "locally stable"),
        (unstable, "#992200", "^", "locally unstable"),
    ):
        ax.scatter(
            x[chosen],
            y[chosen],
            3,
            colour,
            marker=marker,
            linewidths=0,
            label=label,
            rasterized=True,
        )
    ax.add_patch(Rectangle((0, 0), 1, 1, fill=False, linestyle="--", linewidth=0.8))
    ax.set(xlim=(0, 1.05), ylim=(0, None))
    return with_legend(ax, loc="upper left", markerscale=3)


class _BoundCurve(NamedTuple):
    """The LP's bound at some values of one of a model's numbers, and that number's own value."""

    values: Float[np.ndarray, " points"]
    bounds: Float[np.ndarray, " points"]
    own: float


def _drawn_instances(model: Model) -> list[Model]:
    flat = flattened(model)
    if (count := flat.batch_shape[0]) > _MOST_CURVES:
        warn(f"Only the first {_MOST_CURVES} of the {count:,} instances are drawn.")
    return [flat[i] for i in range(min(count, _MOST_CURVES))]


def _with_marked_curves(ax: Axes, curves: list[_BoundCurve], sign: int, label: str) -> Axes:
    for number, (values, bounds, own) in enumerate(curves):
        ax.plot(values, sign * bounds, color="0.15", linewidth=1.3 if len(curves) == 1 else 0.6)
        at = values == own
        ax.plot(
            values[at], sign * bounds[at], "o", color="#D55E00", label=None if number else label
        )
    return with_legend(ax)


def _bound_by_alpha(bandit: Model) -> _BoundCurve:
    own = float(spec_of(bandit).alpha)
    points = 100 if bandit.num_states <= 100 and not bandit.length else 12
    alphas = np.union1d(np.linspace(0.005, 0.995, points), own)
    copies = jax.tree.map(lambda x: np.broadcast_to(x, (len(alphas), *x.shape)), bandit)
    # A value is NaN where the budget cannot be met.
    return _BoundCurve(alphas, relax(spec_of(with_arrays(copies, alpha=alphas))).value, own)


def budget_curve(bandit: Model, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound against alpha, and mark the instance's own alpha.

    Args:
        bandit: A `Bandit` whose budget does not change from step to step. Of a batch, the first 30
            instances are drawn.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Raises:
        InputError: If the model is a fleet, or has a budget for each step.

    Examples:
        >>> jaxrb.plot.budget_curve(jaxrb.example("maintenance")).get_xlabel()
        'budget, alpha'
    """
    bandit = on_host(bandit, "budget_curve")
    require(spec_of(bandit), "budget_curve", "horizon", "discount", "rates", "sparse")
    if spec_of(bandit).budgets.is_scheduled:
        raise InputError("This plot needs one alpha for all the steps.")
    curves = [_bound_by_alpha(instance) for instance in _drawn_instances(bandit)]
    terms = RewardTerms.of(highest := max(np.nanmax(curve.bounds) for curve in curves), highest)
    side = "upper" if terms.sign > 0 else "lower"
    ax = labelled_axes(
        ax, "budget, alpha", f"LP {side} bound on the {terms.noun} {bandit.objective.measure}"
    )
    label = "each instance's alpha" if bandit.batch_shape else f"alpha = {curves[0].own:.4g}"
    return _with_marked_curves(ax, curves, terms.sign, label)


def floor_curve(fleet: Model, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound against the height of a fleet's floors, from none to twice its own.

    Args:
        fleet: A `Fleet` with at-least budgets. The curve ends where they can no longer be met. Of a
            batch, the first 30 instances are drawn.
        ax: The Axes to draw on. By default a new figure is made.

    Returns:
        The Axes.

    Raises:
        InputError: If the model has no at-least budget.

    Examples:
        >>> jaxrb.plot.floor_curve(jaxrb.with_floors(jaxrb.example("outreach"), 0.3)).get_xlabel()
        'the floors, as a multiple of their own height'
    """
    fleet = on_host(fleet, "floor_curve")
    if not fairness.has_floors(spec_of(fleet)):
        raise InputError("floor_curve needs a fleet with an at-least budget.")
    curves = [_BoundCurve(*fairness.floor_curve(spec_of(x)), 1.0) for x in _drawn_instances(fleet)]
    terms = RewardTerms.of(max(curve.bounds.max(initial=-np.inf) for curve in curves))
    ax = labelled_axes(
        ax,
        "the floors, as a multiple of their own height",
        f"best {terms.noun} {fleet.objective.measure}",
    )
    return _with_marked_curves(ax, curves, terms.sign, "these floors")


def regret(curves: Curves, ax: Axes | None = None) -> Axes:
    """Plot regret against time, with a band for each 95% interval.

    Args:
        curves: What `jaxrb.regret` returned, or one of its curves. A batch is shown by its mean.
        ax: The Axes to draw on. By default a new figure is made.

    Returns:
        The Axes.

    Examples:
        >>> jaxrb.plot.regret(jaxrb.regret(jaxrb.example("restart"), ["random"], 10, 50, 20)).get_xlabel()
        'step'
    """
    ax = labelled_axes(ax, "step", "regret of all the arms")
    for curve in listed_curves(curves):
        mean, widths = mean_curve(curve)
        if np.isfinite(mean).any():
            shown = np.unique(np.linspace(0, len(mean) - 1, 2000).astype(int))
            mean = mean[shown]
            widths = np.nan_to_num(widths[shown])
            looks = style(curve.policy)
            ax.plot(shown + 1, mean, label=literal(curve.policy), markevery=0.15, **looks)
            ax.fill_between(
                shown + 1,
                mean - widths,
                mean + widths,
                color=looks["color"],
                alpha=0.2,
                linewidth=0,
            )
    ax.axhline(0, color="0.45", linewidth=0.8)
    return with_legend(ax)
