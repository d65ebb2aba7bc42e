"""The command as a process: signals, full disks, damaged caches and clusters."""

import os
import signal
import subprocess
import sys
import time

import pytest

from jaxrb.sweep.gpus import own_gpus

pytestmark = pytest.mark.slow

# The interruption lands in a callback, where Python prints it and carries on.
SWALLOWING = """
import gc, os, signal, sys, time, jaxrb.cli
def callback(*_):
    if "jax" in sys.modules:
        gc.callbacks.remove(callback)
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
gc.callbacks.append(callback)
gc.set_threshold = lambda *_: None  # The command would put off every collection until its end.
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxrb.cli.main()
"""


def run(*words, program=("-m", "jaxrb"), **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.run([sys.executable, *program, *map(str, words)], **options)


@pytest.fixture
def act(tmp_path):
    (tmp_path / "today.csv").write_text("id,state\na,0\nb,1\nc,2")
    memory = ["--memory", tmp_path / "memory.npz"]
    return ["act", "three-state", tmp_path / "today.csv", "--policy", "lp-index", *memory]


def test_an_interruption_during_start_up_takes_no_step(act):
    done = run(*act, program=("-c", SWALLOWING))
    assert (done.returncode, done.stdout, done.stderr) == (128 + signal.SIGINT, "", "")
    assert not act[-1].exists()


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a full device")
def test_a_full_disk_is_one_line_and_takes_no_step(act):
    for words in (act, ["examples"]):
        with open("/dev/full", "w") as full:
            done = run(*words, stdout=full)
        assert (done.returncode, done.stderr) == (
            1,
            "Error: cannot write the output: No space left on device.\n",
        )
    assert not act[-1].exists()


def test_a_damaged_cache_heals(tmp_path):
    words = [
        "compare",
        "three-state",
        "--policies",
        "lp-index",
        "--arms",
        9,
        "--steps",
        8,
        "--json",
    ]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first = run(*words, env=environment)
    entries = [
        path for path in tmp_path.rglob("*") if path.is_file() and path.stat().st_size > 5000
    ]
    for entry in entries:
        os.truncate(entry, 500)
    second = run(*words, env=environment)
    assert (second.stdout, second.stderr) == (first.stdout, first.stderr)
    assert min(entry.stat().st_size for entry in entries) > 5000


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        ("SLURM_GPUS_ON_NODE=4 SLURM_TASKS_PER_NODE=1(x8)", [0, 1, 2, 3]),
        (
            "CUDA_VISIBLE_DEVICES=4,5,6,7 SLURM_TASKS_PER_NODE=1,2(x2) SLURM_NODEID=2 SLURM_LOCALID=1",
            [1, 3],
        ),
        ("CUDA_VISIBLE_DEVICES=3 SLURM_TASKS_PER_NODE=4 SLURM_LOCALID=3", [0]),
        ("CUDA_VISIBLE_DEVICES=0,1 SLURM_TASKS_PER_NODE=2 SLURM_GPUS_PER_TASK=2", [0, 1]),
        ("CUDA_VISIBLE_DEVICES=0,1 SLURM_TASKS_PER_NODE=4 SLURM_LOCALID=3", [1]),
        ("SLURM_TASKS_PER_NODE=1", None),
    ],
)
def test_a_process_gets_its_share_of_the_nodes_gpus(environment, gpus):
    assert own_gpus(dict(pair.split("=") for pair in environment.split())) == gpus


# A long call into compiled code, during which Python runs no signal handler.
STUCK = """
import hashlib, signal, sys, jaxrb, jaxrb.cli
def solve(*_):
    print("solving", flush=True)
    hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)
jaxrb.analyze = solve
signal.signal(signal.SIGINT, signal.default_int_handler)
jaxrb.cli.main()
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_does_not_wait_for_a_solver(number):
    words = [sys.executable, "-c", STUCK, "analyze", "two-state"]
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"solving\n"
            time.sleep(0.2)
            process.send_signal(number)
            assert process.wait(60) == 128 + number
        finally:
            process.kill()


FORKING = """
import sys, gymnasium, jax, jaxrb
if sys.argv[1] == "used":
    jax.numpy.ones(2).sum()
make = lambda: jaxrb.Environment(jaxrb.example("three-state"), 10).to_gymnasium()
workers = gymnasium.vector.AsyncVectorEnv([make] * 2, context="fork")
workers.reset(seed=0)
print(workers.step(workers.action_space.sample())[0].sum().round())
workers.close()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_gymnasium_workers_run_or_say_why_not():
    assert run("fresh", program=("-c", FORKING), timeout=120).stdout == "2.0\n"
    assert "context='spawn'" in run("used", program=("-c", FORKING), timeout=120).stderr
