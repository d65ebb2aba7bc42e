"""What must work, or fail at once, in a process that is set up otherwise than usual."""

import os
import subprocess
import sys

import pytest

from jaxrb.cli.doctor import _installed_versions
from jaxrb.files import storage

pytestmark = pytest.mark.slow


def printed(program, **environment):
    words = [sys.executable, "-W", "ignore", "-c", program]
    done = subprocess.run(
        words, capture_output=True, text=True, env=os.environ | environment, timeout=120
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("imports", ["jax, jaxrb", "jaxrb, jax"])
def test_the_cpu_stays_available_beside_an_accelerator(imports):
    assert (
        printed(f"import {imports}; print(jax.config.jax_platforms)", JAX_PLATFORMS="cuda")
        == "cuda,cpu\n"
    )


FORKING = """
import os, jax, jaxrb
model, key = jaxrb.example("two-state"), jax.random.key(0)
params = jaxrb.prepare(model, "random")
calls = [
    lambda: jaxrb.simulate(model, "random", 10, 10),
    lambda: jaxrb.rollout(model, "random", params, key),
    lambda: jaxrb.Controller(model, "random").act("ab", [0, 1]),
    lambda: jaxrb.diff.lp_value(model),
    lambda: jaxrb.train(model, 10),
]
calls[0]()
if not os.fork():
    for call in calls:
        try:
            call()
        except RuntimeError as error:
            print("spawn" in str(error), flush=True)
    print(jaxrb.solve_lp(model).status, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="This system cannot fork.")
def test_a_forked_child_fails_at_once_but_can_still_solve_an_lp():
    assert printed(FORKING).split() == ["True"] * 5 + ["ok"]


def test_doctor_passes_over_a_broken_installation(tmp_path, monkeypatch):
    (tmp_path / "broken-1.0.dist-info").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert "jax" in _installed_versions()


@pytest.mark.skipif(os.name != "posix", reason="It needs the permissions of POSIX.")
def test_a_second_user_shares_the_lock(tmp_path, monkeypatch):
    lock = tmp_path / "lock"

    def refused(*_, **__):
        raise PermissionError

    with storage.exclusively(lock, "memory"):
        assert lock.stat().st_mode & 0o666 == 0o666
        monkeypatch.setattr("filelock.FileLock.acquire", refused)
        with (
            pytest.raises(ValueError, match="in use by another run"),
            storage.exclusively(lock, "memory"),
        ):
            pass
    with storage.exclusively(lock, "memory"):
        pass


ACT = "import sys, jaxrb.cli; sys.argv[1:] = {!r}; jaxrb.cli.main()"


def test_an_id_that_a_pipe_cannot_spell_is_refused_before_the_step_is_taken(tmp_path):
    (tmp_path / "today.csv").write_text("id,state\nŁukasz,lapsed\nb,adherent\n", encoding="utf-8")
    words = [
        "act",
        "adherence",
        str(tmp_path / "today.csv"),
        "--pulls=1",
        f"--memory={tmp_path / 'memory.npz'}",
    ]
    with pytest.raises(AssertionError, match="PYTHONIOENCODING=utf-8"):
        printed(ACT.format(words), PYTHONIOENCODING="cp1252")
    assert not (tmp_path / "memory.npz").exists()
    assert printed(ACT.format(words), PYTHONIOENCODING="utf-8").split() == ["id", "Łukasz"]
