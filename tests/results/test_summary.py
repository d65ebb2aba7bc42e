"""The intervals of a summary cover, on tables whose true mean is known."""

import numpy as np
import pytest

import jaxrb
from jaxrb.results.summary import Sample, mean_and_half_width


@pytest.mark.parametrize(
    ("of_draws", "of_noise", "own"),
    [(0.1, 1, 0.1), (1, 0.01, 0.1), (1, 0.5, 1), (0, 0, 1), (1, 0, 5)],
)
@pytest.mark.parametrize("cells", [1, 3])
def test_the_interval_covers_and_is_not_wasteful(of_draws, of_noise, own, cells):
    rng = np.random.default_rng(0)
    cell, draw = np.divmod(np.arange(cells * 20), 20)
    covered = []
    for _ in range(600):
        # The cells differ by far more than anything else, and hold the same draws.
        table = 100.0 * (cell - cell.mean())[:, None] + of_draws * rng.normal(size=20)[draw, None]
        table = table + of_noise * rng.normal(size=8) + own * rng.normal(size=(len(cell), 8))
        sample = Sample(table.mean(1), table, np.zeros(len(cell)))
        mean, width = mean_and_half_width(sample, np.arange(len(cell)), cell, draw)
        covered.append(abs(mean) <= width)
    assert 0.925 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("changes", [{}, {"horizon": 3}])
def test_a_diagnosis_has_a_row_for_each_instance(changes):
    analysis = jaxrb.analyze(jaxrb.random_bandits(3, 3).replace(**changes))
    frame = analysis.to_frame()
    np.testing.assert_array_equal(frame.upper_bound, analysis.upper_bound)
    assert "whittle_status" in frame and "lp_index" not in frame
