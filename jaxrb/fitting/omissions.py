"""Warn of the rows of a history that gave no move, and say what would keep them."""

import math

import numpy as np

from jaxrb.files.cells.periods import CALENDAR_DAYS
from jaxrb.files.logs.time_column import Reading
from jaxrb.fitting.losses import LossReport, Rows
from jaxrb.fitting.records import Conventions
from jaxrb.fitting.symptoms import CARRY_FORWARD, has_only_changes
from jaxrb.fitting.timeline import (
    Entries,
    Spacing,
    Timeline,
    timeline_of,
)
from jaxrb.model.errors import warn


def advice_on_spacing(
    timeline: Timeline, reading: Reading, entries: Entries, spacing: Spacing
) -> str:
    """Name the flags that would keep the moves that are lost to uneven spacing."""
    lost = int(timeline.gaps.sum() + timeline.early.sum())
    if has_only_changes(timeline, entries):
        warn(CARRY_FORWARD)
        return ""
    if not lost:
        return ""
    advice = []
    if spacing.period is None and reading.in_days:
        name = min(
            CALENDAR_DAYS, key=lambda name: abs(math.log(CALENDAR_DAYS[name] / timeline.period))
        )
        by_calendar = timeline_of(reading, entries, Spacing(name, spacing.bridges_gaps))
        if by_calendar and by_calendar.moves - timeline.moves > lost / 4:
            advice.append(
                f"--period {name} keeps {by_calendar.moves - timeline.moves:,} more, by taking "
                f"any day of each {name}"
            )
    if not advice and spacing.period is None and timeline.early.any():
        advice.append("--period sets a shorter period")
    if timeline.gaps.any() and not spacing.bridges_gaps:
        advice.append("--bridge-gaps counts the moves across gaps")
    return f" That leaves {timeline.moves:,} moves: {'; '.join(advice)}." if advice else ""


def report_rows(
    report: LossReport, timeline: Timeline, entries: Entries, advice: str
) -> dict[str, int]:
    """Warn of the rows that gave no move, and count them by cause."""
    incomplete = np.flatnonzero(entries.arm < 0)
    undated = np.flatnonzero((entries.arm >= 0) & np.isnan(timeline.times))
    report.loss("Dropped {n} row{s} with a blank id, state or group", incomplete)
    report.loss("Dropped {n} row{s} whose date could not be read", undated)
    report.note("Counted {n} duplicate row{s} once", timeline.repeated)
    report.loss(
        "Dropped {n} duplicate row{s} for one arm and time that disagree", timeline.conflicting
    )
    report.loss(
        "Counted no move across {n} gap{s} of more than a period",
        *timeline.pairs(timeline.gaps),
        advice,
    )
    report.loss(
        "Counted no move after {n} row{s} that the next follows in less than a period",
        *timeline.pairs(timeline.early),
        "" if timeline.gaps.any() else advice,
    )
    report.note(
        "Merged {n} later visit{s} into the first of the same period",
        timeline.later_visits[0],
        " The period has that first visit's state and reward, and the first pull that was made in it.",
    )
    arm = entries.arm[timeline.rows]
    alone = timeline.rows[np.bincount(arm)[arm] == 1]
    report.note("Saw no move of {n} id{s} with only one row, new or misspelt", alone)
    return {
        "gaps": int(timeline.gaps.sum() + timeline.early.sum()),
        "duplicates": len(timeline.repeated) + len(timeline.conflicting),
        "dropped": len(incomplete) + len(undated),
    }


def report_endings(
    report: LossReport,
    timeline: Timeline,
    entries: Entries,
    stops: Rows,
    conventions: Conventions,
    hint: str | None,
) -> None:
    """Say what became of the arms whose rows stop early. A `hint` explains them better than --leavers."""
    what = "The rows of {n} id{s} stop before the log's last period"
    if conventions.leavers is None and not conventions.turnover:
        advice = hint or (
            "If those arms left for good, as by death, give --leavers LABEL to count each as a "
            "move to that final state."
        )
        report.loss(what, stops, advice=f" {advice}")
    else:
        fate = (
            "replaced by a newcomer"
            if conventions.turnover
            else f"a move to {conventions.leavers!r}"
        )
        ending = f" Each counts as {fate}."
        if timeline.lengths.max() > 1:
            ending += (
                " Its date is not known, so the fit averages over the log's gaps between visits. If the "
                "leavers' visits were spaced otherwise, the fit is biased."
            )
        report.note(what, stops, ending)
    if hint and (conventions.leavers is not None or not len(stops)):
        warn(hint)
    is_final = entries.is_final[timeline.rows]
    survivors = timeline.last_rows[~entries.is_final[timeline.last_rows]]
    last_time = timeline.times[timeline.rows[~is_final]].max()
    ending = report.sources[entries.is_final[report.targets] & ~entries.is_final[report.sources]]
    if timeline.lengths.max() == 1 and (timeline.times[survivors] == last_time).any():
        report.note(
            "Counted {n} move{s} into a final state after the log's last period",
            ending[timeline.times[ending] == last_time],
            " The other arms have no row for that time, so the chance of ending is overstated.",
        )
