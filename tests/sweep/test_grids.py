"""Grids of models and of settings give the numbers of their cells' own runs, under their labels."""

import dataclasses

import numpy as np
import pytest

import jaxrb
from jaxrb.sweep import cells
from tests.instances import command
from tests.sweep.studies import RUN, Feedback, make

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]

METRICS = {"crowded": lambda step: step["counts"].max() > 12, "top": lambda step: step["top"]}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    models = jaxrb.grid(make, seed={"first": 0, "second": 1}, alpha=[0.2, 0.4, 0.6])
    policies = ["lp-index", jaxrb.grid(Feedback, gain=[0.0, 2.5])]
    jaxrb.run_sweep(
        models, folder, policies, [20, 50], **RUN, burn_in=20, metrics=METRICS, part_size=10
    )
    return jaxrb.load_sweep(folder)


def test_a_cell_has_the_numbers_of_its_own_run(study):
    alone = jaxrb.simulate(make(0.4, seed=1), Feedback(2.5), 50, **RUN, burn_in=20, trace=True)
    cell = {"seed": "second", "alpha": 0.4, "gain": 2.5, "policy": "feedback", "arms": 50}
    frame = study.to_frame()
    rows = frame[(frame[list(cell)] == list(cell.values())).all(axis=1)]
    assert rows.draw.tolist() == [0, 1, 2, 3]
    np.testing.assert_array_equal(rows.ratio, alone.ratio[:, 0])
    np.testing.assert_array_equal(study.to_xarray().ratio.sel(cell), alone.ratio[:, 0])
    crowded = alone.trace["counts"][:, 0, :, 20:].max(-1) > 12
    np.testing.assert_allclose(rows.crowded, crowded.mean((1, 2)), atol=1e-12)
    np.testing.assert_allclose(rows.top, alone.trace["top"][:, 0, :, 20:].mean((1, 2)), atol=1e-5)
    assert frame[frame.policy == "lp-index"][["gain", "top"]].isna().all(axis=None)


def test_the_summary_has_the_tables_means(study):
    summary = study.summary(by="alpha", versus="lp-index")
    found = summary.query("alpha == 0.6 and arms == 20 and gain == 2.5").iloc[0]
    rows = study.to_frame().query("alpha == 0.6 and arms == 20")
    ours, theirs = rows[rows.gain == 2.5], rows[rows.policy == "lp-index"]
    assert (len(summary), found.instances) == (18, 8)
    expected = [ours.ratio.mean(), ours.ratio.mean() - theirs.ratio.mean(), ours.crowded.mean()]
    np.testing.assert_allclose([found.ratio, found.lead, found.crowded], expected)
    with pytest.raises(jaxrb.InputError, match=r"such as 'feedback\(gain=0\)'"):
        study.summary(versus="feedback")


def test_a_study_is_saved_tabulated_and_plotted(study, tmp_path):
    study.save(tmp_path / "results.npz")
    loaded = jaxrb.Comparison.load(tmp_path / "results.npz").to_frame()
    assert loaded.equals(study.to_frame()[loaded.columns])
    lead = study.difference("feedback(gain=2.5)", "lp-index")
    frame = lead.to_frame()
    np.testing.assert_array_equal(
        frame.query("alpha == 0.2 and arms == 50").reward[:4], lead[0][:4, 1]
    )
    means = study.summary(by="alpha").query("policy == 'lp-index' and arms == 20")
    line = jaxrb.plot.ratios(study, by="alpha").lines[0]
    np.testing.assert_allclose(line.get_xydata(), means[["alpha", "ratio"]])
    legend = jaxrb.plot.ratios(study, by="gain", metric="crowded").get_legend_handles_labels()[1]
    assert legend == [f"{name} (N={n})" for name in ("lp-index", "feedback") for n in (20, 50)]


def test_the_settings_of_a_policy_are_traced_together():
    traces = []

    @dataclasses.dataclass(frozen=True)
    class Counted(Feedback):
        def strength(self):
            traces.append(self.gain)
            return self.gain

    jaxrb.compare(make(), [jaxrb.grid(Counted, gain=np.linspace(0, 3, 16))], 20, **RUN)
    assert 0 < len(traces) < 8


@dataclasses.dataclass(frozen=True)
class Branching(Feedback):
    def strength(self):
        return 30 if self.gain > 1 else 0


@dataclasses.dataclass(frozen=True)
class Derived(Feedback):
    def __post_init__(self):
        object.__setattr__(self, "table", np.array([self.gain * 10]))

    def strength(self):
        return self.table[0]


class Remembering(Feedback):
    def prepare(self, bandit, lp):
        vars(self)["kept"] = 10 * self.gain
        return super().prepare(bandit, lp)

    def strength(self):
        return self.kept


@pytest.mark.parametrize("kind", [Branching, Derived, Remembering])
def test_settings_that_cannot_share_a_program_keep_their_own_numbers(kind):
    found = jaxrb.compare(make(), [jaxrb.grid(kind, gain=[0.0, 3.0])], 20, **RUN)
    plain = jaxrb.compare(make(), [jaxrb.grid(Feedback, gain=[0.0, 30.0])], 20, **RUN)
    rewards = [[result.reward for result in each.values()] for each in (found, plain)]
    np.testing.assert_array_equal(*rewards)
    assert not np.array_equal(*rewards[0])


def test_believed_models_are_paired_crossed_or_derived(tmp_path):
    truth, guesses = make()[0], make(seed=3)
    alone = jaxrb.simulate(truth, "lp-index", 20, **RUN, believed=guesses).reward
    for number, (instances, believed) in enumerate(
        [
            (truth, guesses),
            (truth, jaxrb.grid(lambda guess: guesses[guess], guess=range(4))),
            ([truth] * 4, list(guesses)),
        ]
    ):
        found = jaxrb.run_sweep(
            instances, tmp_path / str(number), "lp-index", 20, **RUN, believed=believed
        )
        np.testing.assert_array_equal(found["lp-index"].reward, alone)
    derived = jaxrb.run_sweep(
        truth, tmp_path / "f", "lp-index", 20, **RUN, believed=lambda _: guesses[2]
    )
    np.testing.assert_array_equal(derived["lp-index"].reward[0], alone[2])
    with pytest.raises(jaxrb.InputError, match="instances was"):
        jaxrb.run_sweep(truth, tmp_path / "0", "lp-index", 20, **RUN, believed=make(seed=4))


def test_instances_may_have_their_own_noise(tmp_path):
    copies = make()[np.zeros(4, int)]
    own = jaxrb.simulate(copies, "lp-index", 20, **RUN, common_noise=False).reward
    models = jaxrb.grid(lambda copy: copies, copy=[0, 1])
    run = {"policies": "lp-index", "arms": 20, **RUN, "common_noise": False, "part_size": 3}
    np.testing.assert_array_equal(
        jaxrb.run_sweep(copies, tmp_path / "a", **run)["lp-index"].reward, own
    )
    assert len(np.unique(jaxrb.run_sweep(models, tmp_path / "b", **run)["lp-index"].reward)) == 8


def test_a_large_grid_makes_its_cells_again_and_notices_if_they_differ(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "_KEPT_BYTES", 1)
    found = jaxrb.run_sweep(jaxrb.grid(make, seed=[0, 1]), tmp_path / "a", "lp-index", 20, **RUN)
    alone = jaxrb.simulate(make(seed=1), "lp-index", 20, **RUN)
    np.testing.assert_array_equal(found["lp-index"].reward[4:], alone.reward)
    seeds = iter(range(9))
    unseeded = jaxrb.grid(lambda alpha: make(alpha, seed=next(seeds)), alpha=[0.2, 0.4])
    with pytest.raises(jaxrb.InputError, match="fixed seed"):
        jaxrb.run_sweep(unseeded, tmp_path / "b", "lp-index", 20, **RUN)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"metrics": {"m": lambda step: step["count"].max()}}, "Did you mean 'counts'"),
        ({"metrics": {"m": lambda step: step["counts"]}}, "one number"),
        ({"metrics": {"m": lambda step: 1 if step["counts"][0] else 0}}, "jnp.where"),
        ({"metrics": {"alpha": lambda step: 1}}, "both of a factor and of a metric"),
        ({"metrics": {"ratio": lambda step: 1}}, "a column of the results"),
        ({"believed": jaxrb.random_bandits(4, 5)}, "believed has 5 states"),
        ({"believed": make(count=3)}, "believed has 3 models"),
        ({"alpha": 0.3}, "both as a factor"),
        ({"shard": (2, 2)}, "between 0 and 1"),
        ({"executor": 4}, "Dask Client"),
    ],
)
def test_a_slip_is_refused_before_the_folder_is_tied(arguments, message, tmp_path):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.run_sweep(jaxrb.grid(make, alpha=[0.2]), tmp_path, "lp-index", 20, **RUN, **arguments)
    assert not (tmp_path / "manifest.json").exists()


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ({"a": []}, "no values"),
        ({"a": [1, 1.0]}, "twice"),
        ({"arms": [1]}, "run_sweep itself"),
        ({"a": [make]}, "in a dict"),
    ],
)
def test_a_bad_factor_is_refused(factors, message):
    with pytest.raises(jaxrb.InputError, match=message):
        jaxrb.grid(make, **factors)


def test_the_command_takes_a_grid_by_flags_or_from_a_file(tmp_path):
    (tmp_path / "grid.toml").write_text("alpha = [0.2, 0.3]\n[wiql]\nexploration = [1, 9]\n")
    usual = ["sweep", "random", "--count", 4, "--states", 3, "--concentration", 0.5, "--arms", 20]
    usual += [
        "--steps",
        200,
        "--replications",
        2,
        "--policies",
        "lp-index",
        "--out",
        tmp_path / "out",
        "--json",
    ]
    flags = [
        "--grid",
        "alpha=0.2:0.3:0.1",
        "--grid",
        "wiql.exploration=1,9",
        "--versus",
        "lp-index",
    ]
    rows = command(*usual, *flags).json["rows"]
    alone = jaxrb.simulate(make(0.3), jaxrb.WIQL(exploration=9), 20, **RUN).ratio.mean()
    assert [rows[-1][name] for name in ("policy", "exploration", "alpha")] == ["wiql", 9, 0.3]
    np.testing.assert_allclose(
        [rows[-1]["mean_ratio"], rows[-1]["lead"]], [alone, alone - rows[1]["mean_ratio"]]
    )
    assert (
        command(*usual, "--grid", tmp_path / "grid.toml", "--versus", "lp-index").json["rows"]
        == rows
    )
