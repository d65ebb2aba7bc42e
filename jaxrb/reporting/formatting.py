"""Format numbers and tables for terminals, pages and notebooks."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrb.files.cells.text import printable


class TextTable(NamedTuple):
    """A table of text. The `text_columns` are aligned left, and the others right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: tuple[str, ...] = ("policy", "phase", "type", "state", "action", "note")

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


class RewardTerms(NamedTuple):
    """The words for a model's rewards. If they are all negative, they are spoken of as costs."""

    sign: int = 1
    noun: str = "reward"
    verb: str = "earns"
    beyond: str = "earns more than"

    @classmethod
    def of(cls, lowest: Any, highest: Any = 0) -> "RewardTerms":
        return cls(-1, "cost", "costs", "costs less than") if lowest < 0 >= highest else cls()


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 arm" or "3 arms"."""
    return f"{count:,} {noun}{'s' if count != 1 else ''}"


def some(names: Sequence[str], between: str = ", ", most: int = 10) -> str:
    """Join the first few names, and count the rest."""
    return between.join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


def escape(text: str) -> str:
    """Escape text for HTML, and keep a notebook from typesetting what lies between dollar signs."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def number(value: Any, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    text = f"{value + 0.0:.{digits}g}"
    return f"{float(text):,.0f}" if "e+" in text and abs(value) < 1e10 else text


def with_interval(value: float | None, width: float | None, scale: float = 1) -> str:
    """Write a value with its half-width, in enough decimals to show that and four digits of `scale`."""
    if value is None:
        return "-"
    finest = min(scale * 1e-4, max(width or np.inf, scale * 1e-9))
    decimals = max(-int(np.floor(np.log10(finest))), 0)
    style = f".{decimals}f" if decimals < 15 and scale < 1e12 else ".4g"
    return f"{value:{style}}" + ("" if width is None else f" ± {width:{style}}")
