"""Results as rows of text, and those rows in a terminal or a page."""

import html
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from rich import box
from rich.table import Table
from rich.text import Text

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.analysis.exact import ExactOptimum
from jaxrb.model.bandit import Bandit, state_labels
from jaxrb.model.text import printable
from jaxrb.relaxation.lp import OK


class Sheet(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    text_columns: tuple[str, ...] = ("policy", "state", "note")

    def for_terminal(self) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
        for title in self.header:
            is_text = title in self.text_columns
            table.add_column(
                Text(printable(title)),
                justify="left" if is_text else "right",
                no_wrap=not is_text,
                overflow="fold",
            )
        for row in self.rows:
            table.add_row(*(Text(printable(cell)) for cell in row))
        return table

    def as_html(self) -> str:
        sides = ["left" if title in self.text_columns else "right" for title in self.header]

        def line(tag: str, cells: list[str]) -> str:
            pairs = zip(sides, map(escape, cells), strict=True)
            return (
                "<tr>"
                + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in pairs)
                + "</tr>"
            )

        body = "\n".join(line("td", row) for row in self.rows)
        return f"<table><thead>{line('th', self.header)}</thead><tbody>\n{body}\n</tbody></table>"


def escape(text: str) -> str:
    """For a page, or a notebook that would otherwise typeset what lies between dollar signs."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def number(value: float | None, digits: int = 4) -> str:
    return "-" if value is None or np.isnan(value) else f"{value + 0.0:.{digits}g}"


def with_interval(value: float | None, width: float | None, scale: float = 1) -> str:
    """Enough decimals to show the interval, and at least four digits of `scale`."""
    if value is None:
        return "-"
    finest = min(scale * 1e-4, max(width or np.inf, scale * 1e-9))
    decimals = max(-int(np.floor(np.log10(finest))), 0)
    style = f".{decimals}f" if decimals < 15 and scale < 1e12 else ".4g"
    return f"{value:{style}}" + ("" if width is None else f" ± {width:{style}}")


def result_sheet(rows: Iterable[dict[str, Any]]) -> Sheet:
    """From `Result.rows`. The gap stands in for the ratio where there is none."""
    rows = list(rows)
    scale = max((abs(row["reward"] or 0) for row in rows), default=0) or 1
    columns = {
        name: [str(row[name]) for row in rows] for name in ("instance", "policy") if name in rows[0]
    }
    columns["N"] = [f"{row['arms']:,}" for row in rows]
    columns["reward"] = [with_interval(row["reward"], row["reward_ci95"], scale) for row in rows]
    if any(row["ratio"] is not None for row in rows):
        columns["ratio"] = [with_interval(row["ratio"], row["ratio_ci95"]) for row in rows]
    if any(row["ratio"] is None and row["gap"] is not None for row in rows):
        columns["gap"] = [with_interval(row["gap"], row["reward_ci95"], scale) for row in rows]
    if any(row["status"] != OK for row in rows):
        columns["note"] = ["" if row["status"] == OK else row["status"] for row in rows]
    return Sheet(list(columns), list(map(list, zip(*columns.values(), strict=True))))


def state_sheet(bandit: Bandit, analysis: Analysis) -> Sheet:
    columns = (analysis.stationary, analysis.policy, analysis.lp_index, analysis.whittle_index)
    rows = [
        [label, *map(number, values)]
        for label, *values in zip(state_labels(bandit), *columns, strict=True)
    ]
    return Sheet(["state", "share of arms", "chance of a pull", "LP index", "Whittle index"], rows)


def exact_sheet(exact: ExactOptimum) -> Sheet:
    bound = float(exact.upper_bound)
    rows = [
        [
            f"{arms:,}",
            number(reward, 8),
            number(reward / bound if bound > 0 else None, 6),
            number(bound - reward),
        ]
        for arms, reward in zip(exact.arms, exact.optimal_reward, strict=True)
    ]
    return Sheet(["N", "optimal reward", "ratio to the LP", "gap to the LP"], rows)
