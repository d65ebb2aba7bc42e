"""What the tests of studies share."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxrb

RUN = {"steps": 200, "replications": 2}


def make(alpha=0.3, count=4, seed=0):
    return jaxrb.random_bandits(count, 3, 0.5, seed=seed).replace(alpha=alpha)


@dataclasses.dataclass(frozen=True)
class Feedback(jaxrb.Policy):
    gain: float = 0.0
    name = "feedback"

    def prepare(self, bandit, lp):
        return np.asarray(lp.index), np.asarray(lp.stationary)

    def strength(self):
        return self.gain

    def step(self, params, state, budget, key):
        index, stationary = params
        counts = state.population[0]
        scores = index + self.strength() * (counts / budget.arms - stationary)
        pulls = jaxrb.sampling.take_lowest(counts, jnp.argsort(jnp.argsort(-scores)), budget.pulls)
        return jaxrb.Decision.pull(counts, pulls), {"top": scores.max()}


def assert_same(found, whole):
    assert list(found) == list(whole)
    assert found.rows() == whole.rows()
    for name in whole:
        np.testing.assert_array_equal(found[name].batch_means, whole[name].batch_means)


def files_of(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("part-*.npz")}
