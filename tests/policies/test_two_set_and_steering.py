"""Two-set and align-and-steer."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxrb
from jaxrb.policies import two_set
from tests.instances import THREE

STABLE = jaxrb.random_bandits(12, 3, 1.0, seed=3)[2]
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def test_the_inner_set_is_cvxpys_largest():
    rng, batch = np.random.default_rng(0), jaxrb.random_bandits(30, 5, 0.5, seed=1)
    cones = jaxrb.prepare(batch, "two-set").cone
    high = np.array(
        [rng.multinomial(10**5, rng.dirichlet(np.full(5, 0.8))) for _ in cones.eta], float
    )
    with jax.enable_x64():
        largest = jax.jit(jax.vmap(two_set.largest_within))
        low = np.asarray(largest(cones, 0 * high, np.floor(high * rng.random(high.shape))))
        found = np.asarray(largest(cones, low, high))
    assert (found.sum(1) > low.sum(1) + 100).sum() > 10
    for (metric, eta, margin), *box, z in zip(
        zip(*cones, strict=True), low, high, found, strict=True
    ):
        values, vectors = np.linalg.eigh(metric)
        root, x = (vectors * np.sqrt(np.maximum(values, 0))).T, cp.Variable(5)
        rules = [
            x >= box[0] / 1e5,
            x <= box[1] / 1e5,
            cp.norm(root @ x) <= eta * cp.sum(x) - margin / 1e5,
        ]
        best = cp.Problem(cp.Maximize(cp.sum(x)), rules).solve(cp.CLARABEL)
        assert z.sum() == pytest.approx(max(1e5 * best, box[0].sum()), abs=1)


def test_the_inner_set_takes_the_lps_actions_and_grows_from_a_bad_start():
    lp = jaxrb.solve_lp(STABLE)
    traced = ["counts", "pulls", "focus", "followers"]
    result = jaxrb.simulate(
        STABLE, "two-set", 10**5, 300, 2, 100, initial=0, trace=traced, reduce_variance=True
    )
    counts, pulls, inner, followers = (result.trace[name][0] for name in traced)
    assert not inner[:, 0].any() and (inner[:, 100:] == counts[:, 100:]).all()
    assert (pulls >= inner)[..., lp.policy == 1].all() and (pulls <= counts - inner)[
        ..., lp.policy == 0
    ].all()
    beta = min(STABLE.alpha, 1 - STABLE.alpha)
    np.testing.assert_array_equal(followers.sum(-1), np.floor(beta * (counts - inner).sum(-1)))
    assert abs(result.gap[0]) < 1e-9


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("three-state", "local stability"),
        ("periodic", "aperiodic unichain"),
        ("eight-state", "exactly one state"),
    ],
)
def test_two_set_says_which_assumption_fails(name, reason):
    with pytest.raises(jaxrb.PolicyUndefined, match=reason):
        jaxrb.simulate(jaxrb.example(name), "two-set")


@pytest.mark.parametrize("name", ["align-and-steer", "align-and-steer-linear"])
def test_align_and_steer_rounds_its_plan_without_bias(name):
    lp, counts = jaxrb.solve_lp(THREE), np.array([50, 21, 29])
    aligned = (counts / lp.stationary).min() * lp.occupancy
    rest, left = counts - aligned.sum(1), 40 - aligned[:, 1].sum()
    steering = rest * (0.4 if name.endswith("linear") else lp.policy)
    wanted = aligned[:, 1] + steering * left / steering.sum()
    pulls = jaxrb.simulate(THREE, name, 100, 1, 4000, initial=counts, trace=["pulls"]).trace[
        "pulls"
    ][0, :, 0]
    assert abs(pulls - wanted).max() < 1
    np.testing.assert_allclose(pulls.mean(0), wanted, atol=0.03)


def test_align_and_steer_closes_the_gap_that_index_policies_leave():
    assert 0.978 < jaxrb.simulate(THREE, "align-and-steer", 1000, 3000, 4, 200).ratio[0] < 1
