"""Control variates, paired differences, and running to a precision."""

import numpy as np
import pytest

import jaxrb
from tests.instances import THREE

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*disagree:jaxrb.JaxrbWarning")]
DENSE = jaxrb.random_bandits(1, 3, 1.0, "uniform", seed=4)[0]


def exact_reward(bandit, arms):
    """Of lp-index, from the chain on every arm's state."""
    states = np.indices((3,) * arms).reshape(arms, -1).T
    index = jaxrb.solve_lp(bandit).index[states]
    actions = (np.argsort(np.argsort(-index)) < int(bandit.alpha * arms + 1e-9)).astype(int)
    chain = np.prod(
        [bandit.transitions[states[:, i], actions[:, i]][:, states[:, i]] for i in range(arms)], 0
    )
    return np.linalg.matrix_power(chain, 512)[0] @ bandit.rewards[states, actions].mean(1)


@pytest.mark.parametrize(("budget", "alpha"), [("exact", 0.4), ("at-most", 0.47)])
@pytest.mark.long
def test_the_control_variate_narrows_intervals_that_still_cover(budget, alpha):
    bandit = THREE.replace(budget=budget, alpha=alpha)
    runs = [
        [
            jaxrb.simulate(bandit, "lp-index", 5, 600, 5, 100, seed, reduce_variance=r)
            for r in (False, True)
        ]
        for seed in range(100)
    ]
    rewards, widths = (
        np.array([[getattr(r, name)[0] for r in pair] for pair in runs])
        for name in ("reward", "reward_ci95")
    )
    assert runs[0][0].reward == pytest.approx(runs[0][0].batch_means.mean())
    assert rewards[:, 1].std() < 0.85 * rewards[:, 0].std()
    assert (np.abs(rewards[:, 1] - exact_reward(bandit, 5)) < widths[:, 1]).mean() > 0.88


def test_the_interval_keeps_a_floor_where_no_costly_action_was_seen():
    plain, reduced = (
        jaxrb.simulate(DENSE, "lp-index", 10**5, 500, 5, 100, reduce_variance=r)
        for r in (False, True)
    )
    assert abs(reduced.gap[0]) < 1e-12
    assert 1e-8 < reduced.reward_ci95[0] < plain.reward_ci95[0] / 3


def test_paired_differences_are_narrower_and_say_who_is_ahead():
    slack = THREE.replace(
        budget="at-most", alpha=0.75, rewards=THREE.rewards + np.arange(3)[:, None] / 100
    )
    results = jaxrb.compare(
        slack,
        {"a": "priority:0>1>2", "same": "priority:0>1>2", "b": "priority:1>0>2"},
        100,
        2000,
        burn_in=100,
    )
    assert results.difference("a", "same").ahead.tolist() == [""]
    found = results.difference("b", "a")
    means = [results[name].batch_means.ravel() for name in "ba"]
    assert found.reward[0] == pytest.approx(np.subtract(*means).mean())
    assert found.reward_ci95[0] == pytest.approx(
        2.093 * np.subtract(*means).std(ddof=1) / 20**0.5, rel=1e-3
    )
    assert found.reward_ci95 < 0.7 * np.hypot(results["a"].reward_ci95, results["b"].reward_ci95)
    assert (
        jaxrb.compare(THREE, ["priority:2>1>0", "lp-index"], 100, 400)
        .difference("priority:2>1>0", "lp-index")
        .ahead
        == "lp-index"
    )


def test_precision_spends_steps_only_where_they_are_needed():
    result = jaxrb.simulate(THREE, "lp-index", [100, 10**5], precision=3e-4)
    assert (result.ratio_ci95 <= 3e-4).all()
    assert result.steps[0] >= 8 * result.steps[1]


@pytest.mark.long
def test_intervals_at_a_precision_cover():
    runs = [jaxrb.simulate(THREE, "lp-index", 5, precision=4e-3, seed=seed) for seed in range(60)]
    assert max(run.ratio_ci95[0] for run in runs) <= 4e-3
    assert (
        np.mean([abs(run.reward - exact_reward(THREE, 5)) < run.reward_ci95 for run in runs]) > 0.85
    )


@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_precision_outlasts_a_slow_start():
    slow = jaxrb.Bandit([[[0.999, 0.001]] * 2, [[0.001, 0.999]] * 2], [[0, 0], [1, 1]], 0.5)
    result = jaxrb.simulate(
        slow, "lp-index", 10**5, precision=5e-3, initial=0, reduce_variance=False
    )
    assert abs(result.ratio[0] - 1) < 5e-3


def test_a_hopeless_precision_ends_at_the_cap():
    with pytest.warns(jaxrb.JaxrbWarning, match="not reached.*cap of 3,000 steps"):
        assert jaxrb.simulate(THREE, "lp-index", 100, 3000, precision=1e-7).steps[0] == 3000


def test_a_sweep_has_both_and_is_then_of_version_2(tmp_path):
    batch, settings = jaxrb.random_bandits(6, 3, 1.0), {"arms": 100, "precision": 1e-3}
    sweep = jaxrb.run_sweep(batch, tmp_path, ["lp-index"], part_size=4, **settings)
    alone = jaxrb.simulate(batch, "lp-index", **settings)
    for name in ("reward", "reward_ci95", "steps"):
        np.testing.assert_array_equal(getattr(sweep["lp-index"], name), getattr(alone, name))
    assert sweep.manifest["version"] == 2
    with pytest.raises(jaxrb.InputError, match=r"precision was 0\.001"):
        jaxrb.run_sweep(batch, tmp_path, ["lp-index"], 100, 2_000_000, reduce_variance=True)
