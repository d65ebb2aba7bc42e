"""A sweep gives the same numbers on any executor, and survives the failures of workers and parts."""

import dataclasses
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import pytest

import jaxrb
from jaxrb.sweep import gpus
from tests.sweep.studies import RUN, Feedback, assert_same, make

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def notebook_policy(alpha, mishap):
    """Return a policy of a local class, which meets a mishap on the instances with one alpha."""

    @dataclasses.dataclass(frozen=True)
    class Local(Feedback):
        def prepare(self, bandit, lp):
            if bandit.alpha == alpha:
                mishap()
            return super().prepare(bandit, lp)

    return Local(2.0)


def run(folder, policy, **more):
    models = jaxrb.grid(make, alpha=[0.2, 0.4, 0.6])
    metrics = {"crowded": lambda step: step["counts"].max() > 12}
    return jaxrb.run_sweep(
        models, folder, [policy], 20, **RUN, metrics=metrics, part_size=4, **more
    )


def dying_once(marker):
    def mishap():
        if not os.path.exists(marker):
            open(marker, "w").close()
            os.kill(os.getpid(), signal.SIGKILL)

    return notebook_policy(0.4, mishap)


def test_a_part_that_always_fails_is_reported_and_the_rest_are_kept(tmp_path):
    def mishap():
        if (tmp_path / "broken").exists():
            raise ValueError("no such luck")

    policy = notebook_policy(0.4, mishap)
    (tmp_path / "broken").touch()
    with ThreadPoolExecutor(2) as pool, jax.enable_x64():
        with pytest.warns(jaxrb.JaxrbWarning, match="1 of the sweep's parts failed.*no such luck"):
            status = run(tmp_path / "out", policy, executor=pool)["feedback"].status
        assert (status == "ok").ravel().tolist() == [True] * 4 + [False] * 4 + [True] * 4
        with pytest.raises(ValueError, match="no such luck"):
            jaxrb.run_sweep(make(0.4), tmp_path / "none", [policy], 20, **RUN, executor=pool)
        (tmp_path / "broken").unlink()
        assert_same(run(tmp_path / "out", policy, executor=pool), run(tmp_path / "here", policy))


@pytest.mark.long
def test_a_pool_of_processes_loses_a_worker(tmp_path):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = run(tmp_path / "there", dying_once(tmp_path / "died"), executor=pool)
    assert (tmp_path / "died").exists()
    assert_same(there, run(tmp_path / "here", Feedback(2.0)))


@pytest.mark.long
def test_a_dask_cluster_loses_a_worker(tmp_path):
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    reports = []
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=50, **loopback) as cluster,
        Client(cluster) as client,
    ):
        there = run(
            tmp_path / "there",
            dying_once(tmp_path / "died"),
            executor=client,
            progress=reports.append,
        )
    assert (tmp_path / "died").exists()
    assert reports == sorted(reports) and reports[-1] == 1
    assert_same(there, run(tmp_path / "here", Feedback(2.0)))


def test_workers_spread_evenly_over_the_gpus(tmp_path, monkeypatch):
    monkeypatch.setattr(gpus, "_claims", [])
    environments = [{"CUDA_VISIBLE_DEVICES": "4,7"} for _ in range(5)]
    for environment in environments:
        gpus.claim_a_gpu(environment, tmp_path)
    assert [each["CUDA_VISIBLE_DEVICES"] for each in environments] == list("47474")
    assert environments[0]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
    gpus._claims[1].release()  # As when that worker dies.
    gpus.claim_a_gpu(replacement := {"CUDA_VISIBLE_DEVICES": "4,7"}, tmp_path)
    assert replacement["CUDA_VISIBLE_DEVICES"] == "7"
