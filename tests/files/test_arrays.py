import json
import pickle
import struct

import numpy as np
import pytest
import scipy.io
from scipy import sparse

import jaxrb
from tests.files.helpers import assert_same, from_text
from tests.instances import THREE

MATRICES = {"P0": THREE.transitions[:, 0], "P1": THREE.transitions[:, 1], "alpha": 0.4}
MATRICES |= {"r0": THREE.rewards[:, 0], "r1": THREE.rewards[:, 1]}


def matlab_string(name):
    """A variable of MATLAB's opaque class, in which it saves strings and tables."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))


@pytest.mark.parametrize("extra", ["R0", "rewards"])
def test_entries_that_clash_are_refused(folder, extra):
    np.savez(folder / "twins.npz", **MATRICES, **{extra: np.ones(3)})
    scipy.io.savemat(folder / "twins.mat", MATRICES | {extra: np.ones(3)})
    for name in ("twins.npz", "twins.mat"):
        with pytest.raises(jaxrb.InputError, match=extra):
            jaxrb.load(folder / name)


@pytest.mark.parametrize("compressed", [False, True])
def test_a_matlab_workspace(folder, compressed):
    others = {"network": sparse.eye_array(10**5, format="csc"), "state": {"a": 1}, "note": "text"}
    variables = MATRICES | others | {"P0": sparse.csc_array(MATRICES["P0"])}
    scipy.io.savemat(folder / "space.mat", variables, do_compression=compressed)
    with (folder / "space.mat").open("ab") as stream:
        stream.write(matlab_string("title") + matlab_string("states"))
    with pytest.warns(jaxrb.JaxrbWarning) as caught:
        assert_same(THREE.replace(name=None), jaxrb.load(folder / "space.mat"))
    assert "'network', 'state', 'note', 'title'" in str(caught[0].message)
    assert "'states' is a string" in str(caught[1].message)


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_a_matlab_batch_with_a_vector_of_alphas(folder, shape):
    batch = {name: np.stack([value] * 3) for name, value in MATRICES.items()}
    scipy.io.savemat(folder / "batch.mat", batch | {"alpha": np.reshape([0.1, 0.2, 0.3], shape)})
    assert jaxrb.load(folder / "batch.mat").alpha.tolist() == [0.1, 0.2, 0.3]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 99}, "upgrade"),
        ({"budgte": "at-most"}, "Did you mean 'budget'"),
        ({"Alpha": 0.3}, "given twice"),
        ({"rewards": [[0, None]] * 3}, r"rewards\[0\]\[1\] is null"),
        ({"transitions": None}, "transitions is missing"),
        ({"states": ["a", "a", "b"]}, "more than once"),
    ],
)
def test_bad_json(folder, change, message):
    fields = {
        "transitions": THREE.transitions.tolist(),
        "rewards": THREE.rewards.tolist(),
        "alpha": "2/5",
    }
    assert from_text(folder, json.dumps(fields), name="model.json").alpha == 0.4
    with pytest.raises(jaxrb.InputError, match=message):
        from_text(folder, json.dumps(fields | change), name="model.json")


def test_matlab_matrices(folder):
    variables = {f"P{a}": THREE.transitions[:, a] for a in (0, 1)} | {
        f"R{a}": THREE.rewards[:, [a]] for a in (0, 1)
    }
    scipy.io.savemat(folder / "model.mat", variables | {"alpha": 0.4}, do_compression=True)
    assert_same(THREE.replace(name=None), jaxrb.load(folder / "model.mat"))


def test_pickles_are_refused(folder):
    np.savez(folder / "objects.npz", transitions=np.array([{}], object))
    for name in ("model.pkl", "model.json", "model.npz"):
        (folder / name).write_bytes(pickle.dumps([1]))
    for name in ("objects.npz", "model.pkl", "model.json", "model.npz"):
        with pytest.raises(jaxrb.InputError, match="pickled data is refused"):
            jaxrb.load(folder / name)
