"""Means over many instances, with intervals that allow for the noise that the instances share.

A study is a table of instances by blocks of noise, which are the batches of steps of its replications.
The grand mean varies with the draws of the instances, as the rows' means show, and with the noise, as the
columns' means show. The rows' variance includes their own noise, which the columns' has counted already,
so that part is taken off. The degrees of freedom are Satterthwaite's.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int


class Sample(NamedTuple):
    """One quantity on I instances.

    Attributes:
        values: Its mean on each instance, or NaN where it is undefined.
        blocks: Its mean in each block of noise.
        widening: What the model says must be added to each instance's own half-width.
    """

    values: Float[np.ndarray, " I"]
    blocks: Float[np.ndarray, "I blocks"]
    widening: Float[np.ndarray, " I"]

    def over(self, scale: Float[np.ndarray, " I"]) -> "Sample":
        return Sample(self.values / scale, self.blocks / scale[:, None], self.widening / abs(scale))


def _sums_by(
    groups: Int[np.ndarray, " I"], table: Float[np.ndarray, "I blocks"]
) -> Float[np.ndarray, "groups blocks"]:
    return np.stack([np.bincount(groups, column) for column in table.T], 1)


def _shares_of_draws(
    table: Float[np.ndarray, "I blocks"], cells: Int[np.ndarray, " I"], draws: Int[np.ndarray, " I"]
) -> Float[np.ndarray, "draws blocks"]:
    """Return what each draw adds to the error of each column's mean.

    The cells of a grid were chosen, not drawn, so their differences are no error. They may hold the same
    draws, so the instances with one number count as one draw.
    """
    cells = np.unique(cells, return_inverse=True)[1]
    draws = np.unique(draws, return_inverse=True)[1]
    if cells.max() + 1 == len(cells):  # Each cell has one instance, so a factor may well be a seed.
        return (table - table.mean(0)) / len(table)
    cell_means = _sums_by(cells, table) / np.bincount(cells)[:, None]
    return _sums_by(draws, table - cell_means[cells]) / len(table)


def mean_and_half_width(
    sample: Sample,
    rows: Int[np.ndarray, " rows"],
    cells: Int[np.ndarray, " I"],
    draws: Int[np.ndarray, " I"],
) -> tuple[float, float]:
    """Return the mean over those of the `rows` that have a value, and its 95% half-width."""
    rows = rows[np.isfinite(sample.values[rows])]
    if not len(rows):
        return np.nan, np.nan
    mean = float(sample.values[rows].mean())
    table = sample.blocks[rows]
    blocks = table.shape[1]
    if blocks == 1:  # The noise cannot be told from the instances.
        return mean, np.nan
    of_noise = table.mean(0).var(ddof=1) / blocks
    variance = of_noise
    freedom = blocks - 1.0
    shares = _shares_of_draws(table, cells[rows], draws[rows])
    if (count := len(shares)) > 1:
        of_rows = count / (count - 1) * (shares.mean(1) ** 2).sum()
        counted_twice = count / (count - 1) * shares.var(1, ddof=1).sum() / blocks
        if of_rows > counted_twice:
            variance += of_rows - counted_twice
            spread = (of_noise / variance) ** 2 / (blocks - 1) + (of_rows / variance) ** 2 / (
                count - 1
            )
            freedom = max(1 / spread, min(blocks, count) - 1)
    width = scipy.special.stdtrit(freedom, 0.975) * np.sqrt(variance)
    # The doubt that most instances share may be one bias. What a few have beyond it averages out.
    widening = np.nan_to_num(sample.widening[rows])
    shared = np.median(widening)
    beyond = np.linalg.norm(np.maximum(widening - shared, 0)) / len(rows)
    return mean, math.hypot(width, shared, beyond)
