import errno
import json
import pickle
import socket
import struct
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import jaxrb
from jaxrb.files import storage
from jaxrb.files.text import fold, parse_number, tidy
from jaxrb.model.examples import EXAMPLES
from tests.instances import THREE, bandits

SUFFIXES = [".json", ".csv", ".xlsx", ".npz", ".mat"]
HEADER = "state,action,next state,probability,reward"
ROWS = [
    "bon,wait,bon,0.75,1.5",
    "bon,wait,usé,0.25,-0.5",
    "bon,fix,bon,1,0",
    "usé,wait,usé,1,0.2",
    "usé,fix,bon,1,-1",
]
labels = st.text(
    st.characters(exclude_categories=["Cs", "Cc"], max_codepoint=0xFFFF), min_size=1, max_size=6
) | st.sampled_from(["=1+1", "'", "'=", "-1", "#", 'a,"b', "a;b", "@x", "state"])
labels = labels.map(tidy).filter(bool)


def assert_same(first, second):
    for name, value in vars(first).items():
        np.testing.assert_array_equal(vars(second)[name], value, err_msg=name)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def from_text(folder, text, encoding="utf-8", name="model.csv", **options):
    (folder / name).write_bytes(text.encode(encoding))
    return jaxrb.load(folder / name, **options)


@pytest.mark.parametrize("suffix", SUFFIXES)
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
    batches = [] if suffix == ".csv" else [jaxrb.random_bandits(3, 4), jaxrb.random_bandits(1, 2)]
    for bandit in [*map(jaxrb.example, EXAMPLES), *batches]:
        jaxrb.save(bandit, folder / f"trip{suffix}")
        assert_same(bandit, jaxrb.load(folder / f"trip{suffix}"))


@settings(max_examples=200)
@given(
    delimiter=st.sampled_from(",;\t|"),
    order=st.permutations(range(5)),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
    ),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    chances=st.sampled_from([("0.75", "0.25"), ("75%", "25 %"), ("3/4", "¼"), ("7.5E-1", ".25")]),
    title=st.sampled_from([[], ["Machines, by state"], ["sep=;"], ["", "Notes; action list", ""]]),
    shout=st.booleans(),
    pad=st.sampled_from(["", " ", "\u00a0"]),
)
@pytest.mark.filterwarnings("ignore::jaxrb.JaxrbWarning")
def test_a_table_as_people_save_it(
    folder, delimiter, order, encoding, newline, chances, title, shout, pad
):
    cells = [line.split(",") for line in [HEADER, *ROWS]]
    cells[1][3], cells[2][3] = chances
    for row in cells if shout else ():
        row[2] = row[2].upper()
    lines = [delimiter.join(pad + row[k] + pad for k in order) for row in cells]
    lines = [line.replace(".", ",") if delimiter == ";" else line for line in lines]
    bandit = from_text(folder, newline.join([*title, "alpha: 20%", *lines]), encoding)
    assert (bandit.states, bandit.actions, bandit.alpha) == (("bon", "usé"), ("wait", "fix"), 0.2)
    assert bandit.transitions.tolist() == [[[0.75, 0.25], [1, 0]], [[0, 1], [1, 0]]]
    assert bandit.rewards.tolist() == [[1, 0], [0.2, -1]]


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


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ROWS[2], f"{ROWS[2]}\nBON,fix,bon,1,0", "line 5.*already given on line 4"),
        (ROWS[2], "", "line 2: state 'bon' with action 'fix' has no rows"),
        ("0.75", "0.7", "line 2, 3.*sum to 0.95"),
        ("0.75", "75", "line 2.*Is a % missing"),
        ("0.75", "0,75", "line 2 has more cells"),
        ("0.75", "3-Apr", "line 2.*not a number"),
        (
            "reward\n",
            "reward,Cost ($)\nusé,fix,usé,0,0,5\n",
            r"column 'Cost \(\$\)' beside the rewards",
        ),
        (
            HEADER,
            f"budjet,at-most\n{HEADER}",
            "line 1: unknown setting 'budjet'. Did you mean 'budget'",
        ),
        ("1.5\nbon,wait,usé,0.25,-0.5", "$1\nbon,wait,usé,0.25,2 €", "several currencies"),
        ("1.5", "-inf", "line 2.*forbidden on some rows only"),
        ("1.5", "", "line 2: reward is missing"),
        ("wait,usé,0.25", "wait,use,0.25", "line 3.*'use' has no rows"),
        ("usé,fix", "usé,mend", r"exactly two actions.*'mend' \(line 6\)"),
        ("wait", "run", "which of .* uses the budget"),
        ("reward", "score", "line 1: the header has no column 'reward'"),
        ("reward", "reward,Reward", "more than one column for 'reward'"),
    ],
)
def test_what_is_wrong_with_a_table_comes_with_its_line(folder, old, new, message):
    with pytest.raises(jaxrb.InputError, match=message):
        from_text(folder, "\n".join([HEADER, *ROWS]).replace(old, new), alpha=0.5)


@pytest.mark.parametrize(
    ("chance", "amount", "value"),
    [
        ("0.5", "-$3,125", -3125),
        ("0.5", "$ (3,125)", -3125),
        ("0,5", "1.250 €", 1250),
        ("0,5", "EUR -1.250", -1250),
        ("0,5", "1,250 €", 1.25),
        ("1/2", "₹1,25,000", 125000),
        ("1/2", "R$ 1.250,50", 1250.5),
        ("0.5", "$ -", 0),
        ("0.5", "forbidden", -np.inf),
        ("1/2", "1.250 €", None),
        ("1/2", "1,250", None),
    ],
)
@pytest.mark.parametrize("delimiter", ",;")
def test_money_is_read_when_the_other_numbers_settle_it(folder, delimiter, chance, amount, value):
    rows = [
        [s, a, t, chance, amount if s == a == "1" else "0"]
        for s in "01"
        for a in "01"
        for t in "01"
    ]
    text = "\n".join(delimiter.join(f'"{c}"' for c in row) for row in [HEADER.split(","), *rows])
    if value is None:
        with pytest.raises(jaxrb.InputError, match=r"line 8.*ambiguous"):
            from_text(folder, text, alpha=0.5)
    else:
        assert from_text(folder, text, alpha=0.5).rewards[1, 1] == value


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        (["capacity,12", HEADER, *ROWS], "line 1, 'capacity'"),
        (["interest: 0.9", HEADER, *ROWS], "'interest'"),
        (["budget,", HEADER, *ROWS], "'budget'"),
        ([f"{HEADER},notes", f"{ROWS[0]},new", *ROWS[1:]], "column 'notes'"),
    ],
)
def test_what_is_ignored_is_named(folder, lines, named):
    with pytest.warns(jaxrb.JaxrbWarning, match=f"Ignored.*{named}"):
        from_text(folder, "\n".join(lines), alpha=0.5)


@pytest.mark.filterwarnings("error")
def test_titles_and_comments_draw_no_warning(folder):
    lines = [
        "Budget plan 2031",
        "# by: me",
        "budget at most",
        "alpha 25%",
        f"{HEADER},unused",
        *ROWS,
    ]
    bandit = from_text(folder, "\n".join(lines))
    assert (bandit.alpha, bandit.budget) == (0.25, "at-most")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_forbidden_action_round_trips(suffix, folder):
    bandit = THREE.replace(rewards=np.where(np.eye(3, 2), -np.inf, THREE.rewards))
    jaxrb.save(bandit, folder / f"banned{suffix}")
    assert_same(bandit, jaxrb.load(folder / f"banned{suffix}"))
    assert b"Infinity" not in (folder / f"banned{suffix}").read_bytes()


MATRICES = {"P0": THREE.transitions[:, 0], "P1": THREE.transitions[:, 1], "alpha": 0.4}
MATRICES |= {"r0": THREE.rewards[:, 0], "r1": THREE.rewards[:, 1]}


@pytest.mark.parametrize("extra", ["R0", "rewards"])
def test_entries_that_clash_are_refused(folder, extra):
    np.savez(folder / "twins.npz", **MATRICES, **{extra: np.ones(3)})
    scipy.io.savemat(folder / "twins.mat", MATRICES | {extra: np.ones(3)})
    for name in ("twins.npz", "twins.mat"):
        with pytest.raises(jaxrb.InputError, match=extra):
            jaxrb.load(folder / name)


def matlab_string(name):
    """A variable of MATLAB's opaque class, in which it saves strings and tables."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    texts = b"".join(element(1, text) for text in (name.encode(), b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + element(14, b""))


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


def test_options_supply_what_the_table_lacks(folder):
    text = (
        "\n".join([HEADER, *ROWS]).replace("wait", "1").replace("fix", "2").replace("usé", "плохо")
    )
    with pytest.raises(jaxrb.InputError, match="which of"):
        from_text(folder, text, alpha=0.5)
    with pytest.raises(jaxrb.InputError, match="--alpha"):
        from_text(folder, text, pull="2")
    (folder / "model.csv").write_bytes(text.encode("cp1251"))
    bandit = jaxrb.load(
        folder / "model.csv", alpha=0.3, pull="2", encoding="cp1251", budget="at-most"
    )
    assert (bandit.states[1], bandit.actions, bandit.budget) == ("плохо", ("1", "2"), "at-most")


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1,234", ",", 1.234),
        ("1 234", ".", 1234),
        ("($2.50)", ".", -2.5),
        ("\u22123", None, -3),
        ("7%", None, 0.07),
        ("1e-18%", ".", 1e-20),
    ],
)
def test_numbers(text, mark, value):
    assert parse_number(text, mark) == value


@pytest.mark.parametrize("text", ["1½", "1/0", "nan", "1_0", "1,2,3", "1.234", "2²", "5 6"])
def test_what_is_not_surely_a_number_is_refused(text):
    with pytest.raises(jaxrb.InputError):
        parse_number(text, None)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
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
    monkeypatch.setattr("jaxrb.files.mat_format.MAX_UNPACKED_BYTES", 2**20)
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
