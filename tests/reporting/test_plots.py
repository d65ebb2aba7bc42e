import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxrb
from jaxrb.interface.registry import POLICIES
from jaxrb.reporting.words import recommendation
from tests.instances import THREE


def result(name, rewards, noise=1e-4):
    means = np.array(rewards)[:, None, None] + noise * np.array([[1, -1], [-1, 1]])
    return jaxrb.Result(name, (100, 10_000), np.float64(1), np.array(["ok"] * 2, object), means)


def test_each_policy_has_its_own_marker():
    assert len({jaxrb.plot.style(name)["marker"] for name in POLICIES}) == len(POLICIES)


def test_plots_show_the_results():
    shown = result("_mine", [0.9, 0.99])
    ax = jaxrb.plot.ratios(shown, Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[100, 0.9], [10_000, 0.99]])
    assert ax.get_legend().texts[0].get_text().strip() == "_mine"
    assert "slope -0.50" in jaxrb.plot.gaps(shown, Figure().subplots()).lines[0].get_label()
    steps = (
        jaxrb.plot.ratio_cdf({"whittle": [0.8, np.nan]}, Figure().subplots()).lines[0].get_xydata()
    )
    assert steps[1:].tolist() == [[0, 0.5], [0.8, 1]]


@pytest.mark.parametrize(
    ("index_reward", "chosen"), [(0.9, "id"), (0.9901, "id"), (0.999, "lp-index")]
)
def test_a_guarantee_decides_only_a_tie(index_reward, chosen):
    comparison = jaxrb.Comparison(
        [result("id", [0.9, 0.99]), result("lp-index", [0.95, index_reward], -1e-4)]
    )
    assert recommendation(THREE, jaxrb.analyze(THREE), comparison)[0] == chosen


def test_results_display_in_a_notebook():
    assert "&lt;b&gt;" in result("<b>", [0.9, 0.99])._repr_html_()
    assert "locally unstable" in jaxrb.analyze(THREE)._repr_html_()


@pytest.mark.slow
def test_a_comparison_gives_its_ratios_to_their_distribution():
    results = jaxrb.compare(jaxrb.random_bandits(3, 3, 1.0), ["random"], 10, 200)
    (line,) = jaxrb.plot.ratio_cdf(results).lines
    assert line.get_xdata()[1:].tolist() == sorted(results["random"].ratio.ravel())
