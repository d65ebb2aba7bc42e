"""Each kind of result as a `Sheet`."""

from collections.abc import Iterable, Sequence
from typing import Any

from jaxrb.analysis.diagnosis import Analysis
from jaxrb.analysis.exact import ExactOptimum
from jaxrb.model.errors import OK
from jaxrb.reporting.sheets import Sheet, number, with_interval
from jaxrb.simulation.result import Comparison


def result_sheet(rows: Iterable[dict[str, Any]]) -> Sheet:
    """From `Result.rows`. The gap stands in for the ratio where there is none."""
    rows = list(rows)
    sizes = [abs(row["reward"] or 0) for row in rows]
    # Rows share their decimals, unless a ruinous policy would round the others away.
    scales = [min(max(sizes), 100 * size or max(sizes)) or 1 for size in sizes]

    def with_intervals(name: str) -> list[str]:
        pairs = zip(rows, scales, strict=True)
        return [with_interval(row[name], row["reward_ci95"], scale) for row, scale in pairs]

    columns: dict[str, list[str]] = {
        name: [str(row[name]) for row in rows] for name in ("instance", "policy") if name in rows[0]
    }
    columns["N"] = [f"{row['arms']:,}" for row in rows]
    columns["reward"] = with_intervals("reward")
    if any(row["ratio"] is not None for row in rows):
        columns["ratio"] = [with_interval(row["ratio"], row["ratio_ci95"]) for row in rows]
    if any(row["ratio"] is None and row["gap"] is not None for row in rows):
        columns["gap"] = with_intervals("gap")
    if any(row["status"] != OK for row in rows):
        columns["note"] = ["" if row["status"] == OK else row["status"] for row in rows]
    return Sheet(list(columns), list(map(list, zip(*columns.values(), strict=True))))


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


def state_sheet(labels: Sequence[str], found: Analysis) -> Sheet:
    """Where the LP has no mass its policy is a convention, so the index speaks instead."""

    def action(mass: float, chance: float, index: float) -> str:
        if chance != chance:
            return "-"
        if mass == 0 and chance == 0.5:
            return "either" if index == 0 else "pull" if index > 0 else "rest"
        return {0: "rest", 1: "pull"}.get(chance, f"pull {number(100 * chance, 3)}%")  # type: ignore[call-overload]

    columns = zip(
        labels, found.stationary, found.policy, found.lp_index, found.whittle_index, strict=True
    )
    rows = [
        [label, number(mass), action(mass, chance, index), number(index), number(whittle)]
        for label, mass, chance, index, whittle in columns
    ]
    return Sheet(["state", "share of arms", "best action", "LP index", "Whittle index"], rows)


def ranked(comparison: Comparison, column: int) -> list[str]:
    """One instance's policies that ran at this position in `arms`, the best first."""
    ran = [name for name, result in comparison.items() if result.status[column] == OK]
    return sorted(ran, key=lambda name: -comparison[name].reward[column])


def leads(comparison: Comparison) -> list[dict[str, Any]]:
    """For each N, the best policy's paired lead over each other, the smallest first."""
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
