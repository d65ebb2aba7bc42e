"""Regret curves, their files and their command."""

import numpy as np
import pytest

import jaxrb
from tests.instances import THREE, command, sparse_bandit, stack

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def test_a_curve_is_the_paired_difference_of_simulated_runs():
    batch = stack(sparse_bandit(30), sparse_bandit(30, 30))  # The two have different movers.
    curves = jaxrb.regret(batch, ["random", "lp-index"], 2000, 70, 9, seed=3)
    results = jaxrb.compare(batch, ["random", "lp-index"], 2000, 70, 9, seed=3)
    totals = [
        2000 * 70 * np.average(x.batch_means[:, 0], -1, x._batch_lengths) for x in results.values()
    ]
    lost = totals[1] - totals[0]
    np.testing.assert_allclose(curves["random"].regret[:, -1], lost.mean(1), 1e-5)
    np.testing.assert_allclose(
        curves["random"].regret_ci95[:, -1], 2.306 * lost.std(1, ddof=1) / 3, 1e-3
    )
    assert not curves["lp-index"].regret.any()


def test_a_policy_that_cannot_run_says_why_and_too_many_points_are_refused():
    with pytest.warns(jaxrb.JaxrbWarning, match="two actions and one budget"):
        curves = jaxrb.regret(jaxrb.example("outreach"), ["qwi", "random"], 10, 5, 2)
    assert np.isnan(curves["qwi"].regret).all() and "two actions" in curves._repr_html_()
    with pytest.raises(jaxrb.InputError, match="points"):
        jaxrb.regret(THREE, steps=10**8)


def test_the_command_writes_curves_that_load_again(tmp_path):
    shown = command(
        "regret",
        "restart",
        "--policies",
        "plug-in,random",
        "--steps",
        40,
        "--out",
        tmp_path,
        "--json",
    ).json
    curves = jaxrb.Regret.load(tmp_path / "regret.npz")
    assert (
        shown["rows"][-1]["regret"]
        == curves["random"].regret[-1]
        > 5 * curves["plug-in"].regret[-1]
    )
    assert len((tmp_path / "regret.csv").read_text().splitlines()) == 81
    assert (tmp_path / "regret.png").stat().st_size


def test_a_sweep_of_a_learner_keeps_its_intervals(tmp_path):
    family = jaxrb.random_bandits(3, 3, 1.0)
    jaxrb.run_sweep(family, tmp_path, ["wiql"], 10, 50, 8)
    direct = jaxrb.simulate(family, "wiql", 10, 50, 8)
    np.testing.assert_allclose(jaxrb.load_sweep(tmp_path)["wiql"].reward_ci95, direct.reward_ci95)
