"""Lay out each kind of result as a table."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.analysis.exact import ExactOptimum
from jaxrb.model.errors import OK
from jaxrb.model.grid import text_of
from jaxrb.reporting.formatting import RewardTerms, TextTable, number, with_interval
from jaxrb.results.comparison import Comparison
from jaxrb.results.result import Result

_BUSIEST_STATES = 30


def _excess(row: dict[str, Any]) -> str:
    if row["excess"] is None:
        return "-"
    width = row["reward_ci95"] and -100 * row["reward_ci95"] / (row["reward"] + row["gap"])
    return with_interval(100 * row["excess"], width, 100).replace(" ±", "% ±") + "%"


def caption(result: Result) -> str:
    """Say what a table's rewards are counted in, and what the LP's bound is."""
    terms = RewardTerms.of(result.upper_bound)
    bound = (
        f"The LP's {'upper' if terms.sign > 0 else 'lower'} bound is "
        f"{number(terms.sign * result.upper_bound, 6)}"
    )
    varies = (
        " at the largest N; it follows the rounding of the arms' shares"
        if np.ptp(result.bounds) > 0
        else ""
    )
    return f"{terms.noun.capitalize()} {result.measure}, with 95% intervals. {bound}{varies}."


def result_table(rows: Iterable[dict[str, Any]]) -> TextTable:
    """Tabulate `Result.rows`. Costs are shown as costs, and the gap stands in for a missing ratio."""
    rows = list(rows)
    sizes = [abs(row["reward"] or 0) for row in rows]
    # Rows share their decimals, unless a ruinous policy would round the others away.
    scales = [min(max(sizes), 100 * size or max(sizes)) or 1 for size in sizes]

    def with_intervals(name: str, sign: int = 1) -> list[str]:
        pairs = zip(rows, scales, strict=True)
        return [
            with_interval(row[name] and sign * row[name], row["reward_ci95"], scale)
            for row, scale in pairs
        ]

    columns: dict[str, list[str]] = {
        name: ["" if row[name] is None else text_of(row[name]) for row in rows]
        for name in itertools.takewhile(lambda name: name != "arms", rows[0])
        if name != "name"
    }
    columns["N"] = [f"{row['arms']:,}" for row in rows]
    ran = [row for row in rows if row["reward"] is not None]
    terms = RewardTerms.of(-1 if ran and all(row.get("excess") is not None for row in ran) else 0)
    columns[terms.noun] = with_intervals("reward", terms.sign)
    if terms.sign < 0:
        columns["excess over the bound"] = list(map(_excess, rows))
    if any(row["ratio"] is not None for row in rows):
        columns["ratio"] = [with_interval(row["ratio"], row["ratio_ci95"]) for row in rows]
    if terms.sign > 0 and any(row["ratio"] is None for row in ran):
        columns["gap"] = with_intervals("gap")
    if "upper_bound" in rows[0]:
        columns["bound"] = [
            number(row["upper_bound"] and terms.sign * row["upper_bound"], 6) for row in rows
        ]
    if any(row["status"] != OK for row in rows):
        columns["note"] = ["" if row["status"] == OK else row["status"] for row in rows]
    return TextTable(list(columns), list(map(list, zip(*columns.values(), strict=True))))


def exact_table(exact: ExactOptimum) -> TextTable:
    terms = RewardTerms.of(exact.upper_bound)
    rows = [
        [
            f"{arms:,}",
            number(terms.sign * reward, 8),
            number(terms.sign * bound, 8),
            number(reward / bound if bound > 0 else None, 6)
            if terms.sign > 0
            else f"{reward / bound - 1:.4%}",
            number(bound - reward),
        ]
        for arms, reward, bound in zip(exact.arms, exact.optimal_reward, exact.bounds, strict=True)
    ]
    return TextTable(
        [
            "N",
            f"optimal {terms.noun}",
            "the LP's bound",
            "ratio" if terms.sign > 0 else "excess",
            "gap",
        ],
        rows,
    )


def state_table(
    labels: Sequence[str], found: Analysis, actions: Sequence[str] = ("rest", "pull")
) -> TextTable:
    """Tabulate the LP's solution by state. In a state without mass, the index gives the best action.

    Of a sparse model's states, only the busiest are listed.
    """
    rest, pull = actions

    def action(mass: float, chance: float, index: float) -> str:
        if chance != chance:
            return "-"
        if mass == 0 and chance == 0.5:
            if index == 0:
                return "either"
            return pull if index > 0 else rest
        return {0: rest, 1: pull}.get(chance, (f"{pull} {number(100 * chance, 3)}%"))  # type: ignore[call-overload]

    listed = np.arange(len(labels))
    if found.sparse:
        listed = np.sort(np.argsort(-found.stationary, kind="stable")[:_BUSIEST_STATES])
    arrays = (found.stationary, found.policy, found.lp_index, found.whittle_index)
    rows = [
        [labels[state], number(mass), action(mass, chance, index), number(index), number(whittle)]
        for state, mass, chance, index, whittle in zip(
            listed, *(x[listed] for x in arrays), strict=True
        )
    ]
    if others := len(labels) - len(listed):
        share = np.delete(found.stationary, listed).sum()
        rows.append([f"and {others:,} more", number(share), "", "", ""])
    return TextTable(["state", "share of arms", "best action", "LP index", "Whittle index"], rows)


def ranked(comparison: Comparison, column: int) -> list[str]:
    """List the policies that ran on one instance at this position in `arms`, the best first."""
    ran = [name for name, result in comparison.items() if result.status[column] == OK]
    return sorted(ran, key=lambda name: -comparison[name].reward[column])


def leads(comparison: Comparison) -> list[dict[str, Any]]:
    """List the best policy's paired lead over each other one at each N, the smallest lead first."""
    rows = []
    for column, arms in enumerate(next(iter(comparison.values())).arms):
        order = ranked(comparison, column)
        for other in order[1:]:
            lead, width, ahead = (x[column] for x in comparison.difference(order[0], other))
            rows.append(
                {
                    "arms": arms,
                    "policy": order[0],
                    "versus": other,
                    "lead": lead,
                    "lead_ci95": width,
                    "clear": bool(ahead),
                }
            )
    return rows
