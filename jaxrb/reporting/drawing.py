"""The look that all the figures share: each policy's style, the axes and the legend."""

import textwrap
import zlib
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrb.files.cells.text import printable

# The colours are mostly Okabe and Ito's. In grey, the markers and dashes tell the policies apart.
_STYLES: dict[str, tuple[str, str, Any]] = {
    "id": ("#0072B2", "o", "-"),
    "set-expansion": ("#009E73", "s", "--"),
    "set-expansion-lp": ("#D55E00", "D", "-"),
    "set-optimization": ("#882255", "P", ":"),
    "block-id": ("#56B4E9", "h", "-."),
    "ftva": ("#CC79A7", "^", "-."),
    "lp-index": ("#000000", "v", ":"),
    "whittle": ("#E69F00", "x", (0, (5, 3))),
    "random": ("#888888", "+", ":"),
    "lp-update": ("#332288", "<", "--"),
    "look-ahead": ("#44AA99", "p", "-"),
    "two-set": ("#AA3377", "X", "-"),
    "align-and-steer": ("#228833", ">", "-."),
    "learned": ("#CC3311", "*", "-"),
    "thompson": ("#0072B2", "8", "-"),
    "plug-in": ("#009E73", "H", "--"),
    "optimistic": ("#D55E00", "d", "-."),
    "wiql": ("#CC79A7", "2", (0, (5, 3))),
    "qwi": ("#E69F00", "3", (0, (3, 1, 1, 1, 1, 1))),
}
_OTHER_COLOURS = ("#117733", "#999933", "#AA4499", "#88CCEE", "#661100", "#6699CC", "#555555")


def style(policy: str) -> dict[str, Any]:
    """Look up how a policy is drawn in every figure.

    Args:
        policy: The policy's name.

    Returns:
        Its colour, marker and dashes, as keywords for `Axes.plot`.

    Examples:
        >>> jaxrb.plot.style("whittle")["marker"]
        'x'
    """
    code = zlib.crc32(policy.encode(errors="replace"))
    other = (_OTHER_COLOURS[code % len(_OTHER_COLOURS)], ">pdX1"[code % 5], (0, (3, 1, 1, 1, 1, 1)))
    colour, marker, dashes = _STYLES.get(policy, other)
    return {
        "color": colour,
        "marker": marker,
        "linestyle": dashes,
        "markerfacecolor": "none",
        "markersize": 5.5,
        "linewidth": 1.3,
    }


def literal(text: str) -> str:
    """Escape text so that matplotlib will neither typeset it as mathematics nor hide it from a legend."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    return ax


def with_legend(ax: Axes, **placement: Any) -> Axes:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", handlelength=3, framealpha=0.85, edgecolor="none", **placement)
    return ax


def standalone(
    draw: Callable[[Axes], object], title: str | None = None, narrow: bool = False
) -> Figure:
    """Make a figure of one plot with its legend outside, without touching pyplot's global state."""
    figure = Figure(figsize=(4.8, 3.8) if narrow else (7.2, 4.2), layout="constrained")
    ax = figure.subplots()
    draw(ax)
    with_legend(
        ax,
        **{"loc": "upper center", "bbox_to_anchor": (0.45, -0.2), "ncols": 2}
        if narrow
        else {"loc": "upper left", "bbox_to_anchor": (1, 1)},
    )
    ax.set_title(literal(textwrap.shorten(title or "", 70)))
    return figure
