"""A sweep that grows, or is run in shards, ends with the numbers of a whole run."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxrb
from tests.sweep.studies import RUN, Feedback, assert_same, files_of, make

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def test_a_grid_gains_policies_sizes_draws_and_values(tmp_path):
    def run(folder, alphas, count, gains, others, arms, **more):
        models = jaxrb.grid(lambda alpha: make(alpha, count), alpha=alphas)
        policies = [jaxrb.grid(Feedback, gain=gains), *others]
        return jaxrb.run_sweep(
            models,
            tmp_path / folder,
            policies,
            arms,
            **RUN,
            common_noise=False,
            part_size=4,
            **more,
        )

    run("grown", [0.4], 3, [2], [], [20])
    first = files_of(tmp_path / "grown")
    everything = ([0.2, 0.4], 4, [0.0, 2.0], ["lp-index", "wiql"], [10, 20])
    with pytest.raises(jaxrb.InputError, match="extend=True"):
        run("grown", *everything)
    run("grown", [0.4], 4, [2], ["lp-index"], [20], extend=True)
    grown = run("grown", *everything, extend=True)
    assert first.items() <= files_of(tmp_path / "grown").items()
    assert_same(grown, run("whole", *everything))
    files = files_of(tmp_path / "grown")
    assert_same(run("grown", *everything), jaxrb.load_sweep(tmp_path / "grown"))
    assert files == files_of(tmp_path / "grown")
    stored = sum(np.load(path)["status"].size for path in (tmp_path / "grown").glob("part-*"))
    assert stored == len(grown.rows())  # No case was run twice.


@pytest.mark.parametrize("form", ["batch", "family", "iterable", "files"])
def test_every_kind_of_source_gains_draws_and_refuses_other_ones(form, tmp_path):
    def run(folder, count, policies, seed=0, **more):
        instances = batch = jaxrb.random_bandits(count, 3, 0.5, seed=seed)
        if form == "family":
            instances = jaxrb.RandomFamily(count, 3, 0.5, seed=seed)
        elif form == "iterable":
            instances = iter(batch)
        elif form == "files":
            (instances := tmp_path / f"files-{count}-{seed}").mkdir(exist_ok=True)
            for i in range(count):
                jaxrb.save(batch[i], instances / f"{i}.json")
        return jaxrb.run_sweep(
            instances, tmp_path / folder, policies, 20, **RUN, part_size=4, **more
        )

    before = run("grown", 5, ["lp-index"])
    for count, seed in [(9, 1), (3, 0)]:
        with pytest.raises(jaxrb.InputError, match="other instances"):
            run("grown", count, ["lp-index", "random"], seed, extend=True)
        assert_same(jaxrb.load_sweep(tmp_path / "grown"), before)
    assert run("grown", 5, ["lp-index"], extend=True).manifest["version"] == 1
    grown = run("grown", 9, ["lp-index", "random"], extend=True)
    assert_same(grown, run("whole", 9, ["lp-index", "random"]))


def test_an_extension_may_name_only_what_is_new(tmp_path):
    jaxrb.run_sweep(make(), tmp_path, [Feedback(1.0)], 20, **RUN)
    with pytest.warns(jaxrb.JaxrbWarning, match="unfinished"):
        sweep = jaxrb.run_sweep(make(), tmp_path, "lp-index", [10, 20], **RUN, extend=True)
    assert [sweep[name].status[0].tolist() for name in sweep] == [
        ["not run yet", "ok"],
        ["ok", "ok"],
    ]
    with pytest.raises(jaxrb.InputError, match="the policy feedback was"):
        jaxrb.run_sweep(make(), tmp_path, [Feedback(2.0)], 10, **RUN, extend=True)


def test_a_run_to_a_precision_does_not_depend_on_its_neighbours(tmp_path):
    def run(folder, count, arms):
        return jaxrb.run_sweep(
            make(count=count),
            tmp_path / folder,
            "lp-index",
            arms,
            20_000,
            precision=1e-3,
            extend=True,
        )

    run("grown", 2, [20])
    assert_same(run("grown", 4, [10, 20]), run("whole", 4, [10, 20]))


@pytest.mark.parametrize("stored", ["1/sweep", "2/sweep"])
def test_a_releases_sweep_is_extended(stored, tmp_path):
    shutil.copytree(Path(__file__).parent.parent / "stored" / stored, tmp_path / "sweep")
    old = jaxrb.load_sweep(tmp_path / "sweep")
    settings = {
        name: old.manifest["settings"].get(name) for name in ("steps", "replications", "precision")
    }
    family = jaxrb.RandomFamily(3, 3, 1.0)
    arms = [*old["lp-index"].arms, 30]
    grown = jaxrb.run_sweep(family, tmp_path / "sweep", "lp-index", arms, **settings, extend=True)
    np.testing.assert_array_equal(grown["lp-index"].reward[:2, :1], old["lp-index"].reward)
    assert (grown["lp-index"].status == "ok").all()
    assert grown.manifest["version"] == 4


def test_shards_share_a_folder_or_are_merged(tmp_path):
    def run(folder, seed=0, **more):
        models = jaxrb.grid(make, alpha=[0.2, 0.4, 0.6])
        return jaxrb.run_sweep(models, tmp_path / folder, "lp-index", 20, **RUN, seed=seed, **more)

    whole = run("whole")
    ran = [(run(f"{k}", shard=(k, 3))["lp-index"].status == "ok").sum() for k in range(3)]
    assert ran == [4, 4, 4]
    assert_same(
        jaxrb.merge_sweeps([tmp_path / f"{k}" for k in range(3)], tmp_path / "merged"), whole
    )
    assert_same([run("one", shard=(k, 3)) for k in range(3)][-1], whole)
    run("other", seed=1, shard=(0, 3))
    with pytest.raises(jaxrb.InputError, match="not shards of one sweep"):
        jaxrb.merge_sweeps([tmp_path / "other"], tmp_path / "merged")
