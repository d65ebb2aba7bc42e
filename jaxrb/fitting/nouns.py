"""Find the log's own words for an arm and for a step."""

from jaxrb.files.cells.periods import CALENDAR_DAYS
from jaxrb.files.cells.text import keyword
from jaxrb.files.logs.history import History

_THINGS = (
    "asset beneficiary bus child client customer device employee engine farmer household machine "
    "member mother participant patient person pump sensor server shop site store student subject "
    "subscriber truck unit user vehicle"
)
_PERIODS = {"7 days": "week", "14 days": "fortnight"} | {
    f"1 {x}": x for x in (*CALENDAR_DAYS, "hour", "minute")
}


def arm_noun(history: History) -> str:
    title = keyword(history.titles["id"])
    fits = (
        x
        for x in _THINGS.split()
        if title.removeprefix(x) in ("", "s", "id", "no", "number", "name", "code")
    )
    return next((noun for noun in fits if title.startswith(noun)), "arm")


def step_noun(history: History, period: str) -> str:
    title = keyword(history.titles.get("date", ""))
    return (
        title if period == "1 period" and title in CALENDAR_DAYS else _PERIODS.get(period, "step")
    )
