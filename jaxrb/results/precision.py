"""Decide how long to run, for the ratio's interval to be as narrow as was asked.

A short pilot shows how long each instance and N needs. Those that need more run again from the start,
at that length and with a burn-in in proportion, until all are done or have reached the cap. With a
horizon or a discount, a longer run has more episodes in each replication.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from jaxrb.model.errors import OK
from jaxrb.results.result import Result
from jaxrb.results.settings import BATCHES, Settings

_PILOT_STEPS = 1024
_BURN_IN_SHARE = 0.1
# Aim below the target, since a width that only just passes is more often too small than too large.
_MARGIN = 1.25
_MOST_GROWTH = 64
_TRUSTED_WIDENING = 0.15  # This is a share of the width that was asked for.


def of_length(settings: Settings, steps: int) -> Settings:
    """Return the settings for runs of so many steps, with a burn-in to match."""
    burn_in = 0 if settings.episode else max(settings.burn_in, int(_BURN_IN_SHARE * steps))
    burn_in = min(burn_in, steps - (settings.cycle or 1))
    return dataclasses.replace(settings, steps=steps, burn_in=burn_in)


def pilot(settings: Settings) -> Settings:
    """Return the settings of the first round, which is the only one unless a precision was asked for."""
    if settings.precision is None:
        return settings
    steps = max(_PILOT_STEPS, (BATCHES + 1) * (settings.cycle or 1)) + 2 * settings.burn_in
    return of_length(settings, settings.episode or min(settings.steps, steps))


def shortfall(result: Result, settings: Settings) -> Float[np.ndarray, "*B A"]:
    """Return how many times longer each run should be. It is at most 1 where a run is long enough."""
    assert settings.precision is not None
    bound = np.abs(result.bounds)
    width = result.reward_ci95
    if result._widening is not None:  # It is only an estimate, so a run must not stop on its word.
        width = np.maximum(width, result._widening / _TRUSTED_WIDENING)
    factor = (width / (settings.precision * np.where(bound > 0, bound, 1))) ** 2
    # Each case is tested as if it were alone, so that its length does not depend on the rest of its batch.
    unsettled = result._replications_disagree(1) | result._drifts(1)
    unsettled |= result._above_bound(1) & (not settings.may_pass_the_bound)
    return np.where(result.status == OK, np.fmax(factor, 2 * unsettled), 0)


def longer(
    steps: Int[np.ndarray, " cells"], factor: Float[np.ndarray, " cells"], settings: Settings
) -> Int[np.ndarray, " cells"]:
    """Return the next lengths to try. They are powers of 2, so that many runs can share a tile."""
    wanted = steps * np.clip(_MARGIN * factor, 2, _MOST_GROWTH)
    unit = settings.episode or 1
    return np.minimum(unit * 2 ** np.ceil(np.log2(wanted / unit)), settings.steps).astype(int)
