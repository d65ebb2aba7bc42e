"""Running until the ratio's interval is narrow enough.

A short pilot shows how long each cell needs. The cells that need more run again from the start, at
that length and with a burn-in in proportion, until all are done or have reached the cap. For a
total, a longer run is more episodes in each replication.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float

from jaxrb.model.errors import OK
from jaxrb.simulation.result import Result
from jaxrb.simulation.runner import Runner
from jaxrb.simulation.settings import Settings

_PILOT_STEPS = 1024
_BURN_IN_SHARE = 0.1
# Aim below the target, since a width that only just passes is more often too small than too large.
_MARGIN = 1.25
_MOST_GROWTH = 64


def _of_length(settings: Settings, steps: int) -> Settings:
    burn_in = 0 if settings.episode else max(settings.burn_in, int(_BURN_IN_SHARE * steps))
    return dataclasses.replace(settings, steps=steps, burn_in=burn_in)


def pilot(settings: Settings) -> Settings:
    if settings.precision is None:
        return settings
    return _of_length(
        settings, settings.episode or min(settings.steps, _PILOT_STEPS + 2 * settings.burn_in)
    )


def shortfall(result: Result, precision: float) -> Float[np.ndarray, "*B A"]:
    """How many times longer each run should be; at most 1 where it is long enough."""
    bound = np.abs(result.bounds)
    factor = (result.reward_ci95 / (precision * np.where(bound > 0, bound, 1))) ** 2
    unsettled = result.replications_disagree | result.above_bound | result.drifts
    return np.where(result.status == OK, np.fmax(factor, 2 * unsettled), 0)


def further_work(
    runners: Sequence[Runner], settings: Settings
) -> Iterator[tuple[Runner, np.ndarray, Settings]]:
    """Cells of one length share tiles, so lengths are powers of 2."""
    if settings.precision is None:
        return
    factors = {
        id(ledger): shortfall(ledger.result("", ledger.shape[:1]), settings.precision)
        for ledger in {runner.ledger for runner in runners}
    }
    for runner in runners:
        cells = runner.group.cells
        factor, steps = factors[id(runner.ledger)][*cells.T], runner.ledger.steps[*cells.T]
        going = (factor > 1) & (steps < settings.steps)
        wanted = steps[going] * np.clip(_MARGIN * factor[going], 2, _MOST_GROWTH)
        unit = settings.episode or 1
        lengths = np.minimum(unit * 2 ** np.ceil(np.log2(wanted / unit)), settings.steps).astype(
            int
        )
        runner.ledger.steps[*cells[going].T] = lengths
        for length in np.unique(lengths):
            yield runner, cells[going][lengths == length], _of_length(settings, int(length))
