"""Show regret curves as a table."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxrb.model.errors import OK
from jaxrb.reporting.formatting import TextTable, counted, with_interval
from jaxrb.results.regret import RegretCurve

Curves = RegretCurve | Mapping[str, RegretCurve]


def listed(curves: Curves) -> list[RegretCurve]:
    return [curves] if isinstance(curves, RegretCurve) else list(curves.values())


def mean_curve(curve: RegretCurve) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, " T"]]:
    """Return the regret and its half-width. For a batch they are of the mean over its instances.

    That interval comes from the spread of the instances, as if they were a random sample.
    """
    ran = (curve.status == OK).ravel()
    regret, widths = (x.reshape(len(ran), -1) for x in (curve.regret, curve.regret_ci95))
    if (count := ran.sum()) < 2:
        return regret[ran.argmax()], widths[ran.argmax()]
    spread = regret[ran].std(0, ddof=1) / np.sqrt(count)
    return regret[ran].mean(0), scipy.special.stdtrit(count - 1, 0.975) * spread


def summary_rows(curves: Iterable[RegretCurve]) -> list[dict[str, Any]]:
    """List each policy's regret at a tenth, a half and the whole of the run."""
    rows = []
    for curve in curves:
        regret, widths = mean_curve(curve)
        failures = curve.status[curve.status != OK]
        rows += [
            {
                "policy": curve.policy,
                "step": step,
                "regret": regret[step - 1],
                "regret_ci95": widths[step - 1],
            }
            | {"status": failures[0] if len(failures) else OK}
            for step in sorted({max(len(regret) // part, 1) for part in (10, 2, 1)})
        ]
    return rows


def regret_table(curves: Curves) -> TextTable:
    """Tabulate the policies, the one with the least regret first."""
    lines = sorted(
        (summary_rows([curve]) for curve in listed(curves)),
        key=lambda rows: np.nan_to_num(rows[-1]["regret"], nan=np.inf),
    )
    scale = 10 * max(np.nan_to_num(abs(rows[-1]["regret"])) for rows in lines) or 1.0

    def cell(row: dict[str, Any]) -> str:
        regret, width = (None if np.isnan(row[x]) else row[x] for x in ("regret", "regret_ci95"))
        return with_interval(regret, width, scale)

    has_notes = any(rows[0]["status"] != OK for rows in lines)
    header = [
        "policy",
        *(f"after {counted(row['step'], 'step')}" for row in lines[0]),
        *(["note"] if has_notes else []),
    ]
    notes = [([rows[0]["status"].removeprefix(OK)] if has_notes else []) for rows in lines]
    return TextTable(
        header,
        [
            [rows[0]["policy"], *map(cell, rows), *note]
            for rows, note in zip(lines, notes, strict=True)
        ],
    )


def caption(curve: RegretCurve) -> str:
    runs = counted(curve.replications, "run")
    over = (
        f"the mean of {curve.status.size:,} instances with {runs} each"
        if curve.status.size > 1
        else f"the mean of {runs}"
    )
    return (
        f"Regret is the reward that all {counted(curve.arms, 'arm')} have lost so far, against lp-index "
        f"on the true model. It is {over}, with a 95% interval."
    )
