"""Plot results. Each function draws on the matplotlib Axes that it is given, or on new ones."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.model.arguments import Numbers
from jaxrb.model.base import Model, on_host, spec_of, with_arrays
from jaxrb.model.errors import InputError
from jaxrb.model.features import require
from jaxrb.reporting import fairness
from jaxrb.reporting.drawing import labelled_axes, literal, style, with_legend
from jaxrb.reporting.formatting import RewardTerms
from jaxrb.reporting.regret import Curves, mean_curve
from jaxrb.reporting.regret import listed as listed_curves
from jaxrb.results.result import Result
from jaxrb.solvers.lp import relax

Results = Result | Iterable[Result] | Mapping[str, Result]


def _defined(results: Results) -> list[Result]:
    """List the results of one instance that have any numbers."""
    if isinstance(results, Mapping):
        results = list(results.values())
    listed = [results] if isinstance(results, Result) else list(results)
    if any(result.status.ndim > 1 for result in listed):
        raise InputError("This plot shows one instance, but the results are of a batch.")
    return [result for result in listed if np.isfinite(result.reward).any()]


def _series(
    ax: Axes, result: Result, values: np.ndarray, widths: np.ndarray, note: str = ""
) -> None:
    order = np.argsort(result.arms)
    arms = np.array(result.arms)[order]
    looks = style(result.policy)
    ax.plot(arms, values[order], label=literal(result.policy) + note, **looks)
    ax.errorbar(
        arms,
        values[order],
        np.nan_to_num(widths[order]),
        fmt="none",
        color=looks["color"],
        capsize=2,
        linewidth=0.8,
    )


def _relative(result: Result, kind: str) -> tuple[np.ndarray, np.ndarray]:
    if kind == "excess":
        return 100 * result.excess, -100 * result.reward_ci95 / result.bounds
    return (
        (result.ratio, result.ratio_ci95)
        if kind == "ratio"
        else (result.reward, result.reward_ci95)
    )


def _side_by_side(ax: Axes, shown: list[Result], kind: str, bound: float) -> Axes:
    """Plot the results of a single N, with a row for each policy and the best on top."""
    shown = sorted(shown, key=lambda result: result.reward[0])
    for row, result in enumerate(shown):
        (value,), (width,) = _relative(result, kind)
        ax.errorbar(
            value,
            row,
            xerr=np.nan_to_num(width),
            capsize=2,
            **style(result.policy),
        )
    ax.set_yticks(range(len(shown)), [literal(result.policy) for result in shown])
    ax.set(ylim=(-0.6, len(shown) - 0.4), ylabel="")
    ax.axvline(bound, color="0.45", linewidth=0.8)
    return ax


def ratios(results: Results, ax: Axes | None = None) -> Axes:
    """Plot each policy's reward over the LP's bound against N, with 95% intervals.

    With a single N, each policy gets a row. A model of costs shows the excess over the bound instead,
    and one whose bound is 0 shows the reward.

    Args:
        results: The results of one instance: a `Result`, a `Comparison`, or a list of results.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Raises:
        InputError: If the results are of a batch.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> jaxrb.plot.ratios(result).get_ylabel()
        'reward / LP upper bound'
    """
    shown = _defined(results)
    bounds = np.array([result.upper_bound for result in shown])
    kind = "reward"
    if (bounds > 0).all():
        kind = "ratio"
    elif (bounds < 0).all():
        kind = "excess"
    label = {"ratio": "reward / LP upper bound", "excess": "cost above the LP's bound, %"}.get(
        kind
    ) or f"reward {shown[0].measure}"
    level = float({"ratio": 1, "excess": 0}.get(kind, bounds.max(initial=0)))
    if len(sizes := {result.arms for result in shown}) == 1 and len(only := sizes.pop()) == 1:
        return _side_by_side(
            labelled_axes(ax, f"{label}, at N = {only[0]:,}", ""), shown, kind, level
        )
    ax = labelled_axes(ax, "number of arms, N", label)
    for result in shown:
        _series(ax, result, *_relative(result, kind))
    ax.axhline(level, color="0.45", linewidth=0.8)
    arms = [count for result in shown for count in result.arms]
    if arms and max(arms) > 20 * min(arms):
        ax.set_xscale("log")
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    return with_legend(ax)


def gaps(results: Results, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound less each policy's reward against N, on logarithmic axes.

    The legend gives each policy's fitted slope, and a grey line has the theorem's slope of -1/2.

    Args:
        results: The results of one instance: a `Result`, a `Comparison`, or a list of results.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Raises:
        InputError: If the results are of a batch.

    Examples:
        >>> result = jaxrb.simulate(jaxrb.example("three-state"), "lp-index", [100, 1000], steps=500)
        >>> jaxrb.plot.gaps(result).get_yscale()
        'log'
    """
    ax = labelled_axes(ax, "number of arms, N", "LP upper bound - reward")
    anchors = []
    for result in _defined(results):
        slope = result.gap_slope
        gap = np.where(result.gap > 0, result.gap, np.nan)
        _series(
            ax,
            result,
            gap,
            result.reward_ci95,
            f" (slope {slope:.2f})" if np.isfinite(slope) else "",
        )
        anchors += [
            (count, value) for count, value in zip(result.arms, gap, strict=True) if value > 0
        ]
    if anchors:
        first, lowest = min(anchors)
        last, _ = max(anchors)
        ax.plot(
            [first, last],
            0.5 * lowest * np.sqrt([1, first / last]),
            color="0.45",
            linewidth=0.8,
            label="slope -1/2",
        )
        ax.set(xscale="log", yscale="log")
    return with_legend(ax)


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


def budget_curve(bandit: Model, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound against alpha, and mark the instance's own alpha.

    Args:
        bandit: One `Bandit`, whose budget does not change from step to step.
        ax: The Axes to draw on. By default new ones are made.

    Returns:
        The Axes.

    Raises:
        InputError: If the model is a batch or a fleet, or has a budget for each step.

    Examples:
        >>> jaxrb.plot.budget_curve(jaxrb.example("maintenance")).get_xlabel()
        'budget, alpha'
    """
    bandit = on_host(bandit, "budget_curve")
    require(spec_of(bandit), "budget_curve", "horizon", "discount", "rates")
    if bandit.batch_shape or spec_of(bandit).budgets.is_scheduled:
        raise InputError("This plot shows one instance, with one alpha.")
    alphas = np.union1d(
        np.linspace(0.005, 0.995, 100 if bandit.num_states <= 100 and not bandit.length else 12),
        spec_of(bandit).alpha,
    )
    copies = jax.tree.map(lambda x: np.broadcast_to(x, (len(alphas), *x.shape)), bandit)
    # A value is NaN where the budget cannot be met.
    values = relax(spec_of(with_arrays(copies, alpha=alphas))).value
    terms = RewardTerms.of(np.nanmax(values), np.nanmax(values))
    values = terms.sign * values
    side = "upper" if terms.sign > 0 else "lower"
    ax = labelled_axes(
        ax, "budget, alpha", f"LP {side} bound on the {terms.noun} {bandit.objective.measure}"
    )
    ax.plot(alphas, values, color="0.15", linewidth=1.3)
    ax.plot(
        spec_of(bandit).alpha,
        values[alphas == spec_of(bandit).alpha],
        "o",
        color="#D55E00",
        label=f"alpha = {spec_of(bandit).alpha:.4g}",
    )
    return with_legend(ax)


def floor_curve(fleet: Model, ax: Axes | None = None) -> Axes:
    """Plot the LP's bound against the height of a fleet's floors, from none to twice its own.

    Args:
        fleet: One `Fleet` with at-least budgets. The curve ends where they can no longer be met.
        ax: The Axes to draw on. By default a new figure is made.

    Returns:
        The Axes.

    Raises:
        InputError: If the model is a batch, or has no at-least budget.

    Examples:
        >>> jaxrb.plot.floor_curve(jaxrb.with_floors(jaxrb.example("outreach"), 0.3)).get_xlabel()
        'the floors, as a multiple of their own height'
    """
    spec = spec_of(on_host(fleet, "floor_curve"))
    if spec.batch_shape or not fairness.has_floors(spec):
        raise InputError("floor_curve needs one fleet with an at-least budget.")
    scales, bounds = fairness.floor_curve(spec)
    terms = RewardTerms.of(bounds.max(initial=-np.inf))
    ax = labelled_axes(
        ax,
        "the floors, as a multiple of their own height",
        f"best {terms.noun} {fleet.objective.measure}",
    )
    ax.plot(scales, terms.sign * bounds, color="0.15", linewidth=1.3)
    ax.plot(
        scales[scales == 1],
        terms.sign * bounds[scales == 1],
        "o",
        color="#D55E00",
        label="these floors",
    )
    return with_legend(ax)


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
