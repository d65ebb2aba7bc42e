"""Say what a fleet's floors cost, and who gains by them, according to the LP."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrb.analysis.plans import FleetAnalysis, of_fleet
from jaxrb.model.base import Model, budget_sides, flattened, with_arrays
from jaxrb.model.errors import OK
from jaxrb.model.fleet import Fleet, type_labels
from jaxrb.relaxation.lp import relax
from jaxrb.reporting.formatting import RewardTerms, TextTable, number, some

_MAX_ROWS = 12


def has_floors(model: Model) -> bool:
    return isinstance(model, Fleet) and not budget_sides(model)[0].all()


def _at_scale(fleet: Fleet, scale: float) -> Fleet:
    """Return a batch of one, with every at-least budget multiplied by `scale`."""
    return flattened(
        with_arrays(fleet, budgets=fleet.budgets * np.where(budget_sides(fleet)[0], 1, scale))
    )


def floor_curve(fleet: Fleet) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Return multiples of the floors, up to twice or as far as they can be met, and the bound at each."""
    scales, bounds = (
        np.linspace(0, 2, 17 if fleet.rewards.size * fleet.objective.steps < 10**5 else 5),
        [],
    )
    for scale in scales:
        if (lp := relax(_at_scale(fleet, scale))).status[0] != OK:
            break
        bounds.append(lp.value[0])
    return scales[: len(bounds)], np.array(bounds)


class Fairness(NamedTuple):
    """A paragraph on the floors, and a table of the types that they affect most."""

    text: str
    table: TextTable


def fairness(fleet: Fleet, floored: FleetAnalysis, arms: int) -> Fairness:
    """Compare the LP's plan under the floors with its plan without them."""
    batch = _at_scale(fleet, 0)
    free, terms = of_fleet(batch, relax(batch))[0], RewardTerms.of(floored.upper_bound)
    cost, change = free.upper_bound - floored.upper_bound, floored.type_reward - free.type_reward
    labels, noise = np.array(type_labels(fleet)), 1e-6 * abs(free.type_reward).max()
    if cost <= noise:
        text = "The floors cost nothing on average: the best plan meets them anyway."
    else:
        text = (
            f"With very many arms, the floors cost {number(cost, 3)} {fleet.objective.measure}, which is "
            f"{cost / abs(free.upper_bound or np.nan):.1%} of the best {terms.noun}, or "
            f"{number(cost * arms, 3)} "
            f"{fleet.objective.for_all_arms} for {arms:,} arms."
        )
        for verb, own in (("gain", change), ("lose", -change)):
            names = [repr(str(labels[t])) for t in np.argsort(-own) if own[t] > noise]
            text += f" Those who {verb}: {some(names)}." * bool(names)
    spent = [x.type_spending[:, 0] * fleet.weights for x in (free, floored)]
    rows = [
        [str(labels[t]), *(f"{x[t] / (x.sum() or 1):.0%}" for x in spent)]
        + [number(terms.sign * x.type_reward[t]) for x in (free, floored)]
        for t in np.argsort(-abs(change), kind="stable")[:_MAX_ROWS]
    ]
    header = [
        "type",
        "share of the pulls without floors",
        "with floors",
        f"{terms.noun} without floors",
        "with floors",
    ]
    return Fairness(text, TextTable(header, rows))
