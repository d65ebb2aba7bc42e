"""Standard models from applications. The default numbers are illustrations, not data."""

from typing import Any

import numpy as np

from jaxrb.model.bandit import Bandit
from jaxrb.model.errors import InputError, whole_number
from jaxrb.model.exploration import finite_model
from jaxrb.model.fleet import Fleet
from jaxrb.model.limits import MAX_STATES
from jaxrb.model.phased import Phased

_MOST_EXPLORED = 10**6
_PATIENT_STATES = ("adherent", "lapsed", "dropped out")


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
    level = np.linspace(0, 1, size)
    to = np.eye(size)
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
    size = whole_number("states", states, 2, _MOST_EXPLORED)
    _check_chances(success=success)

    def step(age: int, is_sent: int) -> tuple[list[int], list[float], int]:
        arrives = success * is_sent
        return [min(age + 1, size), 1], [1 - arrives, arrives], -age

    labels: dict[str, Any] = {"label": "age {}".format, "actions": ["wait", "send"]}
    return finite_model(step, 1, size, alpha=alpha, budget="at-most", **labels).replace(
        initial=None
    )


def _patient(lapse: float, dropout: float, recovery: float, help_given: float) -> list[list[float]]:
    slips = lapse * (1 - help_given)
    leaves = dropout * (1 - help_given)
    returns = recovery + (1 - recovery) * help_given
    return [
        [1 - slips, slips, 0],
        [returns, (1 - returns) * (1 - leaves), (1 - returns) * leaves],
        [returns / 10, 0, 1 - returns / 10],
    ]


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
    chains = (_patient(lapse, dropout, recovery, help_given) for help_given in (0, effect))
    labels = {"states": _PATIENT_STATES, "actions": ["wait", "call"]}
    return Bandit.from_matrices(
        next(chains), next(chains), [1, 0, 0], [1, 0, 0], alpha, "at-most", **labels
    )


def outreach(calls: float = 0.12, visits: float = 0.03) -> Fleet:
    """Three kinds of patient, who can be called or visited; nurses' time and the car are limited.

    `calls` is the nurses' time for each patient and day, in calls. A visit takes two calls' worth of
    it, and one of the car's `visits`.
    """
    # Each kind has its chances of lapse, dropout and recovery, and the effects of a call and a
    # visit.
    kinds = {
        "steady": ((0.03, 0.05, 0.4), (0.3, 0.4)),
        "forgetful": ((0.2, 0.1, 0.2), (0.6, 0.65)),
        "hard to reach": ((0.15, 0.25, 0.1), (0.1, 0.7)),
    }
    transitions = np.array(
        [
            [_patient(*chances, effect) for effect in (0, *effects)]
            for chances, effects in kinds.values()
        ]
    ).swapaxes(1, 2)
    return Fleet(
        transitions,
        np.broadcast_to([[1], [0], [0]], transitions.shape[:-1]),
        [[0, 0], [1, 0], [2, 1]],
        [calls, visits],
        [0.5, 0.3, 0.2],
        types=list(kinds),
        states=_PATIENT_STATES,
        actions=["wait", "call", "visit"],
        resources=["nurse time", "car"],
    )


def plant(crew: float = 0.12, parts: float = 0.1) -> Fleet:
    """Three kinds of machine, which can be serviced or replaced; the crew and parts are limited.

    A service takes off a level of wear, unless the machine is broken. Either stops it for a step.
    """
    kinds = {  # Each kind has its wear, failure and output, and the parts that a replacement takes.
        "press": (0.25, 0.15, 3.0, 4),
        "lathe": (0.15, 0.1, 1.5, 2),
        "pump": (0.1, 0.2, 1.0, 1),
    }
    size = 4
    to = np.eye(4)
    transitions = np.zeros((3, size, 3, size))
    rewards = np.zeros((3, size, 3))
    costs = np.zeros((3, size, 3, 2))
    for t, (wear, failure, output, spares) in enumerate(kinds.values()):
        machine = maintenance(size, wear, failure)
        transitions[t] = np.stack([machine.transitions[:, 0], to[[0, 0, 1, 3]], to[[0] * size]], 1)
        rewards[t, :, 0] = output * machine.rewards[:, 0]
        costs[t] = [[0, 0], [1, 0], [2, spares]]
    rewards[:, -1, 1] = -np.inf
    labels: dict[str, Any] = {
        "types": list(kinds),
        "states": machine.states,
        "resources": ["crew", "parts"],
    }
    return Fleet(
        transitions,
        rewards,
        costs,
        [crew, parts],
        [0.2, 0.3, 0.5],
        actions=["run", "service", "replace"],
        **labels,
    )


def charging(levels: int = 5, peak_tariff: float = 0.9, night_share: float = 0.3) -> Phased:
    """Electric cars share a depot's chargers under a time-of-day tariff. A step is an hour, from 23:00.

    A trip earns 1 and uses a level of the battery. A car that is empty or charging misses it. An hour's
    charging adds a level and costs the tariff. The grid allows the most chargers at night.
    """
    size = whole_number("levels", levels, 2, MAX_STATES)
    level = np.arange(size)
    to = np.eye(size)

    def phase(trip: float, tariff: float, chargers: float) -> Bandit:
        driving = trip * to[np.maximum(level - 1, 0)] + (1 - trip) * to
        rewards = np.c_[trip * (level > 0), np.where(level < size - 1, -tariff, -np.inf)]
        return Bandit(
            np.stack([driving, to[np.minimum(level + 1, size - 1)]], 1),
            rewards,
            chargers,
            "at-most",
            states=[
                f"{share:.0%} full" if size <= 101 else str(k)
                for k, share in enumerate(level / (size - 1))
            ],
            actions=["stand by", "charge"],
        )

    phases = {
        "night": phase(0.02, 0.1, night_share),
        "day": phase(0.2, 0.4, 0.15),
        "peak": phase(0.4, peak_tariff, 0.1),
    }
    return Phased(phases, order=8 * ["night"] + 10 * ["day"] + 4 * ["peak"] + 2 * ["day"])


def bernoulli(horizon: int = 15, alpha: float = 1 / 3) -> Bandit:
    """Coins of unknown bias, with a uniform prior; a toss earns 1 for heads (Zhang and Frazier).

    A state is a coin's wins and losses so far, and its reward the posterior mean.
    """
    horizon = whole_number("horizon", horizon, 1, 1000)

    def step(
        record: tuple[int, int], is_tossed: int
    ) -> tuple[list[tuple[int, int]], list[float], float]:
        wins, losses = record
        chance = (wins + 1) / (wins + losses + 2)
        if (
            not is_tossed or wins + losses == horizon - 1
        ):  # Where the last toss leads does not matter.
            return [record], [1.0], chance * is_tossed
        return [(wins + 1, losses), (wins, losses + 1)], [chance, 1 - chance], chance

    labels: dict[str, Any] = {
        "label": "won {0[0]} lost {0[1]}".format,
        "actions": ["leave", "toss"],
    }
    return finite_model(step, (0, 0), _MOST_EXPLORED, alpha=alpha, horizon=horizon, **labels)


def repair_shop(
    states: int = 4, wear: float = 0.5, repair: float = 2.0, alpha: float = 0.2
) -> Bandit:
    """Machines in continuous time: they wear at one rate, and are restored at another while attended."""
    size = whole_number("states", states, 2, MAX_STATES)
    rates = np.zeros((size, 2, size))
    output = np.linspace(1, 0, size)
    rates[:, 0] = wear * np.eye(size, k=1)
    rates[1:, 1, 0] = repair
    machine = maintenance(size)
    return Bandit(
        None,
        np.c_[output, 0 * output],
        alpha,
        "at-most",
        rates=rates,
        states=machine.states,
        actions=machine.actions,
    )


def queues(servers: float = 0.005, arrival: float = 0.01) -> Fleet:
    """Customers of three classes wait for servers in continuous time, and may give up (Atar, Giat
    and Shimkin).

    An arm is one potential customer, who arrives at the rate `arrival`. A customer of a class costs c for
    each unit of time in the queue, abandons it at the rate theta, and is served at the rate mu. With rare
    arrivals, it is best to serve the classes in order of c mu / theta.
    """
    classes = {"urgent": (4.0, 1.0, 2.0), "quick": (1.0, 2.0, 0.5), "patient": (1.5, 0.5, 0.25)}
    rates = np.zeros((3, 2, 2, 2))
    rewards = np.zeros((3, 2, 2))
    for t, (cost, service, abandonment) in enumerate(classes.values()):
        rates[t, 0, :, 1] = arrival
        rates[t, 1, :, 0] = (abandonment, service)
        rewards[t] = [[0, -np.inf], [-cost, 0]]
    labels: dict[str, Any] = {
        "types": list(classes),
        "states": ["away", "present"],
        "actions": ["wait", "serve"],
    }
    return Fleet(None, rewards, [0, 1], [servers], rates=rates, **labels)
