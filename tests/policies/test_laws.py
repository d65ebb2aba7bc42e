import dataclasses
import functools
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxrb
from jaxrb.engine import choice
from jaxrb.model.base import spec_of
from jaxrb.policies import block_id, ftva, set_optimization
from jaxrb.policies.single_arm import single_arm
from jaxrb.sampling import round_systematically
from tests.instances import DEVICE_POLICIES, THREE, bandits, stack
from tests.policies.per_arm import PerArm, expansion_update

ARMS, STEPS, RUNS = 12, 4, 1500
START = np.array([0.6, 0.3, 0.1])
CASES = {
    "exact": THREE,  # alpha N = 4.8
    "at-most, binding": THREE.replace(alpha=0.45, budget="at-most"),
    "at-most, slack": THREE.replace(alpha=0.7, budget="at-most", rewards=THREE.rewards - [0, 0.25]),
}
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def traced(bandit, policy, arms, steps, runs, initial="uniform", by_arms=False):
    """Always the same tile and trace, so that each policy compiles once for each mover."""
    with mock.patch.object(choice, "_ARM_COST", -1e9 if by_arms else 1e9):
        return jaxrb.simulate(
            bandit, policy, arms, steps, runs, initial=initial, trace=["counts", "pulls"], tile=128
        )


def simulated(bandit, policy, by_arms=False):
    trace = traced(bandit, policy, ARMS, STEPS, 8 * RUNS, START, by_arms).trace
    return np.concatenate([trace["counts"][0], trace["pulls"][0]], -1)


@functools.cache
def reference(case, name):
    bandit, rng = CASES[case], np.random.default_rng(1)
    lp, beta = jaxrb.solve_lp(bandit), min(bandit.alpha, 1 - bandit.alpha)
    index = jaxrb.analyze(bandit).whittle_index if name == "whittle" else lp.index
    optimise = jax.jit(set_optimization.optimise)

    @functools.cache
    def update(counts, previous):
        if name != "set-optimization":
            return expansion_update(np.array(counts), np.array(previous), lp.stationary, beta)
        with jax.enable_x64():  # tested against cvxpy in test_set_updates
            return np.asarray(optimise(single_arm(spec_of(bandit), lp), np.array(counts), None))

    later = np.round(ARMS * (1 - beta) ** np.arange(1, 40))
    blocks = (np.arange(ARMS)[::-1, None] < later).sum(1)
    runs = (
        PerArm(name, bandit, lp, rng.choice(3, ARMS, p=START), rng, index, update, blocks)
        for _ in range(RUNS)
    )
    return np.array([[run.step() for _ in range(STEPS)] for run in runs])


def same_law(first, second):
    """Every mean and covariance of the counts and pulls, across steps too, with Bonferroni's correction."""
    centre = first.reshape(len(first), -1).mean(0)

    def moments(sample):
        flat = sample.reshape(len(sample), -1) - centre
        rows, columns = np.triu_indices(flat.shape[1])
        return np.c_[flat, flat[:, rows] * flat[:, columns]]

    one, other = moments(first), moments(second)
    error = np.sqrt(np.r_[one, other].var(0) * (1 / len(one) + 1 / len(other)))
    scores = np.abs(one.mean(0) - other.mean(0)) / (error + 1e-12)
    return scores.max() < stats.norm.isf(1e-4 / len(scores))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", DEVICE_POLICIES)
def test_agrees_in_law_with_the_pseudocode(name, case):
    assert same_law(simulated(CASES[case], name), reference(case, name))


@pytest.mark.parametrize("name", ["lp-index", "set-expansion-lp", "block-id"])
def test_moving_a_count_policys_arms_one_by_one_keeps_its_law(name):
    assert same_law(simulated(THREE, name, by_arms=True), reference("exact", name))


@pytest.mark.parametrize("case", CASES)
def test_ftva_on_counts_has_the_same_law(case):
    assert same_law(simulated(CASES[case], ftva.OnCounts()), reference(case, "ftva"))


def test_block_id_with_one_arm_in_a_block_is_id():
    class Singletons(block_id.BlockID):
        def for_size(self, arms, states, real=False):
            return self

        def prepare_batch(self, bandit, lp):
            return block_id.Blocks(lp.policy, np.arange(ARMS)[None, ::-1] / ARMS), lp.status

    assert same_law(simulated(THREE, Singletons()), reference("exact", "id"))


@dataclasses.dataclass(frozen=True)
class Proportional(jaxrb.Policy):
    """The right mean for `random`, but too little variance."""

    def step(self, params, state, budget, key):
        counts = state.population[0]
        pulls = round_systematically(key, counts * budget.pulls / budget.arms, counts, budget.pulls)
        return jaxrb.Decision.pull(counts, pulls), {}


@pytest.mark.parametrize(
    ("wrong", "name"),
    [(Proportional(), "random"), ("set-expansion-lp", "set-expansion"), ("id", "ftva")],
)
def test_a_wrong_policy_fails_the_comparison(wrong, name):
    assert not same_law(simulated(THREE, wrong), reference("exact", name))


def assert_feasible(bandit, result):
    assert (result.status == "ok").any()
    for *instance, column in np.argwhere(result.status == "ok"):
        counts, pulls = (result.trace[name][*instance, column] for name in ("counts", "pulls"))
        arms = result.arms[column]
        mean = round(float(bandit.alpha[*instance]) * arms, 6)
        assert (counts.sum(-1) == arms).all()
        assert ((pulls >= 0) & (pulls <= counts)).all()
        low, high = (
            (np.floor(mean), np.ceil(mean)) if bandit.budget == "exact" else (0, np.floor(mean))
        )
        assert ((pulls.sum(-1) >= low) & (pulls.sum(-1) <= high)).all()


@pytest.mark.parametrize(
    "policy", [*DEVICE_POLICIES, pytest.param(ftva.OnCounts(), id="ftva-counts")]
)
@settings(max_examples=25)
@given(
    bandit=bandits(sizes=[3]),
    arms=st.integers(1, 32),
    initial=st.sampled_from(["uniform", "stationary", 2]),
)
def test_every_step_conserves_the_arms_and_meets_the_budget(policy, bandit, arms, initial):
    # A dense neighbour with the smallest alpha keeps the array shapes, and so the program, fixed.
    batch = stack(bandit, THREE.replace(alpha=0.05, budget=bandit.budget))
    assert_feasible(batch, traced(batch, policy, arms, 30, 2, initial))


@pytest.mark.parametrize("name", DEVICE_POLICIES)
def test_a_single_state(name):
    bandit = jaxrb.Bandit([[[1], [1]]], [[-1, -3]], 0.29)
    result = traced(bandit, name, [1, 100], 2000, 4)
    assert_feasible(bandit, result)
    assert result.reward[1] == pytest.approx(-1.58, abs=1e-12)  # 0.29 x 100 is 29
    assert result.reward[0] == pytest.approx(-1.58, abs=0.04)
    assert np.isnan(result.ratio).all()


@pytest.mark.parametrize("name", DEVICE_POLICIES[1:])
def test_a_billion_arms(name):
    result = jaxrb.simulate(THREE, name, 10**9, 400, 2, burn_in=200, trace=["counts", "pulls"])
    assert_feasible(THREE, result)
    if name not in ("lp-index", "whittle", "random"):
        assert 0 < 1 - result.ratio[0] < 3e-5
    assert not jax.config.jax_enable_x64


def test_id_points_to_block_id_beyond_its_limit():
    with pytest.raises(jaxrb.PolicyUndefined, match="block-id"):
        jaxrb.simulate(THREE, "id", 10**6 + 1)


def test_a_users_order():
    labelled = THREE.replace(states=["low", "mid", "high"])
    same = [
        traced(labelled, p, 30, 50, 2).reward
        for p in ("lp-index", jaxrb.Priority([0, 1, 2]), "priority:low>mid>high")
    ]
    assert (
        same[0]
        == same[1]
        == same[2]
        != traced(labelled, jaxrb.Priority([2, 1, 0]), 30, 50, 2).reward
    )
    pulls = traced(labelled.replace(budget="at-most"), jaxrb.Priority(["mid"]), 30, 50, 2).trace[
        "pulls"
    ]
    assert pulls.any((0, 1, 2)).tolist() == [False, True, False]
    with pytest.raises(jaxrb.PolicyUndefined, match="leaves out state 0"):
        jaxrb.simulate(labelled, jaxrb.Priority(["mid"]))
    with pytest.raises(jaxrb.InputError, match="more than once"):
        jaxrb.simulate(labelled, jaxrb.Priority([0, 0, 1]))
