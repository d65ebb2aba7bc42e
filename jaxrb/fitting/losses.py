"""Tell the user which rows and moves were left out, and whether that may bias the fit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int
from scipy import special

from jaxrb.fitting.columns import Labels
from jaxrb.model.errors import warn

# Moves that are lost purely at random are said to favour something in this share of histories.
_FALSE_ALARM = 0.01

Rows = Int[np.ndarray, " _"]


def some_lines(lines: Int[np.ndarray, " _"]) -> str:
    """Name the first few of some lines of a file."""
    distinct = np.unique(lines)
    return f"line{'s' if len(distinct) > 1 else ''} {', '.join(map(str, distinct[:5]))}" + (
        ", ..." if len(distinct) > 5 else ""
    )


class _Lean(NamedTuple):
    chance: float
    words: str


class LossReport(NamedTuple):
    """Compares what was lost with the moves that were counted, from `sources` to `targets`."""

    lines: Int[np.ndarray, " rows"]
    states: Labels
    actions: Labels
    sources: Rows
    targets: Rows

    def _leans(self, labels: Labels, lost: Rows, kept: Rows, verb: str) -> Iterator[_Lean]:
        """Test each label for a larger share among the lost rows than among the kept ones."""
        lost_counts, kept_counts = (
            np.bincount(codes[codes >= 0], minlength=len(labels.names))
            for codes in (labels.codes[lost], labels.codes[kept])
        )
        total_lost = lost_counts.sum()
        total_kept = kept_counts.sum()
        if not total_lost or not total_kept:
            return
        # Under random loss, each row with a label is lost with the overall chance.
        overall = total_lost / (total_lost + total_kept)
        chances = special.bdtrc(lost_counts - 1, lost_counts + kept_counts, overall)
        for name, chance, some, others in zip(
            labels.names, chances, lost_counts, kept_counts, strict=True
        ):
            shares = f"{some / total_lost:.0%} of them {verb} {name!r}"
            yield _Lean(chance, f"{shares}, against {others / total_kept:.0%} of the counted moves")

    def _verdict(self, lost: Rows, following: Rows | None) -> str:
        groups = [
            list(self._leans(self.states, lost, self.sources, "begin in")),
            list(self._leans(self.actions, lost, self.sources, "have the action")),
        ]
        if following is not None:
            # After a longer or shorter time the states differ anyway, but rarely by this much.
            groups.append(list(self._leans(self.states, following, self.targets, "end in")))
        if not (tests := sum(map(len, groups))):
            return ""
        strongest = [min(group) for group in groups if group]
        if found := [lean.words for lean in strongest if lean.chance * tests < _FALSE_ALARM]:
            return f" This loss is not even, so the fit may be biased: {'; '.join(found)}."
        return " No state or action is clearly favoured by this loss."

    def note(self, what: str, rows: Rows, ending: str = "") -> None:
        """Warn of some rows, with their lines. `what` has {n} for their number and {s} for a plural."""
        if len(rows):
            plural = "s" if len(rows) > 1 else ""
            warn(
                f"{what.format(n=f'{len(rows):,}', s=plural)} ({some_lines(self.lines[rows])}).{ending}"
            )

    def loss(self, what: str, rows: Rows, following: Rows | None = None, advice: str = "") -> None:
        """Warn of the moves that were lost after `rows`, and say what the loss favours."""
        if len(rows):
            self.note(what, rows, self._verdict(rows, following) + advice)
