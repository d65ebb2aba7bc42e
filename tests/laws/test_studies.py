"""On any model, a study gives the numbers of its cells' own runs, however it was put together."""

import tempfile

import numpy as np
import pytest
from hypothesis import assume

import jaxrb
from tests.laws.generator import bound, build, law
from tests.laws.test_policies import SHAPE


@pytest.mark.long
@law(3, **SHAPE)
def test_a_grid_that_grows_has_the_numbers_of_its_cells(recipe):
    model = build(recipe)
    assume(bound(model) > -np.inf)
    length = {"replications": 8} if model.length else {"steps": 40, "replications": 8}

    def make(scale):
        return model.replace(rewards=scale * model.rewards)

    with tempfile.TemporaryDirectory() as folder:
        for scales, arms in (([2], [24]), ([1, 2], [23, 24])):
            models = jaxrb.grid(make, scale=scales)
            grown = jaxrb.run_sweep(
                models, folder, "lp-index", arms, **length, believed=model, extend=True
            )
    for place, scale in enumerate(scales):
        (alone,) = jaxrb.compare(make(scale), "lp-index", arms, **length, believed=model).values()
        for name in ("reward", "reward_ci95", "bounds"):
            np.testing.assert_allclose(
                getattr(grown["lp-index"], name)[place], getattr(alone, name), atol=1e-9
            )
