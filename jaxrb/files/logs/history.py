"""Read a log of past periods, whatever its layout, as columns with a row for each arm and time."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrb.files.cells.grids import Grid
from jaxrb.files.cells.tables import (
    NAME_IT,
    Columns,
    Header,
    Titles,
    find_header,
    header_and_other_sheets,
    other_sheets,
    places_titled,
    refuse_other_money,
    title_word,
    warn_of_unread,
)
from jaxrb.files.cells.text import keyword
from jaxrb.files.logs import wide
from jaxrb.files.logs.source import Column, Lines, Source, combined, opened, without_errors
from jaxrb.files.logs.time_column import readings
from jaxrb.model.errors import InputError, known_name, warn

_THINGS = (
    "arm",
    "unit",
    "patient",
    "machine",
    "customer",
    "member",
    "asset",
    "client",
    "subject",
    "person",
)
ID_NAMES = ("name", *_THINGS, *(f"{thing} id" for thing in _THINGS))
STATE_NAMES = ("current state", "status", "condition")
COLUMNS = {
    "id": ID_NAMES,
    "date": (
        "period",
        "week",
        "day",
        "month",
        "quarter",
        "time",
        "timestamp",
        "datetime",
        "step",
        "t",
    ),
    "state": STATE_NAMES,
    "action": ("decision", "intervention", "treatment"),
    "reward": ("rewards", "payoff", "profit"),
    "cost": ("costs",),
    "revenue": ("revenues", "sales"),
    "year": (),
}


_BY_PERIOD = ("state", "action", "reward", "cost", "revenue")
_DONE_TO_AN_ARM = re.compile(
    "(was)?(call|contact|visit|treat|pull|phon|text|remind|messag|repair|replac|servic|inspect)(ed)?"
)
_TOTALS = ("total", "totals", "grandtotal", "sum", "average", "mean")
_YES_OR_NO = {"", "yes", "no", "y", "n", "true", "false", "1", "0", "x"}
# These begin the roles of the columns that the user lists.
FEATURE = "feature "
STATE_PART = "state "
EVENT = "event "


class History(NamedTuple):
    """A log's columns by their roles, the title of each, the line of each row, and the titles not read."""

    lines: Lines
    columns: dict[str, Column]
    titles: dict[str, str]
    unread: list[str]
    delimiter: str

    def at(self, rows: Any) -> "History":
        return self._replace(
            lines=self.lines[rows], columns={k: x.at(rows) for k, x in self.columns.items()}
        )


class Request(NamedTuple):
    """The columns to look for.

    Attributes:
        roles: Each role's other names.
        needed: The roles without which the table is refused.
        titles: The titles that the user gave for some roles.
        lenient: The roles that are left unread, rather than refused, if several columns could have them.
    """

    roles: Columns
    needed: Sequence[str]
    titles: Titles
    lenient: Sequence[str] = ()

    def with_columns(
        self, states: Sequence[str], features: Sequence[str], events: Sequence[str]
    ) -> "Request":
        """Also ask for the columns of a state that has several, for features and for events."""
        more = {f"{STATE_PART}{k}" if k else "state": title for k, title in enumerate(states)}
        more |= {f"{FEATURE}{title}": title for title in features}
        more |= {f"{EVENT}{title}": title for title in events}
        return self._replace(
            roles=dict.fromkeys(more, ()) | dict(self.roles), titles=more | dict(self.titles)
        )


def _wide_header(grids: Sequence[Grid], request: Request) -> tuple[Header, wide.ByPeriod] | None:
    """Find a header with columns for each period, unless the table has a column of dates."""
    usual = find_header(grids, request.roles, request.titles)
    if usual is not None and {"date", "state"} <= usual.found.keys():
        return None
    stems = {
        role: [request.titles[role]] if role in request.titles else [role, *COLUMNS[role]]
        for role in _BY_PERIOD
    }
    constant = {
        role: names
        for role, names in request.roles.items()
        if role not in (*_BY_PERIOD, "date", "year")
    }
    visible = [grid for grid in grids if not grid.is_hidden] or grids
    if (
        header := find_header(visible, constant, request.titles)
    ) is None or "id" not in header.found:
        return None
    layout = wide.by_period(
        header.titles, stems, [place for found in header.found.values() for place in found]
    )
    return (header, layout) if layout else None


def _places(header: Header, request: Request) -> dict[str, int]:
    """Choose the column for each role that was found."""
    found = {
        role: own
        for role, own in header.found.items()
        if len(own) == 1 or role not in request.lenient
    }
    if "date" not in found and "year" in found:
        found["date"] = header.found["date"] = found.pop("year")
    if "year" in found and keyword(header.titles[found["date"][0]]) not in (
        "week",
        "month",
        "quarter",
    ):
        del found["year"]
    # A reward stands alone, unless the user has named the revenue or the cost in its place.
    money = [role for role in ("reward", "revenue", "cost") if role in found]
    named = [role for role in money if role in request.titles]
    kept = (named or money) if "reward" in money else money
    kept = kept[:1] if "reward" in kept else kept
    return {
        role: header.place(role, NAME_IT) for role in found if role in kept or role not in money
    }


def _dated_by_year(columns: dict[str, Column], unit: str) -> None:
    pairs, codes = combined([columns.pop("year"), columns["date"]])
    mark = {"week": "W", "quarter": "Q"}.get(unit, "")
    columns["date"] = Column(
        [f"{year}-{mark * part.isdigit()}{part}" for year, part in pairs], codes
    )


def _without_totals(
    lines: Lines, columns: dict[str, Column]
) -> tuple[np.ndarray, dict[str, Column]]:
    """Leave out a last row whose id is a word such as "Total", which no other row has."""
    if (ids := columns.get("id")) is None or len(lines) < 2:
        return lines, columns
    label = ids.texts[ids.codes[-1]]
    if keyword(label) not in _TOTALS or (ids.codes == ids.codes[-1]).sum() > 1:
        return lines, columns
    warn(f"Ignored line {lines[-1]}, {label!r}, which seems to sum up the rows above it.")
    return lines[:-1], {role: column.at(slice(-1)) for role, column in columns.items()}


def read_table(source: Source, request: Request) -> History:
    """Read the columns that are asked for, with a row for each arm and time."""
    if found := _wide_header(source.grids, request):
        header, layout = found
        if missing := [
            title for role, title in request.titles.items() if role not in {*header.found, *layout}
        ]:
            raise InputError(f"line {header.line}: the header has no column {missing[0]!r}.")
        sheets = [grid.sheet for grid in other_sheets(source.grids, header)]
    else:
        header, sheets = header_and_other_sheets(
            source.grids, request.roles, request.needed, request.titles
        )
        layout = {}
    places = _places(header, request)
    repeated = {str(place): place for own in layout.values() for place in own.values()}
    lines, columns, unread = source.read(header, places | repeated)
    warn_of_unread(sheets, "sheet")
    lines, columns = _without_totals(lines, columns)
    if layout:
        lines, columns = wide.melted(layout, lines, columns)
    titles = {role: header.titles[place] for role, place in places.items()}
    if "year" in columns:
        _dated_by_year(columns, keyword(titles["date"]))
    columns = {role: without_errors(role, column, lines) for role, column in columns.items()}
    return History(lines, columns, titles, unread, header.grid.delimiter)


def checked_titles(titles: Titles, roles: Sequence[str]) -> dict[str, str]:
    """Check the roles in the user's `--columns`."""
    return {
        known_name("date" if role in ("period", "time") else role, roles, "column"): title
        for role, title in titles.items()
    }


def pop_state_titles(titles: dict[str, str]) -> list[str]:
    """Take the state out of the user's titles, and split one such as "Mood + Risk" into its columns."""
    return [part.strip() for part in titles.pop("state").split("+")] if "state" in titles else []


def _columns_titled(source: Source, request: Request, titles: Sequence[str]) -> dict[str, Column]:
    """Read those of some titles that are in the header of the requested table."""
    header = find_header(source.grids, request.roles, request.titles)
    assert header is not None
    places = {title: header.titles.index(title) for title in titles if title in header.titles}
    return source.read(header, places)[1] if places else {}


def _column_of_dates(source: Source, request: Request, titles: Sequence[str]) -> str | None:
    """Return the first of some titles whose column holds dates."""
    for title, column in _columns_titled(source, request, titles).items():
        texts = [text for text in column.texts[:200] if text]
        reading = readings(texts, None)[0] if texts else None
        if (
            reading
            and reading.in_days
            and reading.has_year
            and reading.understood > 0.9 * len(texts) > 1
        ):
            return title
    return None


def _column_of_pulls(source: Source, request: Request, titles: Sequence[str]) -> str | None:
    """Return the one title such as "Called" whose column says yes or no, if there is just one."""
    likely = [title for title in titles if _DONE_TO_AN_ARM.fullmatch(title_word(title))]
    columns = _columns_titled(source, request, likely)
    found = [x for x, column in columns.items() if {*map(keyword, column.texts)} <= _YES_OR_NO]
    return found[0] if len(found) == 1 else None


def numbered_in_order(ids: Column) -> Column:
    """Number each id's rows in the order in which they stand."""
    order = np.argsort(ids.codes, kind="stable")
    numbers = np.empty(len(order), int)
    numbers[order] = np.arange(len(order)) - np.searchsorted(ids.codes[order], ids.codes[order])
    return Column([f"row {k + 1}" for k in range(numbers.max() + 1)], numbers)


def read_history(
    table: object,
    by: str | None,
    titles: Mapping[str, str],
    features: Sequence[str],
    events: Sequence[str],
    encoding: str | None,
    has_actions: bool = True,
) -> History:
    """Read a log. `titles` names the columns whose own titles do not say what they are."""
    titles = checked_titles(titles, list(COLUMNS)[:-1])
    # `by` may name a column by its role, or by a title that has a role too.
    role = by
    if by and (named := places_titled(by, list(titles.values()))):
        role = list(titles)[named[0]]
    states = pop_state_titles(titles)
    request = Request(COLUMNS, ("id", "state"), titles).with_columns(states, features, events)
    own = role if role in COLUMNS else f"by {role}"
    if role and role not in COLUMNS:
        request = request._replace(roles=dict(request.roles) | {own: (role,)})
        if keyword(role) != title_word(
            role
        ):  # Only a title that was given is matched with its brackets.
            request = request._replace(titles={**request.titles, own: role})
    with opened(table, encoding) as source:
        history = read_table(source, request)
        lacks_actions = has_actions and "action" not in history.columns
        if lacks_actions and (title := _column_of_pulls(source, request, history.unread)):
            request = request._replace(titles={**request.titles, "action": title})
            history = read_table(source, request)
        if "date" not in history.columns and (
            title := _column_of_dates(source, request, history.unread)
        ):
            raise InputError(
                f"the header has no column 'date'. If it is {title!r}, give --columns 'date={title}'."
            )
        if role:
            if own not in history.columns:  # Another role may have taken the column.
                titled = (k for k, x in history.titles.items() if title_word(x) == title_word(role))
                own = next(titled, "")
            if not own:
                raise InputError(f"the header has no column {by!r}.")
            history.columns["group"] = history.columns[own]
            history.titles["group"] = history.titles.get(own, own)
        if "reward" in history.columns and "reward" not in titles:
            refuse_other_money(history.unread)
    warn_of_unread(history.unread)
    if "date" not in history.columns:
        warn(
            "There is no column of dates, so each id's rows were taken to be one period apart, "
            "in the order written."
        )
        history.columns["date"] = numbered_in_order(history.columns["id"])
    return history


def read_pulls(table: object, titles: Mapping[str, str], encoding: str | None) -> History:
    """Read a second table, which lists the ids and dates of the pulls, and perhaps their actions."""
    roles = {role: COLUMNS[role] for role in ("id", "date", "action", "year")}
    with opened(table, encoding) as source:
        # The history's own titles apply wherever this table has them too.
        present = source.possible_titles()
        own = {
            role: title
            for role, title in checked_titles(titles, list(COLUMNS)).items()
            if role in roles and title_word(title) in present
        }
        request = Request(roles, ("id",), own)
        pulls = read_table(source, request)
        if "date" not in pulls.columns:
            if (title := _column_of_dates(source, request, pulls.unread)) is None:
                raise InputError(f"the table of actions has no column 'date'.{NAME_IT}")
            pulls = read_table(source, request._replace(titles=own | {"date": title}))
    warn_of_unread(pulls.unread)
    return pulls
