import errno
import json
import socket
import zipfile
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrb
from jaxrb.files import storage
from jaxrb.files.cells.text import fold, tidy
from jaxrb.model.catalogue.examples import EXAMPLES
from tests.files.helpers import assert_same
from tests.instances import JUMPING, THREE, bandits, two_groups

SUFFIXES = [".json", ".csv", ".xlsx", ".npz", ".mat"]
labels = st.text(
    st.characters(exclude_categories=["Cs", "Cc"], max_codepoint=0xFFFF), min_size=1, max_size=6
) | st.sampled_from(["=1+1", "'", "'=", "-1", "#", 'a,"b', "a;b", "@x", "state"])
labels = labels.map(tidy).filter(bool)


@pytest.mark.parametrize("suffix", SUFFIXES)
@settings(max_examples=50)
@given(bandit=bandits(), data=st.data())
def test_round_trip(suffix, folder, bandit, data):
    def distinct(count):
        drawn = st.lists(labels, min_size=count, max_size=count, unique_by=fold)
        return data.draw(
            st.none() | drawn.filter(lambda names: set(names) != set(map(str, range(count))))
        )

    bandit = bandit.replace(
        states=distinct(bandit.num_states),
        actions=distinct(2),
        name=data.draw(st.none() | labels),
        rewards=bandit.rewards * 1.234,
    )
    jaxrb.save(bandit, folder / f"trip{suffix}")
    assert_same(bandit, jaxrb.load(folder / f"trip{suffix}"))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_examples_and_batches_round_trip(suffix, folder):
    batches = (
        []
        if suffix in (".csv", ".xlsx")
        else [jaxrb.random_bandits(3, 4), jaxrb.random_bandits(1, 2)]
    )
    for bandit in [*map(jaxrb.example, EXAMPLES), *batches]:
        jaxrb.save(bandit, folder / f"trip{suffix}")
        assert_same(bandit, jaxrb.load(folder / f"trip{suffix}"))


@settings(max_examples=300)
@given(
    suffix=st.sampled_from(SUFFIXES[:3]),
    place=st.floats(0, 1),
    cut=st.integers(0, 30),
    junk=st.binary(max_size=4),
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_damaged_file_loads_or_is_refused_but_never_crashes(folder, suffix, place, cut, junk):
    path = folder / f"damaged{suffix}"
    jaxrb.save(jaxrb.example("adherence"), path)
    data = path.read_bytes()
    at = int(place * len(data))
    path.write_bytes(data[:at] + junk + data[at + cut :])
    try:
        np.testing.assert_allclose(jaxrb.load(path).transitions.sum(-1), 1)
    except jaxrb.InputError as error:
        assert str(path) in str(error)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_forbidden_action_round_trips(suffix, folder):
    bandit = THREE.replace(rewards=np.where(np.eye(3, 2), -np.inf, THREE.rewards))
    jaxrb.save(bandit, folder / f"banned{suffix}")
    assert_same(bandit, jaxrb.load(folder / f"banned{suffix}"))
    assert b"Infinity" not in (folder / f"banned{suffix}").read_bytes()


def test_without_flock_a_dead_hosts_lock_lapses_and_a_live_one_holds(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "no locks")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(storage, "LEASE_SECONDS", 0.5)
    with storage.exclusively(tmp_path / "lock", "it"):
        left_behind = (tmp_path / "lock.lease").read_bytes()
        with ThreadPoolExecutor(1) as pool, pytest.raises(jaxrb.InputError, match="in use"):
            pool.submit(storage.exclusively(tmp_path / "lock", "it").__enter__).result()
    (tmp_path / "lock.lease").write_bytes(
        left_behind.replace(socket.gethostname().encode(), b"other")
    )
    with storage.exclusively(tmp_path / "lock", "it"):
        assert (tmp_path / "lock.lease").read_bytes() != left_behind


def test_limits_are_checked_before_reading(folder, monkeypatch):
    with (
        zipfile.ZipFile(folder / "huge.npz", "w") as archive,
        archive.open("transitions.npy", "w") as stream,
    ):
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 2, 10**6)}
        )
    with (folder / "huge.csv").open("wb") as stream:
        stream.truncate(storage.MAX_TEXT_BYTES + 2**20)
    scipy.io.savemat(folder / "huge.mat", {"transitions": np.zeros(10**6)}, do_compression=True)
    monkeypatch.setattr("jaxrb.files.models.mat_format.MAX_UNPACKED_BYTES", 2**20)
    for name in ("huge.npz", "huge.csv", "huge.mat"):
        with pytest.raises(jaxrb.InputError, match="the limit is"):
            jaxrb.load(folder / name)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), storage.replacing(tmp_path / "kept") as stream:
        stream.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_applied_models_take_parameters():
    assert jaxrb.example("maintenance", states=9, wear=0.5).num_states == 9
    # With a perfect channel, round robin over four sensors keeps the mean age at 2.5.
    assert jaxrb.solve_lp(jaxrb.example("age-of-information", success=1)).value == pytest.approx(
        -2.5
    )
    assert jaxrb.solve_lp(jaxrb.example("adherence", effect=0)).price == 0
    with pytest.raises(jaxrb.InputError, match="Did you mean 'wear'"):
        jaxrb.example("maintenance", ware=0.1)


NEW_FIELDS = {
    "floors": two_groups(horizon=2, terminal=[[1, 0, 2], [0, 3, -1]]),
    "exact": jaxrb.Fleet.from_bandits([THREE], budget="exact"),
    "queues": jaxrb.example("queues"),
    "terminal": THREE.replace(horizon=2, terminal=[1, 0, 2]),
    "discounted rates": JUMPING.replace(discount=0.9),
}


@pytest.mark.parametrize("suffix", ["json", "csv", "xlsx", "npz", "mat"])
@pytest.mark.parametrize("name", NEW_FIELDS)
def test_every_format_carries_the_fields_of_version_3(name, suffix, tmp_path):
    jaxrb.save(model := NEW_FIELDS[name], path := tmp_path / f"model.{suffix}")
    loaded = jaxrb.load(path)
    assert jax.tree.structure(loaded.replace(name=model.name)) == jax.tree.structure(model)
    for found, right in zip(jax.tree.leaves(loaded), jax.tree.leaves(model), strict=True):
        np.testing.assert_allclose(found, right, atol=1e-12)
    assert suffix != "json" or json.loads(path.read_text())["version"] == 3


def test_floors_are_shares_in_a_file_and_follow_another_budget(tmp_path):
    plain = jaxrb.with_floors(two_groups(), {})
    jaxrb.save(plain, table := tmp_path / "model.csv")
    table.write_text("floor for far,25%\n" + table.read_text("utf-8-sig"))
    jaxrb.save(plain, text := tmp_path / "model.json")
    text.write_text(json.dumps(json.loads(text.read_text()) | {"floors": {"far": "1/4"}}))
    jaxrb.save(jaxrb.load(text), saved := tmp_path / "saved.npz")
    for path in (table, text, saved):
        assert jaxrb.load(path).budgets.tolist() == [0.5, 0.125]
        changed = jaxrb.load(path, pulls=20, arms=100, budget="exact")
        assert (changed.budgets.tolist(), changed.budget) == ([0.2, 0.05], ("exact", "at-least"))


def test_a_users_own_notes_and_marks_of_final_states_are_ignored_with_a_warning(tmp_path):
    jaxrb.save(THREE, text := tmp_path / "model.json")
    text.write_text(
        json.dumps(json.loads(text.read_text()) | {"notes": "spring", "terminal": ["dead"]})
    )
    (table := tmp_path / "model.csv").write_text(
        "alpha,0.5\nstate,action,to,p,reward,terminal\na,0,a,1,0,no\na,1,a,1,1,no\n"
    )
    for path, names in ((text, "'notes', 'terminal'"), (table, "'terminal'")):
        with pytest.warns(jaxrb.JaxrbWarning, match=names):
            assert jaxrb.load(path).terminal is None
