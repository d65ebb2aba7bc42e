import json
import os
import signal
import socket
import subprocess
import sys
import time
import uuid

import numpy as np
import pytest

import jaxrb
from jaxrb.files.storage import exclusively
from tests.instances import THREE, command

POLICIES = ["lp-index", "whittle"]
SETTINGS = {
    "policies": POLICIES,
    "arms": [20, 50],
    "steps": 3000,
    "replications": 2,
    "part_size": 4,
}
FLAGS = [
    "--policies",
    "lp-index,whittle",
    "--arms",
    "20,50",
    "--steps",
    3000,
    "--replications",
    2,
    "--part-size",
    4,
]
BATCH = jaxrb.random_bandits(80, 4, 0.3)
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")]


def words(folder, *extra):
    return [
        "sweep",
        "random",
        "--count",
        80,
        "--states",
        4,
        "--concentration",
        0.3,
        "--out",
        folder,
        *FLAGS,
        *extra,
    ]


@pytest.fixture
def launch():
    started = []

    def start(arguments, **environment):
        line = [sys.executable, "-m", "jaxrb", *map(str, arguments)]
        direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        started.append(subprocess.Popen(line, env=direct | environment, stdout=subprocess.DEVNULL))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def unbroken():
    return jaxrb.compare(BATCH, POLICIES, [20, 50], 3000, 2)


def assert_equal(sweep, unbroken, count=80):
    for name in POLICIES:
        np.testing.assert_array_equal(sweep[name].batch_means, unbroken[name].batch_means[:count])
        np.testing.assert_array_equal(sweep[name].status, unbroken[name].status[:count])


def test_every_kind_of_source_gives_the_numbers_of_one_call(tmp_path, unbroken):
    (tmp_path / "files").mkdir()
    for i in range(6):
        jaxrb.save(BATCH[i], tmp_path / "files" / f"{i}{['.json', '.csv', '.mat'][i % 3]}")
    jaxrb.save(BATCH[:6], tmp_path / "stack.npz")
    sources = [
        jaxrb.RandomFamily(6, 4, 0.3),
        BATCH[:6],
        tmp_path / "files",
        tmp_path / "stack.npz",
        iter([BATCH[0], BATCH[1:6]]),
    ]
    for number, source in enumerate(sources):
        assert_equal(jaxrb.run_sweep(source, tmp_path / f"out{number}", **SETTINGS), unbroken, 6)


def test_killed_and_truncated_it_resumes_to_the_same_numbers(tmp_path, unbroken, launch):
    process = launch(words(tmp_path))
    while not (tmp_path / "part-000002.npz").exists():
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    process.wait()
    with pytest.warns(jaxrb.JaxrbWarning, match="unfinished"):
        assert jaxrb.load_sweep(tmp_path)["lp-index"].status[-1, 0] == "not run yet"
    os.truncate(tmp_path / "part-000001.npz", 700)
    written = (tmp_path / "part-000000.npz").stat().st_mtime_ns
    draft = tmp_path / f".{uuid.uuid4().hex}.tmp"
    draft.write_bytes(b"half of a part")
    assert command(*words(tmp_path), "--json").json["instances"] == 80
    assert not draft.exists()
    assert (tmp_path / "part-000000.npz").stat().st_mtime_ns == written
    sweep = jaxrb.load_sweep(tmp_path)
    assert_equal(sweep, unbroken)
    assert "jax" in sweep.manifest["libraries"]
    frame = sweep.to_frame()
    assert len(frame) == len((tmp_path / "results.csv").read_text().splitlines()) - 1 == 320
    np.testing.assert_array_equal(
        frame[frame.policy == "whittle"].ratio, unbroken["whittle"].ratio.ravel()
    )


@pytest.mark.long
def test_four_devices(tmp_path, unbroken, launch):
    assert (
        launch(words(tmp_path), XLA_FLAGS="--xla_force_host_platform_device_count=4").wait(200) == 0
    )
    assert_equal(jaxrb.load_sweep(tmp_path), unbroken)


@pytest.mark.long
def test_two_processes_stop_on_sigterm_or_on_an_error_and_resume(tmp_path, unbroken, launch):
    def start(*only_on_the_second):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        cluster = ["--coordinator", address, "--processes", 2, "--process-id"]
        return [launch(words(tmp_path, *cluster, k, *only_on_the_second * k)) for k in (0, 1)]

    processes = start()
    while not (tmp_path / ".lock-1").exists():
        assert processes[1].poll() is None
        time.sleep(0.005)
    processes[1].terminate()
    assert processes[1].wait(60) == 128 + signal.SIGTERM
    processes[0].terminate()
    assert processes[0].wait(60) != 0
    assert [process.wait(60) for process in start("--policies", "no-such")] == [1, 2]
    processes = start()
    assert [process.wait(200) for process in processes] == [0, 0]
    assert_equal(jaxrb.load_sweep(tmp_path), unbroken)


def test_other_settings_or_a_second_run_are_refused(tmp_path):
    jaxrb.run_sweep(BATCH[:4], tmp_path, **SETTINGS)
    for source, change, message in [
        (BATCH[:4], {"seed": 1}, "seed was 0"),
        (BATCH[1:5], {}, "instances was"),
    ]:
        with pytest.raises(jaxrb.InputError, match=message):
            jaxrb.run_sweep(source, tmp_path, **SETTINGS | change)
    with (
        exclusively(tmp_path / ".lock-0", "it"),
        pytest.raises(jaxrb.InputError, match="in use by another run"),
    ):
        jaxrb.run_sweep(BATCH[:4], tmp_path, **SETTINGS)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (tmp_path / "manifest.json").write_text(json.dumps(manifest | {"version": 5}))
    with pytest.raises(jaxrb.InputError, match="upgrade"):
        jaxrb.load_sweep(tmp_path)
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(jaxrb.InputError, match="holds other files"):
        jaxrb.run_sweep(BATCH[:4], tmp_path, **SETTINGS)


@pytest.mark.parametrize("other", [[0, 1, 2, 3, 4, 9], [0, 1, 2, 3], range(12)])
def test_another_iterable_is_refused(tmp_path, other):
    jaxrb.run_sweep((BATCH[i] for i in range(6)), tmp_path, **SETTINGS)
    with pytest.raises(jaxrb.InputError, match="other instances"):
        jaxrb.run_sweep((BATCH[i] for i in other), tmp_path, **SETTINGS)


def test_bad_instances_are_marked_and_spoil_no_other(tmp_path, unbroken):
    (tmp_path / "files").mkdir()
    jaxrb.save(BATCH[0], tmp_path / "files" / "a.json")
    (tmp_path / "files" / "b.json").write_text("{")
    jaxrb.save(THREE, tmp_path / "files" / "c.json")
    sweep = jaxrb.run_sweep(tmp_path / "files", tmp_path / "out", **SETTINGS)
    assert sweep.names.tolist() == ["a.json", "b.json", "c.json"]
    assert "not valid JSON" in sweep["lp-index"].status[1, 0]
    assert np.isfinite(sweep["lp-index"].ratio[:, 0]).tolist() == [True, False, True]

    transitions = BATCH.transitions[:4].copy()
    transitions[2, 1, 0, 0] = np.nan
    np.savez_compressed(
        tmp_path / "stack.npz",
        transitions=transitions,
        rewards=BATCH.rewards[:4],
        alpha=BATCH.alpha[:4],
    )
    result = jaxrb.run_sweep(tmp_path / "stack.npz", tmp_path / "stacked", **SETTINGS)["lp-index"]
    assert "transitions[1, 0, 0] is nan" in result.status[2, 0]
    np.testing.assert_array_equal(result.reward[3], unbroken["lp-index"].reward[3])


def test_a_sweep_follows_its_first_instances_objective(tmp_path):
    totals = jaxrb.random_bandits(2, 3).replace(horizon=3)
    with pytest.warns(jaxrb.JaxrbWarning, match="its reward is per arm and step"):
        sweep = jaxrb.run_sweep(
            [totals, THREE], tmp_path, ["random"], [6, 7], replications=16, part_size=1
        )
    direct = jaxrb.simulate(totals, "random", [6, 7], replications=16)
    found = jaxrb.load_sweep(tmp_path)["random"]
    np.testing.assert_allclose([found.reward[:2], found.bounds[:2]], [direct.reward, direct.bounds])
    assert (found.measure, sweep.manifest["version"]) == (direct.measure, 2)
