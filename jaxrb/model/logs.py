"""An invented outreach programme's files, to try `fit` and `act` on. No real person is in them."""

import datetime
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxrb.model.catalogue.applications import adherence

_PATIENTS = 60
_WEEKS = 40
_CALLS = 7
_MISSED = 0.02
_LEAVING = (0.005, 0.02, 0.1)
_CLINICS = {"north": adherence(0.06, 0.12, 0.3, 0.35), "south": adherence(0.16, 0.2, 0.15, 0.55)}


def _weeks() -> list[list[object]]:
    """Simulate the programme. Calls go by lot, so that their effect can be fitted without bias."""
    # NumPy promises not to change the draws of its old generator.
    rng = np.random.RandomState(3)
    rows = []
    clinics = [list(_CLINICS)[patient % 2] for patient in range(_PATIENTS)]
    states = [0] * _PATIENTS
    for week in range(_WEEKS + 1):
        date = datetime.date(2026, 1, 5) + datetime.timedelta(weeks=week)
        called = rng.permutation(_PATIENTS)[:_CALLS]
        for patient, (clinic, state) in enumerate(zip(clinics, states, strict=True)):
            model: Any = _CLINICS[clinic]
            action = int(patient in called)
            labels = [model.states[state], model.actions[action], int(model.rewards[state, action])]
            if week == _WEEKS or rng.random_sample() > _MISSED:
                rows.append([f"P{patient + 1:03}", clinic, date.isoformat(), *labels])
            states[patient] = rng.choice(3, p=model.transitions[state, action])
    return rows


def history() -> list[list[object]]:
    """A log of 60 invented patients over 40 weeks, for jaxrb fit."""
    return [["id", "clinic", "date", "state", "action", "reward"], *_weeks()[:-_PATIENTS]]


def today() -> list[list[object]]:
    """The present states of those patients, for jaxrb act."""
    return [["id", "state"], *([row[0], row[3]] for row in _weeks()[-_PATIENTS:])]


def members() -> list[list[object]]:
    """A log of 300 places in two regions, whose members leave and are replaced."""
    rng = np.random.RandomState(5)
    rows: list[list[object]] = [["id", "region", "date", "state", "action", "reward"]]
    regions = 180 * ["north"] + 120 * ["south"]
    ids = list(range(len(regions)))
    new_ids = itertools.count(len(regions))
    states = rng.choice(2, len(regions))
    for week in range(_WEEKS + 1):
        date = datetime.date(2026, 1, 5) + datetime.timedelta(weeks=week)
        for place, (region, state) in enumerate(zip(regions, states, strict=True)):
            model: Any = _CLINICS[region]
            action = int(rng.random_sample() < _CALLS / _PATIENTS)
            # The last week's calls are still to be decided.
            call = model.actions[action] if week < _WEEKS else ""
            cells = [model.states[state], call, int(model.rewards[state, action])]
            rows.append([f"M{ids[place] + 1:04}", region, date.isoformat(), *cells])
            states[place] = rng.choice(3, p=model.transitions[state, action])
            if rng.random_sample() < _LEAVING[state]:
                ids[place] = next(new_ids)
                states[place] = 0
    return rows


LOGS: dict[str, Callable[[], list[list[object]]]] = {
    "history": history,
    "today": today,
    "members": members,
}
