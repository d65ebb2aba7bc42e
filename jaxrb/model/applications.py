"""Standard models from applications. The default numbers are illustrations, not data."""

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.validation import MAX_STATES


def _check_chances(**chances: float) -> None:
    for name, chance in chances.items():
        if not 0 <= chance <= 1:
            raise InputError(f"{name} must be between 0 and 1, not {chance}.")


def maintenance(
    states: int = 5,
    wear: float = 0.2,
    failure: float = 0.1,
    repair_cost: float = 0.5,
    alpha: float = 0.08,
) -> Bandit:
    """Machines wear out and produce less; a limited crew restores them.

    A running machine breaks down with a chance that rises to `failure` with its wear; otherwise it
    wears one level with chance `wear`. Output falls evenly from 1 to 0. A repair takes one step.
    """
    size = whole_number("states", states, 2, MAX_STATES)
    _check_chances(wear=wear, failure=failure)
    level, to = np.linspace(0, 1, size), np.eye(size)
    ageing = (1 - wear) * to + wear * to[np.minimum(np.arange(size) + 1, size - 1)]
    breaks = failure * level[:, None]
    return Bandit.from_matrices(
        (1 - breaks) * ageing + breaks * to[-1],
        to[np.zeros(size, int)],
        1 - level,
        np.full(size, -repair_cost),
        alpha,
        "at-most",
        states=["new", *(f"wear {k}" for k in range(1, size - 1)), "broken"],
        actions=["run", "repair"],
    )


def age_of_information(states: int = 10, success: float = 0.7, alpha: float = 0.25) -> Bandit:
    """Sensors share a lossy channel; the cost is the age of each one's last update.

    The age is capped at `states`, and a transmission gets through with chance `success`.
    """
    size = whole_number("states", states, 2, MAX_STATES)
    _check_chances(success=success)
    ages, to = np.arange(1, size + 1), np.eye(size)
    older = to[np.minimum(ages, size - 1)]
    labels = {"states": [f"age {age}" for age in ages], "actions": ["wait", "send"]}
    sending = (1 - success) * older + success * to[0]
    return Bandit.from_matrices(older, sending, -ages, -ages, alpha, "at-most", **labels)


def adherence(
    lapse: float = 0.1,
    dropout: float = 0.15,
    recovery: float = 0.2,
    effect: float = 0.5,
    alpha: float = 0.1,
) -> Bandit:
    """Patients lapse from a treatment and drop out; a nurse can call a few each day.

    A call cuts the chances of `lapse` and `dropout` by the share `effect`, and wins back that share
    of the lapsed who would not recover alone. Those who have left are ten times harder to win back.
    """
    _check_chances(lapse=lapse, dropout=dropout, recovery=recovery, effect=effect)

    def chain(help_given: float) -> list[list[float]]:
        slips, leaves = lapse * (1 - help_given), dropout * (1 - help_given)
        returns = recovery + (1 - recovery) * help_given
        return [
            [1 - slips, slips, 0],
            [returns, (1 - returns) * (1 - leaves), (1 - returns) * leaves],
            [returns / 10, 0, 1 - returns / 10],
        ]

    labels = {"states": ["adherent", "lapsed", "dropped out"], "actions": ["wait", "call"]}
    return Bandit.from_matrices(
        chain(0), chain(effect), [1, 0, 0], [1, 0, 0], alpha, "at-most", **labels
    )
