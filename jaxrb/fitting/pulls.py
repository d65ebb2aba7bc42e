"""Give each row of a history the action that a second table of pulls lists for its period."""

import numpy as np

from jaxrb.files.cells.periods import LEEWAY, Period, calendar_number
from jaxrb.files.logs.history import History
from jaxrb.files.logs.source import Column
from jaxrb.files.logs.time_column import Reading
from jaxrb.fitting.columns import BLANK_ACTION
from jaxrb.fitting.losses import some_lines
from jaxrb.fitting.timeline import Timeline
from jaxrb.model.errors import InputError, warn


def _times(
    dates: np.ndarray, reading: Reading, timeline: Timeline, period: Period | None
) -> np.ndarray:
    """Put the pulls' dates on the timeline's own clock."""
    times = reading.times[dates]
    if isinstance(period, str) and reading.in_days:
        return calendar_number(times, period)
    is_by_day = reading.in_days and not (timeline.times[timeline.rows] % 1).any()
    return np.floor(times) if is_by_day else times


def actions_from(
    history: History,
    pulls: History,
    timeline: Timeline,
    reading: Reading,
    period: Period | None,
    label: str,
    is_after: bool,
) -> Column:
    """Return a column of actions. The dates of both tables are numbered alike.

    A pull belongs to the last row at or before its date, if that row's period has not ended. If the rows
    record the state that comes after an action, it belongs to the first row at or after its date.
    """
    ids = history.columns["id"]
    rows = timeline.rows
    direction = -1 if is_after else 1
    number = {text: k for k, text in enumerate(ids.texts)}
    arm = np.array([number.get(text, -1) for text in pulls.columns["id"].texts])[
        pulls.columns["id"].codes
    ]
    when = direction * _times(pulls.columns["date"].codes, reading, timeline, period)
    if (arm < 0).all():
        raise InputError(
            f"no id in the table of actions, such as {pulls.columns['id'].texts[0]!r}, is in the history."
        )

    # Sorting the rows and the pulls together puts each pull after the row that it may belong to.
    row_times = direction * timeline.times
    order = np.lexsort((np.r_[row_times[rows], when], np.r_[ids.codes[rows], arm]))
    is_row = order < len(rows)
    latest = np.maximum.accumulate(np.where(is_row, np.arange(len(order)), 0))
    position = np.empty(len(arm), int)
    position[order[~is_row] - len(rows)] = np.minimum(order[latest[~is_row]], len(rows) - 1)
    row = rows[position]
    waited = (when - row_times[rows[position]]) / timeline.period
    # A period lasts until the arm's next row, if that comes when it should.
    is_followed = (
        np.r_[False, timeline.lengths == 1] if is_after else np.r_[timeline.lengths == 1, False]
    )
    belongs = (
        (ids.codes[row] == arm) & (waited >= 0) & (waited < 1 + LEEWAY * is_followed[position])
    )

    if not belongs.any():
        raise InputError(
            f"no date in the table of actions, such as {pulls.columns['date'].cells[0]!r:.40}, "
            "falls in a period that the history has."
        )
    if len(lost := pulls.lines[~belongs]):
        warn(
            f"Left out {len(lost):,} of the pulls, whose id is not in the history or whose date is in no "
            f"period that has a row ({some_lines(lost)} of the table of actions)."
        )
    if twice := int(belongs.sum()) - len(np.unique(row[belongs])):
        warn(
            f"{twice:,} of the pulls fall in a period that has an earlier one, and only the first counts."
        )
    written = (
        pulls.columns["action"].cells
        if "action" in pulls.columns
        else np.full(len(arm), label, object)
    )
    actions = np.full(len(history.lines), BLANK_ACTION, object)
    last_first = np.flatnonzero(belongs)[np.argsort(-direction * when[belongs], kind="stable")]
    actions[row[last_first]] = np.where(written == "", label, written)[last_first]
    return Column.of(actions.tolist())
